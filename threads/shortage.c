#include "threads/shortage.h"

#include "barriers/pace.h"
#include "threads/callouts.h"
#include "threads/handshake.h"
#include "threads/throttle.h"

/* Other threads can take what a collection frees. This bounds the tries, so a full heap fails in the end. */
#define MOST_COLLECTIONS 4

/* This many more are allowed that did free enough, but for other threads' large objects. */
#define MOST_LOSSES 64

void tl_watch_limit(tl_mutator *m) {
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
void tl_leave_room(tl_mutator *m, size_t bytes) {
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
        void *object = tl_try_alloc(m, type, bytes, immortal);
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
    if (bytes > m->heap->options.heap_limit || bytes > TL_MOST_BYTES) { /* No collection can help. */
        (void)embedder_frees_some(m, bytes);
        return NULL;
    }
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

void *tl_out_of_memory(tl_mutator *m, tally_type type, size_t bytes, bool immortal) {
    void *object = NULL;
    uint64_t start = tl_now();
    if (!tl_callout_is_under_way(m, TL_CALLOUT_MEMORY)) {
        if (m->heap->config.on_near_limit)
            tl_watch_limit(m);
        object = shed_and_try(m, type, bytes, immortal);
        tl_paused(m, "out of memory", start);
    }
    if (!object)
        TL_ADD(m->heap->counters.failed_allocations, 1);
    return object;
}
