/* Finds the large object that an arbitrary word points into, for conservative scans. An index is a treap by
 * address, linked through the objects, so adding to it cannot fail. An object is in one index at most. */
#ifndef TL_LARGE_INDEX_H
#define TL_LARGE_INDEX_H

#include "runtime/space.h"

void tl_large_index_add(tl_large **index, tl_large *large);
void tl_large_index_remove(tl_large **index, const tl_large *large);

/* The one that the word keeps, or NULL. See TL_REACH_BEFORE. */
tl_large *tl_large_index_find(tl_large *index, const void *word);

#endif
