#include "runtime/memory.h"

#include "runtime/arena.h"
#include "runtime/checkers.h"
#include "runtime/guest.h"
#include "runtime/mappings.h"
#include "runtime/testing.h"

#include <malloc.h>
#include <stdlib.h>
#include <sys/mman.h>

#if defined(TALLY_TESTING) && TALLY_TESTING
tl_test_hooks tl_test;
#endif

/* Larger requests would overflow inside an allocator's own rounding. */
#define MOST_BYTES ((size_t)1 << 46)

/* From here up, fresh pages from the kernel are a cheaper source of zeros than memset. */
#define LAZY_ZERO_BYTES (4 * TL_MIB)

void tl_memory_after_fork_in_child(void) {
    tl_arena_after_fork_in_child();
}

static bool has_arena(const tl_memory *memory) {
    return memory->flags != 0;
}

bool tl_memory_init(tl_memory *memory, tally_error *error) {
    *memory = (tl_memory){0};
    if (!TL_FAULT("memory") && (tl_checker_present() || tl_arena_create(memory)))
        return true;
    return tl_fail(error, TALLY_ERROR_MEMORY, "jemalloc could not create an arena for the heap");
}

void tl_memory_destroy(tl_memory *memory) {
    if (has_arena(memory))
        tl_arena_destroy(memory);
}

bool tl_memory_prepare_thread(const tl_memory *memory) {
    TL_KEEP_ERRNO();
    return !has_arena(memory) || tl_arena_introduce_thread();
}

static bool refuse(size_t bytes) {
    return bytes > MOST_BYTES || TL_FAULT("memory");
}

void *tl_malloc(tl_memory *memory, size_t bytes) {
    TL_KEEP_ERRNO();
    if (refuse(bytes))
        return NULL;
    bytes = tl_max(bytes, 16);
    return has_arena(memory) ? tl_arena_alloc(memory, bytes, 16, false) : malloc(bytes);
}

void *tl_calloc(tl_memory *memory, size_t bytes) {
    TL_KEEP_ERRNO();
    if (refuse(bytes))
        return NULL;
    bytes = (tl_max(bytes, 1) + TL_LINE - 1) & ~(size_t)(TL_LINE - 1);
    if (has_arena(memory))
        return tl_arena_alloc(memory, bytes, TL_LINE, true);
    void *pointer = aligned_alloc(TL_LINE, bytes);
    return pointer ? memset(pointer, 0, bytes) : NULL;
}

void *tl_zeroed(tl_memory *memory, size_t bytes) {
    TL_KEEP_ERRNO();
    if (refuse(bytes))
        return NULL;
    if (!has_arena(memory))
        return calloc(1, bytes);
    bool lazy = bytes >= LAZY_ZERO_BYTES;
    void *pointer = tl_arena_alloc(memory, bytes, lazy ? TL_HUGE_PAGE : 16, lazy);
    return pointer && !lazy ? memset(pointer, 0, bytes) : pointer;
}

void *tl_realloc(tl_memory *memory, void *old, size_t bytes) {
    TL_KEEP_ERRNO();
    if (!old)
        return tl_malloc(memory, bytes);
    if (refuse(bytes))
        return NULL;
    bytes = tl_max(bytes, 16);
    return has_arena(memory) ? tl_arena_resize(memory, old, bytes) : realloc(old, bytes);
}

void tl_free(tl_memory *memory, void *pointer) {
    TL_KEEP_ERRNO();
    if (TL_PLACED(pointer))
        return;
    if (!has_arena(memory))
        free(pointer);
    else if (pointer)
        tl_arena_free(memory, pointer);
}

void *tl_chunk_map(tl_memory *memory) {
    TL_KEEP_ERRNO();
    if (TL_FAULT("chunk"))
        return NULL;
    void *placed = TL_PLACE(TL_CHUNK_BYTES);
    if (placed)
        return placed;
    if (has_arena(memory))
        return tl_arena_alloc(memory, TL_CHUNK_BYTES, TL_CHUNK_BYTES, false);
    void *chunk = tl_map_pages(TL_CHUNK_BYTES, TL_CHUNK_BYTES);
    if (chunk)
        tl_checker_add_chunk(chunk, TL_CHUNK_BYTES);
    return chunk;
}

void tl_chunk_unmap(tl_memory *memory, void *chunk) {
    TL_KEEP_ERRNO();
    if (TL_PLACED(chunk))
        return;
    if (has_arena(memory)) {
        /* jemalloc would keep the pages until they decay. */
        tl_advise(chunk, TL_CHUNK_BYTES, MADV_DONTNEED);
        tl_arena_free(memory, chunk);
        return;
    }
    tl_checker_remove_chunk(chunk, TL_CHUNK_BYTES);
    munmap(chunk, TL_CHUNK_BYTES);
}

size_t tl_memory_mapped(const tl_memory *memory) {
    return has_arena(memory) ? tl_arena_mapped(memory) : 0;
}

void tl_memory_decay(tl_memory *memory) {
    TL_KEEP_ERRNO();
    if (has_arena(memory))
        tl_arena_decay(memory);
}

void tl_memory_purge(tl_memory *memory) {
    TL_KEEP_ERRNO();
    if (has_arena(memory))
        tl_arena_purge(memory);
#ifdef __GLIBC__
    else
        malloc_trim(0);
#endif
}
