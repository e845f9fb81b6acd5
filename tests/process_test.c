/* Tally as a guest: fork, signals, CPUs, other heaps, and what is left when it has gone. */
#include "collector/world.h"
#include "runtime/testing.h"
#include "tests/support/embedder.h"

#include <glob.h>
#include <link.h>
#include <malloc.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static bool stop, resting;
static size_t stores;

static void keep_storing(tally_mutator *m, void *table) {
    while (!shared_get(stop)) {
        tally_store(m, table, (tally_slot *)table + shared_add(stores, 1) % 16, new_ring(m, 4));
        await(m, !shared_get(resting));
    }
}

static void in_child(bool (*body)(void)) {
    pid_t child = fork();
    require(child >= 0);
    if (!child)
        _exit(body() ? 0 : 1);
    int status;
    shared_set(resting, true); /* Leaves the CPUs to the child. */
    tally_blocking_begin(vm.m);
    require(waitpid(child, &status, 0) == child);
    shared_set(resting, false);
    tally_blocking_end(vm.m);
    if (status)
        ck_abort_msg("the child ended with status %#x", status);
}

static bool allocate_and_collect(void) {
    vm.roots[1] = new_ring(vm.m, 100);
    make_garbage(vm.m, 100);
    bool whole = vm_live() == 1 + 16 * 4 + 100 && is_ring(vm.roots[1], 100);
    for (size_t i = 0; i < 16; i++)
        whole = whole && is_ring(tally_load((tally_slot *)vm.roots[0] + i), 4);
    whole = whole && vm_stat("threads") == 1 && vm_drop() == 0;
    vm_close();
    return whole;
}

static void fork_beside_threads(int mode, int forks) {
    tally_config config = vm_mode(mode);
    config.stall_ms = 60000; /* A busy machine must not pass for a thread that does not poll. */
    config.epoch_bytes = 128 * KIB;
    vm_open(config);
    tally_slot *table = vm.roots[0] = new_array(vm.m, 16);
    for (size_t i = 0; i < 16; i++)
        tally_store(vm.m, table, &table[i], new_ring(vm.m, 4));
    tally_publish(vm.m, table);
    worker workers[2];
    for (size_t i = 0; i < COUNT_OF(workers); i++)
        worker_start(&workers[i], keep_storing, table);
    await(vm.m, vm_stat("threads") == 1 + COUNT_OF(workers)); /* A sanitizer's locks are held until then. */
    while (forks--) {
        size_t before = shared_get(stores);
        await(vm.m, shared_get(stores) > before + 100);
        in_child(allocate_and_collect);
    }
    shared_set(stop, true);
    for (size_t i = 0; i < COUNT_OF(workers); i++)
        worker_join(&workers[i]);
    ck_assert_uint_eq(vm_live(), 1 + 16 * 4);
}

START_TEST(a_child_can_allocate_and_collect) {
    fork_beside_threads(_i, 3);
}
END_TEST

START_TEST(each_of_many_children_can_allocate_and_collect) {
    fork_beside_threads(0, 200);
}
END_TEST

static bool has_finalizers(void) {
    return poll(&(struct pollfd){.fd = tally_finalizers_fd(vm.heap), .events = POLLIN}, 1, 0) == 1;
}

static bool queue_a_finalizer(void) {
    return vm_drop() == 1 && has_finalizers();
}

enum { MARKS = 512, MARK = 0x5A };

static unsigned char *marks;

static void *keep_marks_on_the_stack(void *unused) {
    unsigned char local[MARKS];
    shared_set(marks, (unsigned char *)memset(local, MARK, sizeof local));
    await(NULL, shared_get(stop));
    return unused;
}

static bool collect_and_find_the_marks(void) {
    make_garbage(vm.m, 100);
    bool whole = vm_live() == 0 && collector_thread();
    vm_close();
    for (size_t i = 0; i < MARKS; i++)
        whole = whole && marks[i] == MARK;
    return whole;
}

static bool fork_again(void) {
    require(vm_live() == 0);
    in_child(collect_and_find_the_marks);
    return collect_and_find_the_marks();
}

/* A VM may keep its globals in a local of the thread that made it. Either thread may be the older. */
START_TEST(the_collector_of_a_child_takes_no_other_stack) {
    pthread_t thread;
    if (_i)
        vm_open((tally_config){0});
    ck_assert_int_eq(pthread_create(&thread, NULL, keep_marks_on_the_stack, NULL), 0);
    await(NULL, shared_get(marks));
    if (!_i)
        vm_open((tally_config){0});
    in_child(fork_again);
    shared_set(stop, true);
    ck_assert_int_eq(pthread_join(thread, NULL), 0);
}
END_TEST

