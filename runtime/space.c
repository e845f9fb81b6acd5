/* The lists that blocks move through. */
#include "runtime/space.h"

#include "runtime/checkers.h"
#include "runtime/large.h"
#include "runtime/pages.h"

#define ADDRESS_BITS 48
#define CHUNK_BITS_BYTES (((size_t)1 << ADDRESS_BITS) / TL_CHUNK_BYTES / 8)

/* In verify mode a freed cell must stay poisoned for a while, so this many blocks wait before any
 * is reused. */
#define QUARANTINE_BLOCKS 16

/* A choosy taker passes over blocks with fewer eighths free than this, until the holes in partial blocks come
 * to MOST_HOLES, or to that share of the heap limit if it is less. */
#define AMPLE_ROOM 6
#define MOST_HOLES (16 * TL_MIB)
#define HOLES_IN_LIMIT 16

#define FREED_TOGETHER 64

_Static_assert(sizeof(tl_block) == 2 * (size_t)TL_LINE, "a line for the collector, and one for the owner");
_Static_assert(sizeof(tl_chunk) <= TL_BLOCK_BYTES, "the descriptors fit in block 0");
_Static_assert(sizeof(tl_large) % TL_LINE == 0,
               "a large object starts as its allocation does in a cache line");

bool tl_space_create(tally_heap *heap) {
    tl_space *space = heap->space = tl_calloc(&heap->memory, sizeof *space);
    if (!space)
        return false;
    space->heap = heap;
    space->checked = heap->checked;
    pthread_mutex_init(&space->lock, NULL);
    for (size_t i = 0; i < TL_NODES; i++)
        tl_list_init(&space->empty[i]);
    for (size_t i = 0; i < TL_CLASSES; i++) {
        tl_list_init(&space->classes[i].vacant);
        for (size_t room = 0; room < TL_EIGHTHS; room++)
            tl_list_init(&space->classes[i].partial[room]);
        tl_list_init(&space->classes[i].full);
    }
    tl_list_init(&space->large);
    tl_classes_define(space);
    tl_pages_init(space);
    if (heap->options.conservative)
        space->chunk_bits = tl_zeroed(&heap->memory, CHUNK_BITS_BYTES);
    return space->chunk_bits || !heap->options.conservative;
}

void tl_space_destroy(tally_heap *heap) {
    tl_space *space = heap->space;
    if (!space)
        return;
    for (tl_link *link = space->large.next, *next; link != &space->large; link = next) {
        next = link->next;
        tl_free(&heap->memory, tl_large_at(link));
    }
    for (size_t i = 0; i < TL_COUNT_OF(space->quarantine); i++)
        tl_free(&heap->memory, space->quarantine[i]);
    for (tl_chunk *chunk = space->chunks, *next; chunk; chunk = next) {
        next = chunk->next;
        for (size_t i = 1; i < TL_CHUNK_BLOCKS; i++)
            tl_free(&heap->memory, chunk->blocks[i].labels);
        tl_chunk_unmap(&heap->memory, chunk);
    }
    pthread_mutex_destroy(&space->lock);
    tl_free(&heap->memory, space->chunk_bits);
    tl_free(&heap->memory, space);
}

bool tl_space_charge(tl_space *space, size_t bytes) {
    tl_counters *counters = &space->heap->counters;
    uint64_t before = TL_READ(counters->heap_bytes);
    do {
        if (bytes > space->heap->options.heap_limit - before)
            return false;
    } while (!TL_CAS(counters->heap_bytes, &before, before + bytes));
    tl_counters_raise(&counters->peak_heap_bytes, before + bytes);
    return true;
}

void tl_space_note_period(tl_space *space, const void *address) {
    uint16_t *known = &space->periods[tl_piece_of_period(address)];
    uint16_t period = (uint16_t)((uintptr_t)address / TL_KEY_PERIOD + 1);
    if (*known != period)
        TL_WRITE(*known, *known ? TL_SEVERAL_PERIODS : period);
}

