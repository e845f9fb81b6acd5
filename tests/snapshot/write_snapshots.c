/* Writes the snapshots that read.js examines. */
#include <stdio.h>
#include <stdlib.h>
#include <tally.h>

static tally_heap *heap;
static tally_mutator *m;

static void *make(const char *name, size_t slots, size_t bytes) {
    tally_type type = tally_type_register(heap, &(tally_type_spec){.name = name, .slots = slots});
    void *object = type ? tally_alloc(m, type, bytes) : NULL;
    if (!object)
        abort();
    return object;
}

static void write_snapshot(const char *path) {
    tally_error error;
    if (!tally_snapshot(m, path, &error)) {
        fprintf(stderr, "%s\n", error.message);
        exit(1);
    }
}

static void scan_global(void *global, tally_root_fn *visit, void *context) {
    visit(global, context);
}

/* Slots 1 to 100 each hold an entry, which points back. Slot 0 holds a tagged integer. */
static void fill_cache(tally_slot *cache) {
    tally_type type = tally_type_register(heap, &(tally_type_spec){.name = "entry", .slots = 1});
    tally_store(m, cache, &cache[0], (void *)85);
    for (size_t i = 1; i <= 100; i++) {
        tally_slot *entry = tally_alloc(m, type, 56);
        tally_store(m, entry, entry, cache);
        tally_store(m, cache, &cache[i], entry);
    }
}

static tally_fiber *park_fiber(void) {
    tally_fiber *fiber = tally_fiber_create(m);
    static void *local;
    static tally_frame frame;
    tally_fiber_resume(m, fiber);
    tally_roots_push(m, &frame, &local, 1);
    local = make("local", 0, 8);
    if (!tally_fiber_park(m, fiber))
        abort();
    return fiber;
}

static void hold_elsewhere(void) {
    static void *global, *root;
    static tally_frame frame;
    void *object = make("global", 0, 8);
    tally_publish(m, object);
    global = object;
    tally_globals_add(heap, scan_global, (void *)&global);
    tally_handle_create(m, make("handled", 0, 8));
    tally_retain(m, make("quote \" slash \\ line \n bad \xff snow \xe2\x98\x83 ]}", 0, 8));
    tally_alloc_immortal(m, tally_type_register(heap, &(tally_type_spec){.name = "symbol"}), 8);

    tally_type type = tally_type_register(heap, &(tally_type_spec){.name = "job"});
    tally_blocking_begin(m);
    tally_mutator *other = tally_attach(heap);
    tally_set_thread_name(other, "worker \"1\"\n\xc3");
    tally_roots_push(other, &frame, &root, 1);
    root = tally_alloc(other, type, 8);
    tally_blocking_begin(other);
    tally_blocking_end(m);
}

int main(void) {
    heap = tally_heap_create(&(tally_config){.tags = {.mask = 1}}, NULL);
    m = heap ? tally_attach(heap) : NULL;
    if (!m)
        return 1;
    tally_set_thread_name(m, "main");
    write_snapshot("empty.heapsnapshot");

    enum { CACHE, KEY, WEAK, EPHEMERON, FIBER, FILE_OBJECT, LATE, ROOTS };
    void *roots[ROOTS] = {0};
    tally_frame frame;
    tally_roots_push(m, &frame, roots, ROOTS);
    roots[CACHE] = make("cache", TALLY_ALL_SLOTS, 16384);
    fill_cache(roots[CACHE]);
    roots[WEAK] = tally_weak_create(m, tally_load((tally_slot *)roots[CACHE] + 7));
    roots[KEY] = make("key", 0, 8);
    roots[EPHEMERON] = tally_ephemeron_create(m, roots[KEY], make("value", 0, 120));
    roots[FIBER] = park_fiber();
    roots[FILE_OBJECT] = make("file", 0, 8);
    tally_charge(m, roots[FILE_OBJECT], 1000000);
    hold_elsewhere();
    tally_slot *garbage = make("garbage", 1, 8);
    tally_publish(m, garbage);
    tally_store(m, garbage, garbage, garbage);
    write_snapshot("before.heapsnapshot");

    roots[LATE] = make("late", 0, 24);
    roots[FILE_OBJECT] = NULL;
    write_snapshot("after.heapsnapshot");
    tally_heap_destroy(heap);
    return 0;
}