START_TEST(a_child_does_not_wake_the_finalizer_thread_of_its_parent) {
    vm_open(vm_mode(0));
    static size_t ran;
    ck_assert(tally_finalizer_add(vm.m, vm.roots[0] = new_node(vm.m, 0), count_finalizer, &ran));
    ck_assert(!has_finalizers());
    in_child(queue_a_finalizer);
    ck_assert(!has_finalizers());
}
END_TEST

static tally_handle *spare_handle;

static void keep_a_spare_handle(tally_mutator *m, void *data) {
    (void)data;
    tally_handle *handle = tally_handle_create(m, NULL);
    tally_handle_destroy(m, handle);
    shared_set(spare_handle, handle);
    await(m, shared_get(stop));
}

static bool get_the_spare_handle(void) {
    bool found = false;
    tally_collect(vm.m);
    for (size_t i = 0; i < 1000; i++)
        found |= tally_handle_create(vm.m, NULL) == spare_handle;
    return found;
}

START_TEST(a_child_gets_the_unused_handles_of_other_threads) {
    vm_open((tally_config){.stall_ms = 60000});
    worker other;
    worker_start(&other, keep_a_spare_handle, NULL);
    await(vm.m, shared_get(spare_handle));
    in_child(get_the_spare_handle);
    shared_set(stop, true);
    worker_join(&other);
}
END_TEST

/* Enough work that the collector starts whatever it starts late. */
static void work_hard(void) {
    for (int i = 0; i < 20; i++) {
        require(tally_alloc(vm.m, vm.bytes, MIB));
        make_garbage(vm.m, 1000);
        tally_collect(vm.m);
    }
}

START_TEST(a_signal_that_the_host_waits_for_reaches_the_host) {
    uint64_t caught = process_status("SigCgt"), ignored = process_status("SigIgn");
    uint64_t blocked = process_status("SigBlk");
    vm_open(vm_mode(0));
    work_hard();
    const uint64_t libc_own = UINT64_C(3) << 31; /* The C library sets these with the first thread. */
    ck_assert_uint_eq(process_status("SigCgt") | libc_own, caught | libc_own);
    ck_assert_uint_eq(process_status("SigIgn") | libc_own, ignored | libc_own);
    ck_assert_uint_eq(process_status("SigBlk"), blocked);

    sigset_t term; /* It is blocked only now, so the collector's thread cannot have inherited that. */
    sigemptyset(&term);
    sigaddset(&term, SIGTERM);
    signal(SIGTERM, SIG_DFL);
    pthread_sigmask(SIG_BLOCK, &term, NULL);
    ck_assert_int_eq(kill(getpid(), SIGTERM), 0);
    work_hard();
    ck_assert_int_eq(sigtimedwait(&term, NULL, &(struct timespec){0}), SIGTERM);
}
END_TEST

static cpu_set_t keep_to_one_cpu(void) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET((size_t)sched_getcpu(), &one);
    ck_assert_int_eq(sched_setaffinity(0, sizeof one, &one), 0);
    return one;
}

START_TEST(one_cpu_is_enough_and_affinity_is_never_widened) {
    cpu_set_t one = keep_to_one_cpu(), found;
    vm_open(vm_mode(0));
    worker w;
    worker_start(&w, keep_storing, vm.roots[0] = new_array(vm.m, 2000));
    work_hard();
    shared_set(stop, true);
    worker_join(&w);
    assert_all_freed();
    const int threads[] = {0, collector_thread()};
    for (size_t i = 0; i < COUNT_OF(threads); i++) {
        ck_assert_int_eq(sched_getaffinity(threads[i], sizeof found, &found), 0);
        ck_assert(CPU_EQUAL(&found, &one));
    }
}
END_TEST

static bool do_nothing(void) {
    return true;
}

static bool had_started;

static void note_start(void) {
    had_started = !shared_get(vm.heap->collector->starting);
}

/* On one CPU, the new thread seldom runs until this one waits. Handlers that were added first prepare last.
 */
START_TEST(a_fork_waits_for_the_collector_thread_to_start) {
    keep_to_one_cpu();
    require(!pthread_atfork(note_start, NULL, NULL));
    for (int i = 0; i < 20; i++) {
        vm_open(vm_mode(0));
        in_child(do_nothing);
        require(had_started);
        vm_close();
    }
}
END_TEST

static double cpu_seconds(clockid_t clock) {
    struct timespec used;
    clock_gettime(clock, &used);
    return (double)used.tv_sec + (double)used.tv_nsec / 1e9;
}

static void collect(tally_mutator *m, void *unused) {
    (void)unused;
    tally_collect(m);
}

