/* The collector: a state machine that tl_collector_step advances by one slice.
 *
 * All that is here belongs to whoever holds `lock`. That is the collector thread, or a mutator that is
 * helping it, and "the collector" means either. An object dies on the first of these rungs that can take it:
 *
 *   1. In its nursery, unseen                        threads/nursery.c
 *   2. Its count reaches zero                        epoch.c, counts.h, reclaim.c
 *   3. Its region's count reaches zero               regions.c, splits.c
 *   4. A trial finds it in a dead cycle              trial.c, verdict.c, and colors.h for whom to try
 *   5. Marking finds it unreachable                  marking.c */
#ifndef TL_COLLECTOR_H
#define TL_COLLECTOR_H

#include "barriers/lifetimes.h"
#include "barriers/log.h"
#include "barriers/pace.h"
#include "runtime/scan.h"
#include "runtime/testing.h"
#include "threads/handshake.h"
#include "threads/own_stack.h"

/* The work of one slice, in slots and objects. */
#define TL_SLICE TL_SLICE_OR(4096)

/* How many objects ahead the collector prefetches. */
#define TL_AHEAD 16

/* How many it takes together in its hottest loops. */
#define TL_BURST 128U

/* With work pending and too little pressure, an epoch begins this often. */
#define TL_TIMER_NS (50 * TL_MS)

/* For counters that only the collector writes. */
#define TL_BUMP(c, counter, amount)                                                                          \
    TL_WRITE((c)->heap->counters.counter, TL_READ((c)->heap->counters.counter) + (uint64_t)(amount))

typedef uint32_t tl_label; /* A region's number. 0: none. */

/* ---- Epochs ---- */

/* Decrements that wait. `source` is an object or one of these, with the number of repeats in its top
 * 16 bits. An object may be flagged as one that SOURCES STAY does not keep. */
enum { TL_FROM_ROOT, TL_FROM_HOLD };
#define TL_UNKEPT ((uintptr_t)1)
#define TL_REPEAT_SHIFT 48
#define TL_SOURCE_MASK (TL_BIT(TL_REPEAT_SHIFT) - 1)

typedef struct tl_late {
    uintptr_t source;
    tl_object *target;
} tl_late;

/* The decrements logged in one epoch, and a filter that holds their kept sources. */
#define TL_SOURCE_BITS 19
typedef struct tl_delayed {
    TL_VECTOR(tl_late) decrements;
    uint64_t *sources;
    bool has_sources, has_unkept;
} tl_delayed;

/* The epoch whose decrements are due, the one being applied, and the next, from threads that
 * have answered. */
#define TL_EPOCHS_IN_FLIGHT 3

typedef enum tl_epoch_phase {
    TL_BETWEEN,
    TL_ASKING,
    TL_RETIRING,
    TL_INCREMENTING,
    TL_DECREMENTING
} tl_epoch_phase;

/* Why buffers are being applied ahead of their epoch. */
typedef enum tl_haste {
    TL_ON_TIME,   /* They are not. */
    TL_MEANWHILE, /* Their epoch waits for answers, and the collector is behind. */
    TL_STALLED    /* No epoch can end, so equal decrements are merged. */
} tl_haste;

typedef struct tl_epochs {
    tl_epoch_phase phase;
    tl_haste haste;
    uint64_t applied; /* The last epoch whose increments are all in. */
    uint64_t done;    /* The last whose due decrements are in too. */
    uint64_t wanted;  /* Epochs up to this one begin without waiting for pressure. */
    uint64_t began;   /* When the last one did. */
    uint64_t entries; /* Applied since the last one ended. */
    bool changed;     /* Those entries, or the reports, changed anything. */
    bool cramped;     /* The decrements' list could not grow. It is not tried again in this epoch. */
    tl_link buffers;  /* Taken from the queue, oldest first. */
    tl_link *retired; /* In the threads that have answered: the last whose old roots are gone, or the head. */
    size_t cursor;    /* In the due decrements. */
    size_t roots;     /* In the reports of the last epoch. */
    size_t uncounted_roots; /* Read for those reports, but with nothing to count. */
    size_t threads;         /* That made those reports. */
    tl_delayed delayed[TL_EPOCHS_IN_FLIGHT];
    const uint64_t *pending_sources; /* Those of the last epoch, or NULL if it had none. */
    uint64_t since_interposed;       /* Epochs with kept sources since the last interposition. */
    uint32_t recent[1024];           /* While TL_STALLED: where an equal decrement may be waiting already. */
    /* Freed sources of decrements that still wait, linked by their first words. Several lists, so that their
     * misses overlap. */
    tl_object *limbo[TL_AHEAD];
    size_t in_limbo;
    tl_report globals;
} tl_epochs;

