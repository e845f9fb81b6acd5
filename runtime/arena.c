#include "runtime/arena.h"

#if TALLY_JEMALLOC

#include "runtime/guest.h"
#include "runtime/mappings.h"
#include "runtime/testing.h"

#include <jemalloc/jemalloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#define BIG_TABLE_BYTES (512 * TL_KIB)

/* 0, or the ID of the process that took it. So it is free after a fork that came before the first heap had
 * set its handlers. Those clear it too, since a child in a new PID namespace may have its parent's ID. */
static uint32_t introduction_lock;

void tl_arena_after_fork_in_child(void) {
    introduction_lock = 0;
}

/* jemalloc's own hooks never unmap, not even the metadata of an arena that is destroyed. These do, so that a
 * heap gives back its address space too. A hook returns false for success. */
#define UNUSED __attribute__((unused))

/* jemalloc asks for a pool, which is more than it needs, and never unmaps the end that it does not use.
 * Beside a big allocation that end fits no other, so each would leak address space and a mapping. Refused
 * that, jemalloc asks for just what it needs. So the first request for such an allocation is refused. */
typedef enum answer { GRANT_POOL, REFUSE_POOL, GRANT_EXACT, REFUSE_ALL } answer;
static _Thread_local answer next_answer __attribute__((tls_model("initial-exec")));
#define EXACT_ABOVE (128 * TL_KIB)
#define POOL_BYTES (16 * TL_MIB)

/* The ends of other pools are gathered once this much has been mapped. */
#define POOLED_BETWEEN_GATHERINGS (256 * TL_MIB)

/* That takes a purge, after which a busy heap maps as much again. So one that is not asked for waits as long
 * as jemalloc keeps freed memory. */
#define NS_BETWEEN_GATHERINGS (10000 * TL_MS)

/* Each arena has a copy of the hooks, by which they find its mappings. */
typedef struct tl_arena_hooks {
    extent_hooks_t hooks;
    tl_mappings mappings;
    size_t total;  /* The bytes that are mapped, and not decommitted. */
    size_t pooled; /* The bytes of new pools since their ends were last gathered. */
    uintptr_t newest_pool;
    uint64_t next_gathering; /* The collector's. */
} tl_arena_hooks;

static tl_mappings *mappings_of(extent_hooks_t *hooks) {
    return &((tl_arena_hooks *)hooks)->mappings;
}

static size_t *total_of(extent_hooks_t *hooks) {
    return &((tl_arena_hooks *)hooks)->total;
}

static void note_pool(extent_hooks_t *hooks, const void *pool, size_t bytes) {
    tl_arena_hooks *own = (tl_arena_hooks *)hooks;
    TL_ADD(own->pooled, bytes);
    TL_WRITE(own->newest_pool, (uintptr_t)pool);
}

static void *map_extent(extent_hooks_t *hooks, void *address, size_t bytes, size_t alignment, bool *zero,
                        bool *commit, UNUSED unsigned arena) {
    /* Requests for its own metadata are aligned to a huge page. */
    answer given = alignment < TL_HUGE_PAGE ? next_answer : GRANT_EXACT;
    if (given == REFUSE_POOL)
        next_answer = GRANT_EXACT;
    if (given == REFUSE_POOL || given == REFUSE_ALL)
        return NULL;
    void *extent = address ? NULL : tl_mappings_add(mappings_of(hooks), bytes, alignment);
    if (!extent)
        return NULL;
    *zero = *commit = true;
    if (given == GRANT_POOL)
        note_pool(hooks, extent, bytes);
    TL_ADD(*total_of(hooks), bytes);
    return extent;
}

/* jemalloc decommits an extent that stays, and keeps it for later. */
static bool unmap_extent(extent_hooks_t *hooks, void *address, size_t bytes, bool committed,
                         UNUSED unsigned arena) {
    tl_mappings *mappings = mappings_of(hooks);
    if (tl_piece_should_stay(mappings, address, bytes) || !tl_mappings_remove(mappings, address, bytes))
        return true;
    TL_SUB(*total_of(hooks), committed ? bytes : 0);
    return false;
}

static void destroy_extent(extent_hooks_t *hooks, void *address, size_t bytes, UNUSED bool committed,
                           UNUSED unsigned arena) {
    tl_mappings_abandon(mappings_of(hooks), address, bytes);
}

