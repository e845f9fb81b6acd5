/* Frees what is on the work list, a slice at a time. */
#include "collector/burst.h"
#include "collector/dropping.h"
#include "collector/search.h"

/* With no more than this on the work list, there are too few misses to overlap. */
#define NARROW 6

/* What a slice has freed. */
typedef struct frees {
    size_t objects, bytes, uncounted, swept;
} frees;

void tl_free_cell(tl_collector *c, tl_object *object, tl_header header) {
    if (TL_UNLIKELY(tl_is_pending_source(c, object))) /* SOURCES STAY */
        tl_limbo_add(c, object);
    else
        tl_space_free(c->heap->space, object, header);
}

TL_INLINE void note_cause(const tl_collector *c, tl_header header, frees *freed) {
    bool doomed = header & TL_DOOMED;
    freed->uncounted += doomed;
    freed->swept += !doomed & tl_is_white(c, header) & !c->search.shading; /* A sweep found its holder. */
}

/* The object's edges are gone. */
static void finish_free(tl_collector *c, tl_object *object, tl_header header, frees *freed) {
    freed->objects++;
    freed->bytes += tl_object_bytes(object, header);
    note_cause(c, header, freed);
    header |= TL_FREED;
    if (TL_UNLIKELY(header & TL_LABELLED && TL_RULE(REGION_KEEP))) {
        tl_set_header(object, header);
        tl_region_member_freed(c, tl_label_of(object, header));
    } else {
        tl_set_header(object, header & ~TL_LABELLED);
        tl_free_cell(c, object, header);
    }
}

static size_t continue_large(tl_collector *c, tl_dropping *p, frees *freed) {
    tl_reclaim *reclaim = &c->reclaim;
    tl_object *object = reclaim->cursor.object;
    size_t work = 0;
    tl_dropping_aim(p, object, tl_header_of(object));
    if (reclaim->chore == TL_FREE_LARGE) {
        reclaim->exposed |=
            !tl_may_cycle(c->types, tl_header_of(object)) && !tl_is_leaf(c->types, tl_header_of(object));
        if (tl_scan_slice(c->types, &reclaim->cursor, &work, tl_drop_edge, p))
            finish_free(c, object, tl_header_of(object), freed);
    } else if (tl_scan_slice(c->types, &reclaim->cursor, &work, tl_clear_edge, p)) {
        tl_unpin(c, object);
    }
    return work + TL_AHEAD;
}

/* Any chore but the freeing of a small object, and any that is half done. */
static __attribute__((noinline)) size_t do_chore(tl_collector *c, frees *freed) {
    tl_reclaim *reclaim = &c->reclaim;
    if (!reclaim->cursor.object) {
        uintptr_t item = reclaim->stack.items[--reclaim->stack.count];
        tl_object *object = (tl_object *)(item & ~(uintptr_t)TL_CHORE_MASK);
        if ((item & TL_CHORE_MASK) == TL_RECHECK) {
            tl_reclaim_recheck(c, object);
            return TL_AHEAD;
        }
        reclaim->cursor = (tl_cursor){object, 0};
        reclaim->chore = item & TL_CHORE_MASK;
    }
    tl_dropping p = tl_dropping_open(c);
    size_t work = continue_large(c, &p, freed);
    tl_dropping_flush(&p);
    return work;
}

/* Takes small objects that are to be freed off the stack, and fetches them. Returns how many. */
static size_t take_burst(tl_reclaim *reclaim, tl_object **objects, size_t most) {
    const uintptr_t *top = reclaim->stack.items + reclaim->stack.count;
    size_t count = 0;
    for (most = tl_min(most, reclaim->stack.count); count < most && !(*--top & TL_CHORE_MASK); count++) {
        objects[count] = (tl_object *)*top;
        tl_prefetch_start(objects[count]);
    }
    reclaim->stack.count -= count;
    return count;
}

static TL_COLD void put_back(tl_collector *c, tl_object *const *objects, size_t count) {
    while (count--)
        c->reclaim.overflowed |= !tl_reclaim_push(c, objects[count], TL_FREE);
}

/* What UNUSUAL_BITS are in the header of an object that needs only its cell freed. */
#define UNUSUAL_BITS (TL_DOOMED | TL_LABELLED | TL_MARK)

