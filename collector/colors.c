#include "collector/colors.h"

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
    for (size_t i = 0; i < kept; i++)
        __builtin_prefetch(tl_block_of(objects[i]));
    for (size_t i = 0; i < kept; i++)
        tally_fast_prefetch_to_write((uintptr_t)tl_map_byte(tl_block_of(objects[i]), objects[i]));
    for (size_t i = 0; i < kept; i++)
        tl_set_header(objects[i], tl_suspect(c, objects[i], tl_header_of(objects[i])));
}

tl_header tl_adopt(tl_collector *c, tl_object *object, tl_header header, const tl_object *source,
                   bool fresh) {
    header = tl_with_anchor(c, header, tl_key(source, c->colors));
    /* A fresh source hangs from a root, or from a batch that is newer still. A search could hang it
     * elsewhere. */
    return fresh && c->colors && !c->search.shading ? header : tl_suspect(c, object, header);
}

tl_header tl_interpose(const tl_collector *c, tl_header header, const tl_object *source,
                       const tl_object *holder) {
    /* The source hangs from the holder too, unless a search is hanging it elsewhere. */
    if (c->search.shading || tl_header_anchor(header) != tl_key(holder, c->colors))
        return header;
    return tl_header_with_anchor(header, tl_key(source, c->colors));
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

size_t tl_suspects_take_block(tl_block **blocks, tl_object_fn *visit, void *context) {
    tl_block *block = *blocks;
    *blocks = block->next_with_suspects;
    block->has_suspects = false;
    if (TL_ACQUIRE(block->state) == TL_BLOCK_EMPTY) /* STABLE BLOCKS */
        return 1;
    uint8_t *map = tl_block_map(block);
    size_t work = block->cells / 16U + 1;
    for (size_t i = 0; i < block->cells; i++) {
        const uint64_t any_suspect = TL_CELL_SUSPECT * UINT64_C(0x0101010101010101);
        if (i % 8 == 0 && !(TL_READ(*(uint64_t *)(void *)&map[i]) & any_suspect)) {
            i += 7;
        } else if (TL_READ(map[i]) == TL_CELL_SUSPECT) {
            TL_RELEASE(map[i], TL_CELL_SHARED);
            offer(tl_block_object(block, i), visit, context);
            work += 2;
        }
    }
    return work;
}

void tl_suspects_take_large(tl_collector *c, tl_object_fn *visit, void *context) {
    tl_link taken;
    tl_list_init(&taken);
    tl_list_append(&taken, &c->suspects.large);
    while (!tl_list_empty(&taken)) {
        tl_large *large = TL_CONTAINER(taken.next, tl_large, suspect_link);
        tl_list_remove(&large->suspect_link);
        offer(tl_large_object(large), visit, context);
    }
}

void tl_suspects_tidy(tl_collector *c) {
    for (; !c->suspects.count && c->suspects.blocks;
         c->suspects.blocks = c->suspects.blocks->next_with_suspects)
        c->suspects.blocks->has_suspects = false;
}