/* ---- Freeing ---- */

typedef enum tl_chore { TL_FREE, TL_FREE_LARGE, TL_BREAK, TL_RECHECK, TL_CHORE_MASK = TL_RECHECK } tl_chore;

/* An edge of a dead object, with the key and the label of that object. */
typedef struct tl_dropped {
    tl_object *object;
    tl_anchor key;
    tl_label label;
} tl_dropped;

typedef struct tl_reclaim {
    TL_VECTOR(uintptr_t) stack; /* Each is an object plus a tl_chore. */
    bool overflowed;            /* Some objects with a count of zero are not on it. */
    bool cramped;               /* It could not grow. */
    tl_cursor cursor;
    tl_chore chore;       /* The cursor's. */
    bool exposed;         /* An object of an acyclic type, with slots, has been freed. */
    size_t dropped_count; /* Zero between slices. */
    tl_dropped dropped[TL_BURST];
    tl_row_room row_room;
} tl_reclaim;

/* ---- Regions ---- */

typedef struct tl_region {
    /* What a decrement reads, in one cache line. */
    int64_t count; /* References from outside. */
    tl_label next; /* In a list of the table's. */
    bool listed;
    bool waited;  /* It has been dead for an epoch. */
    bool spoiled; /* It has a noted member, so its count says nothing of its death. */

    tl_object **members;
    uint32_t size, capacity;
    uint32_t freed;     /* Members that are freed, but whose cells are held. */
    uint32_t deletions; /* Inside, since it was last counted. */
    uint64_t settles;   /* It is provisional until this epoch is applied. */
} tl_region;

#define TL_SPARE_CLASSES 65

typedef struct tl_regions {
    TL_VECTOR(tl_region) table;
    TL_VECTOR(uint64_t) dirty_bits; /* A bit for each entry: it has deletions. */
    tl_label unused, now, later; /* Lists: free entries, those to attend to, and those for the next epoch. */
    tl_label last_of_later;
    tl_label held;                 /* A list of dead ones that a search has hold of. */
    size_t live, dirty;            /* How many regions there are, and how many have deletions. */
    int64_t credit;                /* What merges and splits may still cost, unless they pay. */
    size_t sweep;                  /* The next entry for a split of all that are dirty, or 0. */
    void *spare[TL_SPARE_CLASSES]; /* Lists of unused arrays of members, by capacity. */
    size_t spare_bytes;
} tl_regions;

/* ---- Cycles ---- */

typedef struct tl_suspects {
    size_t count;
    tl_block *blocks; /* Their maps say which cells to look at. */
    tl_link large;
    bool unmapped; /* Some may be in no map, and only a walk of the heap finds those. */
} tl_suspects;

typedef enum tl_trial_phase {
    TL_TRIAL_NONE,
    TL_TRIAL_GATHER,
    TL_TRIAL_GROW,
    TL_TRIAL_RECORD,
    TL_TRIAL_VALIDATE,
    TL_TRIAL_BLACKEN,
    TL_TRIAL_FINISH
} tl_trial_phase;

typedef struct tl_member {
    tl_object *object;
    union {
        int32_t outside; /* Its count when it was visited, less its recorded edges in. */
        uint32_t next;   /* Black: in the list of those whose edges are to follow. White: see groups.c. */
    };
    uint32_t first_edge;
    tl_anchor anchor;
    bool shaded : 1, black : 1, was_suspect : 1;
    bool claimed : 1; /* Its strong edge comes from a member. */
    bool spared : 1;  /* Only a finalizer can keep it. */
    bool requeue : 1; /* It is a suspect again if it survives. */
    bool adrift : 1;  /* There was no memory to say which edge it lost, so that may be any anchor's. */
} tl_member;