TL_INLINE tl_header usual_bits(const tl_collector *c) {
    return c->heap->space->checked ? TL_FREED : c->marking.black;
}

/* Returns the object's byte in its map, for end_cells. */
TL_INLINE uint8_t *mark_freed(tl_space *space, tl_object *object, tl_header header, size_t *bytes) {
    tl_block *block = tl_block_of(object);
    tl_set_header(object, header | TL_FREED);
    *bytes += block->cell_bytes;
    tl_block_count_freed(space, block);
    return tl_map_byte(block, object);
}

/* The maps are written last, so that no load follows a write whose address takes long to work out. */
TL_INLINE void end_cells(uint8_t *const *map_bytes, size_t cells, size_t bytes, frees *freed) {
    for (size_t i = 0; i < cells; i++)
        tl_cell_set_free(map_bytes[i]);
    freed->objects += cells;
    freed->bytes += bytes - cells * sizeof(tl_header);
}

/* Takes off the dropped edges. Given `freed`, it frees the plain leaves that lose their last, which spares
 * them a turn on the work list, and returns how many those were. The burst may still read a leaf that had two
 * of the edges, so no cell is reused until it has ended. */
TL_INLINE size_t flush_edges(tl_collector *c, frees *freed) {
    const tl_dropped *edges = c->reclaim.dropped, *left[TL_BURST];
    const size_t count = c->reclaim.dropped_count;
    if (!count)
        return 0;
    c->reclaim.dropped_count = 0;
    tl_space *space = c->heap->space;
    const tl_type *types = c->types;
    const tl_header usual = usual_bits(c);
    size_t left_count = 0, cells = 0, bytes = 0;
    tl_object *lost[TL_BURST];
    uint8_t *map_bytes[TL_BURST];
    tl_burst burst = tl_burst_begin(c, lost);
    for (const tl_dropped *edge = edges; edge < edges + count; edge++) {
        tl_header header = tl_header_of(edge->object);
        if (freed && tl_burst_is_last(&burst, header) && (header & UNUSUAL_BITS) == usual &&
            tl_is_leaf(types, header))
            map_bytes[cells++] = mark_freed(space, edge->object, header - TL_ONE, &bytes);
        else if (!tl_burst_decrement(&burst, edge->object, edge->key))
            left[left_count++] = edge;
    }
    tl_burst_end(c, &burst, lost);
    for (size_t i = 0; i < left_count; i++)
        tl_decrement(c, left[i]->object, left[i]->key, left[i]->label);
    if (freed)
        end_cells(map_bytes, cells, bytes, freed);
    return cells;
}

void tl_reclaim_flush(tl_collector *c) {
    flush_edges(c, NULL);
}

static __attribute__((noinline)) size_t flush_and_free_leaves(tl_collector *c, frees *freed) {
    return flush_edges(c, freed);
}

/* Stops after a slice of work. */
static size_t free_burst(tl_collector *c, tl_object *const *objects, size_t count, frees *freed) {
    tl_space *space = c->heap->space;
    const tl_type *types = c->types;
    const tl_header usual = usual_bits(c);
    tl_dropping p = tl_dropping_open(c);
    uint8_t *map_bytes[TL_BURST];
    size_t work = 0, cells = 0, bytes = 0;
    for (size_t i = 0; i < count; i++, work++) {
        if (TL_UNLIKELY(work >= TL_SLICE)) {
            put_back(c, objects + i, count - i);
            break;
        }
        tl_object *object = objects[i];
        tl_header header = tl_header_of(object);
        bool stays = false;
        if (!tl_is_leaf(types, header)) {
            tl_dropping_aim(&p, object, header);
            c->reclaim.exposed |= !tl_may_cycle(types, header);
            TL_SCAN_HOT(types, object, header, &work, tl_drop_edge, p);
            stays = tl_is_pending_source(c, object);
        }
        if (TL_UNLIKELY(stays || (header & UNUSUAL_BITS) != usual)) {
            if (stays || header & TL_LABELLED || space->checked) {
                finish_free(c, object, header, freed);
                continue;
            }
            note_cause(c, header, freed);
        }
        map_bytes[cells++] = mark_freed(space, object, header, &bytes);
    }
    end_cells(map_bytes, cells, bytes, freed);
    tl_dropping_close(&p);
    return work + flush_and_free_leaves(c, freed);
}

