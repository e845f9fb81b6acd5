/* Frees objects whose counts are zero, and breaks those that a search found dead: from a work list, in
 * slices. A dead object's slots cannot change, so its edges are taken off at once, with no delay. */
#include "collector/counts.h"
#include "collector/notes.h"
#include "collector/search.h"

typedef struct dropped {
    tl_object *object;
    tl_anchor key;
    tl_label label;
} dropped;

/* Decrements whose targets are being fetched. A slice ends with none left. */
#define RING (4U * TL_AHEAD)
typedef struct pipeline {
    tl_collector *c;
    dropped *ring;
    unsigned in, out;
    tl_anchor key; /* Of the object that is being scanned, as is the label. */
    tl_label label;
} pipeline;

/* What a slice has freed. */
typedef struct frees {
    size_t objects, bytes, uncounted, swept;
} frees;

static bool push(tl_collector *c, tl_object *object, tl_chore chore) {
    /* A request that fails is slow, so after one the stack makes do until the heap has been walked. */
    bool full = c->reclaim.overflowed && c->reclaim.stack.count == c->reclaim.stack.capacity;
    return !full && TL_PUSH(&c->heap->memory, c->reclaim.stack, (uintptr_t)object + chore);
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
    if (!(header & TL_NOTED)) {
        c->reclaim.overflowed |= !push(c, object, TL_FREE);
        return;
    }
    keep_for_now(c, object, header);
    if (!push(c, object, TL_RECHECK))
        tl_delay(c, c->epochs.applied, TL_FROM_ROOT, object);
}

