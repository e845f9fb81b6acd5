#include "collector/colors.h"

#include "collector/delay.h"

/* Only a trial looks for the suspects, so they need no place in a map while the next search is a marking. */
static bool needs_maps(const tl_collector *c) {
    return !c->trial.skips || c->trial.phase != TL_TRIAL_NONE;
}

tl_header tl_suspect(tl_collector *c, tl_object *object, tl_header header) {
    if (header & (TL_QUEUED | TL_DOOMED) || !tl_may_cycle(c->types, header))
        return header;
    if (header & TL_MEMBER) {
        tl_member_of(c, header)->requeue = true;
        return header;
    }
    tl_suspects *suspects = &c->suspects;
    if (header & TL_LARGE) {
        tl_link *link = &tl_large_of(object)->suspect_link;
        tl_list_remove(link);
        tl_list_push_back(&suspects->large, link);
    } else if (!needs_maps(c)) {
        suspects->unmapped = true;
    } else {
        /* The queue lives in the blocks' maps. So it needs no memory, and a suspect can be freed at once. */
        tl_block *block = tl_block_of(object);
        TL_RELEASE(*tl_map_byte(block, object), TL_CELL_SUSPECT);
        if (!block->has_suspects) {
            block->has_suspects = true;
            block->next_with_suspects = suspects->blocks;
            suspects->blocks = block;
        }
    }
    suspects->count++;
    TL_BUMP(c, suspects, 1);
    return header | TL_QUEUED;
}

void tl_suspect_each(tl_collector *c, tl_object **objects, size_t count) {
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        tl_header header = tl_header_of(objects[i]);
        objects[kept] = objects[i];
        bool lives = tl_header_count(header), may_cycle = tl_may_cycle(c->types, header);
        kept += !(header & TL_DOOMED) & lives & may_cycle;
    }
    size_t mapped = needs_maps(c) ? kept : 0;
    for (size_t i = 0; i < mapped; i++)
        __builtin_prefetch(tl_block_of(objects[i]));
    for (size_t i = 0; i < mapped; i++)
        tally_fast_prefetch_to_write((uintptr_t)tl_map_byte(tl_block_of(objects[i]), objects[i]));
    for (size_t i = 0; i < kept; i++)
        tl_set_header(objects[i], tl_suspect(c, objects[i], tl_header_of(objects[i])));
}

tl_header tl_adopt(tl_collector *c, tl_object *object, tl_header header, const tl_object *source,
                   bool fresh) {
    header = tl_with_anchor(c, header, tl_key(source, c->colors));
    /* A fresh source hangs from a root, or from a batch that is newer still. A trial may hang it elsewhere,
     * but tl_search_edge then queues it. Marking moves only what was published by its first epoch. */
    bool stays = fresh && c->colors && c->marking.phase != TL_MARKING_ROOTS;
    return stays ? header : tl_suspect(c, object, header);
}

/* The decrement of a deleted edge finds its target by the anchor. Some that wait are all that stands between
 * the anchors and a cycle: one that a trial has counted on, and one whose source's cell may be in use again.
 * And a search may be hanging the source elsewhere, or have a member's number in the anchor's place. */
static bool anchors_may_move(const tl_collector *c) {
    return c->epochs.done >= c->trial.settles && !tl_has_unkept_sources(c) && !c->search.shading;
}

tl_header tl_interpose(tl_collector *c, tl_header header, const tl_object *source, const tl_object *holder) {
    c->epochs.since_interposed = 0;
    if (!anchors_may_move(c) || tl_header_anchor(header) != tl_key(holder, c->colors) ||
        !tl_space_key_is_unique(c->heap->space, holder)) /* Or the anchor may be another object. */
        return header;
    return tl_header_with_anchor(header, tl_key(source, c->colors)); /* Which hangs from the holder. */
}

tl_header tl_anchor_to_root(tl_collector *c, tl_header header, tl_anchor root) {
    tl_anchor anchor = tl_anchor_of(c, header);
    bool in_doubt = anchor <= TL_ANCHOR_ANY || header & TL_QUEUED;
    if (!in_doubt && !(anchor == TL_ANCHOR_STACK && root == TL_ANCHOR_HELD))
        return header;
    return tl_with_anchor(c, tl_unsuspect(c, header), root);
}

static void offer(tl_object *object, tl_object_fn *visit, void *context) {
    tl_header header = tl_header_of(object);
    if (header & TL_QUEUED)
        visit(object, header, context);
}

/* Takes up to a burst of the cells that the map points at, from *at on, and fetches their objects. */
static size_t take_cells(const tl_block *block, size_t *at, tl_object **objects) {
    const uint64_t any_suspect = TL_CELL_SUSPECT * UINT64_C(0x0101010101010101);
    uint8_t *map = tl_block_map(block);
    size_t count = 0, i = *at;
    for (; i < block->cells && count + 8 <= TL_BURST; i += 8) {
        if (!(TL_READ(*(uint64_t *)(void *)&map[i]) & any_suspect))
            continue;
        for (size_t cell = i; cell < tl_min(i + 8, block->cells); cell++) {
            if (TL_READ(map[cell]) == TL_CELL_SUSPECT) {
                TL_RELEASE(map[cell], TL_CELL_SHARED);
                objects[count] = tl_block_object(block, cell);
                tl_prefetch_header(objects[count++]);
            }
        }
    }
    *at = i;
    return count;
}

/* A block's descriptor leads to the next, and to its map, so each is fetched a turn before it is needed. */
static void fetch_block(const tl_block *block) {
    const tl_block *next = block->next_with_suspects;
    if (next) {
        tally_fast_prefetch_to_write((uintptr_t)next);
        __builtin_prefetch(&next->state);
    }
    for (size_t offset = 0, end = tl_block_has_cells(block) ? block->cells : 0; offset < end;
         offset += TL_LINE)
        __builtin_prefetch(tl_block_map(block) + offset);
}

size_t tl_suspects_take_block(tl_collector *c, tl_block **blocks, tl_object_fn *visit) {
    tl_block *block = *blocks;
    *blocks = block->next_with_suspects;
    block->has_suspects = false;
    if (*blocks)
        fetch_block(*blocks);
    if (!tl_block_has_cells(block))
        return 1;
    size_t work = block->cells / 16U + 1;
    for (size_t at = 0; at < block->cells;) {
        tl_object *objects[TL_BURST];
        size_t count = take_cells(block, &at, objects);
        for (size_t i = 0; i < count && tl_map_is_large(&c->holds); i++)
            tl_map_prefetch(&c->holds, objects[i]);
        for (size_t i = 0; i < count; i++)
            offer(objects[i], visit, c);
        work += 2 * count;
    }
    return work;
}

void tl_suspects_take_large(tl_collector *c, tl_object_fn *visit) {
    tl_link taken;
    tl_list_init(&taken);
    tl_list_append(&taken, &c->suspects.large);
    while (!tl_list_empty(&taken)) {
        tl_large *large = TL_CONTAINER(taken.next, tl_large, suspect_link);
        tl_list_remove(&large->suspect_link);
        offer(tl_large_object(large), visit, c);
    }
}

void tl_suspects_tidy(tl_collector *c) {
    for (; !c->suspects.count && c->suspects.blocks;
         c->suspects.blocks = c->suspects.blocks->next_with_suspects)
        c->suspects.blocks->has_suspects = false;
}
