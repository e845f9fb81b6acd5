#include "runtime/row.h"

static void copy_slot(tally_slot *slot, void *context) {
    tl_row_room *room = context;
    size_t index = room->count++;
    if (TL_LIKELY(index < TL_MOST_COPIED))
        tl_row_copy(&room->slots[index], slot);
}

size_t tl_row_visit(const tl_type *type, tl_object *object, tl_row_room *room) {
    size_t bytes = tl_block_of(object)->cell_bytes - sizeof(tl_header);
    if (bytes > sizeof room->slots) /* The visit might well be wasted. */
        return SIZE_MAX;
    room->count = 0;
    type->visitor(object, bytes, copy_slot, room);
    return room->count ? room->count : SIZE_MAX;
}
