/* Finalizers, and callbacks for memory, that do not simply return. */
#include "tests/support/embedder.h"

#include <setjmp.h>

static jmp_buf handler;
static size_t ran, raised;

static _Noreturn void raise_error(void) {
    raised++;
    longjmp(handler, 1);
}

/* As a VM catches its errors. Returns whether `body` raised one. */
static bool catches(void (*body)(void), bool pops) {
    tally_frame frame;
    if (pops)
        tally_roots_push(vm.m, &frame, NULL, 0);
    size_t before = raised;
    if (!setjmp(handler))
        body();
    if (pops)
        tally_roots_pop(vm.m, &frame);
    return raised > before;
}

static void queue(tally_finalizer *finalizer, void *data) {
    require(tally_finalizer_add(vm.m, new_chain(vm.m, 10), finalizer, data));
    tally_collect(vm.m);
}

static void run_all(void) {
    tally_finalizers_run(vm.m, SIZE_MAX);
}

static void raise_in_finalizer(tally_mutator *m, void *object, void *data) {
    (void)m, (void)object, (void)data;
    raise_error();
}

START_TEST(a_finalizer_may_raise_an_error) {
    vm_open(vm_mode(_i));
    for (size_t round = 1; round <= 3; round++) {
        queue(raise_in_finalizer, NULL);
        queue(count_finalizer, &ran);
        ck_assert(catches(run_all, true));
        ck_assert_uint_eq(vm_live(), 10);
        ck_assert(!catches(run_all, true));
        ck_assert_uint_eq(ran, round);
        assert_all_freed();
    }
}
END_TEST

START_TEST(with_no_pop_the_finalizer_is_still_under_way) {
    vm_open(vm_mode(_i));
    queue(raise_in_finalizer, NULL);
    queue(count_finalizer, &ran);
    ck_assert(catches(run_all, false));
    vm_churn();
    ck_assert_uint_eq(tally_finalizers_run(vm.m, SIZE_MAX), 0);
    ck_assert_uint_eq(vm_live(), 20);
}
END_TEST

static void exit_thread(tally_mutator *m, void *object, void *data) {
    (void)m, (void)object;
    pthread_exit(data);
}

static void run_one(tally_mutator *m, void *data) {
    (void)data;
    tally_finalizers_run(m, 1);
}

START_TEST(a_thread_that_exits_in_a_finalizer_lets_its_object_go) {
    vm_open(vm_mode(_i));
    queue(exit_thread, NULL);
    worker_run(run_one, NULL);
    assert_all_freed();
}
END_TEST

/* Between the park and the resume it does what the thread's other fibers would. */
static void park_and_resume(tally_mutator *m, void *object, void *fiber) {
    for (int round = 0; round < 2; round++) {
        require(tally_fiber_park(m, fiber));
        queue(count_finalizer, &ran);
        require(tally_finalizers_run(m, SIZE_MAX) >= 1);
        vm_churn();
        tally_fiber_resume(m, fiber);
        queue(count_finalizer, &ran);
        require(tally_finalizers_run(m, SIZE_MAX) == 0);
        vm_churn();
        require(is_chain(object, 10));
    }
}

START_TEST(a_finalizer_may_park_its_fiber) {
    vm_open(vm_mode(_i));
    tally_fiber *fiber = vm.roots[0] = tally_fiber_create(vm.m);
    queue(park_and_resume, fiber);
    tally_fiber_resume(vm.m, fiber);
    ck_assert_uint_eq(tally_finalizers_run(vm.m, SIZE_MAX), 2);
    ck_assert(tally_fiber_park(vm.m, fiber));
    ck_assert_uint_eq(ran, 4);
    ck_assert_uint_eq(vm_live(), 1);
}
END_TEST

static void park_for_good(tally_mutator *m, void *object, void *fiber) {
    (void)object;
    require(tally_fiber_park(m, fiber));
    raise_error();
}

START_TEST(a_fiber_that_dies_in_a_finalizer_takes_its_object_along) {
    vm_open(vm_mode(_i));
    tally_fiber *fiber = vm.roots[0] = tally_fiber_create(vm.m);
    queue(park_for_good, fiber);
    tally_fiber_resume(vm.m, fiber);
    ck_assert(catches(run_all, false));
    ck_assert_uint_ge(vm_live(), 1 + 10);
    assert_all_freed();
}
END_TEST

static void raise_near_limit(tally_mutator *m, uint64_t heap_bytes, void *data) {
    (void)m, (void)heap_bytes, (void)data;
    raise_error();
}

static bool raise_out_of_memory(tally_mutator *m, size_t bytes, void *data) {
    (void)m, (void)bytes, (void)data;
    raise_error();
}

static void fill_the_heap(void) {
    for (node *fresh; (fresh = try_node(vm.m, 0)); vm.roots[0] = fresh)
        tally_store(vm.m, fresh, &fresh->next, vm.roots[0]);
}