static void recheck(tl_collector *c, tl_object *object) {
    tl_header header = tl_header_of(object);
    if (tl_count_of(c, object, header) == 1 && !(header & (TL_MEMBER | TL_PINNED))) {
        switch (tl_notes_settle(c, object)) {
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

static __attribute__((noinline)) void apply(tl_collector *c, const dropped *edge) {
    tl_decrement(c, edge->object, edge->key, edge->label);
}

TL_INLINE void drop_edge(tally_slot *slot, void *context) {
    pipeline *p = context;
    tl_object *child = tl_slot_object(&p->c->tags, slot);
    if (!child)
        return;
    tl_prefetch_header(child);
    if (TL_UNLIKELY(p->in - p->out == RING))
        apply(p->c, &p->ring[p->out++ % RING]);
    p->ring[p->in++ % RING] = (dropped){child, p->key, p->label};
}

TL_INLINE void clear_edge(tally_slot *slot, void *context) {
    pipeline *p = context;
    if (!tl_slot_object(&p->c->tags, slot))
        return;
    drop_edge(slot, context);
    TL_WRITE(slot->private_word, NULL);
}

TL_INLINE void aim(pipeline *p, const tl_object *object, tl_header header) {
    p->key = tl_key(object, p->c->colors);
    p->label = tl_label_of(object, header);
}

TL_INLINE void flush(pipeline *p) {
    while (p->out != p->in)
        apply(p->c, &p->ring[p->out++ % RING]);
}

void tl_reclaim_doom(tl_collector *c, tl_object *object, tl_header header) {
    header = tl_unsuspect(c, header) | TL_DOOMED;
    if (!tl_header_count(header)) {
        tl_reclaim_zero(c, object, header);
    } else if (header & TL_LARGE && push(c, object, TL_BREAK)) {
        tl_set_header(object, header | TL_PINNED);
    } else {
        dropped ring[RING];
        pipeline p = {.c = c, .ring = ring};
        aim(&p, object, header);
        tl_set_header(object, header);
        tl_scan(c->types, object, header, clear_edge, &p);
        flush(&p);
    }
}

TL_INLINE void release(tl_collector *c, tl_object *object, tl_header header) {
    if (TL_UNLIKELY(tl_is_pending_source(c, object))) { /* SOURCES STAY */
        *(tl_object **)(void *)object = c->reclaim.limbo;
        c->reclaim.limbo = object;
    } else {
        tl_space_free(c->heap->space, object, header);
    }
}

void tl_reclaim_release(tl_collector *c, tl_object *object, tl_header header) {
    release(c, object, header);
}

void tl_reclaim_end_limbo(tl_collector *c) {
    for (tl_object *object; (object = c->reclaim.limbo);) {
        c->reclaim.limbo = *(tl_object **)(void *)object;
        tl_space_free(c->heap->space, object, tl_header_of(object));
    }
}

/* The object's edges are gone. */
static void finish_free(tl_collector *c, tl_object *object, tl_header header, frees *freed) {
    freed->objects++;
    freed->bytes += tl_object_bytes(object, header);
    if (header & TL_DOOMED)
        freed->uncounted++;
    else if (tl_is_white(c, header) && !c->search.shading) /* A sweep found its holder. */
        freed->swept++;

    header |= TL_FREED;
    if (TL_UNLIKELY(header & TL_LABELLED && TL_RULE(REGION_KEEP))) {
        tl_set_header(object, header);
        tl_region_member_freed(c, tl_label_of(object, header));
    } else {
        tl_set_header(object, header & ~TL_LABELLED);
        release(c, object, header);
    }
}

static size_t continue_large(tl_collector *c, pipeline *p, frees *freed) {
    tl_reclaim *reclaim = &c->reclaim;
    tl_object *object = reclaim->cursor.object;
    size_t work = 0;
    aim(p, object, tl_header_of(object));
    if (reclaim->chore == TL_FREE) {
        reclaim->exposed |=
            !tl_may_cycle(c->types, tl_header_of(object)) && !tl_is_leaf(c->types, tl_header_of(object));
        if (tl_scan_slice(c->types, &reclaim->cursor, &work, drop_edge, p))
            finish_free(c, object, tl_header_of(object), freed);
    } else if (tl_scan_slice(c->types, &reclaim->cursor, &work, clear_edge, p)) {
        tl_unpin(c, object);
    }
    return work + TL_AHEAD;
}

void tl_unpin(tl_collector *c, tl_object *object) {
    tl_header header = tl_header_of(object) & ~TL_PINNED;
    if (tl_header_count(header))
        tl_set_header(object, header);
    else
        tl_reclaim_zero(c, object, header);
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

/* Any chore but the freeing of a small object, and any that is half done. */
static __attribute__((noinline)) size_t do_chore(tl_collector *c, frees *freed) {
    tl_reclaim *reclaim = &c->reclaim;
    if (!reclaim->cursor.object) {
        uintptr_t item = reclaim->stack.items[--reclaim->stack.count];
        tl_object *object = (tl_object *)(item & ~(uintptr_t)TL_CHORE_MASK);
        if ((item & TL_CHORE_MASK) == TL_RECHECK) {
            recheck(c, object);
            return TL_AHEAD;
        }
        reclaim->cursor = (tl_cursor){object, 0};
        reclaim->chore = item & TL_CHORE_MASK;
    }
    dropped ring[RING];
    pipeline p = {.c = c, .ring = ring};
    size_t work = continue_large(c, &p, freed);
    flush(&p);
    return work;
}

/* In two loops, so that no load follows a write to a map, whose address takes long to work out. */
static void release_all(tl_collector *c, tl_object **objects, size_t count, frees *freed) {
    tl_space *space = c->heap->space;
    uint8_t *bytes[RING];
    size_t cells = 0, total = 0;
    for (size_t i = 0; i < count; i++) {
        tl_block *block = tl_block_of(objects[i]);
        bool has_slots = !tl_is_leaf(c->types, tl_header_of(objects[i]));
        total += block->cell_bytes - sizeof(tl_header);
        if (TL_UNLIKELY(space->checked || (has_slots && tl_is_pending_source(c, objects[i])))) {
            release(c, objects[i], 0);
        } else {
            bytes[cells++] = tl_map_byte(block, objects[i]);
            tl_block_count_freed(space, block);
        }
    }
    for (size_t i = 0; i < cells; i++)
        tl_cell_set_free(bytes[i]);
    freed->objects += count;
    freed->bytes += total;
}

/* Frees small objects until the slice is spent, or the next chore is of another kind. An object whose last
 * reference goes is freed at once, while its header is at hand, unless its children would crowd the ring. */
static size_t free_small(tl_collector *c, size_t work, frees *freed) {
    tl_reclaim *reclaim = &c->reclaim;
    const tl_type *types = c->types;
    const tl_header state = ~(TL_TYPE_MASK | TL_MARK | TL_ANCHOR_MASK);
    dropped ring[RING];
    pipeline p = {.c = c, .ring = ring};
    tl_object *dead[RING];
    size_t dead_count = 0;
    for (; work < TL_SLICE; work++) {
        tl_object *object;
        tl_header header;
        unsigned waiting = p.in - p.out;
        uintptr_t item =
            waiting < TL_AHEAD && reclaim->stack.count ? reclaim->stack.items[reclaim->stack.count - 1] : 0;
        if (item) {
            object = (tl_object *)item;
            if (item & TL_CHORE_MASK || (header = tl_header_of(object)) & TL_LARGE)
                break;
            if (--reclaim->stack.count > TL_AHEAD)
                tl_prefetch_header((tl_object *)reclaim->stack.items[reclaim->stack.count - TL_AHEAD]);
        } else if (waiting) {
            const dropped *edge = &ring[p.out++ % RING];
            object = edge->object;
            header = tl_header_of(object);
            if ((header & state) != (TL_SHARED | TL_ONE) ||
                (waiting > RING / 2 && !tl_is_leaf(types, header))) {
                tl_decrement(c, object, edge->key, edge->label);
                continue;
            }
            header -= TL_ONE;
        } else {
            break;
        }
        if (!tl_is_leaf(types, header)) {
            aim(&p, object, header);
            reclaim->exposed |= !tl_may_cycle(types, header);
            TL_SCAN_HOT(types, object, header, &work, drop_edge, p);
        }
        if (TL_UNLIKELY((header & (TL_DOOMED | TL_LABELLED | TL_MARK)) != c->marking.black)) {
            finish_free(c, object, header, freed);
        } else {
            tl_set_header(object, header | TL_FREED);
            dead[dead_count++] = object;
            if (dead_count == RING) {
                release_all(c, dead, dead_count, freed);
                dead_count = 0;
            }
        }
    }
    release_all(c, dead, dead_count, freed);
    flush(&p);
    return work;
}

static size_t free_slice(tl_collector *c) {
    tl_reclaim *reclaim = &c->reclaim;
    frees freed = {0};
    size_t work = 0;
    while (work < TL_SLICE && (reclaim->cursor.object || reclaim->stack.count)) {
        size_t after = reclaim->cursor.object ? work : free_small(c, work, &freed);
        work = after > work ? after : work + do_chore(c, &freed);
    }
    TL_BUMP(c, live_objects, -freed.objects);
    TL_BUMP(c, live_bytes, -freed.bytes);
    TL_BUMP(c, freed_by_count, freed.objects - freed.uncounted - freed.swept);
    TL_BUMP(c, freed_by_marking, freed.swept);
    c->marking.dead += freed.swept;
    return work;
}

size_t tl_reclaim_step(tl_collector *c) {
    tl_reclaim *reclaim = &c->reclaim;
    if (reclaim->stack.count || reclaim->cursor.object)
        return free_slice(c);
    if (!reclaim->overflowed)
        return tl_regions_step(c);
    reclaim->overflowed = false;
    tl_walk_all(c->heap->space, find_zero, c);
    return TL_SLICE;
}
