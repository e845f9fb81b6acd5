/* Finds an object's slots. These inline their callback, so each caller gets a loop of its own. */
#ifndef TL_SCAN_H
#define TL_SCAN_H

#include "runtime/space.h"

/* How many slots of one object a sliced scan reads at a time. */
#define TL_SCAN_SLICE 2048

/* An object that is scanned in slices, and how far the scan has come. */
typedef struct tl_cursor {
    tl_object *object; /* NULL: none. */
    size_t at;
} tl_cursor;

/* As tl_scan_part, for any type but one with a visitor. */
TL_INLINE size_t tl_scan_known(const tl_type *type, tl_object *object, tl_header header, size_t from,
                               size_t most, size_t *work, tally_slot_fn *visit, void *context) {
    tally_slot *words = (tally_slot *)(void *)object;
    size_t count = type->count;
    if (TL_UNLIKELY(type->shape != TL_ROW)) {
        if (type->shape == TL_LEAF)
            return 0;
        if (type->shape == TL_MAP) {
            for (size_t i = 0; i < count; i++)
                visit(&words[type->map[i]], context);
            *work += count;
            return 0;
        }
        count = tl_excess(tl_object_bytes(object, header) / sizeof *words, type->first);
    }
    size_t end = count - from > most ? from + most : count;
    words += type->first;
    for (tally_slot *slot = words + from; slot < words + end; slot++)
        visit(slot, context);
    *work += end - from;
    return end < count ? end : 0;
}

/* Visits up to `most` slots from number `from` on, and adds them to *work. Returns the number of the next
 * slot, or 0 at the end. A type's visitor cannot be stopped, so it gives all its slots at once. */
TL_INLINE size_t tl_scan_part(const tl_type *types, tl_object *object, tl_header header, size_t from,
                              size_t most, size_t *work, tally_slot_fn *visit, void *context) {
    const tl_type *type = &types[tl_header_type(header)];
    if (type->shape != TL_VISITED)
        return tl_scan_known(type, object, header, from, most, work, visit, context);
    size_t bytes = tl_object_bytes(object, header);
    type->visitor(object, bytes, visit, context);
    *work += bytes / sizeof(tally_slot);
    return 0;
}

/* A whole scan for the hottest loops. A visitor gets a copy of `state`, so the address of the original never
 * escapes, and the compiler can keep it in registers. */
#define TL_SCAN_HOT(types, object, header, work, visit, state)                                               \
    do {                                                                                                     \
        if (TL_LIKELY((types)[tl_header_type(header)].shape != TL_VISITED)) {                                \
            tl_scan_known(&(types)[tl_header_type(header)], object, header, 0, SIZE_MAX, work, visit,        \
                          &(state));                                                                         \
        } else {                                                                                             \
            __typeof__(state) copy = (state);                                                                \
            tl_scan_part(types, object, header, 0, SIZE_MAX, work, visit, &copy);                            \
            (state) = copy;                                                                                  \
        }                                                                                                    \
    } while (0)

TL_INLINE bool tl_is_leaf(const tl_type *types, tl_header header) {
    return types[tl_header_type(header)].shape == TL_LEAF;
}

TL_INLINE void tl_scan(const tl_type *types, tl_object *object, tl_header header, tally_slot_fn *visit,
                       void *context) {
    size_t work = 0;
    tl_scan_part(types, object, header, 0, SIZE_MAX, &work, visit, context);
}

/* Scans the next slice of the cursor's object. At the object's end, clears the cursor and returns true. */
TL_INLINE bool tl_scan_slice(const tl_type *types, tl_cursor *cursor, size_t *work, tally_slot_fn *visit,
                             void *context) {
    tl_object *object = cursor->object;
    cursor->at =
        tl_scan_part(types, object, tl_header_of(object), cursor->at, TL_SCAN_SLICE, work, visit, context);
    *work += 1;
    if (cursor->at)
        return false;
    cursor->object = NULL;
    return true;
}

TL_INLINE tl_object *tl_slot_object(const tally_fast_tags *tags, const tally_slot *slot) {
    return tl_decode(tags, TL_ACQUIRE(slot->private_word)); /* Pairs with the exchange of a store. */
}

#endif
