/* Reference counts. A count covers the edges whose increments are applied and whose decrements are not, the
 * standing reports, and the holds.
 *
 * ZERO IS FINAL. A decrement is applied only after all the increments of the next epoch. Whoever had a
 * reference when that decrement was logged has since stored it, reported it, or dropped it. So when a count
 * reaches zero, no thread has the object, and none can get it but through a weak reference. */
#ifndef TL_COUNTS_H
#define TL_COUNTS_H

#include "collector/colors.h"
#include "collector/regions.h"

uint64_t tl_count_spilled(const tl_collector *c, const tl_object *object, tl_header header);

/* The whole count, with what has spilled. */
TL_INLINE uint64_t tl_count_of(const tl_collector *c, const tl_object *object, tl_header header) {
    return TL_UNLIKELY(header & TL_SPILLED) ? tl_count_spilled(c, object, header) : tl_header_count(header);
}

/* Adds to the count in a header. It does nothing for regions, colours or searches. */
tl_header tl_count_add(tl_collector *c, tl_object *object, tl_header header, uint64_t amount);

/* Likewise takes this much off a count that is higher. */
tl_header tl_count_take(tl_collector *c, const tl_object *object, tl_header header, uint64_t amount);

/* Forgets what has spilled, for an object that is freed with a count. */
void tl_count_forget(tl_collector *c, const tl_object *object);

/* Counts references that do not come from the heap. `anchor` is the kind of root, or TL_ANCHOR_LOST for
 * references that are about to go again. Returns false for an immortal object, which has no count. */
bool tl_count_root(tl_collector *c, tl_object *object, uint64_t amount, tl_anchor anchor);

_Noreturn void tl_abort_corrupt(tl_collector *c, const tl_object *object) TL_COLD;

/* Takes off an edge with this key, from a source in region `from`. A root has the key TL_ANCHOR_LOST. */
void tl_decrement(tl_collector *c, tl_object *object, tl_anchor key, tl_label from);

#endif
