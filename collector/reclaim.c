/* The work list: objects whose counts are zero, and those that a search found dead, which it breaks. */
#include "collector/counts.h"
#include "collector/delay.h"
#include "collector/dropping.h"
#include "collector/notes.h"
#include "collector/search.h"

/* A request that fails is slow, so after one the stack makes do until it is empty. */
static bool reserve(tl_collector *c, size_t more) {
    tl_reclaim *reclaim = &c->reclaim;
    size_t wanted = reclaim->stack.count + more;
    if (wanted <= reclaim->stack.capacity)
        return true;
    reclaim->cramped = reclaim->cramped || !TL_RESERVE(&c->heap->memory, reclaim->stack, wanted);
    return !reclaim->cramped;
}

bool tl_reclaim_grow(tl_collector *c) {
    return reserve(c, TL_BURST);
}

bool tl_reclaim_push(tl_collector *c, tl_object *object, tl_chore chore) {
    if (!reserve(c, 1))
        return false;
    c->reclaim.stack.items[c->reclaim.stack.count++] = (uintptr_t)object + chore;
    return true;
}

/* A count of one, which no edge stands for, keeps a noted object until its fate is known. A weak read may
 * bring it back meanwhile. */
static void keep_for_now(tl_collector *c, tl_object *object, tl_header header) {
    tl_set_header(object, header + TL_ONE);
    if (header & TL_LABELLED)
        tl_region_at(c, tl_label_of(object, header))->count++;
}

void tl_reclaim_zero(tl_collector *c, tl_object *object, tl_header header) {
    /* A weak read may bring it back, and then it must be a suspect again. */
    header = tl_with_anchor(c, tl_unsuspect(c, header), TL_ANCHOR_LOST);
    tl_set_header(object, header);
    if (header & (TL_MEMBER | TL_PINNED))
        return; /* Whoever clears the flag comes back here. */
    tl_chore freeing = header & TL_LARGE ? TL_FREE_LARGE : TL_FREE;
    if (!tl_reclaim_push(c, object, header & TL_NOTED ? TL_RECHECK : freeing))
        c->reclaim.overflowed = true;
    else if (header & TL_NOTED)
        keep_for_now(c, object, header);
}

static void recheck(tl_collector *c, tl_object *object, tl_note **finalizers) {
    tl_header header = tl_header_of(object);
    if (tl_count_of(c, object, header) == 1 && !(header & (TL_MEMBER | TL_PINNED))) {
        switch (tl_notes_settle(c, object, finalizers)) {
        case TL_FATE_UNKNOWN:
            tl_delay(c, c->epochs.applied, TL_FROM_ROOT, object);
            c->pacing.unsettled = (unsigned)tl_max(c->pacing.unsettled, 2);
            return;
        case TL_FATE_DEAD:
            tl_set_header(object, tl_header_of(object) & ~TL_NOTED);
            break;
        case TL_FATE_HELD:
            break;
        }
    }
    tl_decrement(c, object, TL_ANCHOR_LOST, 0);
}

void tl_reclaim_recheck(tl_collector *c, tl_object *const *objects, size_t count) {
    tl_note *finalizers = NULL;
    tl_notes_prefetch(c, objects, count);
    for (size_t i = 0; i < count; i++)
        recheck(c, objects[i], &finalizers);
    tl_finalizers_release(c, &finalizers, SIZE_MAX);
}

void tl_reclaim_doom(tl_collector *c, tl_object *object, tl_header header) {
    header = tl_unsuspect(c, header) | TL_DOOMED;
    if (!tl_header_count(header)) {
        tl_reclaim_zero(c, object, header);
    } else if (header & TL_LARGE && tl_reclaim_push(c, object, TL_BREAK)) {
        tl_set_header(object, header | TL_PINNED);
    } else {
        tl_dropping p = tl_dropping_open(c);
        tl_dropping_aim(&p, object, header);
        tl_set_header(object, header);
        size_t work = 0;
        TL_SCAN_HOT(c->types, object, header, &work, tl_clear_edge, p);
        tl_dropping_close(&p);
    }
}

static void find_zero(tl_object *object, tl_header header, void *context) {
    if (!tl_header_count(header))
        tl_reclaim_zero(context, object, header);
}

static void force(tl_object *object, tl_header header, void *context) {
    if ((header & (TL_DOOMED | TL_PINNED)) == TL_DOOMED && tl_header_count(header)) {
        tl_count_forget(context, object);
        tl_reclaim_zero(context, object, header & ~(TL_COUNT_MASK | TL_SPILLED));
    }
}

void tl_reclaim_force(tl_collector *c) {
    tl_walk_all(c->heap->space, force, c);
}

bool tl_reclaim_busy(const tl_collector *c) {
    const tl_reclaim *reclaim = &c->reclaim;
    return !c->crippled &&
           (reclaim->stack.count || reclaim->cursor.object || reclaim->overflowed || tl_regions_busy(c));
}

size_t tl_reclaim_step(tl_collector *c) {
    tl_reclaim *reclaim = &c->reclaim;
    if (reclaim->stack.count || reclaim->cursor.object)
        return tl_free_slice(c);
    if (!reclaim->overflowed)
        return tl_regions_step(c);
    reclaim->overflowed = false;
    tl_walk_all(c->heap->space, find_zero, c);
    return TL_SLICE;
}
