/* Who is attached, and the ragged handshake.
 *
 * A mutator's state is one word: flags, and the last epoch that the collector began. The collector asks by
 * setting TL_ASKED. A running thread answers at a safepoint, and waits for nobody. For a blocked
 * thread the collector answers, holding `serving`, and that report stands until the thread runs again.
 *
 * ASKED AGAIN. While the collector is patient, a thread with much in its nursery puts its answer off until
 * that is next emptied, and its poll flag is clear meanwhile. Both that emptying and the end of the patience
 * set the flag again, so the answer needs no more allocation to come.
 *
 * ONE ACTOR. Only a mutator's own thread clears TL_BLOCKED, and never while TL_SERVING is set. Only the
 * collector sets TL_SERVING, and only while TL_BLOCKED is set. So one of them at a time uses the mutator. */
#ifndef TL_HANDSHAKE_H
#define TL_HANDSHAKE_H

#include "barriers/mutator.h"

/* How long threads may put their answers off. */
#define TL_PATIENCE_NS (5 * TL_MS)

enum {
    TL_BLOCKED = 1,
    TL_ASKED = 2,
    TL_SERVING = 4,
    TL_STANDING = 8,  /* It has not run since it was served. */
    TL_DETACHED = 16, /* Blocked for good, with no roots. */
    TL_MARKS = 32,    /* Once it has answered, it publishes with TL_MARK set. */
    TL_EPOCH_SHIFT = 6
};

typedef struct tl_globals {
    tally_scan_fn *scan;
    void *data;
} tl_globals;

typedef struct tl_registry {
    pthread_mutex_t lock;
    tl_link mutators;
    size_t mutator_count; /* With those that have detached, until an epoch takes them in. */
    uint64_t
        epoch; /* The last that began. Written under the lock, and by the collector alone, as is `mark`. */
    tl_header mark;
    uint64_t tracks;
    tl_link spares; /* The memory of mutators that have gone, which jemalloc would be slow to use again. */
    size_t spare_count, fewest_spares;
    bool inherited; /* By the child of a fork. */

    uint32_t held;       /* A futex. While it is set, each thread that is asked blocks, and none runs on. */
    uint32_t unanswered; /* Whoever brings it to zero rings. */
    bool patient;        /* See ASKED AGAIN. The collector writes it, and then the poll flags. */

    /* For threads that are exiting or forking, under the lock of threads/exit.c. The heap outlasts them. */
    size_t calls;

    /* The collector's. */
    tl_link asked, answered;

    pthread_mutex_t globals_lock;
    TL_VECTOR(tl_globals) globals;
} tl_registry;

bool tl_registry_create(tally_heap *heap);

/* Frees all the spares, or those that were not needed since the last call. */
void tl_registry_trim(tally_heap *heap, bool all);

/* Frees the mutators too. Their log buffers must have been flushed. */
void tl_registry_destroy(tally_heap *heap);

/* ---- For a mutator ---- */

/* Answers the handshake if one is due, keeps pace, and runs callbacks. */
void tl_safepoint(tl_mutator *m);
void tl_enter_blocking(tl_mutator *m);
void tl_leave_blocking(tl_mutator *m);

/* Blocks the mutator for good. It must hold no private objects and no buffer. */
void tl_block_forever(tl_mutator *m);

/* Records a pause of this thread, from `start` until now. */
void tl_paused(tl_mutator *m, const char *what, uint64_t start);

/* ---- For the collector ---- */

/* Begins the next epoch. Standing reports are renewed only if `everyone` is set. */
void tl_handshake_ask(tally_heap *heap, tl_header mark, bool everyone);

/* Ends the patience with which a handshake begins. */
void tl_handshake_insist(tally_heap *heap);

/* Answers for one blocked thread, and returns false if none needed it. The handshake is over when `asked` is
 * empty. Those who took part are then in `answered`. */
bool tl_handshake_serve(tally_heap *heap);

/* Frees the work space of threads that have not run since they were served. */
void tl_handshake_trim(tally_heap *heap);

/* Frees a mutator that is gone. */
void tl_mutator_free(tl_mutator *m);

#endif