/* Cells that were made in turn lie at a short, even stride. */
TL_INLINE void prefetch_along(uintptr_t previous, uintptr_t address) {
    uintptr_t stride = address - previous;
    if (stride + 2 * TL_LINE <= 4 * TL_LINE)
        tally_fast_prefetch_to_write(address + 2 * TL_AHEAD * stride);
}

/* A list dies a cell at a time, and a burst for each would cost more than the cell. So while the work list is
 * narrow, one burst goes on through the objects that it kills. Their cells are not reused until it has ended.
 * Returns 0 if the first object is not a plain one. */
static __attribute__((noinline)) size_t free_chain(tl_collector *c, size_t most, frees *freed) {
    tl_space *space = c->heap->space;
    const tl_type *types = c->types;
    const tl_header usual = usual_bits(c);
    tl_object *lost[TL_BURST], *cells[TL_BURST];
    tl_burst burst = tl_burst_begin(c, lost);
    const uintptr_t *bottom = c->reclaim.stack.items;
    tl_dropped *left = c->reclaim.dropped;
    size_t work = 0, count = 0;
    uintptr_t previous = 0;
    while (work < most && (size_t)(burst.dead - bottom) - 1 < NARROW && !(burst.dead[-1] & TL_CHORE_MASK)) {
        tl_object *object = (tl_object *)burst.dead[-1];
        tl_header header = tl_header_of(object);
        const tl_type *type = &types[tl_header_type(header)];
        bool is_row = type->shape == TL_ROW && work + type->count < TL_BURST;
        if ((header & UNUSUAL_BITS) != usual ||
            (is_row ? tl_is_pending_source(c, object) : type->shape != TL_LEAF))
            break;
        burst.dead--;
        cells[count++] = object;
        work++;
        if (!is_row)
            continue;
        prefetch_along(previous, (uintptr_t)object);
        previous = (uintptr_t)object;
        c->reclaim.exposed |= !tl_may_cycle(types, header);
        tl_anchor key = tl_key(object, c->colors);
        const tally_slot *slots = (const tally_slot *)(const void *)object + type->first;
        for (size_t i = 0; i < type->count; i++) {
            tl_object *child = tl_slot_object(&c->tags, &slots[i]);
            if (child && !tl_burst_decrement(&burst, child, key))
                *left++ = (tl_dropped){child, key, 0};
        }
        work += type->count;
    }
    tl_burst_end(c, &burst, lost);
    c->reclaim.dropped_count = (size_t)(left - c->reclaim.dropped);
    tl_reclaim_flush(c);

    uint8_t *map_bytes[TL_BURST];
    size_t bytes = 0;
    for (size_t i = 0; i < count; i++)
        map_bytes[i] = mark_freed(space, cells[i], tl_header_of(cells[i]), &bytes);
    end_cells(map_bytes, count, bytes, freed);
    return work;
}

size_t tl_free_slice(tl_collector *c) {
    tl_reclaim *reclaim = &c->reclaim;
    frees freed = {0};
    size_t work = 0;
    while (work < TL_SLICE && (reclaim->cursor.object || reclaim->stack.count)) {
        bool narrow = !reclaim->cursor.object && reclaim->stack.count <= NARROW;
        size_t chained = narrow ? free_chain(c, tl_min(TL_SLICE - work, TL_BURST), &freed) : 0;
        work += chained;
        if (chained)
            continue;
        tl_object *objects[TL_BURST];
        size_t count =
            reclaim->cursor.object ? 0 : take_burst(reclaim, objects, tl_min(TL_SLICE - work, TL_BURST / 2));
        work += count ? free_burst(c, objects, count, &freed) : do_chore(c, &freed);
    }
    reclaim->cramped &= reclaim->stack.count != 0;
    TL_BUMP(c, live_objects, -freed.objects);
    TL_BUMP(c, live_bytes, -freed.bytes);
    TL_BUMP(c, freed_by_count, freed.objects - freed.uncounted - freed.swept);
    TL_BUMP(c, freed_by_marking, freed.swept);
    c->marking.dead += freed.swept;
    return work;
}
