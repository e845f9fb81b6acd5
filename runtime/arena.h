/* A heap's jemalloc arena, for runtime/memory.c. A build with TALLY_JEMALLOC off makes none. */
#ifndef TL_ARENA_H
#define TL_ARENA_H

#include "runtime/memory.h"

#if TALLY_JEMALLOC

bool tl_arena_create(tl_memory *memory);
void tl_arena_destroy(const tl_memory *memory);

/* Makes the thread's first call to jemalloc, unless there is no room for that. */
bool tl_arena_introduce_thread(void);
void tl_arena_after_fork_in_child(void);

void *tl_arena_alloc(const tl_memory *memory, size_t bytes, size_t alignment, bool zero);
void *tl_arena_resize(const tl_memory *memory, void *old, size_t bytes);
void tl_arena_free(const tl_memory *memory, void *pointer);

size_t tl_arena_mapped(const tl_memory *memory);
void tl_arena_purge(const tl_memory *memory);
void tl_arena_decay(const tl_memory *memory);

#else

#define tl_arena_create(memory) true
#define tl_arena_destroy(memory) ((void)0)
#define tl_arena_introduce_thread() true
#define tl_arena_after_fork_in_child() ((void)0)
#define tl_arena_alloc(memory, bytes, alignment, zero) NULL
#define tl_arena_resize(memory, old, bytes) NULL
#define tl_arena_free(memory, pointer) ((void)0)
#define tl_arena_mapped(memory) 0
#define tl_arena_purge(memory) ((void)0)
#define tl_arena_decay(memory) ((void)0)

#endif

#endif
