/* What allocation does near the heap's limit, and when memory runs out. */
#ifndef TL_SHORTAGE_H
#define TL_SHORTAGE_H

#include "barriers/mutator.h"

/* No heap could hold more, so such a request fails without a collection. */
#define TL_MOST_BYTES ((size_t)1 << 46)

/* Calls on_near_limit, which must be set, if that is due. */
void tl_watch_limit(tl_mutator *m);

/* Waits for a collection, if a request of this size would take room that a failed one has claimed. */
void tl_leave_room(tl_mutator *m, size_t bytes);

/* For a request that has failed once. It collects, asks the embedder, and tries again. */
void *tl_out_of_memory(tl_mutator *m, tally_type type, size_t bytes, bool immortal) TL_COLD;

/* One try, with no collection. It is in alloc.c. */
void *tl_try_alloc(tl_mutator *m, tally_type type, size_t bytes, bool immortal);

#endif