typedef struct tl_member_loss {
    uint32_t member;
    tl_anchor key;
} tl_member_loss;

typedef struct tl_trial {
    tl_trial_phase phase;
    bool exhaustive; /* It follows every edge: for ephemerons, or in a last round. */
    bool in_groups;  /* Its verdicts are. An ephemeron that a read brings back then keeps its value. */
    bool abandoned;  /* It grew too large. */
    TL_VECTOR(tl_member) members;
    TL_VECTOR(uint32_t) edges;        /* Member numbers, in the order of their sources. */
    TL_VECTOR(tl_member_loss) losses; /* Edges into members that went while it ran. */
    tl_block *blocks;                 /* Of suspects, still to gather. */
    bool walks;                       /* It has still to look for unmapped ones. */
    tl_walk walk;
    size_t limit, next, dead;
    size_t garbage, garbage_bytes; /* The dead, and the spared. */
    uint64_t validated;            /* The last epoch that validated it. */
    uint64_t settles;              /* The epoch that takes off the last of the edges that it found deleted. */
    unsigned pass;
    uint32_t worklist; /* Black members whose edges are still to follow. */
    tl_cursor cursor;
    unsigned skips;    /* This many searches go straight to marking. */
    unsigned setbacks; /* Trials in a row that have given way to it. */
} tl_trial;

typedef enum tl_marking_phase {
    TL_MARKING_NONE,
    TL_MARKING_ASKED, /* It begins with the next epoch. */
    TL_MARKING_ROOTS, /* That epoch is under way. From here until the sweep, increments shade. */
    TL_MARKING_TRACE,
    TL_MARKING_SPARE, /* Tracing from dead objects that have finalizers. */
    TL_MARKING_SWEEP
} tl_marking_phase;

/* What a marking reached before it traced from objects that only finalizers keep. */
typedef struct tl_living {
    size_t visits, cost, bytes;
} tl_living;

typedef struct tl_marking {
    tl_marking_phase phase;
    tl_header black; /* The TL_MARK bit of a marked object. */
    tl_objects stack;
    bool overflowed; /* Some grey objects are not on it. */
    tl_cursor cursor;
    tl_walk walk;
    size_t visits, bytes, dead;
    tl_living living;
    unsigned passes;   /* Times that it has run out of grey objects. */
    unsigned verdicts; /* That it has tried for, on weak references. */
    bool leaving;      /* It is walking the notes, to spare their targets. */
    bool gave_up;      /* It spared every white object. */
    bool left_some;    /* It spared some, which a trial of any size is to decide. */
} tl_marking;

/* What a trial and a marking have in common. Only one of them runs at a time. */
typedef struct tl_search {
    bool shading;       /* Increments go through its barrier. */
    uint64_t last_read; /* The last epoch that had begun when it read a slot. */
    unsigned rounds;    /* Of validation. */
    uint64_t began;
    size_t slots;        /* That it has read. */
    tl_note *finalizers; /* Staged, and not yet released. */
} tl_search;

typedef struct tl_notes {
    tl_note **buckets, **old;
    unsigned bits, old_bits;
    size_t unmoved; /* This many of the old buckets, from the first, are still in use. */
    unsigned insertions;
    size_t count, of_kind[TL_NOTE_KINDS], ephemerons;
    size_t walked;       /* Buckets. */
    uint64_t *shortlist; /* A bit for each bucket. */
    uint64_t round;
    tl_map met; /* For an object with several references: how many a descent has found. Empty between them. */
} tl_notes;

/* ---- Policy ---- */

