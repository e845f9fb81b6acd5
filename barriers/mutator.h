/* One thread's attachment to a heap. "The thread" below is its own thread or, while that is blocked and being
 * served, the collector. */
#ifndef TL_MUTATOR_H
#define TL_MUTATOR_H

#include "runtime/row.h"
#include "runtime/tables.h"

typedef TL_VECTOR(tl_object *) tl_objects;

/* The roots that the collector counts for one thread, or for the globals. */
typedef struct tl_report {
    tl_objects standing, fresh;
    uint64_t digest, fresh_digest; /* Tell whether anything changed. */
    size_t read;                   /* How many roots were read for it, whatever they held. */
} tl_report;

/* The blocks of one size class that a thread owns, in the order in which it allocates from them. */
typedef struct tl_bin {
    tl_block *first, *current;
    tally_fast_span span; /* For the classes, and the modes, that the inline path does not serve. */
} tl_bin;

/* What a nursery's emptyings have shown. See threads/sizing.h. */
typedef struct tl_sizing {
    uint64_t emptied_at;
    size_t roots;          /* At the last emptying. */
    size_t survivors;      /* Bytes that handshakes have published from roots since the size was last set. */
    size_t followers;      /* Bytes since then too. See tl_count_followers. */
    size_t loss_when_full; /* The most survivors that a full nursery of the default size has lately had. */
    size_t most_followers; /* The most followers that any has. */
    size_t costs;          /* A fading sum, over full nurseries, of survivors, followers and time. */
    size_t large_made;     /* Objects too large for a block, in the thread's life. */
} tl_sizing;

/* See threads/survivors.h. */
typedef struct tl_guesses {
    uint32_t rest, resting; /* How many chances to pass over after the last guess, and how many are left. */
    uint32_t misses;        /* Guesses in a row that found too much alive. */
    uint32_t random;
} tl_guesses;

/* A list of unused handles. See barriers/handles.c. */
typedef struct tl_spare_handles {
    tally_handle *first, *last;
    size_t count;
} tl_spare_handles;

/* See threads/callouts.h. */
typedef enum tl_callout { TL_CALLOUT_FINALIZER, TL_CALLOUT_MEMORY, TL_CALLOUT_KINDS } tl_callout;

typedef struct tl_callouts {
    tally_scanner frames[TL_CALLOUT_KINDS];
    unsigned most[TL_CALLOUT_KINDS]; /* How many are among the thread's frames. Too high only after a jump. */
} tl_callouts;

/* The roots of a weak reference that is being allocated. */
typedef struct tl_weak_roots {
    tally_frame frame;
    void *key_and_value[2];
} tl_weak_roots;

