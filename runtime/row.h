/* A small object's slots as one row, whatever its type, for the short ways of publishing and freeing. Slots
 * that do not lie together are copied. A copy is only for reading an object that cannot change: a private
 * one, or a dead one. */
#ifndef TL_ROW_H
#define TL_ROW_H

#include "runtime/space.h"

#define TL_MOST_COPIED 32

typedef struct tl_row {
    const tally_slot *slots;
    size_t count;
} tl_row;

/* Room for the copy, which holds until the room is used again. */
typedef struct tl_row_room {
    size_t count;
    tally_slot slots[TL_MOST_COPIED];
} tl_row_room;

/* For a type with a visitor. Returns how many slots it copied, or over TL_MOST_COPIED if they make no row. */
size_t tl_row_visit(const tl_type *type, tl_object *object, tl_row_room *room);

TL_INLINE void tl_row_copy(tally_slot *to, const tally_slot *from) {
    to->private_word = TL_ACQUIRE(from->private_word); /* Pairs with the exchange of a store. */
}

/* Returns false unless the slots lie together. A leaf has a row of none. */
TL_INLINE bool tl_row_in_place(const tl_type *type, tl_object *object, tl_row *row) {
    *row = (tl_row){(const tally_slot *)(const void *)object, type->count};
    if (TL_UNLIKELY(type->first)) {
        row->slots += type->first;
        __asm__ volatile(""); /* As a branch, it spares each step along a list a wait for the type. */
    }
    if (TL_UNLIKELY(type->shape > TL_ROW)) {
        if (type->shape != TL_ARRAY)
            return false;
        row->count = tl_excess(tl_block_of(object)->cell_bytes / sizeof(tally_slot) - 1, type->first);
    }
    return true;
}

/* Returns false if the slots may be too many to copy. A row of none proves that the object never had a slot,
 * which freeing relies on, so a visitor that reports none gives false too. */
TL_INLINE bool tl_row_find(const tl_type *type, tl_object *object, tl_row_room *room, tl_row *row) {
    if (TL_LIKELY(tl_row_in_place(type, object, row)))
        return true;
    if (type->shape == TL_VISITED)
        row->count = tl_row_visit(type, object, room);
    else if (row->count <= TL_MOST_COPIED)
        for (size_t i = 0; i < row->count; i++)
            tl_row_copy(&room->slots[i], (const tally_slot *)(const void *)object + type->map[i]);
    row->slots = room->slots;
    return row->count <= TL_MOST_COPIED;
}

#endif
