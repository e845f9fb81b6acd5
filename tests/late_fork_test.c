/* A fork beside a thread that reaches no safepoint, and so may have left anything half done. */
#include "collector/search.h"
#include "runtime/testing.h"
#include "tests/support/embedder.h"
#include "threads/conservative.h"

#include <sys/syscall.h>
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

/* What the late thread may do. Each comes to a halt here, until the fork is over. */
static void halt(void) {
    shared_set(ready, true);
    await(NULL, shared_get(stop));
}

/* The store is in a buffer that the child never sees. */
static void store_once(tally_mutator *m, void *unused) {
    (void)unused;
    stranded = new_node(m, 0);
    tally_store(m, table(), &table()[1], tally_load(&table()[0]));
    halt();
}

static void keep_storing(tally_mutator *m, void *unused) {
    (void)unused;
    tally_store(m, table(), &table()[1], tally_load(&table()[0]));
    shared_set(ready, true);
    while (!shared_get(stop))
        tally_store(m, table(), &table()[2], tally_load(&table()[2]) ? NULL : table());
}

static void stop_while_taking_a_buffer(tally_mutator *m, void *unused) {
    (void)unused;
    tl_log_renew(tl_inner(m), TL_BUFFER_ENTRIES);
    void **next = m->log_next;
    m->log_next = NULL;
    halt();
    m->log_next = next;
}

/* Between the two halves of an enqueue. It is blocked, so no handshake waits for it. */
static void stop_while_queueing(tally_mutator *m, void *unused) {
    (void)unused;
    tl_mutator *inner = tl_inner(m);
    tl_log_renew(inner, TL_BUFFER_ENTRIES);
    tl_buffer *buffer = inner->buffer;
    inner->buffer = NULL;
    m->log_next = m->log_end = inner->log_end = NULL;
    memset(buffer, 0, offsetof(tl_buffer, words));
    TL_ADD(vm.heap->logs->unapplied, 1);
    struct cds_wfcq_node *last =
        __atomic_exchange_n(&vm.heap->logs->tail.p, &buffer->queued, __ATOMIC_ACQ_REL);
    tally_blocking_begin(m);
    halt();
    shared_set(last->next, &buffer->queued);
    tally_blocking_end(m);
}

/* The old arrays are freed, and the new ones are not yet in their places. */
static void stop_while_resizing(tally_mutator *m, void *unused) {
    (void)unused;
    tl_mutator *inner = tl_inner(m);
    const tl_objects batch = inner->batch, born = inner->born;
    const tl_map holds = inner->holds;
    void **words = inner->words.items, *gone = (void *)TL_LINE;
    inner->batch.items = inner->born.items = gone;
    inner->words.items = gone;
    inner->holds = (tl_map){.entries = gone, .capacity = 16, .count = 1};
    halt();
    inner->batch = batch;
    inner->born = born;
    inner->words.items = words;
    inner->holds = holds;
}

static void stop_while_answering(tally_mutator *m, void *unused) {
    (void)m, (void)unused;
    TL_ADD(vm.heap->registry->unanswered, 1);
    halt();
    TL_SUB(vm.heap->registry->unanswered, 1);
}

static void stop_while_detaching(tally_mutator *m, void *unused) {
    (void)m, (void)unused;
    tl_logs_leave(vm.heap);
    TL_SUB(vm.heap->counters.threads, 1);
    halt();
    TL_ADD(vm.heap->counters.threads, 1);
    require(tl_logs_join(vm.heap));
}

static bool search_waits_for(tally_mutator *m) {
    tl_collector *c = vm.heap->collector;
    tally_collect_async(vm.heap);
    await(NULL, shared_get(tl_inner(m)->state) & TL_ASKED);
    tl_collector_lock(c);
    bool waits = tl_search_running(c) && !tl_search_runnable(c);
    tl_collector_unlock(c);
    return waits;
}

static void stop_during_a_search(tally_mutator *m, void *unused) {
    (void)unused;
    while (!search_waits_for(m)) {
        make_garbage(m, 1);
        tally_poll(m);
    }
    halt();
}

