/* The back end on Boehm's collector. workload.h describes the calls. */
#define GC_THREADS
#define GC_NO_THREAD_REDIRECTS
#include <gc/gc_inline.h>

#include "backends/plain.h"

#define BY_HAND 0

/* A worker lies on its thread's stack, which keeps its free lists alive. */
struct worker {
    task task;
    void *free_lists[GC_TINY_FREELISTS];
    bool registered;
};

/* GC_FAST_MALLOC_GRANS, less a call for each object that only the incremental mode needs. */
INLINE void *alloc(worker *w, unsigned shape_index, size_t bytes) {
    (void)shape_index;
    size_t granules = (bytes + GC_GRANULE_BYTES - 1) / GC_GRANULE_BYTES;
    if (granules >= GC_TINY_FREELISTS)
        return GC_malloc(bytes);
    void **list = &w->free_lists[granules];
    while (UNLIKELY(!*list)) {
        GC_generic_malloc_many(granules * GC_GRANULE_BYTES, GC_I_NORMAL, list);
        if (!*list)
            quit(1, "Boehm's collector is out of memory");
    }
    void **object = *list;
    *list = *object;
    GC_PREFETCH_FOR_WRITE(*object);
    *object = NULL;
    return object;
}

/* The collector would not trace a list of pointer-free cells, so these come from its own thread-local lists.
 */
INLINE void *alloc_leaf(worker *w, size_t bytes) {
    (void)w;
    return GC_malloc_kind(bytes, GC_I_PTRFREE);
}

INLINE void replace(worker *w, void *object, slot *place, void *value, dispose_fn *dispose) {
    (void)w, (void)object, (void)dispose;
    __atomic_store_n(&place->value, value, __ATOMIC_RELEASE); /* Pairs with load_shared. */
}

#define quiesce(w) ((void)(w))
#define release(object, bytes) ((void)(object), (void)(bytes))
