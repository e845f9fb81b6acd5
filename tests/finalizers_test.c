#include "tests/support/embedder.h"

#include <fcntl.h>
#include <poll.h>

static size_t ran;

static node *finalizable(node *object, tally_finalizer *finalizer, void *data) {
    require(tally_finalizer_add(vm.m, object, finalizer, data));
    return object;
}

static size_t collect_and_run(void) {
    tally_collect(vm.m);
    return tally_finalizers_run(vm.m, SIZE_MAX);
}

static void check_chain(tally_mutator *m, void *object, void *counter) {
    tally_collect(m);
    make_garbage(m, 1000);
    require(is_chain(object, 10));
    count_finalizer(m, object, counter);
}

START_TEST(a_finalizer_runs_once_when_asked_and_gets_its_object_whole) {
    vm_open(vm_mode(_i));
    vm.roots[0] = finalizable(new_chain(vm.m, 10), check_chain, &ran);
    ck_assert_uint_eq(collect_and_run(), 0);
    ck_assert_uint_eq(vm_drop(), 10);
    vm_churn();
    ck_assert_uint_eq(vm_stat("finalizers_queued"), 1);
    ck_assert_uint_eq(ran, 0);
    ck_assert_uint_eq(collect_and_run(), 1);
    ck_assert_uint_eq(collect_and_run(), 0);
    ck_assert_uint_eq(ran, 1);
    assert_all_freed();
}
END_TEST

START_TEST(an_object_may_have_several_and_a_run_may_be_limited) {
    vm_open(vm_mode(_i));
    node *object = new_node(vm.m, 0);
    for (int i = 0; i < 5; i++)
        finalizable(object, count_finalizer, &ran);
    tally_collect(vm.m);
    ck_assert_uint_eq(tally_finalizers_run(vm.m, 0), 0);
    ck_assert_uint_eq(tally_finalizers_run(vm.m, 2), 2);
    ck_assert_uint_eq(vm_live(), 1);
    ck_assert_uint_eq(tally_finalizers_run(vm.m, 9), 3);
    ck_assert_uint_eq(vm_stat("finalizers_run"), 5);
    assert_all_freed();
}
END_TEST

enum { RINGS = 1000, RING = 4, SAVED = 617 };
static size_t runs[RINGS][RING];

static void finalize_ring_member(tally_mutator *m, void *object, void *counter) {
    const node *member = object;
    require(is_node(tally_load(&member->next), (member->id + 1) % RING));
    count_finalizer(m, object, counter);
    if (counter == &runs[SAVED][0])
        tally_store(m, vm.roots[0], vm.roots[0], object);
}

START_TEST(one_of_many_dead_rings_is_resurrected_whole) {
    vm_open(vm_mode(_i));
    tally_slot *refuge = vm.roots[0] = new_array(vm.m, 1);
    for (size_t ring = 0; ring < RINGS; ring++) {
        node *at = new_ring(vm.m, RING);
        for (size_t id = 0; id < RING; id++, at = tally_load(&at->next))
            finalizable(at, finalize_ring_member, &runs[ring][id]);
    }
    ck_assert_uint_eq(collect_and_run(), RINGS * RING);
    vm_churn();
    ck_assert_uint_eq(vm_live(), 1 + RING);
    ck_assert(is_ring(tally_load(refuge), RING));
    assert_all_freed();
    ck_assert_uint_eq(collect_and_run(), 0);
    for (size_t i = 0; i < RINGS * RING; i++)
        require(runs[i / RING][i % RING] == 1);
}
END_TEST

static pthread_mutex_t program_lock = PTHREAD_MUTEX_INITIALIZER;

static void do_everything(tally_mutator *m, void *object, void *counter) {
    static bool inside;
    require(!inside);
    inside = true;
    require(!pthread_mutex_trylock(&program_lock));
    make_garbage(m, 500);
    tally_collect(m);
    require(tally_finalizers_run(m, SIZE_MAX) == 0);
    require(is_node(object, 5));
    pthread_mutex_unlock(&program_lock);
    count_finalizer(m, object, counter);
    inside = false;
}

START_TEST(a_finalizer_may_allocate_collect_and_lock_without_re_entry) {
    vm_open(vm_mode(_i));
    pthread_mutex_lock(&program_lock);
    for (int i = 0; i < 10; i++)
        finalizable(new_node(vm.m, 5), do_everything, &ran);
    vm_churn();
    tally_trim(vm.m);
    ck_assert_uint_eq(ran, 0);
    pthread_mutex_unlock(&program_lock);
    ck_assert_uint_eq(collect_and_run(), 10);
    assert_all_freed();
}
END_TEST