void tl_space_add_chunk(tl_space *space, void *memory, unsigned node, tl_paging paging) {
    bool resident = paging == TL_PAGING_RESIDENT;
    tl_chunk *chunk = memset(memory, 0, sizeof(tl_chunk));
    chunk->heap = space->heap;
    chunk->node = node % TL_NODES;
    chunk->empty = TL_CHUNK_BLOCKS - 1;
    chunk->has_small_pages = paging == TL_PAGING_SMALL;
    tl_link blocks, *empty = &space->empty[chunk->node];
    tl_list_init(&blocks);
    for (size_t i = 1; i < TL_CHUNK_BLOCKS; i++) {
        chunk->blocks[i].resident = resident;
        tl_list_push_back(&blocks, &chunk->blocks[i].link);
    }
    pthread_mutex_lock(&space->lock);
    if (resident)
        tl_list_append(&blocks, empty);
    tl_list_append(empty, &blocks);
    TL_WRITE(space->resident, space->resident + (resident ? chunk->empty : 0));
    TL_WRITE(space->empties, space->empties + chunk->empty);
    tl_space_note_period(space, chunk);
    chunk->next = space->chunks;
    TL_RELEASE(space->chunks, chunk); /* Pairs with tl_walk_begin. */
    if (space->chunk_bits) {
        size_t number = (uintptr_t)chunk / TL_CHUNK_BYTES;
        uint64_t *bits = &space->chunk_bits[number / 64];
        TL_RELEASE(*bits, *bits | TL_BIT(number % 64)); /* Pairs with tl_space_find_block. */
    }
    pthread_mutex_unlock(&space->lock);
}

tl_block *tl_space_find_block(const tl_space *space, const void *word) {
    size_t number = (uintptr_t)word / TL_CHUNK_BYTES;
    if ((uintptr_t)word >> ADDRESS_BITS || (uintptr_t)word % TL_CHUNK_BYTES < TL_BLOCK_BYTES ||
        !(TL_ACQUIRE(space->chunk_bits[number / 64]) & TL_BIT(number % 64)))
        return NULL;
    return tl_block_of(word);
}

tl_cell_range tl_block_find_cells(const tl_block *block, const void *word) {
    size_t offset = (uintptr_t)word % TL_BLOCK_BYTES,
           reach = tl_min(offset + TL_REACH_BEFORE, TL_BLOCK_BYTES - 1);
    if (reach < block->first)
        return (tl_cell_range){0, 0};
    size_t last = tl_cell_index(block, (const char *)word + (reach - offset));
    return (tl_cell_range){offset < block->first ? 0 : tl_cell_index(block, word),
                           tl_min(last + 1, block->cells)};
}

static tl_block *block_at(tl_link *link) {
    return TL_CONTAINER(link, tl_block, link);
}

static bool is_waiting(const tl_block *block) {
    return block->state == TL_BLOCK_VACANT || block->state == TL_BLOCK_PARTIAL;
}

/* Takes a block off its list, if it is on one, and gives it a new state. */
static void restate(tl_space *space, tl_block *block, tl_block_state state) {
    tl_class *class = &space->classes[block->size_class];
    tl_list_remove(&block->link);
    TL_WRITE(class->waiting, class->waiting - is_waiting(block));
    space->holes -= block->state == TL_BLOCK_PARTIAL ? block->room : 0;
    TL_WRITE(space->vacancies,
             space->vacancies + (state == TL_BLOCK_VACANT) - (block->state == TL_BLOCK_VACANT));
    TL_RELEASE(block->state, (uint8_t)state); /* Pairs with the collector's walks. */
    TL_WRITE(class->waiting, class->waiting + is_waiting(block));
}

static tl_block *own(tl_space *space, tl_block *block, const void *owner) {
    TL_WRITE(block->owner, owner);
    block->next_owned = NULL;
    block->cursor = 0;
    block->cold = true;
    restate(space, block, TL_BLOCK_OWNED);
    return block;
}

/* Returns the block with its map not yet cleared and still in the empty state, but on no list. */
static tl_block *claim_empty(tl_space *space, unsigned node) {
    tl_block *block = block_at(space->empty[node].next);
    tl_list_remove(&block->link);
    tl_chunk_of(block)->empty--;
    TL_WRITE(space->empties, space->empties - 1);
    TL_WRITE(space->resident, space->resident - block->resident);
    space->fewest_resident = tl_min(space->fewest_resident, space->resident);
    return block;
}

