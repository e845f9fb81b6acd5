/* A thread's nursery: the free cells of the blocks that it owns, and large objects, up to a budget. */
#ifndef TL_NURSERY_H
#define TL_NURSERY_H

#include "barriers/mutator.h"

/* Which blocks the nursery gives back when it is emptied. Each takes in those before it. */
typedef enum tl_give { TL_GIVE_FULL, TL_GIVE_UNUSED, TL_GIVE_ALL } tl_give;

/* Whether each allocation must take the slow path. */
TL_INLINE bool tl_nursery_is_slow(const tally_heap *heap) {
    return heap->checked || !heap->options.nursery;
}

TL_INLINE tally_fast_span *tl_nursery_span(tl_mutator *m, unsigned size_class) {
    bool inlined = size_class < TL_INLINE_CLASSES && !tl_nursery_is_slow(m->heap);
    return inlined ? &m->fast.spans[size_class] : &m->bins[size_class].span;
}

TL_INLINE bool tl_span_has_cells(const tally_fast_span *span) {
    return span->next != span->end || span->free;
}

/* Whether the budget, and ROOM TO PUBLISH, allow 64 more cells. */
TL_INLINE bool tl_nursery_has_room(const tl_mutator *m) {
    size_t needed = m->offered_cells + 64;
    return m->offered_bytes < m->nursery_bytes && needed <= m->batch.capacity &&
           (!m->heap->checked || needed <= m->born.capacity);
}

/* Fills the class's span, which must be empty, from the current block, if that is quick. Not a safepoint. */
bool tl_nursery_advance(tl_mutator *m, unsigned size_class);

/* The same by any means short of a full collection. A safepoint. */
bool tl_nursery_refill(tl_mutator *m, unsigned size_class);

/* A large private object with this header, by any means short of a full collection, or NULL. A safepoint. */
tl_object *tl_nursery_alloc_large(tl_mutator *m, size_t bytes, tl_header header);

/* Frees all its large private objects. */
void tl_nursery_free_large(tl_mutator *m);

/* Publishes what the roots reach. All else in the nursery is dead, and its cells are free again. With
 * conservative scanning on, m->words must be current. */
void tl_nursery_empty(tl_mutator *m, tl_give give);

/* Reports the roots and hands over the log. It must follow an emptying, which leaves them all shared, and
 * m->words sifted. */
void tl_nursery_report(tl_mutator *m);

#endif
