/* Walks over the shared objects, beside running mutators. They rely on STABLE BLOCKS. */
#include "runtime/large.h"

/* How many cells ahead headers are fetched. */
#define AHEAD 32

static void offer(tl_object *object, tl_object_fn *visit, void *context) {
    tl_header header = tl_header_of(object);
    if (!(header & TL_FREED))
        visit(object, header, context);
}

static size_t walk_block(const tl_block *block, tl_object_fn *visit, void *context) {
    if (!tl_block_has_cells(block))
        return 1;
    const uint8_t *map = tl_block_map(block);
    const size_t cells = block->cells, cell_bytes = block->cell_bytes;
    uintptr_t object = (uintptr_t)tl_block_object(block, 0);
    for (size_t i = 0; i < cells; i++, object += cell_bytes) {
        if (TL_ACQUIRE(map[i]) == TL_CELL_FREE) /* Pairs with tl_enter_in_map. */
            continue;
        if (i + AHEAD < cells)
            tl_prefetch_header_to_read((const tl_object *)(object + AHEAD * cell_bytes));
        offer((tl_object *)object, visit, context);
    }
    return cells;
}

static tl_link *after(tl_space *space, const tl_link *link) {
    pthread_mutex_lock(&space->lock);
    tl_link *next = link->next;
    pthread_mutex_unlock(&space->lock);
    return next;
}

static tl_object *object_at(tl_link *link) {
    return tl_large_object(tl_large_at(link));
}

void tl_walk_begin(tl_space *space, tl_walk *walk) {
    *walk = (tl_walk){TL_ACQUIRE(space->chunks), 1};
    space->large_cursor = after(space, &space->large);
}

bool tl_walk_slice(tl_space *space, tl_walk *walk, size_t budget, tl_object_fn *visit, void *context) {
    size_t done = 0;
    while (walk->chunk && done < budget) {
        done += walk_block(&walk->chunk->blocks[walk->block], visit, context);
        if (++walk->block == TL_CHUNK_BLOCKS)
            *walk = (tl_walk){walk->chunk->next, 1};
    }
    for (; space->large_cursor != &space->large && done < budget; done += 16) {
        offer(object_at(space->large_cursor), visit, context);
        space->large_cursor = after(space, space->large_cursor);
    }
    return walk->chunk || space->large_cursor != &space->large;
}

void tl_walk_all(tl_space *space, tl_object_fn *visit, void *context) {
    for (const tl_chunk *chunk = TL_ACQUIRE(space->chunks); chunk; chunk = chunk->next)
        for (size_t i = 1; i < TL_CHUNK_BLOCKS; i++)
            walk_block(&chunk->blocks[i], visit, context);
    for (tl_link *link = after(space, &space->large); link != &space->large; link = after(space, link))
        offer(object_at(link), visit, context);
}
