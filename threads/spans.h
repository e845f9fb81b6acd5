/* The commonest way for a nursery to get more cells, which allocation has inline. threads/spans.c has the
 * rest. */
#ifndef TL_SPANS_H
#define TL_SPANS_H

#include "runtime/checkers.h"
#include "threads/nursery.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

/* The free cells among the 64 whose map starts here. Acquires each from tl_cell_set_free. */
TL_INLINE uint64_t tl_free_cells(const uint8_t *map) {
    uint64_t used = 0;
#if TL_TSAN_BUILD || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
    for (unsigned i = 0; i < 64; i++)
        used |= (uint64_t)(TL_ACQUIRE(map[i]) != TL_CELL_FREE) << i;
#elif defined(__SSE2__)
#pragma GCC unroll 4
    for (unsigned i = 0; i < 4; i++) {
        __m128i bytes = _mm_load_si128((const __m128i *)(const void *)map + i);
        used |= (uint64_t)_mm_movemask_epi8(_mm_cmpgt_epi8(bytes, _mm_setzero_si128())) << 16 * i;
    }
    __atomic_signal_fence(__ATOMIC_ACQUIRE); /* On x86 every load acquires. */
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
TL_INLINE size_t tl_count_bits(uint64_t bits) {
    bits -= bits >> 1 & UINT64_C(0x5555555555555555);
    bits = (bits & UINT64_C(0x3333333333333333)) + (bits >> 2 & UINT64_C(0x3333333333333333));
    return ((bits + (bits >> 4)) & UINT64_C(0x0F0F0F0F0F0F0F0F)) * UINT64_C(0x0101010101010101) >> 56;
}

/* Which of the 64 cells from `start` on the block has. */
TL_INLINE uint64_t tl_cells_in_block(const tl_block *block, size_t start) {
    return UINT64_MAX >> tl_excess(start + 64, block->cells);
}

TL_INLINE void tl_count_offered(tl_mutator *m, const tl_block *block, size_t count) {
    m->offered_cells += count;
    m->offered_bytes += count * block->cell_bytes;
}

/* Offers some of the 64 cells from `start` on. */
TL_INLINE void tl_offer_cells(tl_mutator *m, tally_fast_span *span, const tl_block *block, size_t start,
                              uint64_t cells, size_t count) {
    tl_count_offered(m, block, count);
    *span = (tally_fast_span){.free = cells, .base = (uint64_t *)tl_block_object(block, start) - 1};
}

/* As tl_nursery_advance, for a class that the inline path serves. It gives up unless the next cells lie among
 * survivors, in a block that is warm, and no limit is near. */
TL_INLINE bool tl_nursery_step(tl_mutator *m, size_t size_class) {
    tl_block *block = m->bins[size_class].current;
    size_t most = 64 * (size_class + 1) * sizeof(tl_header);
    if (!block || tl_host_has_tsan() || block->cold || block->cursor % 64 ||
        m->offered_cells + 64 > m->batch.capacity || m->offered_bytes + most > m->nursery_bytes ||
        most > m->span_bytes)
        return false;
    for (uint32_t start = block->cursor; start < block->cells; start += 64) {
        __builtin_prefetch(tl_block_map(block) + start + 64);
        uint64_t cells = tl_free_cells(tl_block_map(block) + start);
        if (cells == UINT64_MAX)
            break;
        cells &= tl_cells_in_block(block, start);
        block->cursor = start + 64;
        if (cells) {
            tl_offer_cells(m, &m->fast.spans[size_class], block, start, cells, tl_count_bits(cells));
            return true;
        }
    }
    return false;
}

#endif