/* Touching the map may fault pages in, so the lock is not held here. */
static tl_block *format(tl_space *space, tl_block *block, unsigned size_class, const void *owner) {
    const tl_class *class = &space->classes[size_class];
    block->size_class = (uint8_t)size_class;
    block->own_cell_bytes = block->cell_bytes = class->cell_bytes;
    block->cells = class->cells;
    block->first = class->first;
    block->reciprocal = (uint32_t)(UINT32_MAX / class->cell_bytes + 1);
    tl_mapper mapper = {.reciprocal = UINT64_MAX / class->cell_bytes + 1};
    mapper.offset =
        (uintptr_t)tl_block_map(block) - (uintptr_t)tl_mapper_byte(&mapper, tl_block_object(block, 0));
    block->own_mapper = block->mapper = mapper;
    if (space->checked)
        tl_checker_allow(tl_block_map(block), TL_BLOCK_BYTES);
    if (!block->resident)
        tl_pages_fetch_block(space, block);
    memset(tl_block_map(block), TL_CELL_FREE, class->first - 16U);
    pthread_mutex_lock(&space->lock);
    own(space, block, owner);
    pthread_mutex_unlock(&space->lock);
    return block;
}

/* The emptiest partial block, or else a vacant one. There must be one or the other. */
static tl_block *next_waiting(tl_class *class) {
    for (size_t room = TL_EIGHTHS; room--;)
        if (!tl_list_empty(&class->partial[room]))
            return block_at(class->partial[room].next);
    return block_at(class->vacant.next);
}

/* Holes serve only their own size class. So a heap that grows towards its limit must have time to fill them.
 */
static bool affords_holes(const tl_space *space) {
    uint64_t limit = space->heap->options.heap_limit;
    return space->holes * (TL_BLOCK_BYTES / TL_EIGHTHS) < tl_min(MOST_HOLES, limit / HOLES_IN_LIMIT) &&
           TL_READ(space->heap->counters.heap_bytes) < limit / 4;
}

static tl_block *choose_waiting(const tl_space *space, tl_class *class, bool choosy) {
    if (class->waiting <= (space->heap->options.verify ? QUARANTINE_BLOCKS : 0))
        return NULL;
    tl_block *block = next_waiting(class);
    if (!choosy || block->state == TL_BLOCK_VACANT || block->room >= AMPLE_ROOM || !affords_holes(space))
        return block;
    return tl_list_empty(&class->vacant) ? NULL : block_at(class->vacant.next);
}

tl_block *tl_space_take(tl_space *space, unsigned size_class, unsigned node, const void *owner, bool choosy,
                        tl_shortage *shortage) {
    tl_class *class = &space->classes[size_class];
    node %= TL_NODES;
    pthread_mutex_lock(&space->lock);
    tl_block *block = choose_waiting(space, class, choosy), *empty = NULL;
    if (block)
        own(space, block, owner);
    else if (!tl_space_charge(space, TL_BLOCK_BYTES))
        *shortage = TL_SHORT_OF_LIMIT;
    else if (!tl_list_empty(&space->empty[node]))
        empty = claim_empty(space, node);
    else {
        TL_SUB(space->heap->counters.heap_bytes, TL_BLOCK_BYTES);
        *shortage = TL_SHORT_OF_CHUNKS;
    }
    pthread_mutex_unlock(&space->lock);
    return empty ? format(space, empty, size_class, owner) : block;
}

tl_block *tl_space_take_any(tl_space *space, unsigned size_class, const void *owner) {
    tl_class *class = &space->classes[size_class];
    tl_block *empty = NULL;
    pthread_mutex_lock(&space->lock);
    tl_block *block = class->waiting ? own(space, next_waiting(class), owner) : NULL;
    /* Those with free cells are at the front. */
    if (!block && !tl_list_empty(&class->full) && tl_block_used(block_at(class->full.next)) < class->cells)
        block = own(space, block_at(class->full.next), owner);
    for (unsigned node = 0; node < TL_NODES && !block && !empty; node++)
        if (!tl_list_empty(&space->empty[node]) && tl_space_charge(space, TL_BLOCK_BYTES))
            empty = claim_empty(space, node);
    pthread_mutex_unlock(&space->lock);
    return empty ? format(space, empty, size_class, owner) : block;
}

static uint8_t room_in(const tl_block *block, uint32_t used) {
    size_t eighths = TL_EIGHTHS * (block->cells - used) / block->cells;
    return (uint8_t)tl_max(eighths, used < block->cells);
}

