/* What the host must not notice: cancellation, errno, its descriptors, its fault handlers, its environment.
 */
#include "tests/support/embedder.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

static void take_a_snapshot(tally_mutator *m) {
    tally_snapshot(m, "/dev/null", NULL);
}

static void fill_the_timeline(tally_mutator *m) {
    for (int i = 0; i < 500; i++)
        tally_set_thread_name(m, "a name that is long enough to fill a buffer soon");
}

static void make_another_heap(tally_mutator *m) {
    (void)m;
    tally_heap_destroy(tally_heap_create(&(tally_config){.log = "/dev/null", .stats = "/dev/null"}, NULL));
}

static void deliver_an_event(tally_mutator *m) {
    tally_collect(m);
}

static void cancellation_point(const tally_event *event, void *data) {
    (void)event, (void)data;
    pthread_testcancel();
}

static pid_t child;

static void fork_a_child(tally_mutator *m) {
    (void)m;
    if (!(child = fork()))
        execlp("true", "true", (char *)NULL);
}

static void misuse(tally_mutator *m) {
    tally_blocking_end(m);
}

static void (*const calls[])(tally_mutator *) = {take_a_snapshot, fill_the_timeline, make_another_heap,
                                                 deliver_an_event};
static void (*call)(tally_mutator *);

static void *call_while_cancelled(void *unused) {
    pthread_cancel(pthread_self());
    tally_mutator *m = tally_attach(vm.heap);
    call(m);
    tally_detach(m);
    int state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &state);
    return state == PTHREAD_CANCEL_ENABLE ? unused : &call;
}

static void assert_not_cancelled(void (*chosen)(tally_mutator *)) {
    vm_open((tally_config){.timeline = chosen == fill_the_timeline ? "/dev/full" : NULL,
                           .on_event = chosen == deliver_an_event ? cancellation_point : NULL});
    require(tally_finalizers_fd(vm.heap) >= 0);
    call = chosen;
    pthread_t thread;
    void *result;
    tally_blocking_begin(vm.m);
    require(!pthread_create(&thread, NULL, call_while_cancelled, NULL) && !pthread_join(thread, &result));
    if (result)
        _exit(EXIT_FAILURE); /* The heap may be locked for good. */
    tally_blocking_end(vm.m);
    assert_all_freed();
}

START_TEST(no_call_is_a_cancellation_point) {
    assert_not_cancelled(calls[_i]);
}
END_TEST

START_TEST(nor_is_the_handler_of_a_fork) {
    assert_not_cancelled(fork_a_child);
    int status = -1;
    await(vm.m, waitpid(child, &status, WNOHANG) == child);
    ck_assert_int_eq(status, 0);
}
END_TEST

START_TEST(misuse_aborts_though_a_cancel_is_pending) {
    assert_not_cancelled(misuse);
}
END_TEST

START_TEST(an_allocation_that_needed_a_second_try_keeps_errno) {
    vm_open((tally_config){0});
    struct rlimit before;
    require(!getrlimit(RLIMIT_AS, &before));
    require(
        !setrlimit(RLIMIT_AS, &(struct rlimit){process_status("VmSize") * KIB + 150 * MIB, before.rlim_max}));
    bool kept = true;
    errno = EDOM;
    for (int i = 0; i < 4; i++)
        kept &= tally_alloc(vm.m, vm.bytes, 100 * MIB) && errno == EDOM;
    require(!setrlimit(RLIMIT_AS, &before));
    ck_assert(kept);
    ck_assert_uint_gt(vm_stat("collections"), 0);
}
END_TEST

START_TEST(descriptors_keep_off_the_standard_streams) {
    close(STDIN_FILENO);
    vm_open((tally_config){.log = "/dev/null"});
    ck_assert_int_gt(tally_finalizers_fd(vm.heap), STDERR_FILENO);
    ck_assert_int_eq(fcntl(STDIN_FILENO, F_GETFD), -1);
}
END_TEST

static struct rlimit use_up_descriptors(void) {
    struct rlimit before;
    int next = dup(STDERR_FILENO);
    require(next >= 0 && !close(next) && !getrlimit(RLIMIT_NOFILE, &before));
    require(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){(rlim_t)next, before.rlim_max}));
    return before;
}

START_TEST(a_child_with_no_spare_descriptor_keeps_the_one_for_finalizers) {
    vm_open((tally_config){0});
    int descriptor = tally_finalizers_fd(vm.heap), status;
    struct rlimit before = use_up_descriptors();
    if (!(child = fork()))
        _exit(fcntl(descriptor, F_GETFD) != FD_CLOEXEC);
    require(!setrlimit(RLIMIT_NOFILE, &before) && waitpid(child, &status, 0) == child);
    ck_assert_int_eq(status, 0);
}
END_TEST

static char warning[512];

static void keep_warning(const tally_event *event, void *data) {
    (void)data;
    if (event->kind == TALLY_EVENT_WARNING)
        snprintf(warning, sizeof warning, "%s", event->message);
}

