/* Allocation beyond the inline path. */
#include "barriers/publish.h"
#include "barriers/verify.h"
#include "runtime/checkers.h"
#include "runtime/large.h"
#include "threads/handshake.h"
#include "threads/shortage.h"
#include "threads/sizing.h"
#include "threads/spans.h"

TL_INLINE void *take_cell(tl_mutator *m, tally_fast_span *span, size_t cell_bytes, tl_header header) {
    uint64_t *cell;
    tally_fast_take(span, cell_bytes / sizeof *cell, &cell);
    tl_object *object = (tl_object *)(cell + 1);
    if (TL_UNLIKELY(m->heap->checked))
        tl_checker_allow(object, cell_bytes - sizeof header);
    tl_set_header(object, header);
    return memset(object, 0, cell_bytes - sizeof header);
}

static tl_header private_header(const tl_mutator *m, tally_type type) {
    return type | (m->heap->options.verify ? TL_SPECIAL : 0);
}

static void *try_small(tl_mutator *m, tally_type type, size_t bytes, bool immortal) {
    tally_heap *heap = m->heap;
    unsigned size_class = tl_class_for(heap->space, bytes);
    tl_spans_restore(m);
    tally_fast_span *span = tl_nursery_span(m, size_class);
    if (!tl_span_has_cells(span) && !tl_nursery_refill(m, size_class))
        return NULL;
    tl_object *object =
        take_cell(m, span, heap->space->classes[size_class].cell_bytes, private_header(m, type));
    if (immortal || !heap->options.nursery)
        tl_publish_born(m, object, immortal);
    else if (heap->checked)
        m->born.items[m->born.count++] = object;
    return object;
}

static void *try_large(tl_mutator *m, tally_type type, size_t bytes, bool immortal) {
    tl_header header = private_header(m, type);
    if (!immortal && tl_sizing_takes_large(m, bytes))
        return tl_nursery_alloc_large(m, bytes, header);
    tl_object *object = tl_large_alloc(m->heap->space, bytes, header);
    if (object)
        tl_publish_born(m, object, immortal);
    return object;
}

void *tl_try_alloc(tl_mutator *m, tally_type type, size_t bytes, bool immortal) {
    return bytes <= TL_SMALL_BYTES ? try_small(m, type, bytes, immortal)
                                   : try_large(m, type, bytes, immortal);
}

static __attribute__((noinline)) void *allocate(tl_mutator *m, tally_type type, size_t bytes, bool immortal) {
    tally_heap *heap = m->heap;
    if (TL_UNLIKELY(heap->options.verify || m->blocked))
        tl_verify_alloc(m, type, bytes, immortal);
    bool per_object = tl_nursery_is_slow(heap) && bytes <= TL_SMALL_BYTES &&
                      tl_span_has_cells(tl_nursery_span(m, tl_class_for(heap->space, bytes)));
    if (!per_object || TL_READ(m->fast.poll)) {
        if (heap->config.on_near_limit)
            tl_watch_limit(m);
        tl_safepoint(m);
    }
    if (!per_object && bytes <= TL_MOST_BYTES)
        tl_leave_room(m, bytes);
    void *object = bytes <= TL_MOST_BYTES ? tl_try_alloc(m, type, bytes, immortal) : NULL;
    return object ? object : tl_out_of_memory(m, type, bytes, immortal);
}

/* Only if no safepoint is due, and no mode is on that must see each allocation. */
static __attribute__((noinline)) void *advance_or_allocate(tl_mutator *m, tally_type type, size_t bytes) {
    const tl_space *space = m->heap->space;
    unsigned size_class = tl_class_for(space, bytes);
    tally_fast_span *span = tl_nursery_span(m, size_class);
    if (tl_span_has_cells(span) || tl_nursery_advance(m, size_class))
        return take_cell(m, span, space->classes[size_class].cell_bytes, type);
    return allocate(m, type, bytes, false);
}

/* The objects of a block are aligned if its cells, with their headers, are a multiple of 16. */
static size_t aligned_size(size_t bytes) {
    return bytes <= TALLY_FAST_BYTES ? ((bytes + 7) & ~(size_t)15) + 8 : bytes;
}

/* Only the slow path fills a span. So those of other sizes stay empty, and the inline path needs no test. */
static size_t size_for_tags(const tl_mutator *m, size_t bytes) {
    return TL_UNLIKELY(m->heap->options.aligns_all) ? aligned_size(bytes) : bytes;
}

/* Inlined into C++ at link time, this and the next could lose their zeroing. See tally_fast_make. */
__attribute__((noinline)) void *tally_alloc_slow(tally_mutator *mutator, tally_type type, size_t bytes) {
    tl_mutator *m = tl_inner(mutator);
    bytes = size_for_tags(m, bytes);
    if (TL_UNLIKELY(bytes > TL_SMALL_BYTES || TL_READ(mutator->poll) || m->withholds ||
                    tl_nursery_is_slow(m->heap)))
        return allocate(m, type, bytes, false);
    size_t words = (bytes + 7) / 8;
    /* If the size was rounded up, the inline path looked at another span. */
    if (bytes - 1 >= TALLY_FAST_BYTES ||
        (!tl_span_has_cells(&mutator->spans[words]) && !tl_nursery_step(m, words)))
        return advance_or_allocate(m, type, bytes);
    uint64_t *cell;
    tally_fast_take(&mutator->spans[words], words + 1, &cell);
    return tally_fast_make(cell, type, words);
}

__attribute__((noinline)) void *tally_alloc_aligned(tally_mutator *m, tally_type type, size_t bytes) {
    return tally_alloc(m, type, aligned_size(bytes));
}

void *tally_alloc_immortal(tally_mutator *m, tally_type type, size_t bytes) {
    return allocate(tl_inner(m), type, size_for_tags(tl_inner(m), bytes), true);
}