typedef struct tl_pacing {
    uint64_t epoch_pressure;          /* When the last epoch began. */
    uint64_t retired;                 /* Pressure whose work is done. */
    int64_t free_quota, search_quota; /* Work that comes before the next epoch. */
    int64_t free_share, search_share; /* What those were when the last epoch ended. */
    unsigned unsettled;               /* Epochs to go before the heap is at rest. */
    uint64_t insisted;                /* When it last ran out of patience with a handshake. */
    bool stalled, warned;
    uint64_t last_change, last_trim;
    uint64_t emptyings; /* Of nurseries, as of the last change. */
    bool trimmed;       /* Since the last change. */
    tl_trim trim;
    uint64_t most_objects; /* Since the tables were last shrunk. */
    uint64_t next_spike;   /* They are not shrunk for a spike before this time. */
    size_t in_tables;      /* What was mapped beside the heap after the last purge. */

    uint64_t baseline, allowance; /* A search is due when live bytes pass their sum. */
    uint64_t proven;              /* Live bytes that searches have lately found to be all in use. */
    uint64_t most_size;           /* See earning_size. 0: no bound. */
    uint64_t searched_size;       /* Live bytes when the last search began. */
    uint64_t busy_pressure;       /* When it had last risen by a whole epoch's worth. */
    uint64_t quiet_from;          /* The time of that, or the end of the rest after a search. */
    uint64_t last_seen;           /* Live bytes when a search last ended, or might have begun. */
    uint64_t search_pressure;     /* When the last search ended. */
    uint64_t rest_until;          /* No search for idleness alone begins before this time. */
    int64_t credit;               /* Visits that the mutators' work has paid for. */
    bool unsearched;              /* Something has changed since the last search began. */
} tl_pacing;

typedef enum tl_stage {
    TL_STAGE_NONE,
    TL_STAGE_SETTLE,
    TL_STAGE_SPLIT,
    TL_STAGE_SEARCH,
    TL_STAGE_DRAIN,
    TL_STAGE_REPAIR,
    TL_STAGE_END
} tl_stage;

/* A trial in the last is exhaustive. Other threads' garbage could otherwise keep a collection going. */
#define TL_MOST_ROUNDS 3

/* One pass down the rungs: a full collection, or a search that pacing asked for. */
typedef struct tl_collection {
    tl_stage stage;
    bool full;
    uint64_t until; /* The stage waits for this epoch. */
    uint64_t began, freed_before;
    uint64_t newer_bytes; /* Published since it began. They may be garbage, but it need not free them. */
    unsigned rounds;
    bool tried_rest; /* In this round, a trial has taken up what a marking left. */
    bool thorough;   /* This round's search stops at nothing, so it finds all the garbage. */
} tl_collection;

typedef struct tl_collector {
    tally_heap *heap;
    const tl_type *types;
    tally_fast_tags tags;
    bool colors;

    tl_epochs epochs;
    tl_map spilled; /* What does not fit in a header's count. */
    tl_map holds;   /* Handles, retains, immortal objects, and objects that wait for a finalizer. */
    tl_reclaim reclaim;
    tl_regions regions;
    tl_suspects suspects;
    tl_search search;
    tl_trial trial;
    tl_marking marking;
    tl_notes notes;
    tl_pacing pacing;
    tl_collection collection;

    /* What the collector does when it has no memory for its own records. Each errs towards
     * keeping objects. */
    bool lossy;             /* Some counts are too high for good, so each full collection marks. */
    bool spills_unknown;    /* `spilled` lacks some, so a count that has spilled never comes down. */
    bool immortals_unknown; /* `holds` lacks some, so marking walks the heap for them. */
    uint64_t holds_unknown; /* How many `holds` lacks. No marking begins until they are gone. */
    uint64_t releases_due;  /* The epoch that brings the turn of the last release that was lost, or 0. */
    uint64_t releases_owed; /* See NO HOLD UNSEEN. */
    bool crippled;          /* A fork left an update unlogged, so nothing shared may be freed at all. */

    _Alignas(TL_LINE) pthread_mutex_t lock;
    uint32_t lock_waiters;      /* The thread makes way for these between slices. */
    pthread_mutex_t world_lock; /* Held while the mutators are. */
    uint64_t audited;           /* The last collection that an audit followed. */
    pthread_t thread;
    uint32_t starting;  /* A futex: the thread is being made, and has not yet come to its loop. */
    tl_own_stack stack; /* Only in the child of a fork. */
    bool has_thread, stopping, knows_machine, forked_cleanly;
    tl_link process_link; /* In the list of heaps that fork must look after. */
} tl_collector;

/* ---- service.c ---- */

/* One slice. Returns false if there was nothing to do. The caller holds the lock. */
bool tl_collector_step(tl_collector *c);
void tl_collector_lock(tl_collector *c);
void tl_collector_unlock(tl_collector *c);

