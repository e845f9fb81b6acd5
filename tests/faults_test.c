/* Fails each of the library's allocations, chunks and threads in turn, under a program that uses every
 * feature. Each call may fail cleanly, but nothing may be freed early, and no garbage may outlast
 * the fault. */
#include "runtime/testing.h"
#include "tests/support/embedder.h"
#include "tests/support/large.h"

#include <sys/wait.h>
#include <unistd.h>

/* Requests from number `first` on fail, until `count` have or the program has ended. */
static struct {
    uint64_t first, count, requests;
    bool over;
} fault;

static bool fails(const char *what) {
    (void)what;
    uint64_t number = shared_add(fault.requests, 1);
    return !shared_get(fault.over) && number >= fault.first && number - fault.first < fault.count;
}

#define expect(condition)                                                                                    \
    ((condition) ? (void)0                                                                                   \
                 : ck_abort_msg("'%s' is false, with faults from request %d", #condition, (int)fault.first))

enum { RINGS = 60, RING = 5, POPULAR = 300, RETAINED = 700, TABLE_SLOTS = 2000 };
enum { TABLE, WEAK, EPHEMERON, FIBER, SCRATCH }; /* Roots. */

/* What the program has managed to make. */
static struct program {
    node *rings[RINGS], *popular, *retained[RETAINED], *watched;
    tally_handle *handle;
    void *global, *local;
    tally_frame fiber_frame;
    size_t finalizers, finalized, immortals;
} made;

static node *try_ring(tally_mutator *m) {
    void *nodes[RING] = {0};
    tally_frame frame;
    tally_roots_push(m, &frame, nodes, RING);
    size_t count = 0;
    while (count < RING && (nodes[count] = try_node(m, count)))
        count++;
    for (size_t i = 0; i < count; i++)
        tally_store(m, nodes[i], nodes[i], nodes[(i + 1) % count]);
    tally_roots_pop(m, &frame);
    return count == RING ? nodes[0] : NULL;
}

static bool is_clean(const tally_error *error) {
    return (error->status == TALLY_ERROR_MEMORY || error->status == TALLY_ERROR_SYSTEM) && *error->message;
}

static bool try_type(tally_type *type, tally_type_spec spec) {
    tally_error error;
    *type = tally_type_try_register(vm.heap, &spec, &error);
    expect(*type || is_clean(&error));
    return *type;
}

static bool try_open(tally_config config) {
    tally_error error;
    config.environment = TALLY_OFF;
    config.log = config.timeline = "/dev/null";
    vm = (embedder){.heap = tally_heap_create(&config, &error)};
    expect(vm.heap || is_clean(&error));
    const tally_type_spec node_spec = {.name = "node",
                                       .offsets = (const size_t[]){0, 8},
                                       .offset_count = 2,
                                       .holds = (const char *const[]){"node", "array", NULL}};
    if (!vm.heap || !try_type(&vm.node, node_spec) ||
        !try_type(&vm.array, (tally_type_spec){.name = "array", .slots = TALLY_ALL_SLOTS}) ||
        !try_type(&vm.bytes, (tally_type_spec){.name = "bytes"}) || !(vm.m = tally_attach(vm.heap)))
        return false;
    tally_roots_push(vm.m, &vm.frame, vm.roots, COUNT_OF(vm.roots));
    return true;
}

static void set_ring(tally_mutator *m, size_t i) {
    tally_slot *table = vm.roots[TABLE];
    made.rings[i] = try_ring(m);
    tally_store(m, table, &table[i], made.rings[i]);
}

static void *replace_rings(void *unused) {
    tally_mutator *m = tally_attach(vm.heap);
    for (size_t i = 0; m && i < RINGS; i += 2)
        set_ring(m, i);
    return unused; /* It exits attached. */
}

static void use_stores(void) {
    tally_slot *table = vm.roots[TABLE], *row = table + RINGS;
    for (size_t i = 0; i < RINGS; i++)
        set_ring(vm.m, i);
    made.popular = try_ring(vm.m);
    tally_fill(vm.m, table, row, made.popular, POPULAR);
    for (size_t i = 0; i < 6000; i++) /* Several buffers' worth, with no safepoint. */
        tally_exchange(vm.m, table, &table[TABLE_SLOTS - 1], made.rings[i % RINGS]);
    tally_store(vm.m, table, &table[TABLE_SLOTS - 1], NULL);
    worker w;
    require(!pthread_create(&w.thread, NULL, replace_rings, NULL));
    worker_join(&w);
}

static void use_roots(void) {
    made.handle = tally_handle_create(vm.m, try_ring(vm.m));
    for (size_t i = 0; i < RETAINED; i++)
        tally_retain(vm.m, made.retained[i] = try_node(vm.m, i));
    if (tally_globals_add(vm.heap, scan_root, (void *)&made.global)) {
        node *ring = try_ring(vm.m);
        tally_publish(vm.m, ring);
        shared_set(made.global, ring);
    }
    made.immortals += tally_alloc_immortal(vm.m, vm.bytes, 8) != NULL;

    tally_fiber *fiber = vm.roots[FIBER] = tally_fiber_create(vm.m);
    if (!fiber)
        return;
    tally_fiber_resume(vm.m, fiber);
    tally_roots_push(vm.m, &made.fiber_frame, &made.local, 1);
    made.local = try_ring(vm.m);
    if (!tally_fiber_park(vm.m, fiber)) {
        made.local = NULL;
        expect(tally_fiber_park(vm.m, fiber));
    }
}

static void finalize(tally_mutator *m, void *object, void *unused) {
    (void)m, (void)unused;
    expect(is_ring(object, RING) && object != made.watched);
    made.finalized++;
}

/* The last ring stays alive. */
static void use_lifetimes(void) {
    for (int i = 0; i < 40; i++) {
        node *ring = vm.roots[SCRATCH] = made.watched = try_ring(vm.m);
        if (!ring)
            continue;
        made.finalizers += tally_finalizer_add(vm.m, ring, finalize, NULL);
        (void)tally_charge(vm.m, ring, 1000);
        vm.roots[WEAK] = tally_weak_create(vm.m, ring);
        node *value = try_ring(vm.m);
        if (value)
            tally_store(vm.m, value, &value->other, ring);
        vm.roots[EPHEMERON] = value ? tally_ephemeron_create(vm.m, ring, value) : NULL;
    }
}

static bool is_ring_or_null(const node *ring) {
    return !ring || is_ring(ring, RING);
}

static void check_survivors(void) {
    for (int i = 0; i < 1000 && try_node(vm.m, UINT64_MAX); i++) /* Reuses whatever was freed. */
        continue;
    for (size_t i = 0; i < RINGS; i++)
        expect(is_ring_or_null(made.rings[i]));
    for (size_t i = 0; i < RETAINED; i++)
        expect(!made.retained[i] || is_node(made.retained[i], i));
    expect(is_ring_or_null(made.popular) && is_ring_or_null(made.global) && is_ring_or_null(made.local));
    expect(!made.handle || is_ring_or_null(tally_handle_get(made.handle)));
    if (!made.watched)
        return;
    expect(is_ring(made.watched, RING));
    expect(!vm.roots[WEAK] || tally_weak_get(vm.m, vm.roots[WEAK]) == made.watched);
    expect(!vm.roots[EPHEMERON] || is_ring(tally_ephemeron_value(vm.m, vm.roots[EPHEMERON]), RING));
}

static void run_program(void) {
    skip_first_large(vm.m);
    tally_slot *table = vm.roots[TABLE] = tally_alloc(vm.m, vm.array, TABLE_SLOTS * sizeof *table);
    if (!table)
        return;
    tally_publish(vm.m, table); /* For the other thread. */
    use_stores();
    use_roots();
    use_lifetimes();
    tally_collect(vm.m);
    tally_finalizers_run(vm.m, SIZE_MAX);
    check_survivors();

    tally_fill(vm.m, table, table + RINGS + 1, NULL, POPULAR - 1);
    for (size_t i = 0; i < RINGS; i += 3)
        set_ring(vm.m, i);
    tally_error error;
    expect(tally_snapshot(vm.m, "/dev/null", &error) || is_clean(&error));
    tally_trim(vm.m);
    check_survivors();
}

static void drop_everything(void) {
    tally_handle_destroy(vm.m, made.handle);
    for (size_t i = 0; i < RETAINED; i++)
        tally_release(vm.m, made.retained[i]);
    tally_globals_remove(vm.heap, scan_root, (void *)&made.global);
    made.watched = NULL;
    vm_drop();
    tally_finalizers_run(vm.m, SIZE_MAX);
    expect(made.finalized == made.finalizers);
    expect(vm_live() == made.immortals);
    expect(vm_stat("external_bytes") == 0);
    tally_collect(vm.m); /* A dead source keeps its cell for an epoch. */
    expect(vm_stat("heap_bytes") == made.immortals * TL_BLOCK_BYTES);
}

/* Returns whether the program came as far as the fault. */
static bool run_with_fault(tally_config config, uint64_t first, uint64_t count) {
    fault.first = first;
    fault.count = count;
    fault.requests = 0;
    fault.over = false;
    made = (struct program){0};
    bool opened = try_open(config);
    if (opened)
        run_program();
    shared_set(fault.over, true);
    bool reached = shared_get(fault.requests) >= first;
    if (opened) {
        tally_collect(vm.m);
        check_survivors();
        drop_everything();
    }
    vm_close();
    return reached;
}

static const uint64_t lengths[] = {1, 12, UINT64_MAX};

static void fail_each_in_turn(int run, uint64_t stride) {
    tl_test.fault = fails;
    tally_config config = vm_mode(run / (int)COUNT_OF(lengths));
    uint64_t first = 1;
    while (run_with_fault(config, first, lengths[(size_t)run % COUNT_OF(lengths)]))
        first += stride;
    ck_assert_uint_gt(first, 100);
}

START_TEST(any_request_may_fail) {
    fail_each_in_turn(_i, 1);
}
END_TEST

START_TEST(some_requests_fail_in_every_mode) {
    fail_each_in_turn(_i, 23);
}
END_TEST

static bool no_threads(const char *what) {
    return !strcmp(what, "thread");
}

START_TEST(a_child_that_can_start_no_thread_still_collects) {
    vm_open(vm_mode(0));
    vm.roots[0] = new_ring(vm.m, 10);
    pid_t child = fork();
    if (!child) {
        tl_test.fault = no_threads;
        make_garbage(vm.m, 100000);
        _exit(vm_live() == 10 && is_ring(vm.roots[0], 10) && vm_stat("warnings") == 1 ? 0 : 1);
    }
    int status;
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    ck_assert_int_eq(status, 0);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("faults");
    tcase_add_loop_test(vm_case(suite, "each", "heavy"), any_request_may_fail, 0, COUNT_OF(lengths));
    tcase_add_loop_test(vm_case(suite, "some", NULL), some_requests_fail_in_every_mode, 0,
                        VM_MODES * COUNT_OF(lengths));
    tcase_add_test(vm_case(suite, "fork", "fork"), a_child_that_can_start_no_thread_still_collects);
    return suite;
}
