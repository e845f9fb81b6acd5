/* The publication of many objects at once, and the steps that it has in common with that of one. */
#ifndef TL_BATCH_H
#define TL_BATCH_H

#include "barriers/pace.h"

/* Enters a small object's finished header. Returns the object's byte in its block's map, for the caller to
 * set. */
TL_INLINE uint8_t *tl_share(tl_object *object, tl_header header, size_t *bytes) {
    tl_block *block = tl_block_of(object);
    uint8_t *byte = tl_mapper_byte(&block->own_mapper, object);
    *bytes += block->own_cell_bytes;
    block->published++;
    tl_set_header(object, header);
    return byte;
}

TL_INLINE void tl_enter_in_map(uint8_t *byte) {
    TL_RELEASE(*byte, TL_CELL_SHARED); /* Pairs with the collector's walks. */
}

/* Both steps, for an object of any size. Returns the bytes that it takes. */
size_t tl_share_any(const tl_mutator *m, tl_object *object, tl_header header);

TL_INLINE void tl_count_published(tl_mutator *m, size_t objects, size_t cell_bytes) {
    m->objects += objects;
    m->cell_bytes += cell_bytes;
    m->unreported += cell_bytes;
}

TL_INLINE void tl_account(tl_mutator *m, size_t objects, size_t cell_bytes) {
    tl_count_published(m, objects, cell_bytes);
    tl_pace_check(m);
}

/* The count and the mark of an object that is published with no holder. */
TL_INLINE tl_header tl_unanchored(const tl_mutator *m) {
    return tl_header_with_anchor(m->stamp.base, TL_ANCHOR_LOST);
}

/* What a header keeps from when it was private. */
TL_INLINE tl_header tl_header_kept(tl_header header) {
    return header & (TL_TYPE_MASK | TL_LARGE);
}

TL_INLINE tl_header tl_first_header(const tl_mutator *m, const tl_object *object, const tl_object *holder) {
    return tl_header_kept(tl_header_of(object)) | (holder ? tl_keyed(&m->stamp, holder) : tl_unanchored(m));
}

/* For an object that is no leaf. If `rest` is not all zero, only those slots are still to be dealt with.
 * It is being stored into `place` in `holder`. Both are NULL if a root holds it. Returns the bytes published.
 */
size_t tl_batch_publish(tl_mutator *m, tl_object *object, tl_row rest, tl_object *holder,
                        const tally_slot *place);

#endif
