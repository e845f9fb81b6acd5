/* The back end that frees by hand, on jemalloc. workload.h describes the calls.
 *
 * What other threads may still be reading is freed by quiescent states: it waits in a bag until each of them
 * has been seen between two operations. */
#include "backends/plain.h"

#include <stdlib.h>
#include <string.h>

#if BENCH_JEMALLOC
#include <jemalloc/jemalloc.h>
#define release(object, bytes) sdallocx(object, bytes, 0)
#else
#define release(object, bytes) ((void)(bytes), free(object))
#endif

#define BY_HAND 1

typedef struct retired {
    void *object;
    dispose_fn *dispose;
} retired;

typedef struct bag {
    retired *items;
    size_t count, capacity;
} bag;

struct worker {
    task task;
    void *(*malloc)(size_t bytes);
    uint64_t *phase; /* The last phase in which this thread was between operations. */
    bag filling, waiting;
    uint64_t awaited; /* `waiting` may be emptied once every thread has reached this phase. */
};

extern uint64_t manual_phase;
void *manual_calloc(size_t bytes);
void manual_retire(worker *w, void *object, dispose_fn *dispose);

INLINE void *alloc_leaf(worker *w, size_t bytes) {
    void *object = w->malloc(bytes);
    if (UNLIKELY(!object))
        quit(1, "malloc has no memory for %zu bytes", bytes);
    return object;
}

/* The compiler drops the zeroing of each field that the workload then sets. */
INLINE void *alloc(worker *w, unsigned shape_index, size_t bytes) {
    (void)shape_index;
    if (!__builtin_constant_p(bytes))
        return manual_calloc(bytes);
    return memset(alloc_leaf(w, bytes), 0, bytes);
}

INLINE void replace(worker *w, void *object, slot *place, void *value, dispose_fn *dispose) {
    if (w->task.mutators > 1) {
        /* Releases the new value to load_shared, and acquires the old one from the thread that stored it. */
        manual_retire(w, __atomic_exchange_n(&place->value, value, __ATOMIC_ACQ_REL), dispose);
    } else {
        void *old = load(place);
        store(w, object, place, value);
        dispose(old);
    }
}

/* Both orderings pair with manual_retire: its new phase, and its reading of this one. */
INLINE void quiesce(worker *w) {
    __atomic_store_n(w->phase, __atomic_load_n(&manual_phase, __ATOMIC_ACQUIRE), __ATOMIC_RELEASE);
}