/* The pages must then read as zero. That fails if the host has locked them. */
static bool decommit_extent(extent_hooks_t *hooks, void *address, UNUSED size_t bytes, size_t offset,
                            size_t length, UNUSED unsigned arena) {
    if (madvise((char *)address + offset, length, MADV_DONTNEED))
        return true;
    TL_SUB(*total_of(hooks), length);
    return false;
}

static bool commit_extent(extent_hooks_t *hooks, UNUSED void *address, UNUSED size_t bytes,
                          UNUSED size_t offset, size_t length, UNUSED unsigned arena) {
    TL_ADD(*total_of(hooks), length);
    return false;
}

/* The pieces of a mapping split and merge with no call. */
static bool split_extent(UNUSED extent_hooks_t *hooks, UNUSED void *address, UNUSED size_t bytes,
                         UNUSED size_t first, UNUSED size_t second, UNUSED bool committed,
                         UNUSED unsigned arena) {
    return false;
}

static bool merge_extents(extent_hooks_t *hooks, UNUSED void *first, UNUSED size_t first_bytes, void *second,
                          UNUSED size_t second_bytes, UNUSED bool committed, UNUSED unsigned arena) {
    return tl_piece_starts_mapping(mappings_of(hooks), second);
}

static const extent_hooks_t extent_hooks = {.alloc = map_extent,
                                            .dalloc = unmap_extent,
                                            .destroy = destroy_extent,
                                            .commit = commit_extent,
                                            .decommit = decommit_extent,
                                            .split = split_extent,
                                            .merge = merge_extents};

/* A thread's first call has jemalloc set up a cache and perhaps an arena for it, wanted or not, and
 * jemalloc 5.3 crashes if it cannot map those. So that call is made only once there is seen to be room. */
#define ROOM_FOR_A_THREAD (8 * TL_MIB)

static bool make_first_call(void) {
    void *room = tl_map_pages(ROOM_FOR_A_THREAD, 16);
    if (!room)
        return false;
    munmap(room, ROOM_FOR_A_THREAD);
    TL_YIELD("first call to jemalloc");
    void *first = mallocx(1, MALLOCX_TCACHE_NONE);
    if (first)
        dallocx(first, MALLOCX_TCACHE_NONE);
    return true;
}

/* One thread at a time, or another's look would take the room that this one has just seen. */
bool tl_arena_introduce_thread(void) {
    static _Thread_local bool introduced __attribute__((tls_model("initial-exec")));
    if (TL_LIKELY(introduced))
        return true;
    uint32_t process = (uint32_t)getpid();
    /* Pairs with the release below. */
    while (__atomic_exchange_n(&introduction_lock, process, __ATOMIC_ACQUIRE) == process)
        tl_futex_wait(&introduction_lock, process, TL_FOREVER);
    introduced = make_first_call();
    TL_RELEASE(introduction_lock, 0); /* Pairs with the exchange above. */
    tl_futex_wake(&introduction_lock);
    return introduced;
}

static bool command_arena(const tl_memory *memory, const char *command, void *value, size_t bytes) {
    char name[64];
    (void)snprintf(name, sizeof name, "arena.%u.%s", memory->arena, command);
    return tl_arena_introduce_thread() && !mallctl(name, NULL, NULL, value, bytes);
}

static void free_hooks(tl_arena_hooks *hooks) {
    tl_mappings_destroy(&hooks->mappings);
    free(hooks);
}

bool tl_arena_create(tl_memory *memory) {
    size_t size = sizeof memory->arena, most_at_once = POOL_BYTES;
    tl_arena_hooks *hooks = tl_arena_introduce_thread() ? malloc(sizeof *hooks) : NULL;
    if (!hooks)
        return false;
    *hooks = (tl_arena_hooks){.hooks = extent_hooks};
    if (mallctl("arenas.create", &memory->arena, &size, (void *)&hooks, sizeof(void *))) {
        free_hooks(hooks);
        return false;
    }
    memory->hooks = hooks;
    (void)command_arena(memory, "retain_grow_limit", &most_at_once, sizeof most_at_once);
    /* With no thread cache, nothing of the arena outlives it. */
    memory->flags = (int)(MALLOCX_ARENA(memory->arena) | MALLOCX_TCACHE_NONE);
    return true;
}

void tl_arena_destroy(const tl_memory *memory) {
    if (command_arena(memory, "destroy", NULL, 0)) /* Or jemalloc may yet call the hooks. */
        free_hooks(memory->hooks);
}

size_t tl_arena_mapped(const tl_memory *memory) {
    return TL_READ(memory->hooks->total);
}

