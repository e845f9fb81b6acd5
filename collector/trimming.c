/* When memory goes back to the system: all of it once the heap is idle, and while it is busy, what it has
 * done without for a while. */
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

static size_t trim_blocks(tl_collector *c, size_t most) {
    tl_suspects_tidy(c);
    return tl_space_trim(c->heap->space, most);
}

void tl_trim_all(tl_collector *c) {
    tally_heap *heap = c->heap;
    uint64_t start = tl_now();
    tl_space_file(heap->space);
    size_t bytes = trim_blocks(c, SIZE_MAX);
    tl_logs_trim(heap, SPARE_BUFFERS);
    tl_registry_trim(heap);
    tl_delayed_shrink(c);
    tl_regions_shrink(c);
    tl_notes_shrink(c);
    if (!tl_search_running(c))
        tl_trial_shrink(c);
    tl_map_shrink(&heap->memory, &c->holds);
    tl_map_shrink(&heap->memory, &c->spilled);
    TL_SHRINK(&heap->memory, c->reclaim.stack, KEPT_ITEMS);
    TL_SHRINK(&heap->memory, c->marking.stack, KEPT_ITEMS);
    tl_memory_purge(&heap->memory);
    tl_event(heap, TALLY_EVENT_TRIM, TL_TRACK_COLLECTIONS, start, "%zu KiB of blocks went back to the system",
             bytes / TL_KIB);
}

bool tl_trimming_step(tl_collector *c) {
    tl_pacing *pacing = &c->pacing;
    if (pacing->trimmed || tl_search_pending(c))
        return false;
    if (pacing->surplus) {
        size_t blocks = tl_min(pacing->surplus, BLOCKS_PER_SLICE);
        pacing->surplus = tl_excess(pacing->surplus, tl_max(blocks, trim_blocks(c, blocks) / TL_BLOCK_BYTES));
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
    uint64_t kept = KEPT_BLOCKS + TL_READ(c->heap->counters.heap_bytes) / 8 / TL_BLOCK_BYTES;
    pacing->surplus = tl_excess(tl_space_surplus(c->heap->space), kept) / 2;
    return pacing->surplus;
}
