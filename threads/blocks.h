/* Where a nursery's blocks come from. */
#ifndef TL_BLOCKS_H
#define TL_BLOCKS_H

#include "barriers/mutator.h"

/* A block on the thread's own NUMA node, by any means short of a collection, or NULL. */
tl_block *tl_blocks_take(tl_mutator *m, unsigned size_class);

/* For the collector thread: adds a chunk with its pages faulted in, once a mutator has asked for one. */
void tl_blocks_grow_ahead(tally_heap *heap);

#endif