typedef struct tl_mutator {
    tally_mutator fast;
    tally_heap *heap;

    /* Copies of what is fixed, to spare publication its chains of loads. */
    const tl_type *types;
    uint64_t granule;

    /* The thread's: what it records. */
    tl_keying stamp; /* Gives an object that it publishes an anchor, a mark and a count of one. */
    struct tl_buffer *buffer;
    void **log_end;   /* As fast.log_end, unless every store must take the slow path. */
    tl_objects batch; /* ROOM TO PUBLISH: it has a place for every private object, so a store cannot fail. */
    tl_map holds;     /* Retains less releases that did not fit in fast.holds. */
    tl_map late_releases; /* See RELEASES IN ORDER. */
    uint64_t objects;     /* Published since the last hand-over. */
    uint64_t cell_bytes;  /* Likewise. */
    uint64_t unreported;  /* Pressure not yet added to the heap's. */
    uint64_t debt;        /* Pressure added since the thread last checked its pace. */
    uint32_t *on_cpu;     /* The entry of tl_pace that counts it, or NULL. */
    unsigned respite;     /* From helping the collector. See threads/throttle.c. */
    tl_spare_handles spare_handles;

    /* The thread's: its nursery. */
    size_t nursery_bytes; /* What it may allocate between two emptyings. */
    size_t span_bytes;    /* The most that it offers to allocation at once. */
    size_t offered_bytes, offered_cells;
    tl_sizing sizing;
    tl_guesses guesses;
    tl_link large;           /* Its private objects that are in no block. Each counts as an offered cell. */
    tl_objects born;         /* When the heap is checked: every other private object. */
    TL_VECTOR(void *) words; /* For conservative scans: a copy of the C stack. */
    void *stack_low, *stack_high, *second_stack_high;
    bool choosy;   /* It wants blocks that are mostly free. See threads/sizing.c. */
    bool served;   /* The collector is acting for it. */
    bool blocked;  /* As `state` says, but only its own thread uses this. */
    bool puts_off; /* Its answer to the handshake. */
    bool forking;
    bool withholds; /* The inline path's spans are in `withheld`. */
    tl_bin bins[TL_CLASSES];
    tally_fast_span withheld[TL_INLINE_CLASSES];
    tl_row_room row_room;

    /* The thread's: its calls to the embedder. */
    tl_callouts callouts;
    tl_weak_roots weak_roots; /* Unless a callback for memory is making it. */

    /* Shared with the collector. See threads/handshake.h. */
    _Alignas(TL_LINE) uint64_t state;
    tl_link link;    /* Under the registry's lock, as are the next two. */
    uintptr_t ahead; /* To prefetch: where the state of a later mutator in the list was. */
    char name[64];
    pthread_mutex_t serving;
    uint64_t track;

    /* Under the lock of threads/exit.c. */
    tl_link thread_link;

    /* The collector's. */
    tl_link epoch_link;
    tl_report report;
    bool gone;   /* It has answered since it detached. */
    bool warned; /* About not polling. */
} tl_mutator;

TL_INLINE tl_mutator *tl_inner(tally_mutator *m) {
    return (tl_mutator *)m;
}

TL_INLINE void tl_set_mark(tl_mutator *m, tl_header mark) {
    m->stamp = tl_keying_for(m->heap->options.colors);
    m->stamp.base |= TL_ONE | mark;
}

/* Sends the next allocation down the slow path, to a safepoint. The spans must be restored before they are
 * used or refilled: a conservative scan takes any offered cell that is not in one for an object. */
TL_INLINE void tl_spans_withhold(tl_mutator *m) {
    if (m->withholds)
        return;
    memcpy(m->withheld, m->fast.spans, sizeof m->withheld);
    memset(m->fast.spans, 0, sizeof m->fast.spans);
    m->withholds = true;
}

TL_INLINE void tl_spans_restore(tl_mutator *m) {
    if (TL_UNLIKELY(m->withholds))
        memcpy(m->fast.spans, m->withheld, sizeof m->withheld);
    m->withholds = false;
}

/* A thread's filter has each block that it has allocated in since its nursery was emptied. It has the
 * immortal objects too, but those from other threads only as of that emptying. So the collector may still
 * meet an edge to one. */
_Static_assert(TALLY_FAST_PIECE == TL_BLOCK_BYTES, "a block is one piece");

TL_INLINE void tl_filter_add(tl_mutator *m, const void *address) {
    m->fast.filter[tally_fast_piece(address)] = 1;
}

TL_INLINE void tl_filter_reset(tl_mutator *m) {
    memset(m->fast.filter, 0, sizeof m->fast.filter);
    tl_filter_add(m, NULL);
    for (size_t i = 0; i < TL_COUNT_OF(m->heap->immortal_pieces); i++)
        for (uint64_t left = TL_READ(m->heap->immortal_pieces[i]); left; left &= left - 1)
            m->fast.filter[64 * i + (size_t)__builtin_ctzll(left)] = 1;
}

/* A value that refers to the object, however the heap tags its values. */
TL_INLINE void *tl_encode(const tally_heap *heap, void *object) {
    return object ? (void *)((uintptr_t)object | heap->options.reference_tag) : NULL;
}

/* Sends the thread's next poll to tl_safepoint, with which this pairs. A plain store would cut that off from
 * an earlier raising by another thread, and so from what that thread wrote before it. */
static inline void tl_raise_poll(tl_mutator *m) {
    __atomic_fetch_or(&m->fast.poll, 1, __ATOMIC_RELEASE);
}

#endif
