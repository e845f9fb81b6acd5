/* A heap's source of memory: a private jemalloc arena or, with TALLY_JEMALLOC off, mmap and malloc.
 * Any thread may call these, and they keep errno. */
#ifndef TL_MEMORY_H
#define TL_MEMORY_H

#include "runtime/base.h"

#define TL_CHUNK_BYTES (4 * TL_MIB)
#define TL_HUGE_PAGE (2 * TL_MIB)

typedef struct tl_memory {
    unsigned arena;
    int flags; /* For mallocx. 0: there is no arena. */
    struct tl_arena_hooks *hooks;
    uint64_t salt; /* The newest map's. It is not random, so that a seeded test repeats. */
} tl_memory;

bool tl_memory_init(tl_memory *memory, tally_error *error);
void tl_memory_destroy(tl_memory *memory);

/* A thread's first allocation needs spare address space. This takes that step early, if it can. */
bool tl_memory_prepare_thread(const tl_memory *memory);

/* Before any other of these is called there. */
void tl_memory_after_fork_in_child(void);

/* Aligned to 16 bytes, or to TL_LINE from tl_calloc. NULL on failure, which leaves `old` as it was. */
void *tl_malloc(tl_memory *memory, size_t bytes);
void *tl_calloc(tl_memory *memory, size_t bytes);
void *tl_realloc(tl_memory *memory, void *old, size_t bytes);
void tl_free(tl_memory *memory, void *pointer);

/* As tl_calloc, aligned to 16 bytes, for memory that is about to be used: it keeps warm pages. */
void *tl_zeroed(tl_memory *memory, size_t bytes);

/* TL_CHUNK_BYTES, aligned to that size, with any contents. */
void *tl_chunk_map(tl_memory *memory);
void tl_chunk_unmap(tl_memory *memory, void *chunk);

/* The bytes that the arena has mapped, in use or freed, but for those whose pages have gone back. 0 if there
 * is no arena. */
size_t tl_memory_mapped(const tl_memory *memory);

/* Each gives pages back to the system: those of all that was freed, or of what has been free for some
 * seconds. One thread at a time may call these two. */
void tl_memory_purge(tl_memory *memory);
void tl_memory_decay(tl_memory *memory);

#endif
