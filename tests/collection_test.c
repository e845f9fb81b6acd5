#include "tests/support/embedder.h"

typedef struct shape {
    size_t count;
    bool ring;
} shape;

static void *build_and_drop(void *context) {
    const shape *s = context;
    tally_mutator *m = tally_attach(vm.heap);
    tally_handle *handle = tally_handle_create(m, s->ring ? new_ring(m, s->count) : new_chain(m, s->count));
    tally_collect(m);
    require(vm_stat("live_objects") == s->count);
    tally_handle_destroy(m, handle);
    tally_collect(m);
    require(vm_stat("live_objects") == 0);
    tally_detach(m);
    return NULL;
}

START_TEST(a_huge_chain_or_ring_is_freed_on_a_small_stack) {
    pthread_attr_t small;
    pthread_attr_init(&small);
    ck_assert_int_eq(pthread_attr_setstacksize(&small, 128 * KIB), 0);
    ck_assert_int_eq(pthread_setattr_default_np(&small), 0); /* For the collector's thread too. */
    vm_open((tally_config){0});
    worker w;
    ck_assert_int_eq(pthread_create(&w.thread, &small, build_and_drop, &(shape){10000000, _i}), 0);
    worker_join(&w);
    pthread_attr_destroy(&small);
}
END_TEST

START_TEST(a_thread_that_is_not_attached_can_start_a_collection) {
    vm_open(vm_mode(_i));
    vm.roots[0] = new_ring(vm.m, 10);
    make_garbage(vm.m, 1000);
    tally_blocking_begin(vm.m);
    vm_collect_from_outside();
    ck_assert_uint_eq(vm_stat("live_objects"), 10);
    tally_blocking_end(vm.m);
}
END_TEST

START_TEST(a_request_is_not_served_by_a_collection_that_has_begun) {
    vm_open(vm_mode(_i));
    for (int round = 0; round < 10; round++) {
        vm.roots[0] = new_ring(vm.m, 10);
        tally_collect(vm.m);
        uint64_t epochs = vm_stat("epochs");
        tally_collect_async(vm.heap);
        await(NULL, (tally_poll(vm.m), vm_stat("epochs") > epochs));
        vm.roots[0] = NULL;
        uint64_t awaited = tally_collect_async(vm.heap);
        await(NULL, (tally_poll(vm.m), vm_stat("collections") >= awaited));
        ck_assert_uint_eq(vm_stat("live_objects"), 0);
    }
}
END_TEST

START_TEST(an_asynchronous_collection_does_not_wait_and_ends_by_polls_alone) {
    vm_open(vm_mode(_i));
    make_garbage(vm.m, 1000);
    for (int i = 0; i < 100; i++)
        tally_collect_async(vm.heap);
    ck_assert_uint_eq(vm_stat("collections"), 0); /* It needs a safepoint of this thread. */
    await(NULL, (tally_poll(vm.m), vm_stat("collections")));
    ck_assert_uint_eq(vm_stat("live_objects"), 0);
    tally_collect(vm.m);
    ck_assert_uint_le(vm_stat("collections"), 3); /* Requests merge. */
}
END_TEST

static void collect_own_garbage(tally_mutator *m, void *unused) {
    (void)unused;
    void *weak = NULL;
    tally_frame frame;
    tally_roots_push(m, &frame, &weak, 1);
    for (int i = 0; i < 10; i++) {
        weak = tally_weak_create(m, new_ring(m, 50));
        tally_collect(m);
        require(!tally_weak_get(m, weak));
    }
    tally_roots_pop(m, &frame);
}

START_TEST(threads_that_collect_at_once_each_find_their_garbage_gone) {
    vm_open(vm_mode(_i));
    worker workers[4];
    for (size_t i = 0; i < COUNT_OF(workers); i++)
        worker_start(&workers[i], collect_own_garbage, NULL);
    for (size_t i = 0; i < COUNT_OF(workers); i++)
        worker_join(&workers[i]);
    assert_all_freed();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("collection");
    TCase *tests = vm_case(suite, "requests", NULL);
    tcase_add_loop_test(tests, a_thread_that_is_not_attached_can_start_a_collection, 0, VM_MODES);
    tcase_add_loop_test(tests, a_request_is_not_served_by_a_collection_that_has_begun, 0, VM_MODES);
    tcase_add_loop_test(tests, an_asynchronous_collection_does_not_wait_and_ends_by_polls_alone, 0, VM_MODES);
    tcase_add_loop_test(tests, threads_that_collect_at_once_each_find_their_garbage_gone, 0, VM_MODES);
    tests = vm_case(suite, "deep", "heavy");
    tcase_add_loop_test(tests, a_huge_chain_or_ring_is_freed_on_a_small_stack, 0, 2);
    return suite;
}