static void fork_beside_a_late_thread(tally_config config, void (*late_body)(tally_mutator *m, void *),
                                      void (*in_child)(void)) {
    config.stall_ms = 20;
    config.on_event = note_warning;
    vm_open(config);
    vm.roots[0] = new_array(vm.m, 3);
    node *ring = new_ring(vm.m, RING);
    tally_store(vm.m, table(), &table()[0], ring);
    tally_publish(vm.m, table());
    tally_collect(vm.m);
    worker late;
    worker_start(&late, late_body, NULL);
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

static uint64_t freed(void) {
    return vm_stat("freed_by_count") + vm_stat("freed_by_region") + vm_stat("freed_by_trial") +
           vm_stat("freed_by_marking");
}

static void drop_the_counted_edge(void) {
    uint64_t before = freed();
    make_garbage(vm.m, 10);
    tally_store(vm.m, table(), &table()[0], NULL);
    vm_churn();
    tally_trim(vm.m);
    require(is_ring(tally_load(&table()[1]), RING));
    require(shared_get(warned) && freed() == before);
}

START_TEST(the_child_keeps_what_only_an_unlogged_edge_holds) {
    fork_beside_a_late_thread(vm_mode(_i % VM_MODES), _i < VM_MODES ? store_once : keep_storing,
                              drop_the_counted_edge);
}
END_TEST

static void do_nothing(void) {}

static void check_the_books(void) {
    require(vm_stat("threads") == 1 && vm.heap->logs->promised == 1);
    tally_collect(vm.m);
    await(vm.m, !shared_get(vm.heap->registry->unanswered));
}

/* The child destroys the heap at once, or first goes on with it. */
START_TEST(the_thread_may_have_stopped_half_way_through_a_step) {
    static void (*const steps[])(tally_mutator *, void *) = {stop_while_taking_a_buffer, stop_while_queueing,
                                                             stop_while_resizing, stop_while_answering,
                                                             stop_while_detaching};
    fork_beside_a_late_thread(vm_mode(0), steps[_i / 2], _i % 2 ? check_the_books : do_nothing);
}
END_TEST

static void come_to_rest(void) {
    const tl_collector *c = vm.heap->collector;
    require(tl_search_running(c));
    make_garbage(vm.m, 10);
    tally_collect(vm.m);
    await(vm.m, shared_get(c->pacing.trimmed));
}

START_TEST(a_search_that_can_never_end_lets_the_child_rest) {
    fork_beside_a_late_thread((tally_config){.regions = TALLY_OFF, .idle_ms = 20}, stop_during_a_search,
                              come_to_rest);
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
    fork_beside_a_late_thread(vm_mode(0), store_once, make_private_garbage);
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
    fork_beside_a_late_thread(vm_mode(0), store_once, count_running_threads);
}
END_TEST

/* One of these is likely to get the late mutator's address, by which a block knows its owner. */
static void attach_with_a_stale_word(void) {
    for (int i = 0; i < 1024; i++) {
        tally_collect(vm.m);
        tally_mutator *m = tally_attach(vm.heap);
        require(m && !tl_stack_publish_word(tl_inner(m), stranded));
        tally_detach(m);
    }
}

START_TEST(no_new_thread_inherits_its_private_objects) {
    fork_beside_a_late_thread((tally_config){.conservative = TALLY_ON}, store_once, attach_with_a_stale_word);
}
END_TEST

static pid_t assumed_pid;

pid_t getpid(void) {
    return assumed_pid ? assumed_pid : (pid_t)syscall(SYS_getpid);
}

static void halt_in_a_first_call(const char *point) {
    if (!strcmp(point, "first call to jemalloc") && !shared_get(ready))
        halt();
}

static void *attach_once(void *unused) {
    tally_detach(tally_attach(vm.heap));
    /* Without jemalloc, it has not halted yet. An exit beside the fork could leave ASan's locks held. */
    halt();
    return unused;
}

/* The first process of a PID namespace may fork the first of another, so both have the ID 1. */
START_TEST(a_first_attach_does_not_hold_up_a_child_with_the_same_id) {
    vm_open((tally_config){0});
    ck_assert_uint_eq(vm_live(), 0); /* The collector thread has started. */
    tl_test.yield = halt_in_a_first_call;
    worker late;
    ck_assert_int_eq(pthread_create(&late.thread, NULL, attach_once, NULL), 0);
    await(vm.m, shared_get(ready));
    pid_t parent = getpid(), child = fork();
    require(child >= 0);
    if (!child) {
        assumed_pid = parent;
        make_garbage(vm.m, 10);
        _exit(vm_live() != 0);
    }
    shared_set(stop, true);
    worker_join(&late);
    int status;
    require(waitpid(child, &status, 0) == child);
    ck_assert_int_eq(status, 0);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("late fork");
    TCase *tests = vm_case(suite, "fork", "fork");
    tcase_add_loop_test(tests, the_child_keeps_what_only_an_unlogged_edge_holds, 0, 2 * VM_MODES);
    tcase_add_loop_test(tests, the_thread_may_have_stopped_half_way_through_a_step, 0, 10);
    tcase_add_test(tests, a_search_that_can_never_end_lets_the_child_rest);
    tcase_add_test(tests, its_nursery_still_works);
    tcase_add_test(tests, the_late_thread_takes_no_cpu_there);
    tcase_add_test(tests, no_new_thread_inherits_its_private_objects);
    tcase_add_test(tests, a_first_attach_does_not_hold_up_a_child_with_the_same_id);
    return suite;
}
