/* The decrements that wait, and the cells that are kept for them. See SOURCES STAY. */
#ifndef TL_DELAY_H
#define TL_DELAY_H

#include "collector/collector.h"

/* Puts by a decrement that was logged in `epoch`, until the increments of the next are in. */
void tl_delay(tl_collector *c, uint64_t epoch, uintptr_t source, tl_object *target);

/* The same for decrements whose sources are objects. */
void tl_delay_each(tl_collector *c, uint64_t epoch, const tl_late *lates, size_t count);

/* The same for `count` releases of one object. */
void tl_delay_releases(tl_collector *c, uint64_t epoch, tl_object *target, uint64_t count);

/* Applies a slice of the decrements of `epoch`. Returns false once they are all in. */
bool tl_delayed_step(tl_collector *c, uint64_t epoch);
void tl_delayed_shrink(tl_collector *c);
bool tl_delayed_init(tl_collector *c);
void tl_delayed_destroy(tl_collector *c);

TL_INLINE tl_delayed *tl_delayed_of(tl_collector *c, uint64_t epoch) {
    return &c->epochs.delayed[epoch % TL_EPOCHS_IN_FLIGHT];
}

/* Whether a decrement waits whose source may be freed, and its cell in use again. */
TL_INLINE bool tl_has_unkept_sources(const tl_collector *c) {
    return c->epochs.delayed[c->epochs.done % TL_EPOCHS_IN_FLIGHT].has_unkept;
}

/* For the decrement of an edge: the object whose label says which region it came from. */
TL_INLINE const tl_object *tl_late_stand_in(const tl_late *late) {
    return late->source & TL_UNKEPT ? late->target : (const tl_object *)(late->source & TL_SOURCE_MASK);
}

/* A source's bit in a filter. Neighbours, which tend to die together, have theirs in the same cache line. */
TL_INLINE size_t tl_source_bit(const void *source) {
    uintptr_t place = (uintptr_t)source / 16;
    return (place + tl_hash((const void *)(place >> TL_SOURCE_BITS), TL_SOURCE_BITS)) %
           TL_BIT(TL_SOURCE_BITS);
}

/* Whether a decrement that reads this dead object may still be waiting. Any such was logged in the last
 * epoch. */
TL_INLINE bool tl_is_pending_source(const tl_collector *c, const tl_object *object) {
    size_t bit = tl_source_bit(object);
    return c->epochs.pending_sources && c->epochs.pending_sources[bit / 64] & TL_BIT(bit % 64);
}

/* Keeps the cell of such an object until the epoch ends. */
void tl_limbo_add(tl_collector *c, tl_object *object);
void tl_limbo_end(tl_collector *c);

#endif
