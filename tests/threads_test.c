/* Threads that stall, block for good, or come and go. */
#include "tests/support/embedder.h"

#include <malloc.h>

static int stage;
static size_t warnings;

static void note_warning(const tally_event *event, void *data) {
    (void)data;
    if (event->kind != TALLY_EVENT_WARNING)
        return;
    require(strstr(event->message, "tally_poll"));
    if (strstr(event->message, "\"number cruncher\"")) /* A busy machine can stall other threads too. */
        shared_add(warnings, 1);
}

static void never_poll(tally_mutator *m, void *unused) {
    (void)unused;
    tally_set_thread_name(m, "number cruncher");
    const node *unrooted = new_ring(m, 10);
    shared_set(stage, 1);
    await(NULL, shared_get(warnings) && shared_get(stage) == 2);
    require(is_ring(unrooted, 10));
}

static void open_with_laggard(int mode, worker *laggard) {
    tally_config config = vm_mode(mode);
    config.on_event = note_warning;
    config.stall_ms = 100;
    vm_open(config);
    worker_start(laggard, never_poll, NULL);
    await(vm.m, shared_get(stage) == 1);
}

/* The laggard goes on once the warning has come. */
START_TEST(the_warning_reaches_a_thread_that_only_collects_or_only_polls) {
    worker w;
    open_with_laggard(0, &w);
    shared_set(stage, 2);
    if (_i) {
        tally_collect(vm.m);
    } else {
        tally_collect_async(vm.heap);
        await(NULL, (tally_poll(vm.m), shared_get(warnings)));
    }
    worker_join(&w);
    ck_assert_uint_eq(warnings, 1);
}
END_TEST

START_TEST(others_run_on_past_a_thread_that_never_polls_and_one_warning_names_it) {
    worker w;
    open_with_laggard(_i, &w);
    make_garbage(vm.m, 10);
    await(vm.m, shared_get(warnings));
    /* Far more than the lead at which a thread would wait for the collector. */
    for (int i = 0; i < 64; i++)
        require(tally_alloc(vm.m, vm.bytes, MIB));
    make_garbage(vm.m, 20000);
    shared_set(stage, 2);
    worker_join(&w);
    assert_all_freed();
    ck_assert_uint_eq(warnings, 1);
}
END_TEST

static size_t swaps;

static bool has_stopped(void) {
    static size_t seen, looks;
    size_t before = seen;
    seen = shared_get(swaps);
    looks = seen == before ? looks + 1 : 0;
    return looks == 500;
}

static void swap_slots(tally_mutator *m, void *table) {
    tally_slot *slots = table;
    for (size_t i = 0; shared_get(stage) != 2; shared_set(swaps, ++i), tally_poll(m)) {
        tally_slot *slot = &slots[i * 7919 % 100000];
        tally_store(m, table, slot, tally_exchange(m, table, &slots[i % 100000], tally_load(slot)));
    }
}

/* Few of these decrements are equal, so they cannot be merged. */
START_TEST(but_their_logs_stop_short_of_the_heap_limit) {
    vm_open((tally_config){
        .heap_limit = 64 * MIB, .on_event = note_warning, .stall_ms = 1000, .idle_ms = 3600000});
    tally_slot *table = vm.roots[0] = new_array(vm.m, 100000);
    for (size_t i = 0; i < 100000; i++)
        tally_store(vm.m, table, &table[i], new_node(vm.m, i));
    tally_publish(vm.m, table);
    tally_set_thread_name(vm.m, "number cruncher");
    worker w;
    worker_start(&w, swap_slots, table);
    await(NULL, vm_stat("log_bytes") >= 32 * MIB);
    await(NULL, has_stopped() || vm_stat("log_bytes") > 128 * MIB);
    ck_assert_uint_le(vm_stat("peak_log_bytes"), 128 * MIB);
    await(NULL, shared_get(warnings));
    shared_set(stage, 2);
    worker_join(&w);
    ck_assert_uint_eq(vm_live(), 1 + 100000);
    ck_assert_uint_lt(vm_stat("log_bytes"), 32 * MIB);
}
END_TEST