/* Fills in the calls of tl_pace. */
void tl_service_connect(tl_collector *c);
bool tl_service_start(tl_collector *c, tally_error *error);
void tl_service_stop(tl_collector *c);

/* ---- heap.c ---- */

/* As tally_heap_create. With no thread, nothing moves but by tl_collector_step, or when a mutator waits. */
tally_heap *tl_heap_create(const tally_config *config, bool with_thread, tally_error *error);

/* ---- epoch.c ---- */

void tl_epoch_begin(tl_collector *c);
bool tl_epoch_step(tl_collector *c);

/* Applies a slice of buffers ahead of their epoch. Returns false if there were none. */
bool tl_epoch_apply_early(tl_collector *c, tl_haste haste);

/* At the heap's end: frees the buffers that were never applied, and what their entries own. */
void tl_epochs_discard(tl_collector *c);

/* Asks for `count` more epochs to begin, and returns the number of the last. */
uint64_t tl_epochs_want(tl_collector *c, unsigned count);

/* ---- apply.c, reports.c ---- */

/* Applies a buffer's increments, and puts its decrements by. */
void tl_apply_entries(tl_collector *c, const tl_buffer *buffer);
void tl_discard_entries(tl_collector *c, const tl_buffer *buffer);
void tl_apply_report(tl_collector *c, tl_buffer *buffer);

/* Before an epoch's increments, the reports that it replaces retire, a slice at a time until that returns
 * false. The globals are then scanned. After the increments, the new reports stand. */
bool tl_reports_retire(tl_collector *c);
void tl_reports_scan_globals(tl_collector *c);
void tl_reports_install(tl_collector *c);

/* ---- reclaim.c ---- */

/* Takes an object whose count has reached zero. */
void tl_reclaim_zero(tl_collector *c, tl_object *object, tl_header header);

/* Makes room on the work list for a burst, if it can. */
bool tl_reclaim_grow(tl_collector *c);

/* Takes an object that a search found dead. Its slots are cleared, and its count then frees it. The slice
 * must end with tl_reclaim_flush. */
void tl_reclaim_doom(tl_collector *c, tl_object *object, tl_header header);

/* Clears TL_PINNED, and takes the object if its count reached zero meanwhile. */
TL_INLINE void tl_unpin(tl_collector *c, tl_object *object) {
    tl_header header = tl_header_of(object) & ~TL_PINNED;
    if (tl_header_count(header))
        tl_set_header(object, header);
    else
        tl_reclaim_zero(c, object, header);
}

/* Returns false if the work list cannot grow. */
bool tl_reclaim_push(tl_collector *c, tl_object *object, tl_chore chore);

/* The chore TL_RECHECK: settles the fates of up to TL_NOTES_FETCHED noted objects whose counts reached zero.
 */
void tl_reclaim_recheck(tl_collector *c, tl_object *const *objects, size_t count);

/* Frees doomed objects whose counts are too high to do it. */
void tl_reclaim_force(tl_collector *c);
bool tl_reclaim_busy(const tl_collector *c);
size_t tl_reclaim_step(tl_collector *c);

/* ---- freeing.c ---- */

size_t tl_free_slice(tl_collector *c);

/* Takes off the dropped edges, in a burst. It frees nothing. */
void tl_reclaim_flush(tl_collector *c);

/* Lets a freed object's cell go, as soon as no decrement can look at it. */
void tl_free_cell(tl_collector *c, tl_object *object, tl_header header);

/* ---- trimming.c ---- */

bool tl_trimming_step(tl_collector *c);
void tl_trim_excess(tl_collector *c); /* As each epoch ends. */
void tl_trim_all(tl_collector *c);

/* ---- collection.c ---- */

bool tl_collection_step(tl_collector *c);

/* ---- audit.c, fork.c ---- */

/* Checks the counts, the regions and the colours against the heap. The world is held, at rest. */
void tl_audit(tl_collector *c);

bool tl_fork_watch(tl_collector *c);
void tl_fork_forget(tl_collector *c);

/* Around a use of hwloc, or of a sanitizer's allocator. They have locks of their own, and no fork handlers.
 */
void tl_fork_postpone(void);
void tl_fork_allow(void);

#endif
