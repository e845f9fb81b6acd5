#include "threads/blocks.h"

#include "barriers/pace.h"
#include "runtime/pages.h"
#include "threads/topology.h"

static bool grow(tally_heap *heap, int cpu, bool ahead) {
    const tl_topology *topology = TL_ACQUIRE(heap->pace->topology); /* Pairs with learn_machine. */
    unsigned node = tl_topology_node(topology, cpu);
    void *chunk = tl_chunk_map(&heap->memory);
    if (chunk) {
        tl_topology_bind(topology, chunk, TL_CHUNK_BYTES, node);
        tl_paging paging =
            ahead ? tl_pages_fault_in(heap->space, chunk) : tl_pages_choose(heap->space, chunk);
        tl_space_add_chunk(heap->space, chunk, node, paging);
    }
    return chunk;
}

/* A small heap is not worth the memory, nor one that is near its limit. Blocks that were trimmed are used
 * before more are mapped, or chunks with one block in use could pile up. */
static bool runs_low(const tally_heap *heap) {
    uint64_t bytes = TL_READ(heap->counters.heap_bytes);
    return TL_READ(heap->space->resident) < TL_CHUNK_BLOCKS / 2 &&
           TL_READ(heap->space->empties) < TL_CHUNK_BLOCKS + TL_CHUNK_BLOCKS / 2 && bytes > TL_CHUNK_BYTES &&
           bytes + 2 * TL_CHUNK_BYTES < heap->options.heap_limit;
}

tl_block *tl_blocks_take(tl_mutator *m, unsigned size_class) {
    tally_heap *heap = m->heap;
    int cpu = tl_pace_note_cpu(m);
    unsigned node = tl_topology_node(TL_ACQUIRE(heap->pace->topology), cpu); /* As in grow. */
    size_t empties = TL_READ(heap->space->empties);
    tl_shortage shortage;
    tl_block *block;
    while (!(block = tl_space_take(heap->space, size_class, node, m, m->choosy, &shortage)))
        if (shortage != TL_SHORT_OF_CHUNKS || !grow(heap, cpu, false))
            return tl_space_take_any(heap->space, size_class, m);
    bool took_empty = TL_READ(heap->space->empties) < empties;
    if (took_empty && runs_low(heap) && !tl_pace_crowded(heap) && !TL_READ(heap->pace->wants_chunk)) {
        TL_WRITE(heap->pace->wants_chunk, true);
        tl_pace_ring(heap, false);
    }
    return block;
}

void tl_blocks_grow_ahead(tally_heap *heap) {
    if (runs_low(heap))
        grow(heap, TL_READ(heap->pace->last_cpu), true);
    TL_WRITE(heap->pace->wants_chunk, false);
}
