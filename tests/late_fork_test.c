/* A fork beside a thread that reaches no safepoint, and so may have left anything half done. */
#include "barriers/pace.h"
#include "tests/support/embedder.h"
#include "threads/conservative.h"

#include <sys/wait.h>
#include <unistd.h>

enum { RING = 100 };

static bool ready, stop, warned;
static node *stranded; /* Private to the late thread. */

static void note_warning(const tally_event *event, void *unused) {
    (void)unused;
    if (event->kind == TALLY_EVENT_WARNING && strstr(event->message, "can free no shared object"))
        shared_set(warned, true);
}

static tally_slot *table(void) {
    return vm.roots[0];
}

/* Its last store is in a buffer that the child never sees. */
static void store_and_never_poll(tally_mutator *m, void *keeps_storing) {
    tally_slot *slots = table();
    stranded = new_node(m, 0);
    tally_store(m, slots, &slots[1], tally_load(&slots[0]));
    shared_set(ready, true);
    while (keeps_storing && !shared_get(stop))
        tally_store(m, slots, &slots[2], slots);
    await(NULL, shared_get(stop));
}

static void fork_beside_a_late_thread(tally_config config, bool keeps_storing, void (*in_child)(void)) {
    config.stall_ms = 20;
    config.on_event = note_warning;
    vm_open(config);
    vm.roots[0] = new_array(vm.m, 3);
    node *ring = new_ring(vm.m, RING);
    tally_store(vm.m, table(), &table()[0], ring);
    tally_publish(vm.m, table());
    tally_collect(vm.m);
    worker late;
    worker_start(&late, store_and_never_poll, keeps_storing ? &stop : NULL);
    await(vm.m, shared_get(ready));

    pid_t child = fork();
    require(child >= 0);
    if (!child) {
        in_child();
        vm_close();
        _exit(0);
    }
    shared_set(stop, true);
    worker_join(&late);
    int status;
    require(waitpid(child, &status, 0) == child);
    ck_assert_int_eq(status, 0);
    ck_assert(!warned);
    if (config.conservative != TALLY_ON) /* Or this frame's own variables may keep the ring. */
        assert_all_freed();
}

static void drop_the_counted_edge(void) {
    tally_store(vm.m, table(), &table()[0], NULL);
    vm_churn();
    tally_trim(vm.m);
    require(is_ring(tally_load(&table()[1]), RING));
    require(shared_get(warned) && vm_stat("threads") == 1);
}

START_TEST(the_child_keeps_what_only_an_unlogged_edge_holds) {
    fork_beside_a_late_thread(vm_mode(_i % VM_MODES), _i >= VM_MODES, drop_the_counted_edge);
}
END_TEST

static void make_private_garbage(void) {
    tally_collect(vm.m);
    uint64_t before = vm_stat("heap_bytes");
    for (size_t made = 0; made < 64 * MIB; made += sizeof(node))
        new_node(vm.m, 0);
    require(vm_stat("heap_bytes") < before + 16 * MIB);
}

START_TEST(its_nursery_still_works) {
    fork_beside_a_late_thread(vm_mode(0), false, make_private_garbage);
}
END_TEST

static void count_running_threads(void) {
    const tl_pace *pace = vm.heap->pace;
    tally_blocking_begin(vm.m);
    require(!pace->running && !pace->stacked);
    for (size_t cpu = 0; cpu < COUNT_OF(pace->on_cpu); cpu++)
        require(!pace->on_cpu[cpu]);
    tally_blocking_end(vm.m);
}

START_TEST(the_late_thread_takes_no_cpu_there) {
    fork_beside_a_late_thread(vm_mode(0), false, count_running_threads);
}
END_TEST

/* One of these is likely to get the late mutator's address, by which a block knows its owner. */
static void attach_with_a_stale_word(void) {
    for (int i = 0; i < 1024; i++) {
        tally_collect(vm.m);
        tally_mutator *m = tally_attach(vm.heap);
        require(m && !tl_stack_find_private(tl_inner(m), stranded));
        tally_detach(m);
    }
}

START_TEST(no_new_thread_inherits_its_private_objects) {
    fork_beside_a_late_thread((tally_config){.conservative = TALLY_ON}, false, attach_with_a_stale_word);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("late fork");
    TCase *tests = vm_case(suite, "fork", "fork");
    tcase_add_loop_test(tests, the_child_keeps_what_only_an_unlogged_edge_holds, 0, 2 * VM_MODES);
    tcase_add_test(tests, its_nursery_still_works);
    tcase_add_test(tests, the_late_thread_takes_no_cpu_there);
    tcase_add_test(tests, no_new_thread_inherits_its_private_objects);
    return suite;
}
