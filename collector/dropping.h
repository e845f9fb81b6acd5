/* Gathers the edges of dead objects, and fetches their targets, for tl_reclaim_flush to take off in a burst.
 * A dead object's slots cannot change, so those decrements need no delay. */
#ifndef TL_DROPPING_H
#define TL_DROPPING_H

#include "collector/regions.h"

/* A scan that adds to the dropped edges. */
typedef struct tl_dropping {
    tl_collector *c;
    tl_dropped *next;
    tl_anchor key; /* Of the object that is being scanned, as is the label. */
    tl_label label;
} tl_dropping;

TL_INLINE tl_dropping tl_dropping_open(tl_collector *c) {
    return (tl_dropping){.c = c, .next = c->reclaim.dropped + c->reclaim.dropped_count};
}

TL_INLINE void tl_dropping_close(const tl_dropping *p) {
    p->c->reclaim.dropped_count = (size_t)(p->next - p->c->reclaim.dropped);
}

TL_INLINE void tl_dropping_flush(tl_dropping *p) {
    tl_dropping_close(p);
    tl_reclaim_flush(p->c);
    p->next = p->c->reclaim.dropped;
}

TL_INLINE void tl_dropping_make_room(tl_dropping *p) {
    if (TL_UNLIKELY(p->next == p->c->reclaim.dropped + TL_BURST))
        tl_dropping_flush(p);
}

/* Returns whether the slot has an edge. */
TL_INLINE bool tl_dropping_add(tl_dropping *p, const tally_slot *slot) {
    tl_object *child = tl_slot_object(&p->c->tags, slot);
    if (!child)
        return false;
    tl_dropping_make_room(p);
    tl_prefetch_header(child);
    *p->next++ = (tl_dropped){child, p->key, p->label};
    return true;
}

TL_INLINE void tl_drop_edge(tally_slot *slot, void *context) {
    tl_dropping_add(context, slot);
}

TL_INLINE void tl_clear_edge(tally_slot *slot, void *context) {
    if (tl_dropping_add(context, slot))
        TL_WRITE(slot->private_word, NULL);
}

TL_INLINE void tl_dropping_aim(tl_dropping *p, const tl_object *object, tl_header header) {
    p->key = tl_key_of_loss(object);
    p->label = tl_label_of(object, header);
}

#endif
