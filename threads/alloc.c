/* Allocation beyond the inline path, and what happens when memory runs out. */
#include "barriers/pace.h"
#include "barriers/publish.h"
#include "barriers/verify.h"
#include "runtime/checkers.h"
#include "runtime/large.h"
#include "threads/callouts.h"
#include "threads/handshake.h"
#include "threads/sizing.h"
#include "threads/spans.h"
#include "threads/throttle.h"

/* No heap could hold more, so such a request fails without a collection. */
#define MOST_BYTES ((size_t)1 << 46)

/* Other threads can take what a collection frees. This bounds the tries, so a full heap fails in the end. */
#define MOST_COLLECTIONS 4

/* This many more are allowed that did free enough, but for other threads' large objects. */
#define MOST_LOSSES 64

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

static void *try_alloc(tl_mutator *m, tally_type type, size_t bytes, bool immortal) {
    return bytes <= TL_SMALL_BYTES ? try_small(m, type, bytes, immortal)
                                   : try_large(m, type, bytes, immortal);
}

static void watch_limit(tl_mutator *m) {
    tally_heap *heap = m->heap;
    uint64_t bytes = TL_READ(heap->counters.heap_bytes), eighth = heap->options.heap_limit / 8;
    bool told = TL_READ(heap->pace->near_limit);
    if (told && bytes < 6 * eighth) {
        TL_WRITE(heap->pace->near_limit, false);
    } else if (!told && bytes > 7 * eighth && !tl_callout_is_under_way(m, TL_CALLOUT_MEMORY) &&
               TL_CAS(heap->pace->near_limit, &told, true)) {
        tl_callout_begin(m, NULL);
        heap->config.on_near_limit(&m->fast, bytes, heap->config.data);
        tl_callout_end(m, NULL);
    }
}

static bool embedder_frees_some(tl_mutator *m, size_t bytes) {
    const tally_config *config = &m->heap->config;
    if (!config->on_out_of_memory)
        return false;
    TL_ADD(m->heap->pace->sheddings, 1);
    tl_callout_begin(m, NULL);
    bool again = config->on_out_of_memory(&m->fast, bytes, config->data);
    tl_callout_end(m, NULL);
    TL_ADD(m->heap->pace->sheddings, 1);
    return again;
}

static size_t room_for(size_t bytes) {
    return bytes + TL_BLOCK_BYTES;
}

/* Adds or takes back the claim of an allocation that waits for a collection. */
static void claim(tally_heap *heap, size_t bytes, int64_t times) {
    TL_ADD(heap->pace->awaited_bytes, (uint64_t)times * room_for(bytes));
    if (bytes <= TL_SMALL_BYTES)
        TL_ADD(heap->pace->awaited_cells[tl_class_for(heap->space, bytes)], (uint32_t)times);
}

/* Those are in blocks that are already counted, so they are no one's room. */
static bool has_unclaimed_cells(const tally_heap *heap, size_t bytes) {
    if (bytes > TL_SMALL_BYTES)
        return false;
    unsigned size_class = tl_class_for(heap->space, bytes);
    return TL_READ(heap->space->classes[size_class].waiting) &&
           !TL_READ(heap->pace->awaited_cells[size_class]);
}

/* Or a thread that never waited could fill the heap with garbage after each collection, before those that did
 * wait had woken. It waits with them instead, unless it is in a callback and cannot.
 *
 * Only an allocation that has failed claims room. A full heap may have many free cells, so claims by those
 * that make way would keep each other waiting for ever. */
static void leave_room(tl_mutator *m, size_t bytes) {
    const tally_heap *heap = m->heap;
    uint64_t awaited = TL_READ(heap->pace->awaited_bytes), limit = heap->options.heap_limit;
    if (!awaited || bytes > limit ||
        TL_READ(heap->counters.heap_bytes) + room_for(bytes) + awaited <= limit ||
        has_unclaimed_cells(heap, bytes) || tl_callout_is_under_way(m, TL_CALLOUT_MEMORY))
        return;
    uint64_t start = tl_now();
    tl_collect(m);
    tl_paused(m, "out of memory", start);
}

