/* What mutators attach to an object's death: weak references, finalizers and charges. Each is a note, which
 * reaches the collector through the log.
 *
 * ONE VERDICT. A weak read makes a reference out of nothing, so the reader first stamps the weak reference
 * with its epoch. Once that epoch is applied, whatever the reader kept is counted. To kill a group of
 * objects, the collector condemns each weak reference to them, which fails on a stamp that is not yet
 * applied, and then turns the verdict from open to dead. A reader that finds a condemned one tries to turn
 * the verdict from open to vetoed. One of the two wins, for the whole group, and neither waits. */
#ifndef TL_LIFETIMES_H
#define TL_LIFETIMES_H

#include "barriers/mutator.h"

typedef enum tl_note_kind { TL_NOTE_WEAK, TL_NOTE_FINALIZER, TL_NOTE_CHARGE, TL_NOTE_KINDS } tl_note_kind;

/* The collector's, once logged. */
typedef struct tl_note {
    struct tl_note *next,
        **back; /* In a bucket of the collector's table. `back` is NULL when it is in none. */
    tl_object *object;
    tl_note_kind kind;
    bool has_value; /* It is an ephemeron whose value is a reference. */
    bool chosen;    /* Its object was white when marking last tried for a verdict. */
} tl_note;

typedef struct tl_finalizer_note {
    tl_note note;
    tally_finalizer *finalizer;
    void *data;
} tl_finalizer_note;

typedef struct tl_charge_note {
    tl_note note;
    int64_t bytes;
} tl_charge_note;

/* A weak reference's state is a number shifted by two, and one of these. */
enum { TL_WEAK_STAMPED /* with an epoch */, TL_WEAK_CONDEMNED /* in a round */, TL_WEAK_CLEARED };

/* So is the verdict, whose number is the round. */
enum { TL_VERDICT_OPEN, TL_VERDICT_VETOED, TL_VERDICT_DEAD };

TL_INLINE uint64_t tl_tagged(uint64_t number, unsigned tag) {
    return number << 2 | tag;
}

struct tally_weak {
    tally_slot value; /* A counted edge, which a search follows only from a live key. */
    void *key;        /* Not counted. It never changes: `state` says whether it may be used. */
    uint64_t state;
    tl_note note;
};

typedef struct tl_lifetimes {
    uint64_t verdict;

    /* Finalizers whose objects are dead, and held until they have run. */
    _Alignas(TL_LINE) pthread_mutex_t lock;
    tl_note *ready, **ready_end;
    bool has_ready;
    int descriptor; /* An eventfd, readable while any is ready, or -1. */
} tl_lifetimes;

bool tl_lifetimes_create(tally_heap *heap);
void tl_lifetimes_destroy(tally_heap *heap);

/* Fills in a weak reference that was just allocated. Not a safepoint. */
void tl_weak_init(tl_mutator *m, tally_weak *weak, void *key, void *value);

/* Queues finalizers that are linked by `next`. */
void tl_finalizers_ready(tally_heap *heap, tl_note *notes);
tl_finalizer_note *tl_finalizers_take(tally_heap *heap);

/* With no lock, so another thread may take them first. */
TL_INLINE bool tl_finalizers_are_ready(const tally_heap *heap) {
    return TL_READ(heap->lifetimes->has_ready);
}

/* Gives a child process an eventfd of its own, under the same number. The caller holds the lock. */
void tl_finalizers_after_fork(tally_heap *heap);

#endif
