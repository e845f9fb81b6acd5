/* How large a nursery is, and when it is emptied before it is full. Nothing here bears on safety. */
#ifndef TL_SIZING_H
#define TL_SIZING_H

#include "barriers/mutator.h"

typedef enum tl_occasion {
    TL_WHEN_FULL,  /* Or when no more cells can be had. */
    TL_WHEN_EARLY, /* At a moment that tl_sizing_is_good_moment chose. */
    TL_WHEN_ASKED  /* By a handshake, or because the thread is leaving. */
} tl_occasion;

/* Gives a nursery its first size, if it has none yet. */
void tl_sizing_begin(tl_mutator *m);

/* A thread's first large objects are most often tables that last, so this many are born shared. */
#define TL_FIRST_LARGE 64

/* Whether a new large object is to be private. */
bool tl_sizing_takes_large(tl_mutator *m, size_t bytes);

/* Whether little of it seems to be alive just now, and that is worth an emptying. Only at a safepoint. */
bool tl_sizing_is_good_moment(tl_mutator *m);

/* Learns from an emptying that published so many bytes, while m->offered_bytes is still what it held. The
 * time at which it began matters only when it was full. */
void tl_sizing_learn(tl_mutator *m, tl_occasion occasion, size_t survivors, uint64_t began);

/* Whether an emptying leaves all the nursery's blocks in the filter. Followers are counted only for a holder
 * that is in it, and what an emptying publishes is mostly in the block that allocation will come to last. */
bool tl_sizing_watches_all_blocks(const tl_mutator *m);

/* Whether emptying it at just any moment may be a long pause, which waiting for its own moment would save. */
bool tl_nursery_is_heavy(const tl_mutator *m);

/* At the rate that it has been filling since it was last emptied. */
bool tl_nursery_fills_within(const tl_mutator *m, uint64_t ns);

/* The pressure that one emptying may add: its survivors, and about as much again for their edges out. */
TL_INLINE size_t tl_nursery_burst(const tl_mutator *m) {
    return 2 * m->sizing.loss_when_full;
}

#endif