/* The scheduler shares the CPU evenly, so a thread that spun would use as much of it as this one does. */
START_TEST(threads_that_wait_for_a_busy_one_do_not_spin) {
    keep_to_one_cpu();
    vm_open(vm_mode(0));
    worker w;
    worker_start(&w, collect, NULL);
    double all = cpu_seconds(CLOCK_PROCESS_CPUTIME_ID), own = cpu_seconds(CLOCK_THREAD_CPUTIME_ID);
    while (cpu_seconds(CLOCK_THREAD_CPUTIME_ID) - own < 0.3)
        continue;
    ck_assert_double_lt(cpu_seconds(CLOCK_PROCESS_CPUTIME_ID) - all, 0.3 * 1.25);
    ck_assert_uint_eq(vm_stat("collections"), 0);
    worker_join(&w);
}
END_TEST

START_TEST(heaps_are_independent) {
    embedder heaps[4];
    for (size_t i = 0; i < COUNT_OF(heaps); i++) {
        vm_open(vm_mode((int)i));
        tally_handle_create(vm.m, new_ring(vm.m, i + 1));
        tally_roots_pop(vm.m, &vm.frame);
        heaps[i] = vm;
    }
    /* This thread is attached to all, and reaches no safepoint of any but the one in hand. */
    for (size_t i = 0; i < COUNT_OF(heaps); i++) {
        vm = heaps[i];
        ck_assert_uint_eq(vm_stat("collections"), 0);
        make_garbage(vm.m, 1000);
        ck_assert_uint_eq(vm_live(), i + 1);
        vm_close();
    }
}
END_TEST

static int stage;

static void *outlive_the_heap(void *unused) {
    tally_blocking_begin(tally_attach(vm.heap));
    shared_set(stage, 1);
    await(NULL, shared_get(stage) == 2);
    return unused;
}

START_TEST(a_thread_that_never_detached_may_outlive_the_heap) {
    tally_heap *bystander = _i ? tally_heap_create(NULL, NULL) : NULL;
    vm_open(vm_mode(0));
    pthread_t thread;
    ck_assert_int_eq(pthread_create(&thread, NULL, outlive_the_heap, NULL), 0);
    await(vm.m, shared_get(stage) == 1);
    vm_close();
    vm_open(vm_mode(0));
    shared_set(stage, 2);
    ck_assert_int_eq(pthread_join(thread, NULL), 0);
    ck_assert_uint_eq(vm_stat("threads"), 1);
    tally_heap_destroy(bystander);
}
END_TEST

static void linger_in_exit(const char *point) {
    if (!strcmp(point, "a thread begins to exit") && shared_get(stage) == 2) {
        shared_set(stage, 3);
        await(NULL, shared_get(stage) == 4);
    }
}

/* Its destructor has been handed a record that is then freed, and whose memory the next heap may reuse. */
START_TEST(or_begin_to_exit_as_the_last_heap_goes) {
    tl_test.yield = linger_in_exit;
    vm_open(vm_mode(0));
    pthread_t thread;
    ck_assert_int_eq(pthread_create(&thread, NULL, outlive_the_heap, NULL), 0);
    await(vm.m, shared_get(stage) == 1);
    shared_set(stage, 2);
    await(vm.m, shared_get(stage) == 3);
    vm_close();
    vm_open(vm_mode(0));
    shared_set(stage, 4);
    ck_assert_int_eq(pthread_join(thread, NULL), 0);
    ck_assert_uint_eq(vm_stat("threads"), 1);
    vm_close();
}
END_TEST

static void *exit_from_two_heaps(void *other) {
    tally_blocking_begin(tally_attach(vm.heap));
    require(tally_attach(other));
    shared_set(stage, 1);
    await(NULL, shared_get(stage) == 2);
    return NULL;
}

START_TEST(an_exit_that_waits_in_one_heap_holds_up_no_other) {
    tally_heap *other = tally_heap_create(NULL, NULL);
    vm_open(vm_mode(0));
    vm_detach();
    pthread_t thread;
    ck_assert_int_eq(pthread_create(&thread, NULL, exit_from_two_heaps, other), 0);
    await(NULL, shared_get(stage) == 1);
    ck_assert(tl_world_hold(vm.heap->collector, false, TL_FOREVER));
    shared_set(stage, 2);
    await(NULL, !tally_stat(other, "threads"));
    tally_heap_destroy(other);
    ck_assert_uint_eq(vm_stat("threads"), 1);
    tl_world_release(vm.heap->collector);
    ck_assert_int_eq(pthread_join(thread, NULL), 0);
    ck_assert_uint_eq(vm_stat("threads"), 0);
}
END_TEST