static void swap_for_a_while(tally_mutator *m, void *table) {
    for (size_t i = 0; i < 2000000; i++, tally_poll(m))
        tally_store(m, table, table, i % 2 ? table : NULL);
    shared_set(stage, 1);
}

START_TEST(the_buffers_of_idle_threads_are_no_part_of_that) {
    vm_open((tally_config){.heap_limit = 64 * MIB});
    for (int i = 0; i < 1100; i++)
        tally_blocking_begin(tally_attach(vm.heap));
    ck_assert_uint_gt(vm_stat("log_bytes"), 32 * MIB);
    tally_publish(vm.m, vm.roots[0] = new_array(vm.m, 1));
    worker w;
    worker_start(&w, swap_for_a_while, vm.roots[0]);
    await(NULL, shared_get(stage) == 1);
    worker_join(&w);
}
END_TEST

static void *come_and_go(void *unused) {
    for (size_t i = 0; shared_get(stage) != 2; shared_set(swaps, ++i))
        tally_detach(tally_attach(vm.heap));
    return unused;
}

START_TEST(but_threads_that_have_detached_are) {
    vm_open((tally_config){.heap_limit = 64 * MIB});
    size_t most = 64 * MIB / (16 * KIB); /* A mutator is larger than that. */
    worker w;
    ck_assert_int_eq(pthread_create(&w.thread, NULL, come_and_go, NULL), 0);
    await(NULL, shared_get(swaps) > most / 4);
    await(NULL, has_stopped() || shared_get(swaps) > most);
    ck_assert_uint_le(shared_get(swaps), most);
    shared_set(stage, 2);
    worker_join(&w);
}
END_TEST

static void drop_and_block(tally_mutator *m, void *unused) {
    (void)unused;
    void *roots[3] = {0};
    tally_frame frame;
    tally_roots_push(m, &frame, roots, COUNT_OF(roots));
    roots[0] = new_ring(m, 5);
    roots[1] = new_ring(m, 5000);
    roots[2] = new_chain(m, 5000);
    tally_collect(m);
    roots[1] = roots[2] = NULL;
    tally_blocking_begin(m);
    shared_set(stage, 1);
    await(NULL, shared_get(stage) == 2);
    tally_blocking_end(m);
    require(is_ring(roots[0], 5));
    tally_roots_pop(m, &frame);
}

START_TEST(the_garbage_of_a_blocked_thread_is_freed_unasked) {
    vm_open(vm_mode(_i));
    worker w;
    worker_start(&w, drop_and_block, NULL);
    tally_blocking_begin(vm.m);
    await(NULL, shared_get(stage) == 1 && vm_stat("live_objects") == 5);
    tally_blocking_end(vm.m);
    shared_set(stage, 2);
    worker_join(&w);
}
END_TEST

/* A quarter detach. The others exit attached: running, with a frame still pushed, or blocked. */
static void *live_briefly(void *number) {
    uintptr_t i = (uintptr_t)number;
    tally_mutator *m = tally_attach(vm.heap);
    require(m);
    tally_slot *mailboxes = vm.roots[0];
    tally_store(m, mailboxes, &mailboxes[i % 8], new_ring(m, 3));
    void *root = new_node(m, i);
    tally_frame frame;
    if (i % 4 == 0)
        tally_detach(m);
    else if (i % 4 == 1)
        tally_roots_push(m, &frame, &root, 1);
    else if (i % 4 == 2)
        tally_blocking_begin(m);
    return NULL;
}

static void run_short_threads(size_t count) {
    pthread_t threads[8];
    tally_blocking_begin(vm.m);
    for (uintptr_t i = 0; i < count + COUNT_OF(threads); i++) {
        if (i >= COUNT_OF(threads))
            require(!pthread_join(threads[i % COUNT_OF(threads)], NULL));
        if (i < count)
            require(!pthread_create(&threads[i % COUNT_OF(threads)], NULL, live_briefly, (void *)i));
    }
    tally_blocking_end(vm.m);
    ck_assert_uint_eq(vm_stat("threads"), 1);
    ck_assert_uint_eq(vm_live(), 1 + 8 * 3);
}