/* For a request that has just failed. `taken` is large_taken from before the collection. */
static bool others_took_the_room(const tally_heap *heap, size_t bytes, uint64_t taken) {
    size_t lacking =
        tl_excess(TL_READ(heap->counters.heap_bytes) + room_for(bytes), heap->options.heap_limit);
    return tl_excess(TL_READ(heap->space->large_taken), taken) >= (lacking ? lacking : bytes);
}

static void *collect_and_try(tl_mutator *m, tally_type type, size_t bytes, bool immortal) {
    tally_heap *heap = m->heap;
    if (bytes > heap->options.heap_limit || bytes > MOST_BYTES)
        return NULL;
    /* A big request holds the others up only once a collection has shown that it may fit beside the living.
     */
    bool is_big = bytes > heap->options.heap_limit / 8;
    bool claims = !is_big;
    for (int round = 0, losses = 0; round < MOST_COLLECTIONS + losses; round++) {
        uint64_t taken = TL_READ(heap->space->large_taken);
        uint64_t published = TL_READ(heap->counters.published_objects);
        TL_WRITE(heap->pace->tight, true);
        /* Under a limit on address space or on resident memory, a large object needs what empty chunks take
         * up. */
        if (bytes > TL_SMALL_BYTES && (round || is_big))
            tl_pace_request_trim(heap);
        claim(heap, bytes, claims);
        tl_collect(m);
        void *object = try_alloc(m, type, bytes, immortal);
        claim(heap, bytes, -claims);
        if (object)
            return object;
        if (claims && losses < MOST_LOSSES && others_took_the_room(heap, bytes, taken))
            losses++;
        else if (!claims &&
                 TL_READ(heap->pace->surviving_bytes) + room_for(bytes) <= heap->options.heap_limit)
            claims = true;
        else if (round && published == TL_READ(heap->counters.published_objects))
            break;
    }
    return NULL;
}

static void *shed_and_try(tl_mutator *m, tally_type type, size_t bytes, bool immortal) {
    for (;;) {
        uint64_t sheddings = TL_READ(m->heap->pace->sheddings);
        void *object = collect_and_try(m, type, bytes, immortal);
        if (object)
            return object;
        if (embedder_frees_some(m, bytes))
            continue;
        /* The callback may have found nothing to drop because another thread's had just dropped it. */
        bool alone = TL_READ(m->heap->pace->sheddings) - sheddings <= 2;
        return alone ? NULL : collect_and_try(m, type, bytes, immortal);
    }
}

static TL_COLD void *out_of_memory(tl_mutator *m, tally_type type, size_t bytes, bool immortal) {
    void *object = NULL;
    uint64_t start = tl_now();
    if (!tl_callout_is_under_way(m, TL_CALLOUT_MEMORY)) {
        if (m->heap->config.on_near_limit)
            watch_limit(m);
        object = shed_and_try(m, type, bytes, immortal);
        tl_paused(m, "out of memory", start);
    }
    if (!object)
        TL_ADD(m->heap->counters.failed_allocations, 1);
    return object;
}

static __attribute__((noinline)) void *allocate(tl_mutator *m, tally_type type, size_t bytes, bool immortal) {
    tally_heap *heap = m->heap;
    if (TL_UNLIKELY(heap->options.verify || m->blocked))
        tl_verify_alloc(m, type, bytes, immortal);
    bool per_object = tl_nursery_is_slow(heap) && bytes <= TL_SMALL_BYTES &&
                      tl_span_has_cells(tl_nursery_span(m, tl_class_for(heap->space, bytes)));
    if (!per_object || TL_READ(m->fast.poll)) {
        if (heap->config.on_near_limit)
            watch_limit(m);
        tl_safepoint(m);
    }
    if (!per_object && bytes <= MOST_BYTES)
        leave_room(m, bytes);
    void *object = bytes <= MOST_BYTES ? try_alloc(m, type, bytes, immortal) : NULL;
    return object ? object : out_of_memory(m, type, bytes, immortal);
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
