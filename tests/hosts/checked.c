/* A host under a sanitizer or valgrind. The case "correct" must raise no report, and each other must raise
 * one. Objects pass between threads through Tally alone, so TSan sees no ordering but what it is told. */
#include "tests/support/embedder.h"

#include <stdlib.h>

#define NOINLINE __attribute__((noinline))

enum { BOXES = 8, TURNS = 3000 };

/* It holds the only pointer to some memory from malloc. */
typedef struct owner {
    uint64_t *buffer;
    uint64_t id;
} owner;

static void free_buffer(tally_mutator *m, void *object, void *unused) {
    (void)m, (void)unused;
    owner *dead = object;
    require(*dead->buffer == dead->id);
    free(dead->buffer);
    dead->id = 0;
}

static owner *new_owner(tally_mutator *m, uint64_t id, size_t bytes) {
    owner *fresh = tally_alloc(m, vm.bytes, bytes);
    require(fresh && !fresh->id && (fresh->buffer = malloc(sizeof id)));
    *fresh->buffer = fresh->id = id;
    require(tally_finalizer_add(m, fresh, free_buffer, NULL));
    return fresh;
}

static void pass_nodes(tally_mutator *m, tally_slot *boxes, size_t turn) {
    tally_slot *box = &boxes[turn % BOXES];
    node *fresh = turn % 5 ? new_node(m, turn) : new_ring(m, 3);
    void *old = tally_load(box);
    if (turn % 3 == 0)
        tally_publish(m, fresh);
    if (turn % 7 == 0)
        old = tally_exchange(m, boxes, box, fresh);
    else if (turn % 7 == 1)
        tally_compare_exchange(m, boxes, box, &old, fresh);
    else if (turn % 7 == 2)
        tally_copy(m, boxes, box, boxes, 1);
    else
        tally_store(m, boxes, box, fresh);
    for (int i = 0; old && i < 3; i++, old = tally_load(old))
        require(is_node(old, ((node *)old)->id));
}

static void pass_owners(tally_mutator *m, tally_slot *boxes, size_t turn) {
    owner *fresh = new_owner(m, turn, turn % 100 ? sizeof(owner) : 20000);
    tally_store(m, boxes, &boxes[BOXES], fresh);
    tally_weak *weak = tally_exchange(m, boxes, &boxes[BOXES + 1], tally_weak_create(m, fresh));
    const owner *found = weak ? tally_weak_get(m, weak) : NULL;
    require(!found || *found->buffer == found->id);
    tally_finalizers_run(m, 3);
}

/* Whoever takes the fiber out of its box runs it. */
static void pass_fiber(tally_mutator *m, tally_slot *boxes, size_t turn) {
    static void *local;
    static tally_frame frame;
    tally_fiber *fiber = tally_exchange(m, boxes, &boxes[BOXES + 2], NULL);
    if (!fiber)
        return;
    tally_fiber_resume(m, fiber);
    if (local)
        require(is_node(local, ((node *)local)->id));
    else
        tally_roots_push(m, &frame, &local, 1);
    local = new_node(m, turn);
    require(tally_fiber_park(m, fiber));
    tally_store(m, boxes, &boxes[BOXES + 2], fiber);
}

static void work(tally_mutator *m, void *boxes) {
    for (size_t turn = 1; turn <= TURNS; turn++) {
        pass_nodes(m, boxes, turn);
        if (turn % 10 == 0)
            pass_owners(m, boxes, turn);
        if (turn % 50 == 0)
            pass_fiber(m, boxes, turn);
        if (turn % 500 == 0)
            tally_handle_destroy(m, tally_handle_create(m, new_node(m, 0)));
        if (turn % 1000 == 0)
            tally_trim(m);
    }
}

