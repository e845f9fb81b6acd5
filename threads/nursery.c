#include "threads/nursery.h"

#include "barriers/pace.h"
#include "barriers/publish.h"
#include "barriers/roots.h"
#include "barriers/verify.h"
#include "runtime/checkers.h"
#include "threads/blocks.h"
#include "threads/conservative.h"
#include "threads/handshake.h"

/* A default nursery grows to this while much survives. Publishing all of it stays under a millisecond. */
#define MOST_BYTES (4 * TL_MIB)

/* Each root is scanned at each emptying, so it must come with this much allocation, or deep stacks would make
 * the work quadratic. */
#define BYTES_PER_ROOT 64

#define PREFETCH_BYTES (4 * TL_KIB)

/* The free cells among the 64 whose map starts here. Acquires each from tl_space_free. */
static uint64_t free_cells(const uint8_t *map) {
    uint64_t used = 0;
#if TL_TSAN_BUILD || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
    for (unsigned i = 0; i < 64; i++)
        used |= (uint64_t)(TL_ACQUIRE(map[i]) != TL_CELL_FREE) << i;
#else
#pragma GCC unroll 8
    for (unsigned i = 0; i < 8; i++) {
        uint64_t bytes = TL_ACQUIRE(((const uint64_t *)(const void *)map)[i]);
        bytes = (bytes | bytes >> 1) & UINT64_C(0x0101010101010101);
        used |= (bytes * UINT64_C(0x0102040810204080) >> 56) << 8 * i; /* Gathers the low bit of each byte. */
    }
#endif
    return ~used;
}

/* The compiler's own is a call, unless it may assume an instruction that early x86-64 lacks. */
static size_t count_bits(uint64_t bits) {
    bits -= bits >> 1 & UINT64_C(0x5555555555555555);
    bits = (bits & UINT64_C(0x3333333333333333)) + (bits >> 2 & UINT64_C(0x3333333333333333));
    return ((bits + (bits >> 4)) & UINT64_C(0x0F0F0F0F0F0F0F0F)) * UINT64_C(0x0101010101010101) >> 56;
}

static uint64_t lowest_bits(uint64_t bits, size_t count) {
    uint64_t rest = bits;
    while (count-- && rest)
        rest &= rest - 1;
    return bits ^ rest;
}

static bool has_room(const tl_mutator *m) {
    size_t needed = m->offered_cells + 64;
    return m->offered_bytes < m->nursery_bytes && needed <= m->batch.capacity &&
           (!m->heap->checked || needed <= m->born.capacity);
}

/* A block that was just taken is in memory, or in the collector's cache. Fetching its free cells together,
 * and a span ahead, overlaps misses that each allocation would otherwise wait for in turn. */
static void prefetch_cells(const tl_block *block, uint32_t start) {
    if (start >= block->cells)
        return;
    uint64_t cells = free_cells(tl_block_map(block) + start);
    uintptr_t base = (uintptr_t)tl_block_object(block, start) - sizeof(tl_header);
    size_t cell_bytes = block->cell_bytes;
    tl_prefetch_to_write((uintptr_t)tl_block_map(block) + start + 64);
    if (cells == UINT64_MAX) {
        for (size_t offset = 0; offset < tl_min(64 * cell_bytes, PREFETCH_BYTES); offset += TL_LINE)
            tl_prefetch_to_write(base + offset);
        return;
    }

    for (; cells; cells &= cells - 1)
        tl_prefetch_to_write(base + (size_t)__builtin_ctzll(cells) * cell_bytes + cell_bytes - 1);
}

bool tl_nursery_advance(tl_mutator *m, unsigned size_class) {
    tl_block *block = m->bins[size_class].current;
    if (!block || !has_room(m))
        return false;
    const uint8_t *map = tl_block_map(block);
    while (block->cursor < block->cells) {
        uint32_t start = block->cursor & ~63U;
        uint64_t cells = free_cells(map + start) & UINT64_MAX << (block->cursor - start);
        if (block->cells - start < 64)
            cells &= TL_BIT(block->cells - start) - 1;
        if (block->cold && !block->cursor)
            prefetch_cells(block, 0);
        if (block->cold)
            prefetch_cells(block, start + 64);
        block->cursor = start + 64;
        if (!cells)
            continue;
        size_t count = count_bits(cells), budget = m->nursery_bytes - m->offered_bytes;
        if (count * block->cell_bytes > budget) {
            cells = lowest_bits(cells, budget / block->cell_bytes + 1);
            count = count_bits(cells);
            block->cursor = start + 64 - (uint32_t)__builtin_clzll(cells);
        }
        m->offered_cells += count;
        m->offered_bytes += count * block->cell_bytes;
        *tl_nursery_span(m, size_class) =
            (tally_fast_span){cells, (uint64_t *)tl_block_object(block, start) - 1};
        tl_host_acquire(m->heap);
        return true;
    }
    return false;
}

static bool next_block(tl_mutator *m, unsigned size_class) {
    tl_bin *bin = &m->bins[size_class];
    tl_block **next = bin->current ? &bin->current->next_owned : &bin->first;
    if (!*next && !(*next = tl_blocks_take(m, size_class)))
        return false;
    bin->current = *next;
    tl_owned_add(m, bin->current);
    return true;
}

static size_t usual_bytes(const tally_heap *heap) {
    return heap->options.nursery_is_default || !heap->options.nursery ? TL_READ(heap->pace->nursery)
                                                                      : heap->options.nursery;
}

