/* When memory goes back to the system: all of it once the heap is idle, and while it is busy, what it has
 * done without for a while, or what takes the process too far past the heap's own size. */
#include "collector/delay.h"
#include "collector/notes.h"
#include "collector/regions.h"
#include "collector/search.h"
#include "runtime/events.h"

#define PERIOD_NS (100 * TL_MS)
#define KEPT_BLOCKS (4 * TL_MIB / TL_BLOCK_BYTES)
#define BLOCKS_PER_SLICE 64
#define KEPT_ITEMS 4096
#define SPARE_BUFFERS 4

/* A busy heap shrinks its tables when it has lost three quarters of its objects, and at least this many. That
 * is not sliced, so a heap that swings waits some time before it does so again. */
#define LEAST_SPIKE 65536
#define BETWEEN_SPIKES_NS (10000 * TL_MS)

/* The heap and its free memory may come to one and a half times the heap's peak, and this much more. */
#define ALLOWED_WASTE (32 * TL_MIB)

static size_t trim_blocks(tl_collector *c, size_t slice) {
    tl_suspects_tidy(c);
    return tl_space_trim(c->heap->space, &c->pacing.trim, slice);
}

static void shrink_logs(tl_collector *c) {
    tl_logs_trim(c->heap, SPARE_BUFFERS);
    tl_delayed_shrink(c);
}

/* All that is mapped, but for blocks and large objects: the collector's tables, and what jemalloc keeps. */
static size_t beside_the_heap(const tally_heap *heap) {
    return tl_excess(tl_memory_mapped(&heap->memory),
                     TL_READ(heap->counters.heap_bytes) + TL_READ(heap->space->empties) * TL_BLOCK_BYTES);
}

static void purge(tl_collector *c) {
    tl_memory_purge(&c->heap->memory);
    c->pacing.in_tables = beside_the_heap(c->heap);
}

/* jemalloc keeps freed large objects for ten seconds, and often cannot fit another size in their place. Nor
 * can an empty block serve for one. Neither counts towards the limit, but a container is killed for both. */
void tl_trim_excess(tl_collector *c) {
    tally_heap *heap = c->heap;
    c->pacing.most_objects = tl_max(c->pacing.most_objects, TL_READ(heap->counters.live_objects));
    if (tl_logs_are_too_large(heap, 0)) /* Or the next thread that is late would stop the others at once. */
        shrink_logs(c);
    size_t beside = beside_the_heap(heap), limit = heap->options.heap_limit;
    c->pacing.in_tables = tl_min(c->pacing.in_tables, beside);
    size_t freed = beside - c->pacing.in_tables, empty = TL_READ(heap->space->resident) * TL_BLOCK_BYTES;
    size_t allowed = tl_min(TL_READ(heap->counters.peak_heap_bytes) / 2 * 3 + ALLOWED_WASTE, limit);
    size_t excess = tl_excess(TL_READ(heap->counters.heap_bytes) + freed + empty, allowed);
    if (excess <= tl_max(allowed / 16, TL_CHUNK_BYTES))
        return;
    /* No chunk may be unmapped under a walk of the heap, so blocks wait for the next tl_trimming_step. */
    c->pacing.trim.blocks = tl_max(c->pacing.trim.blocks, tl_excess(excess, freed) / TL_BLOCK_BYTES);
    c->pacing.trimmed = false;
    if (freed > excess / 2)
        purge(c);
}

static void shrink_maps(tl_collector *c) {
    tl_notes_shrink(c);
    tl_map_shrink(&c->heap->memory, &c->holds);
    tl_map_shrink(&c->heap->memory, &c->spilled);
}

static void shrink_tables(tl_collector *c) {
    tally_heap *heap = c->heap;
    tl_regions_shrink(c);
    shrink_maps(c);
    if (!tl_search_running(c))
        tl_trial_shrink(c);
    TL_SHRINK(&heap->memory, c->reclaim.stack, KEPT_ITEMS);
    TL_SHRINK(&heap->memory, c->marking.stack, KEPT_ITEMS);
    c->pacing.most_objects = TL_READ(heap->counters.live_objects);
}

static bool spike_is_over(const tl_collector *c, uint64_t now) {
    return c->pacing.most_objects > 4 * TL_READ(c->heap->counters.live_objects) + LEAST_SPIKE &&
           now >= c->pacing.next_spike;
}

void tl_trim_all(tl_collector *c) {
    tally_heap *heap = c->heap;
    uint64_t start = tl_now();
    tl_space_file(heap->space);
    c->pacing.trim = (tl_trim){.blocks = SIZE_MAX};
    size_t bytes = trim_blocks(c, SIZE_MAX);
    tl_registry_trim(heap, true);
    tl_handshake_trim(heap);
    shrink_logs(c);
    shrink_tables(c);
    purge(c);
    tl_event(heap, TALLY_EVENT_TRIM, TL_TRACK_COLLECTIONS, start, "%zu KiB of blocks went back to the system",
             bytes / TL_KIB);
}

bool tl_trimming_step(tl_collector *c) {
    tl_pacing *pacing = &c->pacing;
    if (pacing->trimmed || tl_search_pending(c))
        return false;
    if (pacing->trim.blocks) {
        trim_blocks(c, BLOCKS_PER_SLICE);
        return true;
    }
    uint64_t now = tl_now();
    if (!pacing->unsettled && now >= pacing->last_change + c->heap->options.idle_ms * TL_MS) {
        pacing->trimmed = true;
        tl_trim_all(c);
        return true;
    }
    if (now < pacing->last_trim + PERIOD_NS)
        return false;
    pacing->last_trim = now;
    tl_registry_trim(c->heap, false);
    if (spike_is_over(c, now)) {
        pacing->next_spike = now + BETWEEN_SPIKES_NS;
        tl_handshake_trim(c->heap);
        shrink_logs(c);
        shrink_tables(c);
    } else if (now >=
               pacing->quiet_from + c->heap->options.idle_ms * TL_MS) { /* It has only a trickle of work. */
        shrink_logs(c);
        shrink_maps(c);
    }
    tl_memory_decay(&c->heap->memory);
    uint64_t kept = KEPT_BLOCKS + TL_READ(c->heap->counters.heap_bytes) / 8 / TL_BLOCK_BYTES;
    pacing->trim.blocks = tl_excess(tl_space_surplus(c->heap->space), kept) / 2;
    return pacing->trim.blocks;
}