START_TEST(a_callback_for_memory_may_raise_an_error) {
    vm_open(_i ? (tally_config){.heap_limit = 4 * MIB, .on_near_limit = raise_near_limit}
               : (tally_config){.heap_limit = 4 * MIB, .on_out_of_memory = raise_out_of_memory});
    for (int round = 0; round < 3; round++) {
        ck_assert(catches(fill_the_heap, true));
        assert_all_freed();
        for (int i = 0; i < 20; i++)
            require(tally_alloc(vm.m, vm.bytes, 3 * MIB));
    }
}
END_TEST

static bool run_finalizers_for_memory(tally_mutator *m, size_t bytes, void *data) {
    (void)bytes, (void)data;
    return tally_finalizers_run(m, SIZE_MAX);
}

START_TEST(a_callback_for_memory_may_run_finalizers) {
    vm_open((tally_config){.heap_limit = 4 * MIB, .on_out_of_memory = run_finalizers_for_memory});
    for (int i = 0; i < 20; i++) {
        void *buffer = tally_alloc(vm.m, vm.bytes, MIB);
        require(buffer && tally_finalizer_add(vm.m, buffer, count_finalizer, &ran));
    }
    ck_assert_uint_ge(ran, 16);
}
END_TEST

static void make_weak_references(void) {
    while ((vm.roots[0] = tally_ephemeron_create(vm.m, vm.roots[1], vm.roots[0])))
        continue;
}

static bool make_one_and_raise(tally_mutator *m, size_t bytes, void *data) {
    (void)tally_weak_create(m, NULL);
    return raise_out_of_memory(m, bytes, data);
}

/* As a destructor would reach one, on a stack that is in use again. */
START_TEST(a_safepoint_may_come_between_the_jump_and_the_pop) {
    vm_open((tally_config){.heap_limit = MIB, .on_out_of_memory = make_one_and_raise});
    vm.roots[1] = new_node(vm.m, 0);
    tally_frame frame;
    tally_roots_push(vm.m, &frame, NULL, 0);
    ck_assert(catches(make_weak_references, false));
    tally_collect(vm.m);
    tally_roots_pop(vm.m, &frame);
    assert_all_freed();
}
END_TEST

static void *fiber_roots[16];

static bool set_more_roots(tally_mutator *m, size_t bytes, void *data) {
    (void)bytes, (void)data;
    for (size_t i = 1; i < COUNT_OF(fiber_roots); i++) {
        node *taken = fiber_roots[i] = vm.roots[0];
        vm.roots[0] = tally_exchange(m, taken, &taken->next, NULL);
    }
    vm.roots[0] = NULL;
    return true;
}

static bool (*on_out_of_memory)(tally_mutator *m, size_t bytes, void *data);

static bool call_if_set(tally_mutator *m, size_t bytes, void *data) {
    return on_out_of_memory && on_out_of_memory(m, bytes, data);
}

START_TEST(a_callback_may_set_the_roots_of_a_fiber_that_is_being_parked) {
    vm_open((tally_config){.heap_limit = MIB, .on_out_of_memory = call_if_set});
    tally_fiber *fiber = vm.roots[1] = tally_fiber_create(vm.m);
    tally_fiber_resume(vm.m, fiber);
    tally_frame frame;
    tally_roots_push(vm.m, &frame, fiber_roots, COUNT_OF(fiber_roots));
    fiber_roots[0] = new_node(vm.m, 0);
    fill_the_heap();
    on_out_of_memory = set_more_roots;
    ck_assert(tally_fiber_park(vm.m, fiber));
    ck_assert_uint_eq(vm_live(), 2 + COUNT_OF(fiber_roots));
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("callouts");
    TCase *tests = vm_case(suite, "callouts", NULL);
    tcase_add_loop_test(tests, a_finalizer_may_raise_an_error, 0, VM_MODES);
    tcase_add_loop_test(tests, with_no_pop_the_finalizer_is_still_under_way, 0, VM_MODES);
    tcase_add_loop_test(tests, a_thread_that_exits_in_a_finalizer_lets_its_object_go, 0, VM_MODES);
    tcase_add_loop_test(tests, a_finalizer_may_park_its_fiber, 0, VM_MODES);
    tcase_add_loop_test(tests, a_fiber_that_dies_in_a_finalizer_takes_its_object_along, 0, VM_MODES);
    tcase_add_loop_test(tests, a_callback_for_memory_may_raise_an_error, 0, 2);
    tcase_add_test(tests, a_callback_for_memory_may_run_finalizers);
    tcase_add_test(tests, a_safepoint_may_come_between_the_jump_and_the_pop);
    tcase_add_test(tests, a_callback_may_set_the_roots_of_a_fiber_that_is_being_parked);
    return suite;
}