/* Files a block that holds something. The collector may be freeing in it, so the caller reads `used` once. */
static void file_used(tl_space *space, tl_block *block, uint32_t used) {
    tl_class *class = &space->classes[block->size_class];
    bool partial = tl_block_is_worth_offering(block, used);
    tl_block_state state = partial ? TL_BLOCK_PARTIAL : TL_BLOCK_FULL;
    /* Verify mode keeps one queue, so that each block has its time in quarantine. */
    uint8_t room = partial && space->heap->options.verify ? AMPLE_ROOM : room_in(block, used);
    if (block->state == state && block->room == room)
        return;
    restate(space, block, state);
    block->room = room;
    if (partial) {
        space->holes += room;
        tl_list_push_back(&class->partial[room], &block->link);
    } else {
        tl_list_push_front(room ? &class->full : class->full.previous, &block->link);
    }
}

void tl_space_give(tl_space *space, tl_block *blocks) {
    if (!blocks)
        return;
    pthread_mutex_lock(&space->lock);
    for (tl_block *block = blocks; block; block = block->next_owned) {
        TL_WRITE(block->owner, NULL);
        uint32_t used = tl_block_used(block);
        if (used) {
            file_used(space, block, used);
        } else {
            restate(space, block, TL_BLOCK_VACANT);
            tl_list_push_back(&space->classes[block->size_class].vacant, &block->link);
        }
    }
    pthread_mutex_unlock(&space->lock);
}

void tl_space_disown(tl_space *space, const void *owner) {
    for (tl_chunk *chunk = space->chunks; chunk; chunk = chunk->next)
        for (tl_block *block = chunk->blocks; block < chunk->blocks + TL_CHUNK_BLOCKS; block++)
            if (block->owner == owner)
                block->owner = NULL;
}

static void make_empty(tl_space *space, tl_block *block) {
    tl_chunk *chunk = tl_chunk_of(block);
    tl_link *list = &space->empty[chunk->node];
    restate(space, block, TL_BLOCK_EMPTY);
    tl_free(&space->heap->memory, block->labels);
    block->labels = NULL;
    block->resident = true;
    if (space->heap->options.verify && space->resident < QUARANTINE_BLOCKS)
        tl_list_push_back(list, &block->link);
    else
        tl_list_push_front(list, &block->link);
    chunk->empty++;
    TL_WRITE(space->empties, space->empties + 1);
    TL_WRITE(space->resident, space->resident + 1);
    TL_SUB(space->heap->counters.heap_bytes, TL_BLOCK_BYTES);
}

void tl_space_file(tl_space *space) {
    pthread_mutex_lock(&space->lock);
    for (size_t filed = 1; space->touched; filed++) {
        tl_block *block = space->touched;
        space->touched = block->next_touched;
        block->touched = false;
        if (block->state != TL_BLOCK_OWNED) {
            uint32_t used = tl_block_used(block);
            if (used)
                file_used(space, block, used);
            else
                make_empty(space, block);
        }
        if (filed % 64 == 0) { /* Let a mutator in. */
            pthread_mutex_unlock(&space->lock);
            pthread_mutex_lock(&space->lock);
        }
    }
    for (tl_class *class = space->classes; class < space->classes + TL_CLASSES; class ++)
        while (!tl_list_empty(&class->vacant))
            make_empty(space, block_at(class->vacant.next));
    pthread_mutex_unlock(&space->lock);
}

/* The writes to the maps come last. Each may miss the cache, and its address takes long to work out, so a CPU
 * that lets no load pass an earlier store, as some hypervisors insist, would stall on each. */
static size_t free_group(tl_space *space, tl_object *const *objects, size_t count) {
    uint8_t *map_bytes[FREED_TOGETHER];
    size_t bytes = 0;
    for (size_t i = 0; i < count; i++) {
        tl_block *block = tl_block_of(objects[i]);
        map_bytes[i] = tl_map_byte(block, objects[i]);
        tally_fast_prefetch_to_write((uintptr_t)map_bytes[i]);
        bytes += block->cell_bytes;
        tl_block_count_freed(space, block);
    }
    for (size_t i = 0; i < count; i++)
        tl_cell_set_free(map_bytes[i]);
    return bytes;
}

size_t tl_space_free_each(tl_space *space, tl_object *const *objects, size_t count) {
    size_t bytes = 0;
    for (size_t done = 0; done < count; done += FREED_TOGETHER)
        bytes += free_group(space, objects + done, tl_min(count - done, FREED_TOGETHER));
    return bytes - count * sizeof(tl_header);
}

void tl_space_poison(const tl_space *space, tl_object *object, size_t bytes) {
    if (space->heap->options.verify)
        memset(object, TL_POISON, bytes);
    tl_checker_forbid(object, bytes);
}
