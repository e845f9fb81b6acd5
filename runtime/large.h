/* Objects too large for a block. Each is an allocation of its own. Walks find only the shared ones. */
#ifndef TL_LARGE_H
#define TL_LARGE_H

#include "runtime/space.h"

/* The most bytes in one that stays private. A larger table must be shared for the collector to fault in its
 * huge pages. */
#define TL_PRIVATE_BYTES (TL_HUGE_PAGE / 2)

/* A zeroed, private object with this header, or NULL. Its link is its thread's to use. */
tl_object *tl_large_alloc(tl_space *space, size_t bytes, tl_header header);

/* Moves it to the space's list. Its header must be finished. */
void tl_large_share(tl_space *space, tl_large *large);

/* Frees one that is in no list of the space's. */
void tl_large_release(tl_space *space, tl_large *large);

TL_INLINE tl_large *tl_large_at(tl_link *link) {
    return TL_CONTAINER(link, tl_large, link);
}

/* For the collector of a conservative heap. Replaces arbitrary words by the shared, large objects that they
 * point into, which may be freed ones. Returns how many those are. */
size_t tl_large_find_each(tl_space *space, void **words, size_t count);

#endif