static void wait_for_the_lock(tally_mutator *m, void *object, void *counter) {
    count_finalizer(m, object, counter);
    tally_blocking_begin(m);
    pthread_mutex_lock(&program_lock);
    tally_blocking_end(m);
    require(is_node(object, 5));
    pthread_mutex_unlock(&program_lock);
}

static void run_one_when_ready(tally_mutator *m, void *unused) {
    (void)unused;
    struct pollfd ready = {.fd = tally_finalizers_fd(vm.heap), .events = POLLIN};
    tally_blocking_begin(m);
    require(poll(&ready, 1, 60000) == 1);
    tally_blocking_end(m);
    require(tally_finalizers_run(m, 1) == 1);
}

START_TEST(a_finalizer_that_waits_for_a_lock_holds_up_no_collection) {
    vm_open(vm_mode(_i));
    worker w;
    worker_start(&w, run_one_when_ready, NULL);
    pthread_mutex_lock(&program_lock);
    finalizable(new_node(vm.m, 5), wait_for_the_lock, &ran);
    await(vm.m, shared_get(ran) == 1);
    make_garbage(vm.m, 1000);
    ck_assert_uint_eq(vm_live(), 1);
    pthread_mutex_unlock(&program_lock);
    worker_join(&w);
    assert_all_freed();
}
END_TEST

static void come_again(tally_mutator *m, void *object, void *counter) {
    if (++*(size_t *)counter < 3)
        require(tally_finalizer_add(m, object, come_again, counter));
}

START_TEST(a_finalizer_may_add_itself_again) {
    vm_open(vm_mode(_i));
    finalizable(new_ring(vm.m, 2), come_again, &ran);
    while (collect_and_run())
        continue;
    ck_assert_uint_eq(ran, 3);
    assert_all_freed();
}
END_TEST

static void resurrect(tally_mutator *m, void *object, void *weak) {
    require(!tally_weak_get(m, weak));
    vm.roots[1] = object;
}

START_TEST(weak_references_are_cleared_first_and_stay_so) {
    vm_open(vm_mode(_i / 2));
    node *target = _i % 2 ? new_ring(vm.m, 2) : new_chain(vm.m, 2);
    vm.roots[0] = tally_weak_create(vm.m, target);
    finalizable(target, resurrect, vm.roots[0]);
    ck_assert_uint_eq(collect_and_run(), 1);
    ck_assert_uint_eq(vm_live(), 3);
    ck_assert_ptr_null(tally_weak_get(vm.m, vm.roots[0]));
    assert_all_freed();
}
END_TEST

START_TEST(a_chain_of_finalizable_objects_is_queued_by_one_collection) {
    vm_open(vm_mode(_i));
    for (node *at = new_chain(vm.m, 100); at; at = tally_load(&at->next))
        finalizable(at, count_finalizer, &ran);
    ck_assert_uint_eq(collect_and_run(), 100);
    assert_all_freed();
}
END_TEST

/* As in a skip list, two nodes lead to each. A root leads to the last ten too. */
START_TEST(so_is_one_whose_objects_have_two_references) {
    vm_open(vm_mode(_i));
    node *at = vm.roots[0] = new_chain(vm.m, 100);
    for (node *next; at; at = next) {
        next = tally_load(&finalizable(at, count_finalizer, &ran)->next);
        tally_store(vm.m, at, &at->other, next ? tally_load(&next->next) : NULL);
        vm.roots[1] = at->id == 90 ? at : vm.roots[1];
    }
    tally_collect(vm.m);
    vm.roots[0] = NULL;
    ck_assert_uint_eq(collect_and_run(), 90);
    vm.roots[1] = NULL;
    ck_assert_uint_eq(collect_and_run(), 10);
    assert_all_freed();
}
END_TEST

START_TEST(an_object_that_dying_ones_share_outlives_them_all) {
    vm_open(vm_mode(_i));
    node *shared = vm.roots[0] = finalizable(new_node(vm.m, 0), count_finalizer, &ran);
    for (int i = 0; i < 10; i++) {
        ck_assert_uint_eq(collect_and_run(), i != 0);
        node *dying = finalizable(new_node(vm.m, 1), count_finalizer, &ran);
        tally_store(vm.m, dying, &dying->next, shared);
    }
    ck_assert_uint_eq(collect_and_run(), 1);
    vm.roots[0] = NULL;
    ck_assert_uint_eq(collect_and_run(), 1);
    assert_all_freed();
}
END_TEST