static void run_threads(tally_config config, bool with_fiber) {
    config.epoch_bytes = config.nursery = 32 * KIB;
    vm_open(config);
    tally_slot *boxes = vm.roots[0] = new_array(vm.m, BOXES + 3);
    tally_publish(vm.m, boxes);
    if (with_fiber)
        tally_store(vm.m, boxes, &boxes[BOXES + 2], tally_fiber_create(vm.m));
    worker workers[3];
    for (size_t i = 0; i < COUNT_OF(workers); i++)
        worker_start(&workers[i], work, boxes);
    for (size_t i = 0; i < COUNT_OF(workers); i++)
        worker_join(&workers[i]);
    ck_assert(tally_snapshot(vm.m, "/dev/null", NULL));
    vm_drop();
    tally_finalizers_run(vm.m, SIZE_MAX);
}

START_TEST(threads_share_objects) {
    run_threads((tally_config){0}, true);
    assert_all_freed();
    vm_close();
}
END_TEST

START_TEST(stacks_are_scanned) {
    run_threads((tally_config){.conservative = TALLY_ON}, false);
    /* A stale word may keep an owner from its finalizer, but not once the thread has detached. */
    vm_detach();
    vm_live();
    tally_finalizers_run(tally_attach(vm.heap), SIZE_MAX);
    vm_close();
}
END_TEST

/* It comes last. */
START_TEST(the_program_ends_while_objects_own_memory) {
    vm_open((tally_config){0});
    tally_slot *owners = vm.roots[0] = new_array(vm.m, 100);
    for (size_t i = 0; i < 100; i++)
        tally_store(vm.m, owners, &owners[i], new_owner(vm.m, i, sizeof(owner) + 200 * i));
    ck_assert_uint_eq(vm_live(), 101);
    owner *still_private = vm.roots[1] = tally_alloc(vm.m, vm.bytes, sizeof(owner));
    still_private->buffer = malloc(8);
}
END_TEST

static NOINLINE void read_freed(size_t bytes, bool shared) {
    vm_open((tally_config){0});
    vm.roots[0] = tally_alloc(vm.m, vm.bytes, bytes);
    uint64_t *lost = tally_alloc(vm.m, vm.bytes, bytes);
    if (shared)
        tally_publish(vm.m, lost);
    tally_collect(vm.m);
    static volatile uint64_t sink;
    sink = lost[1];
    (void)sink;
    vm_close();
}

START_TEST(freed_private) {
    read_freed(32, false);
}
END_TEST

START_TEST(freed_shared) {
    read_freed(32, true);
}
END_TEST

START_TEST(freed_large) {
    read_freed(20000, true);
}
END_TEST

static void lose_memory(tally_mutator *m, void *unused) {
    (void)m, (void)unused;
    static void *volatile lost;
    lost = malloc(4321);
    lost = NULL;
    (void)lost;
}

START_TEST(leak) {
    vm_open((tally_config){0});
    worker_run(lose_memory, NULL);
}
END_TEST

/* Neither thread calls Tally between its write and the other's. */
static NOINLINE void write_id(tally_mutator *m, void *object) {
    (void)m;
    static int arrived, written;
    __atomic_add_fetch(&arrived, 1, __ATOMIC_RELAXED);
    await(NULL, __atomic_load_n(&arrived, __ATOMIC_RELAXED) == 2);
    for (int i = 0; i < 1000; i++)
        ((volatile node *)object)->id = 1;
    __atomic_add_fetch(&written, 1, __ATOMIC_RELAXED);
    await(NULL, __atomic_load_n(&written, __ATOMIC_RELAXED) == 2);
}

START_TEST(race) {
    vm_open((tally_config){0});
    tally_publish(vm.m, vm.roots[0] = new_node(vm.m, 0));
    worker w;
    worker_start(&w, write_id, vm.roots[0]);
    write_id(vm.m, vm.roots[0]);
    worker_join(&w);
    vm_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("checked");
    TCase *tests = tcase_create("correct");
    tcase_add_test(tests, threads_share_objects);
    tcase_add_test(tests, stacks_are_scanned);
    tcase_add_test(tests, the_program_ends_while_objects_own_memory);
    suite_add_tcase(suite, tests);
    const TTest *faulty[] = {freed_private, freed_shared, freed_large, leak, race};
    for (size_t i = 0; i < COUNT_OF(faulty); i++) {
        tests = tcase_create(faulty[i]->name);
        tcase_add_test(tests, faulty[i]);
        suite_add_tcase(suite, tests);
    }
    return suite;
}