/* What survives costs many times what dies, so a nursery that loses over 1/16 to its roots is too small. */
static void resize(tl_mutator *m) {
    const tally_heap *heap = m->heap;
    size_t usual = usual_bytes(heap), bytes = usual;
    if (heap->options.nursery_is_default) {
        bytes = m->nursery_bytes;
        if (m->survivor_bytes > bytes / 16)
            bytes *= 2;
        else if (m->survivor_bytes < bytes / 512)
            bytes -= bytes / 8;
        bytes = tl_max(usual, tl_min(bytes, MOST_BYTES));
    }
    /* Together, the nurseries take no more than a quarter of a limited heap. */
    size_t share = heap->options.heap_limit / 4 / tl_max(TL_READ(heap->counters.threads), 1);
    m->nursery_bytes = tl_max(tl_min(bytes, tl_max(share, TL_BLOCK_BYTES)), m->root_count * BYTES_PER_ROOT);
    m->survivor_bytes = 0;
}

static void collect(tl_mutator *m, tl_give give) {
    uint64_t start = tl_now();
    tl_stack_copy(m);
    tl_nursery_empty(m, give);
    resize(m);
    tl_pace_nudge(m->heap);
    tl_paused(m, NULL, start);
}

static bool make_room(tl_mutator *m) {
    tl_memory *memory = &m->heap->memory;
    size_t needed = m->offered_cells + 64;
    return TL_RESERVE(memory, m->batch, needed) && (!m->heap->checked || TL_RESERVE(memory, m->born, needed));
}

bool tl_nursery_refill(tl_mutator *m, unsigned size_class) {
    if (!m->nursery_bytes)
        resize(m);
    for (bool emptied = false; !tl_nursery_advance(m, size_class);) {
        if (m->offered_bytes >= m->nursery_bytes) {
            collect(m, TL_GIVE_UNUSED);
        } else if (has_room(m) ? !next_block(m, size_class) : !make_room(m)) {
            if (emptied)
                return false;
            collect(m, TL_GIVE_ALL);
            emptied = true;
        }
    }
    return true;
}

static void publish_root(void **root, void *context) {
    tl_mutator *m = context;
    tl_object *object = tl_argument(m, *root, "in a root");
    m->root_count++;
    if (object && !(tl_header_of(object) & TL_SHARED))
        m->survivor_bytes += tl_publish_rooted(m, object);
}

static void publish_survivors(tl_mutator *m) {
    m->survivor_bytes += tl_holds_flush(m);
    if (!m->offered_cells)
        return;
    m->root_count = m->words.count;
    tl_frames_visit(m->fast.frames, NULL, publish_root, m);
    for (size_t i = 0; i < m->words.count; i++) {
        tl_object *object = tl_stack_find_private(m, m->words.items[i]);
        if (object)
            m->survivor_bytes += tl_publish_rooted(m, object);
    }
    TL_ADD(m->heap->counters.nursery_collections, 1);
}

static void poison_dead(tl_mutator *m) {
    for (size_t i = 0; i < m->born.count; i++) {
        tl_object *object = m->born.items[i];
        tl_header header = tl_header_of(object);
        if (!(header & TL_SHARED)) {
            tl_set_header(object, header | TL_FREED);
            tl_space_poison(m->heap->space, object, tl_object_bytes(object, header));
        }
    }
    m->born.count = 0;
}

/* Moves the blocks that the bin gives up onto *given. In verify mode it goes on from where it was, so that
 * the dead stay poisoned for as long as can be. */
static void rewind_bin(tl_mutator *m, tl_bin *bin, tl_give give, tl_block **given) {
    bool verify = m->heap->options.verify;
    if (bin->span.free)
        bin->current->cursor = (uint32_t)tl_cell_index(bin->current, bin->span.base + 1) +
                               (uint32_t)__builtin_ctzll(bin->span.free);
    for (tl_block **place = &bin->first; *place;) {
        tl_block *block = *place;
        bool spent = verify ? block->cursor >= block->cells : 8 * tl_block_used(block) > 7U * block->cells;
        if (spent || give == TL_GIVE_ALL || (give == TL_GIVE_UNUSED && !block->cursor)) {
            *place = block->next_owned;
            block->next_owned = *given;
            *given = block;
        } else {
            block->cold &= block->cursor < block->cells;
            block->cursor = verify ? block->cursor : 0;
            place = &block->next_owned;
        }
    }
    bin->current = bin->first;
    bin->span.free = 0;
    if (bin->first)
        tl_owned_add(m, bin->first);
}

void tl_nursery_empty(tl_mutator *m, tl_give give) {
    publish_survivors(m);
    poison_dead(m);
    tl_block *given = NULL;
    memset(m->owned, 0, sizeof m->owned);
    for (size_t i = 0; i < TL_CLASSES; i++)
        if (m->bins[i].first)
            rewind_bin(m, &m->bins[i], give, &given);
    memset(m->fast.spans, 0, sizeof m->fast.spans);
    m->offered_bytes = m->offered_cells = 0;
    tl_host_release(m->heap);
    tl_space_give(m->heap->space, given);
}

static void report_root(void **root, void *context) {
    tl_mutator *m = context;
    tl_object *object = tl_argument(m, *root, "in a root");
    if (object)
        tl_log_report(m, TL_BUFFER_ROOTS, object);
}

void tl_nursery_report(tl_mutator *m) {
    tl_frames_visit(m->fast.frames, NULL, report_root, m);
    for (size_t i = 0; i < m->words.count; i++)
        tl_log_report(m, TL_BUFFER_STACK, m->words.items[i]);
    tl_log_flush(m);
}
