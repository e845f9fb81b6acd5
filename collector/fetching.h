/* How a hot loop over an array fetches headers ahead of their use.
 *
 * CPUs fail in opposite ways here. On some, such as Zen 1, a prefetch that misses the TLB cannot retire until
 * the page walk is done, so prefetches that are spread through a loop overlap few walks. On others, such as
 * Zen 3, much of a long run of prefetches is lost, and the loop then takes those misses one by one. So they
 * are made in small groups, a fixed way ahead of the loop. */
#ifndef TL_FETCHING_H
#define TL_FETCHING_H

#include "runtime/object.h"

#define TL_FETCH_GROUP 8
#define TL_FETCH_LEAD 48

typedef void tl_fetch_fn(const void *items, size_t index);

/* For a loop over `count` items to call before it uses number `at`. *fetched starts at zero. */
TL_INLINE void tl_fetch_ahead(tl_fetch_fn *fetch, const void *items, size_t count, size_t at,
                              size_t *fetched) {
    size_t next = *fetched, end = at + TL_FETCH_LEAD;
    if (TL_LIKELY(next + TL_FETCH_GROUP > end))
        return;
    *fetched = end;
    if (TL_LIKELY(next + TL_FETCH_GROUP == end && end <= count)) {
#pragma GCC unroll 8
        for (size_t i = 0; i < TL_FETCH_GROUP; i++)
            fetch(items, next + i);
    } else {
        for (next = tl_max(next, at); next < tl_min(end, count); next++)
            fetch(items, next);
    }
}

#endif