static void open_with_mailboxes(int mode) {
    vm_open(vm_mode(mode));
    tally_publish(vm.m, vm.roots[0] = new_array(vm.m, 8));
}

START_TEST(threads_may_exit_without_detaching) {
    open_with_mailboxes(_i);
    run_short_threads(40);
    assert_all_freed();
}
END_TEST

static pthread_key_t own_key;

static void detach_at_exit(void *m) {
    require(vm_stat("threads") == 2);
    new_node(m, 0);
    tally_detach(m);
}

static void *attach_until_exit(void *unused) {
    pthread_setspecific(own_key, tally_attach(vm.heap));
    return unused;
}

START_TEST(a_host_may_detach_from_a_destructor_of_its_own) {
    vm_open(vm_mode(1));
    ck_assert_int_eq(pthread_key_create(&own_key, detach_at_exit), 0); /* It comes after Tally's key. */
    worker w;
    ck_assert_int_eq(pthread_create(&w.thread, NULL, attach_until_exit, NULL), 0);
    worker_join(&w);
    ck_assert_uint_eq(vm_stat("threads"), 1);
    assert_all_freed();
}
END_TEST

static void attach_in_the_second_round(void *round) {
    if (round == &own_key)
        pthread_setspecific(own_key, &vm);
    else
        require(tally_attach(vm.heap));
}

static void *detach_before_exit(void *unused) {
    tally_detach(tally_attach(vm.heap));
    pthread_setspecific(own_key, &own_key);
    return unused;
}

START_TEST(or_attach_again_in_one) {
    vm_open(vm_mode(1));
    ck_assert_int_eq(pthread_key_create(&own_key, attach_in_the_second_round), 0);
    worker w;
    ck_assert_int_eq(pthread_create(&w.thread, NULL, detach_before_exit, NULL), 0);
    worker_join(&w);
    ck_assert_uint_eq(vm_stat("threads"), 1);
}
END_TEST

START_TEST(brief_attachments_take_bounded_memory) {
    open_with_mailboxes(0);
    uint64_t resident = process_status("VmRSS");
    tally_blocking_begin(vm.m);
    for (int i = 0; i < 20000; i++)
        tally_detach(tally_attach(vm.heap));
    ck_assert_uint_lt(process_status("VmHWM"), resident + 64 * KIB);
}
END_TEST

START_TEST(a_great_many_short_threads_leave_nothing_behind) {
    open_with_mailboxes(0);
    run_short_threads(2000);
    tally_trim(vm.m);
    uint64_t resident = process_status("VmRSS"), allocated = mallinfo2().uordblks;
    run_short_threads(18000);
    tally_trim(vm.m);
    ck_assert_uint_lt(process_status("VmRSS"), resident + 8 * KIB);
    ck_assert_uint_lt(mallinfo2().uordblks, allocated + 256 * KIB);
    ck_assert_uint_lt(vm_stat("heap_bytes") + vm_stat("log_bytes"), 2 * MIB);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("threads");
    TCase *tests = vm_case(suite, "threads", NULL);
    tcase_add_loop_test(tests, others_run_on_past_a_thread_that_never_polls_and_one_warning_names_it, 0, 2);
    tcase_add_loop_test(tests, the_garbage_of_a_blocked_thread_is_freed_unasked, 0, VM_MODES);
    tcase_add_loop_test(tests, threads_may_exit_without_detaching, 0, VM_MODES);
    tcase_add_loop_test(tests, the_warning_reaches_a_thread_that_only_collects_or_only_polls, 0, 2);
    tcase_add_test(tests, a_host_may_detach_from_a_destructor_of_its_own);
    tcase_add_test(tests, or_attach_again_in_one);
    tests = vm_case(suite, "many", "heavy");
    tcase_add_test(tests, but_their_logs_stop_short_of_the_heap_limit);
    tcase_add_test(tests, the_buffers_of_idle_threads_are_no_part_of_that);
    tcase_add_test(tests, but_threads_that_have_detached_are);
    tcase_add_test(tests, brief_attachments_take_bounded_memory);
    tcase_add_test(tests, a_great_many_short_threads_leave_nothing_behind);
    return suite;
}
