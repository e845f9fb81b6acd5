#include "tests/support/embedder.h"

/* A coroutine with one root, which a scanner finds, so that each look at it is counted. */
typedef struct task {
    tally_fiber *fiber;
    tally_scanner scanner;
    void *local;
} task;

static size_t scans;

static void scan_task(void *data, tally_root_fn *visit, void *context) {
    shared_add(scans, 1);
    visit(&((task *)data)->local, context);
}

/* Leaves it running. */
static void start(tally_mutator *m, task *t, uint64_t id) {
    *t = (task){.fiber = tally_fiber_create(m)};
    require(t->fiber);
    tally_fiber_resume(m, t->fiber);
    tally_scanner_push(m, &t->scanner, scan_task, t);
    t->local = new_node(m, id);
}

static tally_fiber *park(tally_mutator *m, const task *t) {
    require(tally_fiber_park(m, t->fiber));
    return t->fiber;
}

START_TEST(a_fiber_holds_its_roots_running_and_parked) {
    vm_open(vm_mode(_i));
    task t;
    start(vm.m, &t, 1);
    ck_assert_uint_eq(vm_live(), 2);
    vm.roots[0] = park(vm.m, &t);
    vm_churn();
    ck_assert_uint_eq(vm_live(), 3);
    tally_fiber_resume(vm.m, t.fiber);
    vm_churn();
    ck_assert(is_node(t.local, 1));
    tally_roots_pop(vm.m, &t.scanner.frame);
    park(vm.m, &t);
    ck_assert_uint_eq(vm_live(), 1);
    assert_all_freed();
}
END_TEST

START_TEST(an_unreachable_fiber_is_garbage_even_if_its_roots_lead_to_it) {
    vm_open(vm_mode(_i));
    task t;
    start(vm.m, &t, 1);
    node *owner = t.local;
    tally_store(vm.m, owner, &owner->next, t.fiber);
    vm.roots[0] = park(vm.m, &t);
    ck_assert_uint_eq(vm_live(), 3);
    assert_all_freed();
}
END_TEST

START_TEST(a_fiber_may_resume_another) {
    vm_open(vm_mode(_i));
    task outer, inner;
    start(vm.m, &outer, 1);
    start(vm.m, &inner, 2);
    ck_assert_uint_eq(vm_live(), 4);
    vm.roots[1] = park(vm.m, &inner);
    vm.roots[0] = park(vm.m, &outer);
    vm_churn();
    tally_fiber_resume(vm.m, inner.fiber);
    tally_fiber_resume(vm.m, outer.fiber);
    ck_assert_uint_eq(vm_drop(), 4);
    ck_assert(is_node(outer.local, 1) && is_node(inner.local, 2));
    park(vm.m, &outer);
    park(vm.m, &inner);
    assert_all_freed();
}
END_TEST

START_TEST(parking_an_empty_fiber_is_a_safepoint) {
    vm_open(vm_mode(0));
    task t = {.fiber = vm.roots[0] = tally_fiber_create(vm.m)};
    tally_collect_async(vm.heap);
    await(NULL, (tally_fiber_resume(vm.m, t.fiber), park(vm.m, &t), vm_stat("collections")));
}
END_TEST

enum { TASKS = 10000, THREADS = 2, ROUNDS = 4 };
static task tasks[TASKS];
static size_t turns_taken[THREADS];

/* In each round, a thread runs the tasks that the other ran in the last. */
static void run_tasks(tally_mutator *m, void *turns) {
    size_t self = (size_t)((size_t *)turns - turns_taken);
    for (size_t round = 0; round < ROUNDS; round++) {
        for (size_t i = (self + round) % THREADS; i < TASKS; i += THREADS) {
            tally_fiber_resume(m, tasks[i].fiber);
            node *next = new_node(m, i + (round + 1) * TASKS);
            require(is_node(tasks[i].local, i + round * TASKS));
            tasks[i].local = next;
            park(m, &tasks[i]);
        }
        shared_set(turns_taken[self], round + 1);
        tally_collect_async(vm.heap);
        await(m, shared_get(turns_taken[1 - self]) > round);
    }
}

START_TEST(many_fibers_move_between_threads_and_cost_nothing_while_parked) {
    vm_open(vm_mode(_i));
    tally_slot *all = vm.roots[0] = new_array(vm.m, TASKS);
    for (size_t i = 0; i < TASKS; i++) {
        start(vm.m, &tasks[i], i);
        tally_store(vm.m, all, &all[i], park(vm.m, &tasks[i]));
    }
    worker workers[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        worker_start(&workers[i], run_tasks, &turns_taken[i]);
    for (size_t i = 0; i < THREADS; i++)
        worker_join(&workers[i]);
    ck_assert_uint_eq(vm_live(), 1 + 3 * TASKS);

    size_t scanned = shared_get(scans);
    uint64_t logged = vm_stat("logged_updates");
    for (int i = 0; i < 3; i++)
        tally_collect(vm.m);
    ck_assert_uint_eq(shared_get(scans), scanned);
    ck_assert_uint_lt(vm_stat("logged_updates") - logged, 100);
    for (size_t i = 0; i < TASKS; i++)
        require(is_node(tasks[i].local, i + ROUNDS * TASKS));
    assert_all_freed();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("fibers");
    TCase *tests = vm_case(suite, "fibers", NULL);
    tcase_add_loop_test(tests, a_fiber_holds_its_roots_running_and_parked, 0, VM_MODES);
    tcase_add_loop_test(tests, an_unreachable_fiber_is_garbage_even_if_its_roots_lead_to_it, 0, VM_MODES);
    tcase_add_loop_test(tests, a_fiber_may_resume_another, 0, VM_MODES);
    tcase_add_loop_test(tests, many_fibers_move_between_threads_and_cost_nothing_while_parked, 0, VM_MODES);
    tcase_add_test(tests, parking_an_empty_fiber_is_a_safepoint);
    return suite;
}
