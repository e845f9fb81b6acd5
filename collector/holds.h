/* Holds: the handles, retains and queued finalizers that count for an object. A table records them, since
 * marking must start from them.
 *
 * NO HOLD UNSEEN. The table has no more holds for an object than the object has, and `holds_unknown` is the
 * sum of what it lacks. So when that is zero, the table has them all.
 *
 * A release that has no room to wait for its turn is lost to the count, but comes off the table at once. Its
 * retain may be still to come, or may have gone unrecorded, and there is no telling which until that turn. So
 * until then its entry stays, at zero or below, and even if its object is freed. A release with no room for
 * an entry either is owed. While any is, the table takes no new object, or it might record a retain whose
 * release it has missed. */
#ifndef TL_HOLDS_H
#define TL_HOLDS_H

#include "collector/counts.h"

/* Holds take effect at once. Their decrements wait, and then come to tl_unhold. */
void tl_hold(tl_collector *c, tl_object *object, uint64_t amount);
void tl_unhold(tl_collector *c, tl_object *object, uint64_t amount);

/* The slow half of tl_hold, whose other is tl_count_root. It may come in a later slice, but before the hold
 * is released, before another search, and before an audit. */
void tl_hold_record(tl_collector *c, tl_object *object, uint64_t amount);

/* For a release of `epoch` whose decrement is lost: marking no longer starts from its hold. */
void tl_hold_forget(tl_collector *c, uint64_t epoch, tl_object *object);

/* Once the turn of every lost release has come, takes those that the table could not match off
 * `holds_unknown`. */
void tl_holds_epoch_done(tl_collector *c);

/* Added to the value of an entry that stays. */
#define TL_HOLD_STAYS ((int64_t)1 << 62)

TL_INLINE bool tl_hold_stays(const tl_map_entry *entry) {
    return entry->value >= TL_HOLD_STAYS / 2;
}

/* The holds that an entry of the table stands for. It may be NULL, or empty. */
TL_INLINE uint64_t tl_holds_in(const tl_map_entry *entry) {
    if (!entry || !entry->key)
        return 0;
    return tl_excess((uint64_t)entry->value, tl_hold_stays(entry) ? TL_HOLD_STAYS : 0);
}

#endif
