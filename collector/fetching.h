/* How a hot loop over an array fetches headers ahead of their use.
 *
 * CPUs fail in opposite ways here. On some, such as Zen 1, a prefetch that misses the TLB cannot retire until
 * the page walk is done, so prefetches that are spread through a loop overlap few walks. On others, such as
 * Zen 3, much of a long run of prefetches is lost, and the loop then takes those misses one by one. So they
 * are made in small groups, a fixed way ahead of the loop. */
#ifndef TL_FETCHING_H
#define TL_FETCHING_H

#define TL_FETCH_GROUP 8
#define TL_FETCH_LEAD 48

#endif