START_TEST(a_thread_whose_stack_cannot_be_found_is_told_why) {
    vm_open((tally_config){.conservative = TALLY_ON, .on_event = keep_warning});
    struct rlimit before = use_up_descriptors();
    const tally_mutator *m = tally_attach(vm.heap);
    require(!setrlimit(RLIMIT_NOFILE, &before));
    ck_assert_ptr_null(m);
    ck_assert_msg(strstr(warning, "/proc/self/maps"), "the warning is '%s'", warning);
}
END_TEST

START_TEST(so_is_a_heap_that_cannot_read_its_cgroup) {
    struct rlimit before = use_up_descriptors();
    tally_heap *heap = tally_heap_create(&(tally_config){.on_event = keep_warning}, NULL);
    require(!setrlimit(RLIMIT_NOFILE, &before) && heap);
    tally_heap_destroy(heap);
    ck_assert_msg(strstr(warning, "cgroup") && strstr(warning, strerror(EMFILE)), "the warning is '%s'",
                  warning);
}
END_TEST

static char *guarded;
static int faulted_thread;

static void open_the_page(int number) {
    (void)number;
    mprotect(guarded, 1,
             PROT_READ); /* NOLINT(bugprone-signal-handler,cert-sig30-c): it is a bare system call. */
    shared_set(faulted_thread, (int)gettid());
}

START_TEST(a_fault_on_the_collector_thread_reaches_the_handler) {
    guarded = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(!sigaction(SIGSEGV, &(struct sigaction){.sa_handler = open_the_page}, NULL));
    vm_open((tally_config){.helping = TALLY_OFF});
    require(tally_globals_add(vm.heap, scan_root, guarded));
    tally_collect(vm.m);
    ck_assert_int_eq(shared_get(faulted_thread), collector_thread());
}
END_TEST

static void *use_a_heap(void *unused) {
    vm_open((tally_config){.log = "/dev/null", .stats = "/dev/null"});
    new_ring(vm.m, 10);
    require(vm_live() == 0);
    vm_close();
    return unused;
}

START_TEST(a_thread_with_a_small_stack_can_create_a_heap) {
    pthread_attr_t small;
    pthread_t thread;
    require(!pthread_attr_init(&small) &&
            !pthread_attr_setstacksize(
                &small, 32 * KIB < (size_t)PTHREAD_STACK_MIN ? (size_t)PTHREAD_STACK_MIN : 32 * KIB));
    ck_assert(!pthread_create(&thread, &small, use_a_heap, NULL) && !pthread_join(thread, NULL));
}
END_TEST

/* hwloc complains of a component that it does not know, which shows that it has read the variable. */
START_TEST(hwloc_reads_no_variable_unless_it_is_wanted) {
    FILE *said = tmpfile();
    require(said && dup2(fileno(said), STDERR_FILENO) >= 0 && !setenv("HWLOC_COMPONENTS", "nonesuch", true));
    /* It does not check its own allocations, so it is left out where they may fail. */
    require(_i < 2 || !setrlimit(_i == 2 ? RLIMIT_AS : RLIMIT_DATA,
                                 &(struct rlimit){(rlim_t)1 << 46, (rlim_t)1 << 46}));
    vm_open((tally_config){.topology = _i ? TALLY_ON : TALLY_OFF, .helping = TALLY_OFF});
    for (int i = 0; i < 20; i++) {
        require(tally_alloc(vm.m, vm.bytes, MIB));
        tally_collect(vm.m);
    }
    vm_close();
    bool described = !access("/sys/devices/system/cpu/cpu0/topology", R_OK);
    ck_assert_int_eq(lseek(STDERR_FILENO, 0, SEEK_END) > 0, _i == 1 && described);
    fclose(said);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("guest");
    TCase *tests = vm_case(suite, "calls", NULL);
    tcase_add_loop_test(tests, no_call_is_a_cancellation_point, 0, COUNT_OF(calls));
    tcase_add_test(tests, descriptors_keep_off_the_standard_streams);
    tests = vm_case(suite, "process", "fork heavy");
    tcase_add_test(tests, nor_is_the_handler_of_a_fork);
    tcase_add_test_raise_signal(tests, misuse_aborts_though_a_cancel_is_pending, SIGABRT);
    tcase_add_test(tests, an_allocation_that_needed_a_second_try_keeps_errno);
    tcase_add_test(tests, a_child_with_no_spare_descriptor_keeps_the_one_for_finalizers);
    tcase_add_test(tests, a_thread_whose_stack_cannot_be_found_is_told_why);
    tcase_add_test(tests, so_is_a_heap_that_cannot_read_its_cgroup);
    tcase_add_test(tests, a_fault_on_the_collector_thread_reaches_the_handler);
    tcase_add_test(tests, a_thread_with_a_small_stack_can_create_a_heap);
    tcase_add_loop_test(tests, hwloc_reads_no_variable_unless_it_is_wanted, 0, 4);
    return suite;
}
