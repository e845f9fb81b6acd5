/* The back end on Tally. workload.h describes the calls. */
#include <tally.h>

#define BY_HAND 0
#define HAS_EXPERIMENTS 1

typedef tally_slot slot;
typedef tally_frame frame;

struct worker {
    task task;
    tally_mutator *m;
    tally_heap *heap;
    tally_type types[MAX_SHAPES], leaf;
};

INLINE void *allocated(void *object) {
    if (UNLIKELY(!object))
        quit(1, "Tally is out of memory");
    return object;
}

INLINE void *alloc(worker *w, unsigned shape_index, size_t bytes) {
    return allocated(tally_alloc(w->m, w->types[shape_index], bytes));
}

INLINE void *alloc_leaf(worker *w, size_t bytes) {
    return allocated(tally_alloc(w->m, w->leaf, bytes));
}

#define load tally_load
#define load_shared tally_load
#define store(w, object, place, value) tally_store((w)->m, object, place, value)
#define replace(w, object, place, value, dispose) ((void)(dispose), store(w, object, place, value))
#define quiesce(w) ((void)(w))
#define keep(w, roots_frame, roots, count) tally_roots_push((w)->m, roots_frame, roots, count)
#define unkeep(w, roots_frame) tally_roots_pop((w)->m, roots_frame)
#define safepoint(w) tally_poll((w)->m)
#define publish(w, object) tally_publish((w)->m, object)
#define blocking_begin(w) tally_blocking_begin((w)->m)
#define blocking_end(w) tally_blocking_end((w)->m)
#define release(object, bytes) ((void)(object), (void)(bytes))