void tl_arena_free(const tl_memory *memory, void *pointer) {
    dallocx(pointer, memory->flags);
}

void *tl_arena_alloc(const tl_memory *memory, size_t bytes, size_t alignment, bool zero) {
    if (!tl_arena_introduce_thread())
        return NULL;
    int flags = memory->flags | MALLOCX_ALIGN(alignment) | (zero ? MALLOCX_ZERO : 0);
    next_answer = bytes > EXACT_ABOVE ? REFUSE_POOL : GRANT_POOL;
    void *pointer = mallocx(bytes, flags);
    /* With opt.retain off, the request that was refused was exact, and the only one. */
    if (!pointer && next_answer == GRANT_EXACT)
        pointer = mallocx(bytes, flags);
    next_answer = GRANT_POOL;
    return pointer;
}

/* jemalloc would keep the pages that a big table leaves behind, for seconds, and no other table would fit
 * them. */
void *tl_arena_resize(const tl_memory *memory, void *old, size_t bytes) {
    if (!tl_arena_introduce_thread())
        return NULL;
    size_t old_bytes = sallocx(old, 0), page = (size_t)sysconf(_SC_PAGESIZE);
    if (old_bytes < BIG_TABLE_BYTES && bytes <= EXACT_ABOVE)
        return rallocx(old, bytes, memory->flags | MALLOCX_ALIGN(16));
    void *moved = tl_arena_alloc(memory, bytes, 16, false);
    if (!moved)
        return NULL;
    memcpy(moved, old, tl_min(bytes, old_bytes));
    size_t skipped = -(uintptr_t)old % page;
    if (old_bytes >= BIG_TABLE_BYTES)
        tl_advise((char *)old + skipped, (old_bytes - skipped) / page * page, MADV_DONTNEED);
    dallocx(old, memory->flags);
    return moved;
}

/* A list of allocations that is kept in a few of them, so that the pages of the rest stay untouched. */
typedef struct hoard {
    struct hoard *older;
    size_t count;
    void *items[4 * TL_KIB / sizeof(void *) - 2];
} hoard;

static hoard *add_to_hoard(hoard *newest, void *pointer) {
    if (newest && newest->count < TL_COUNT_OF(newest->items)) {
        newest->items[newest->count++] = pointer;
        return newest;
    }
    hoard *fresh = pointer;
    fresh->older = newest;
    fresh->count = 0;
    return fresh;
}

static void free_hoard(const tl_memory *memory, hoard *newest) {
    for (hoard *older; newest; newest = older) {
        older = newest->older;
        for (size_t i = 0; i < newest->count; i++)
            dallocx(newest->items[i], memory->flags);
        dallocx(newest, memory->flags);
    }
}

/* The end of a pool outlasts the rest, as a mapping of its own beside a hole that is too small for the next
 * pool. jemalloc unmaps only what has been used. So this allocates the ends, and frees them for the next
 * purge. jemalloc gives the oldest that fits, and so comes last to the newest pool, which other threads may
 * be using. */
static void gather_ends(const tl_memory *memory) {
    hoard *all = NULL;
    TL_WRITE(memory->hooks->pooled, 0);
    memory->hooks->next_gathering = tl_now() + NS_BETWEEN_GATHERINGS;
    next_answer = REFUSE_ALL;
    for (size_t bytes = TL_MIB; bytes >= sizeof(hoard);) {
        void *pointer = mallocx(bytes, memory->flags);
        if (pointer)
            all = add_to_hoard(all, pointer);
        if (!pointer || (uintptr_t)pointer - TL_READ(memory->hooks->newest_pool) < POOL_BYTES)
            bytes /= 4;
    }
    next_answer = GRANT_POOL;
    free_hoard(memory, all);
}

static bool has_ends_to_gather(const tl_memory *memory) {
    return TL_READ(memory->hooks->pooled) >= POOLED_BETWEEN_GATHERINGS;
}

void tl_arena_purge(const tl_memory *memory) {
    if (command_arena(memory, "purge", NULL, 0) && has_ends_to_gather(memory)) {
        gather_ends(memory);
        (void)command_arena(memory, "purge", NULL, 0);
    }
}

void tl_arena_decay(const tl_memory *memory) {
    if (has_ends_to_gather(memory) && tl_now() >= memory->hooks->next_gathering)
        tl_arena_purge(memory);
    else
        (void)command_arena(memory, "decay", NULL, 0);
}

#endif
