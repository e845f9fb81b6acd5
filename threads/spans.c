/* Finds the free cells of a nursery's current block, and offers them to allocation a span at a time. */
#include "threads/spans.h"

/* The longest run, and the most of a cold span that is fetched at once. */
#define RUN_BYTES (16 * TL_KIB)
#define PREFETCH_BYTES (4 * TL_KIB)

static uint64_t lowest_bits(uint64_t bits, size_t count) {
    uint64_t rest = bits;
    while (count-- && rest)
        rest &= rest - 1;
    return bits ^ rest;
}

/* A block that was just taken is in memory, or in the collector's cache. Fetching its free cells together,
 * and a span ahead, overlaps misses that each allocation would otherwise wait for in turn. */
static __attribute__((noinline)) void prefetch_cells(const tl_block *block, uint32_t start) {
    if (start >= block->cells)
        return;
    uint64_t cells = tl_free_cells(tl_block_map(block) + start);
    uintptr_t base = (uintptr_t)tl_block_object(block, start) - sizeof(tl_header);
    size_t cell_bytes = block->cell_bytes;
    tally_fast_prefetch_to_write((uintptr_t)tl_block_map(block) + start + 64);
    if (cells == UINT64_MAX) {
        for (size_t offset = 0; offset < tl_min(64 * cell_bytes, PREFETCH_BYTES); offset += TL_LINE)
            tally_fast_prefetch_to_write(base + offset);
        return;
    }

    for (; cells; cells &= cells - 1)
        tally_fast_prefetch_to_write(base + (size_t)__builtin_ctzll(cells) * cell_bytes + cell_bytes - 1);
}

static size_t span_budget(const tl_mutator *m) {
    return tl_min(m->nursery_bytes - m->offered_bytes, m->span_bytes);
}

/* How many cells are free from the cursor on, in whole groups of 64, as far as a run may go. */
static size_t run_length(const tl_mutator *m, const tl_block *block) {
    size_t bytes = tl_min(span_budget(m), RUN_BYTES);
    size_t most = tl_min(tl_min(bytes * block->reciprocal >> 32, m->batch.capacity - m->offered_cells),
                         block->cells - block->cursor + 63);
    size_t count = 0;
    while (count + 64 <= most && tl_free_cells(tl_block_map(block) + block->cursor + count) == UINT64_MAX)
        count += 64;
    return tl_min(count, block->cells - block->cursor);
}

static void offer_run(tl_mutator *m, const tl_block *block, size_t start, size_t count) {
    uint64_t *first = (uint64_t *)tl_block_object(block, start) - 1;
    size_t bytes = count * block->cell_bytes;
    tl_count_offered(m, block, count);
    m->fast.spans[block->size_class] = (tally_fast_span){.next = first, .end = first + bytes / sizeof *first};
}

/* Allocation fetches the cells, but for the first of a block. */
static void prefetch_run(const tl_block *block, size_t count) {
    for (size_t cell = 0; cell < count; cell += TL_LINE) /* A publishing store would wait for these. */
        tally_fast_prefetch_to_write((uintptr_t)tl_block_map(block) + block->cursor + cell);
    uintptr_t first = (uintptr_t)tl_block_object(block, 0) - sizeof(tl_header);
    for (size_t offset = 0; !block->cursor && offset < TALLY_FAST_CELLS_AHEAD; offset += TL_LINE)
        tally_fast_prefetch_to_write(first + offset);
}

static __attribute__((noinline)) bool offer_long_run(tl_mutator *m, tl_block *block) {
    size_t count = run_length(m, block);
    if (!count)
        return false;
    if (block->cold)
        prefetch_run(block, count);
    offer_run(m, block, block->cursor, count);
    block->cursor += (uint32_t)count;
    tl_host_acquire(m->heap);
    return true;
}

/* Such cells are offered as a run too. Where sizes vary, allocation cannot predict which kind of span it will
 * find, so the fewer that are of the rarer kind, the better. */
static bool is_unbroken(uint64_t cells) {
    return !((cells + (cells & -cells)) & cells);
}

bool tl_nursery_advance(tl_mutator *m, unsigned size_class) {
    tl_block *block = m->bins[size_class].current;
    if (!block || !tl_nursery_has_room(m))
        return false;
    const uint8_t *map = tl_block_map(block);
    bool takes_runs = size_class < TL_INLINE_CLASSES && !tl_nursery_is_slow(m->heap);
    while (block->cursor < block->cells) {
        uint32_t start = block->cursor & ~63U;
        uint64_t cells = tl_free_cells(map + start) & UINT64_MAX << (block->cursor - start);
        if (cells == UINT64_MAX && takes_runs && offer_long_run(m, block))
            return true;
        cells &= tl_cells_in_block(block, start);
        if (block->cold && !block->cursor)
            prefetch_cells(block, 0);
        if (block->cold && block->cursor == start)
            prefetch_cells(block, start + 64);
        block->cursor = start + 64;
        if (!cells)
            continue;
        size_t count = tl_count_bits(cells), budget = span_budget(m);
        if (count * block->cell_bytes > budget) {
            cells = lowest_bits(cells, budget / block->cell_bytes + 1);
            count = tl_count_bits(cells);
            block->cursor = start + 64 - (uint32_t)__builtin_clzll(cells);
        }
        if (takes_runs && is_unbroken(cells))
            offer_run(m, block, start + (size_t)__builtin_ctzll(cells), count);
        else
            tl_offer_cells(m, tl_nursery_span(m, size_class), block, start, cells, count);
        tl_host_acquire(m->heap);
        return true;
    }
    return false;
}
