/* Gives empty blocks back to the system. */
#include "runtime/guest.h"
#include "runtime/space.h"

#include <sys/mman.h>
#include <unistd.h>

static bool can_unmap(const tl_space *space, const tl_chunk *chunk) {
    /* A conservative scan may look at any chunk that it has ever seen. */
    if (chunk->empty != TL_CHUNK_BLOCKS - 1 || space->chunk_bits)
        return false;
    for (size_t i = 1; i < TL_CHUNK_BLOCKS; i++)
        if (chunk->blocks[i].has_suspects || chunk->blocks[i].touched)
            return false;
    return true;
}

/* Unlinks a wholly empty chunk, and returns how many of its blocks were resident. */
static size_t claim_chunk(tl_space *space, tl_chunk **place) {
    tl_chunk *chunk = *place;
    size_t resident = 0;
    TL_RELEASE(*place, chunk->next);
    TL_WRITE(space->empties, space->empties - chunk->empty);
    for (size_t i = 1; i < TL_CHUNK_BLOCKS; i++) {
        tl_list_remove(&chunk->blocks[i].link);
        resident += chunk->blocks[i].resident;
    }
    TL_WRITE(space->resident, space->resident - resident);
    return resident;
}

/* A page may be larger than a block, and the kernel would round the range outwards, over a neighbour.
 * Returns false if the host has locked the pages. */
static bool discard_pages(const void *address, size_t bytes) {
    uintptr_t mask = (uintptr_t)sysconf(_SC_PAGESIZE) - 1;
    uintptr_t start = ((uintptr_t)address + mask) & ~mask, end = ((uintptr_t)address + bytes) & ~mask;
    return start >= end || tl_advise((void *)start, end - start, MADV_DONTNEED);
}

/* Each run of neighbours takes one system call, made without the lock, while the run is on no list. */
static size_t trim_blocks(tl_space *space, tl_chunk *chunk, size_t most) {
    size_t trimmed = 0;
    for (size_t start = 1, end; start < TL_CHUNK_BLOCKS && trimmed < most; start = end + 1) {
        for (end = start; end < TL_CHUNK_BLOCKS; end++) {
            tl_block *block = &chunk->blocks[end];
            if (block->state != TL_BLOCK_EMPTY || !block->resident || tl_list_empty(&block->link))
                break;
            tl_list_remove(&block->link);
            block->resident = false;
            TL_WRITE(space->resident, space->resident - 1);
        }
        if (end == start)
            continue;
        pthread_mutex_unlock(&space->lock);
        /* Or the kernel would fill the holes again, to make a huge page. */
        if (!trimmed)
            tl_advise(chunk, TL_CHUNK_BYTES, MADV_NOHUGEPAGE);
        TL_WRITE(chunk->has_small_pages, true);
        bool went = discard_pages(tl_block_map(&chunk->blocks[start]), (end - start) * TL_BLOCK_BYTES);
        pthread_mutex_lock(&space->lock);
        for (size_t i = start; i < end; i++)
            tl_list_push_back(&space->empty[chunk->node], &chunk->blocks[i].link);
        trimmed += went ? end - start : 0;
    }
    return trimmed;
}

static size_t trim_chunk(tl_space *space, tl_trim *trim) {
    tl_chunk *chunk = *trim->place;
    if (!can_unmap(space, chunk)) {
        trim->place = &chunk->next;
        return 0;
    }
    size_t trimmed = claim_chunk(space, trim->place);
    pthread_mutex_unlock(&space->lock);
    tl_chunk_unmap(&space->heap->memory, chunk);
    pthread_mutex_lock(&space->lock);
    return trimmed;
}

/* Deals with one chunk. Other threads only add chunks, so the place holds while the lock is free. */
static size_t step(tl_space *space, tl_trim *trim, size_t most) {
    tl_chunk *chunk = *trim->place;
    if (!trim->by_blocks) {
        if (chunk)
            return trim_chunk(space, trim);
        trim->place = &space->chunks;
        trim->by_blocks = true;
        return 0;
    }
    if (!chunk || !space->resident) {
        trim->blocks = 0;
        return 0;
    }
    size_t trimmed = chunk->empty ? trim_blocks(space, chunk, most) : 0;
    if (trimmed < most)
        trim->place = &chunk->next;
    return trimmed;
}

size_t tl_space_trim(tl_space *space, tl_trim *trim, size_t slice) {
    size_t trimmed = 0;
    if (!trim->place)
        trim->place = &space->chunks;
    while (trim->blocks && trimmed < slice) {
        pthread_mutex_lock(&space->lock);
        size_t blocks = step(space, trim, tl_min(trim->blocks, slice - trimmed));
        space->fewest_resident = tl_min(space->fewest_resident, space->resident);
        pthread_mutex_unlock(&space->lock);
        trim->blocks = tl_excess(trim->blocks, blocks);
        trimmed += blocks;
    }
    if (!trim->blocks)
        *trim = (tl_trim){0};
    TL_ADD(space->heap->counters.trimmed_bytes, trimmed * TL_BLOCK_BYTES);
    return trimmed * TL_BLOCK_BYTES;
}

size_t tl_space_surplus(tl_space *space) {
    pthread_mutex_lock(&space->lock);
    size_t surplus = space->fewest_resident;
    space->fewest_resident = space->resident;
    pthread_mutex_unlock(&space->lock);
    return surplus;
}
