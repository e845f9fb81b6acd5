/* Decrements in bursts. No cell is reused during one. ANCHORED OR SUSPECT holds again once it has ended. */
#ifndef TL_BURST_H
#define TL_BURST_H

#include "collector/counts.h"

/* Up to TL_BURST decrements, with no branch that depends on an anchor. Nothing else may push on the work list
 * between its beginning and its end. */
typedef struct tl_burst {
    tl_header usual;  /* What TL_BURST_BITS must be in a header that it takes. */
    uintptr_t *dead;  /* The top of the work list. */
    tl_object **lost; /* The end of the caller's array of objects that lost their anchors. */
} tl_burst;

#define TL_BURST_BITS                                                                                        \
    (TL_SHARED | TL_SPECIAL | TL_MEMBER | TL_LABELLED | TL_FREED | TL_PINNED | TL_NOTED | TL_LARGE)

/* With no room on the work list, the burst takes nothing. */
TL_INLINE tl_burst tl_burst_begin(tl_collector *c, tl_object **lost) {
    tl_reclaim *reclaim = &c->reclaim;
    bool has_room = reclaim->stack.capacity - reclaim->stack.count >= TL_BURST || tl_reclaim_grow(c);
    return (tl_burst){has_room ? TL_SHARED : TL_MARK, reclaim->stack.items + reclaim->stack.count, lost};
}

/* Takes off an edge with this key. Returns false if that is left to tl_decrement, after the burst. */
TL_INLINE bool tl_burst_decrement(tl_collector *c, tl_burst *burst, tl_object *object, tl_anchor key) {
    tl_header header = tl_header_of(object);
    if (TL_UNLIKELY((header & TL_BURST_BITS) != burst->usual))
        return false;
    if (header & (TL_COUNT_MASK - TL_ONE)) {
        tl_header strong = tl_is_strong(tl_header_anchor(header), key);
        tl_set_header(object, (header - TL_ONE) & ~(-strong << TL_ANCHOR_SHIFT));
        *burst->lost = object;
        burst->lost += strong & ~(header / TL_QUEUED);
        return true;
    }
    if (TL_UNLIKELY((header & (TL_ONE | TL_SPILLED | TL_QUEUED)) != TL_ONE)) {
        if ((header & (TL_ONE | TL_SPILLED)) != TL_ONE)
            return false;
        header = tl_unsuspect(c, header);
    }
    tl_set_header(object, header - TL_ONE);
    *burst->dead++ = (uintptr_t)object + TL_FREE;
    return true;
}

TL_INLINE void tl_burst_end(tl_collector *c, const tl_burst *burst, tl_object **lost) {
    c->reclaim.stack.count = (size_t)(burst->dead - c->reclaim.stack.items);
    if (burst->lost != lost)
        tl_suspect_each(c, lost, (size_t)(burst->lost - lost));
}

#endif