START_TEST(a_loop_that_only_runs_finalizers_reaches_safepoints) {
    vm_open(vm_mode(0));
    finalizable(new_node(vm.m, 0), count_finalizer, &ran);
    await(NULL, tally_finalizers_run(vm.m, 1));
}
END_TEST

static void *run_while_cancelled(void *unused) {
    tally_mutator *m = tally_attach(vm.heap);
    pthread_cancel(pthread_self());
    tally_finalizers_run(m, 1);
    pthread_testcancel();
    return unused;
}

START_TEST(a_thread_that_is_cancelled_leaves_the_queue_usable) {
    vm_open(vm_mode(0));
    ck_assert_int_ge(tally_finalizers_fd(vm.heap), 0);
    finalizable(new_node(vm.m, 0), count_finalizer, &ran);
    tally_collect(vm.m);
    worker w;
    ck_assert_int_eq(pthread_create(&w.thread, NULL, run_while_cancelled, NULL), 0);
    worker_join(&w);
    finalizable(new_node(vm.m, 0), count_finalizer, &ran);
    ck_assert_uint_eq(collect_and_run(), 1);
    ck_assert_uint_eq(ran, 2);
    assert_all_freed();
}
END_TEST

static bool is_readable(int descriptor) {
    return poll(&(struct pollfd){.fd = descriptor, .events = POLLIN}, 1, 0) == 1;
}

START_TEST(the_descriptor_is_readable_exactly_while_some_are_queued) {
    vm_open(vm_mode(0));
    for (int round = 0; round < 2; round++) { /* The first asks for it only once some are queued. */
        finalizable(new_node(vm.m, 0), count_finalizer, &ran);
        finalizable(new_node(vm.m, 0), count_finalizer, &ran);
        tally_collect(vm.m);
        int descriptor = tally_finalizers_fd(vm.heap);
        ck_assert_int_eq(tally_finalizers_fd(vm.heap), descriptor);
        ck_assert_int_eq(fcntl(descriptor, F_GETFD), FD_CLOEXEC);
        for (int left = 2; left; left--) {
            ck_assert(is_readable(descriptor));
            ck_assert_uint_eq(tally_finalizers_run(vm.m, 1), 1);
        }
        ck_assert(!is_readable(descriptor));
    }
}
END_TEST

START_TEST(destroying_the_heap_runs_none) {
    vm_open(vm_mode(0));
    finalizable(new_node(vm.m, 0), count_finalizer, &ran);
    vm.roots[0] = finalizable(new_node(vm.m, 0), count_finalizer, &ran);
    tally_collect(vm.m);
    finalizable(new_node(vm.m, 0), count_finalizer, &ran);
    vm_close();
    ck_assert_uint_eq(ran, 0);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("finalizers");
    const TTest *all[] = {a_finalizer_runs_once_when_asked_and_gets_its_object_whole,
                          an_object_may_have_several_and_a_run_may_be_limited,
                          one_of_many_dead_rings_is_resurrected_whole,
                          a_finalizer_may_allocate_collect_and_lock_without_re_entry,
                          a_finalizer_that_waits_for_a_lock_holds_up_no_collection,
                          a_finalizer_may_add_itself_again,
                          a_chain_of_finalizable_objects_is_queued_by_one_collection,
                          so_is_one_whose_objects_have_two_references,
                          an_object_that_dying_ones_share_outlives_them_all};
    TCase *tests = vm_case(suite, "finalizers", NULL);
    for (size_t i = 0; i < COUNT_OF(all); i++)
        tcase_add_loop_test(tests, all[i], 0, VM_MODES);
    tcase_add_loop_test(tests, weak_references_are_cleared_first_and_stay_so, 0, 2 * VM_MODES);
    tcase_add_test(tests, the_descriptor_is_readable_exactly_while_some_are_queued);
    tcase_add_test(tests, a_loop_that_only_runs_finalizers_reaches_safepoints);
    tcase_add_test(tests, a_thread_that_is_cancelled_leaves_the_queue_usable);
    tcase_add_test(tests, destroying_the_heap_runs_none);
    return suite;
}
