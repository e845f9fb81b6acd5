/* The publication of a stored object that holds only small leaves and shared objects, as most do. It needs no
 * batch, and a store has it inline. */
#ifndef TL_FLAT_H
#define TL_FLAT_H

#include "barriers/batch.h"
#include "barriers/log.h"
#include "runtime/scan.h"

/* An object that points back at what it is stored into is being linked both ways, so its other neighbours are
 * about to be stored into too. Each of those stores would wait for its own miss. */
TL_INLINE void tl_prefetch_neighbours(void *const *entries, void *const *end, const tl_object *holder) {
    void *const *back = entries;
    while (back < end && back[2] != holder)
        back += TL_ENTRY_WORDS;
    for (void *const *entry = entries; back < end && entry < end; entry += TL_ENTRY_WORDS)
        if ((uintptr_t)entry[0] >= TL_OP_LIMIT && entry[2])
            tl_prefetch_start(entry[2]);
}

/* Publishes a small object with this row as tl_publish_from does, and leaves room in the log for one more
 * entry. The caller must then call tl_flat_check_pace. On false, *row has the slots that are left. */
TL_INLINE bool tl_publish_flat(tl_mutator *m, tl_object *object, tl_row *row, tl_object *holder,
                               const tally_slot *place) {
    if (TL_UNLIKELY(!tl_log_has_room(m, row->count + 1)))
        return false;
    const tally_slot *slot = row->slots, *end = slot + row->count;
    const tl_header found = tl_keyed(&m->stamp, object) | TL_SHARED;
    void *const *entries = m->fast.log_next;
    size_t objects = 0, bytes = 0;
    uint8_t none, *unset = &none; /* Maps are written late, as in share_members. */
    for (; slot < end; slot++) {
        tl_object *target = tl_decode(&m->fast.tags, slot->private_word);
        if (!target)
            continue;
        tl_header header = tally_fast_plainly_shared(&m->fast, target) ? TL_SHARED : tl_header_of(target);
        if (!(header & TL_SHARED)) {
            if (header & TL_LARGE || !tl_is_leaf(m->types, header))
                break;
            uint8_t *byte = tl_share(target, tl_header_type(header) | found, &bytes);
            tl_enter_in_map(unset);
            unset = byte;
            objects++;
        } else if (!tl_is_immortal(header)) {
            bool interposed = target == tl_decode(&m->fast.tags, TL_READ(place->private_word));
            tl_log_edge_unchecked(m, object, interposed ? TL_EDGE_INTERPOSED : 0, interposed ? holder : NULL,
                                  target);
        }
    }
    if (m->fast.log_next - entries > TL_ENTRY_WORDS)
        tl_prefetch_neighbours(entries, m->fast.log_next, holder);
    if (TL_LIKELY(slot == end)) {
        uint8_t *byte = tl_share(object, tl_first_header(m, object, holder) | TL_SHARED, &bytes);
        tl_enter_in_map(unset);
        unset = byte;
        objects++;
    } else {
        *row = (tl_row){slot, (size_t)(end - slot)};
    }
    tl_count_published(m, objects, bytes);
    tl_enter_in_map(unset);
    return slot == end;
}

void tl_flat_report(tl_mutator *m, const tl_object *holder);

TL_INLINE void tl_flat_check_pace(tl_mutator *m, const tl_object *holder) {
    if (TL_UNLIKELY(tl_pace_has_granule(m)))
        tl_flat_report(m, holder);
}

#endif