/* It is destroyed in the middle of a collection, with something of every kind alive. */
static void use_a_heap(int mode) {
    static size_t ran;
    tally_config config = vm_mode(mode);
    config.log = "/dev/null";
    vm_open(config);
    vm.roots[0] = new_ring(vm.m, 20000);
    vm.roots[1] = memset(tally_alloc(vm.m, vm.bytes, 2 * MIB), 1, 2 * MIB);
    vm.roots[2] = tally_ephemeron_create(vm.m, vm.roots[0], vm.roots[1]);
    require(tally_handle_create(vm.m, tally_fiber_create(vm.m)) && tally_finalizers_fd(vm.heap) >= 0);
    require(tally_finalizer_add(vm.m, new_ring(vm.m, 2), count_finalizer, &ran));
    tally_collect(vm.m);
    require(tally_charge(vm.m, vm.roots[0], 100) && tally_attach(vm.heap));
    tally_collect_async(vm.heap);
    vm_close();
}

static size_t open_descriptors(void) {
    glob_t found;
    require(!glob("/proc/self/fd/*", 0, NULL, &found));
    size_t count = found.gl_pathc;
    globfree(&found);
    return count;
}

START_TEST(destroying_a_heap_closes_its_files_and_ends_its_thread) {
    use_a_heap(_i); /* A sanitizer starts a thread of its own with the first. */
    uint64_t descriptors = open_descriptors(), threads = process_status("Threads");
    for (int i = 0; i < 3; i++)
        use_a_heap(_i);
    ck_assert_uint_eq(open_descriptors(), descriptors);
    await(NULL, process_status("Threads") <= threads);
}
END_TEST

START_TEST(destroying_a_heap_gives_all_its_memory_back) {
    for (int i = 0; i < 8; i++)
        use_a_heap(i % VM_MODES);
    uint64_t resident = process_status("VmRSS"), mapped = process_status("VmSize");
    size_t allocated = mallinfo2().uordblks;
    for (int i = 0; i < 60; i++)
        use_a_heap(i % VM_MODES);
    ck_assert_uint_lt(process_status("VmRSS"), resident + 8 * KIB);
    ck_assert_uint_lt(process_status("VmSize"), mapped + 96 * KIB);
    ck_assert_uint_lt(mallinfo2().uordblks, allocated + 64 * KIB);
}
END_TEST

static bool in_loader;

static int stay_in_loader(struct dl_phdr_info *module, size_t bytes, void *unused) {
    (void)module, (void)bytes, (void)unused;
    shared_set(in_loader, true);
    await(NULL, shared_get(stop));
    return 1;
}

static void *hold_loader_lock(void *unused) {
    dl_iterate_phdr(stay_in_loader, unused);
    return NULL;
}

static bool attach_again(void) {
    alarm(60); /* Only to end a hang. */
    tally_roots_pop(vm.m, &vm.frame);
    tally_detach(vm.m);
    return tally_attach(vm.heap);
}

START_TEST(a_child_can_attach_though_the_loader_was_locked) {
    vm_open((tally_config){.conservative = TALLY_ON});
    pthread_t unwinder;
    ck_assert_int_eq(pthread_create(&unwinder, NULL, hold_loader_lock, NULL), 0);
    await(vm.m, shared_get(in_loader));
    in_child(attach_again);
    shared_set(stop, true);
    ck_assert_int_eq(pthread_join(unwinder, NULL), 0);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("process");
    TCase *tests = vm_case(suite, "fork", "fork");
    tcase_add_loop_test(tests, a_child_can_allocate_and_collect, 0, VM_MODES);
    tcase_add_loop_test(tests, the_collector_of_a_child_takes_no_other_stack, 0, 2);
    tcase_add_test(tests, a_child_does_not_wake_the_finalizer_thread_of_its_parent);
    tcase_add_test(tests, a_child_gets_the_unused_handles_of_other_threads);
    tcase_add_test(tests, a_fork_waits_for_the_collector_thread_to_start);
    tests = vm_case(suite, "loader", "fork heavy");
    tcase_add_test(tests, a_child_can_attach_though_the_loader_was_locked);
    tests = vm_case(suite, "many forks", "fork heavy");
    tcase_add_test(tests, each_of_many_children_can_allocate_and_collect);
    tests = vm_case(suite, "heaps", NULL);
    tcase_add_test(tests, heaps_are_independent);
    tcase_add_test(tests, an_exit_that_waits_in_one_heap_holds_up_no_other);
    tcase_add_loop_test(tests, a_thread_that_never_detached_may_outlive_the_heap, 0, 2);
    tcase_add_test(tests, or_begin_to_exit_as_the_last_heap_goes);
    tcase_add_loop_test(tests, destroying_a_heap_closes_its_files_and_ends_its_thread, 0, VM_MODES);
    tests = vm_case(suite, "resources", "heavy");
    tcase_add_test(tests, a_signal_that_the_host_waits_for_reaches_the_host);
    tcase_add_test(tests, one_cpu_is_enough_and_affinity_is_never_widened);
    tcase_add_test(tests, threads_that_wait_for_a_busy_one_do_not_spin);
    tcase_add_test(tests, destroying_a_heap_gives_all_its_memory_back);
    return suite;
}
