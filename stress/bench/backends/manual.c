#include "workload.h"

#include <dlfcn.h>

#define BAG_STEP 256 /* How many objects a thread retires between looks at the others. */
#define GONE UINT64_MAX

uint64_t manual_phase;

static struct {
    _Alignas(64) uint64_t phase;
    bag left[2]; /* What the thread had not yet freed when it ended. */
} threads[MAX_MUTATORS];

static void *(*chosen_malloc)(size_t bytes) = malloc;

void *manual_calloc(size_t bytes) {
#if BENCH_JEMALLOC
    void *object = mallocx(bytes, MALLOCX_ZERO);
#else
    void *object = calloc(1, bytes);
#endif
    if (!object)
        quit(1, "calloc has no memory for %zu bytes", bytes);
    return object;
}

static void empty(bag *b) {
    while (b->count) {
        const retired *item = &b->items[--b->count];
        item->dispose(item->object);
    }
}

static bool all_reached(const worker *w, uint64_t phase) {
    for (unsigned i = 0; i < w->task.mutators; i++)
        if (__atomic_load_n(&threads[i].phase, __ATOMIC_ACQUIRE) < phase) /* Pairs with quiesce. */
            return false;
    return true;
}

void manual_retire(worker *w, void *object, dispose_fn *dispose) {
    bag *b = &w->filling;
    if (b->count == b->capacity) {
        b->capacity = 2 * b->capacity + BAG_STEP;
        retired *items = realloc(b->items, b->capacity * sizeof *items);
        if (!items)
            quit(1, "no memory for retired objects");
        b->items = items;
    }
    b->items[b->count++] = (retired){object, dispose};
    if (b->count % BAG_STEP || !all_reached(w, w->awaited))
        return;
    empty(&w->waiting);
    bag emptied = w->waiting;
    w->waiting = w->filling;
    w->filling = emptied;
    w->awaited = __atomic_add_fetch(&manual_phase, 1, __ATOMIC_ACQ_REL); /* Pairs with quiesce. */
}

void start_on_manual(const workload *work) {
    (void)work;
#if BENCH_JEMALLOC
    /* Linking Tally leaves `malloc` to libc. jemalloc's own has a faster path than mallocx, so look it up. */
    void *library = dlopen("libjemalloc.so.2", RTLD_NOW | RTLD_NOLOAD);
    chosen_malloc = library ? (void *(*)(size_t))dlsym(library, "malloc") : NULL;
    if (!chosen_malloc)
        quit(1, "cannot find the malloc of libjemalloc.so.2");
#endif
}

void stop_on_manual(void) {
    for (size_t i = 0; i < MAX_MUTATORS; i++) {
        for (size_t j = 0; j < 2; j++) {
            empty(&threads[i].left[j]);
            free(threads[i].left[j].items);
        }
    }
}

void attach_on_manual(worker *w) {
    w->malloc = chosen_malloc;
    w->phase = &threads[w->task.index].phase;
}

void detach_on_manual(worker *w) {
    threads[w->task.index].left[0] = w->filling;
    threads[w->task.index].left[1] = w->waiting;
    __atomic_store_n(w->phase, GONE, __ATOMIC_RELEASE); /* Pairs with all_reached. */
}

void read_counters_on_manual(result *out) {
    (void)out;
}
