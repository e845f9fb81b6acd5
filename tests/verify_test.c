/* Each misuse that verify mode reports: the program aborts, and the message names the cause. */
#include "tests/support/bare.h"
#include "tests/support/embedder.h"
#include "tests/support/large.h"
#include "tests/support/scratch.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

static node *shared_node(size_t root) {
    tally_publish(vm.m, vm.roots[root] = new_node(vm.m, root));
    return vm.roots[root];
}

/* A live neighbour keeps its block in use. */
static node *freed_node(bool shared) {
    shared_node(0);
    node *lost = new_node(vm.m, 1);
    if (shared)
        tally_publish(vm.m, lost);
    tally_collect(vm.m);
    return lost;
}

static void store_into_root(void *value) {
    tally_store(vm.m, vm.roots[0], vm.roots[0], value);
}

static void store_unrooted_private(void) {
    store_into_root(freed_node(false));
}

static void store_unrooted_shared(void) {
    store_into_root(freed_node(true));
}

static void store_into_unrooted(void) {
    node *lost = freed_node(false);
    tally_store(vm.m, lost, &lost->next, NULL);
}

static void store_into_unrooted_large(void) {
    tally_slot *lost = new_array(vm.m, 5000);
    tally_collect(vm.m);
    tally_store(vm.m, lost, lost, NULL);
}

static void store_into_unrooted_private_large(void) {
    skip_first_large(vm.m);
    for (int i = 0; i < 20; i++) /* More than the quarantine holds. */
        new_array(vm.m, 1100);
    tally_slot *lost = new_array(vm.m, 1100);
    tally_collect(vm.m);
    for (int i = 0; i < 20; i++)
        new_array(vm.m, 1100);
    tally_store(vm.m, lost, lost, NULL);
}

static void root_too_late(void) {
    vm.roots[1] = freed_node(true);
}

static void retain_too_late(void) {
    tally_retain(vm.m, freed_node(false));
}

static void make_handle_too_late(void) {
    tally_handle_create(vm.m, freed_node(true));
}

static void add_finalizer_too_late(void) {
    tally_finalizer_add(vm.m, freed_node(true), count_finalizer, NULL);
}

static void read_unrooted_weak(void) {
    tally_weak *weak = tally_weak_create(vm.m, shared_node(0));
    vm.roots[1] = tally_weak_create(vm.m, vm.roots[0]);
    tally_collect(vm.m);
    tally_weak_get(vm.m, weak);
}

static void write_private_without_barrier(void) {
    node *holder = shared_node(0);
    holder->next.private_word = new_node(vm.m, 1);
}

static void write_shared_without_barrier(void) {
    node *holder = shared_node(0);
    holder->next.private_word = shared_node(1);
}

static void clear_without_barrier(void) {
    node *holder = shared_node(0);
    store_into_root(shared_node(1));
    tally_collect(vm.m);
    holder->next.private_word = NULL;
}

static void store_into_argument(tally_mutator *m, void *object) {
    tally_store(m, object, object, NULL);
}

static void pass(void *object) {
    worker w;
    worker_start(&w, store_into_argument, vm.roots[0] = object);
    pthread_join(w.thread, NULL); /* With no safepoint, which could publish it. */
}

static void pass_without_publishing(void) {
    pass(new_node(vm.m, 0));
}

static void pass_large_without_publishing(void) {
    skip_first_large(vm.m);
    pass(new_array(vm.m, 5000));
}

static void break_declaration(void) {
    const tally_type_spec spec = {.name = "text", .slots = 1, .holds = (const char *const[]){"bytes", NULL}};
    vm.roots[0] = tally_alloc(vm.m, tally_type_register(vm.heap, &spec), 8);
    store_into_root(tally_alloc(vm.m, vm.bytes, 8));
    store_into_root(new_node(vm.m, 0));
}

static void store_into_data(void) {
    node *holder = shared_node(0);
    tally_store(vm.m, holder, (tally_slot *)&holder->id, NULL);
}

static void store_past_the_end(void) {
    tally_slot *array = new_array(vm.m, 4);
    tally_fill(vm.m, array, array, array, 5);
}

static void store_untagged_integer(void) {
    shared_node(0);
    store_into_root((void *)42);
}

static void store_from_another_heap(void) {
    node *foreign = shared_node(0);
    tally_roots_pop(vm.m, &vm.frame);
    vm_open(vm_mode(1));
    shared_node(0);
    store_into_root(foreign);
}

static void allocate_unknown_type(void) {
    tally_alloc(vm.m, 999, 8);
}

static void allocate_too_little(void) {
    tally_alloc(vm.m, vm.node, 8);
}

static void allocate_immortal_type(void) {
    tally_alloc(vm.m, tally_type_register(vm.heap, &(tally_type_spec){.name = "symbol", .immortal = true}),
                8);
}

static void allocate_while_blocked(void) {
    new_node(vm.m, 0);
    tally_blocking_begin(vm.m);
    new_node(vm.m, 0);
}

static void store_while_blocked(void) {
    shared_node(0);
    tally_blocking_begin(vm.m);
    store_into_root(NULL);
}

static void collect_while_blocked(void) {
    tally_blocking_begin(vm.m);
}

static void block_twice(void) {
    tally_blocking_begin(vm.m);
    tally_blocking_begin(vm.m);
}

static void unblock_while_running(void) {
    tally_blocking_end(vm.m);
}

static void push_frame_twice(void) {
    tally_roots_push(vm.m, &vm.frame, vm.roots, 1);
}

static void push_buried_frame_again(void) {
    static tally_frame above;
    tally_roots_push(vm.m, &above, NULL, 0);
    push_frame_twice();
}

static void release_without_retain(void) {
    tally_release(vm.m, shared_node(0));
}

static void destroy_handle_twice(void) {
    tally_handle *handle = tally_handle_create(vm.m, shared_node(0));
    tally_handle_destroy(vm.m, handle);
    tally_handle_destroy(vm.m, handle);
}

static void set_global_without_publishing(void) {
    static void *global;
    tally_globals_add(vm.heap, scan_root, (void *)&global);
    shared_set(global, new_node(vm.m, 0));
}

static void resume_twice(void) {
    tally_fiber *fiber = tally_fiber_create(vm.m);
    tally_fiber_resume(vm.m, fiber);
    tally_fiber_resume(vm.m, fiber);
}

static void park_without_resuming(void) {
    tally_fiber_park(vm.m, tally_fiber_create(vm.m));
}

/* A collection follows each. */
static void add_no_finalizer(void) {
    tally_finalizer_add(vm.m, shared_node(0), NULL, NULL);
}

static void read_node_as_weak(void) {
    tally_weak_get(vm.m, (tally_weak *)shared_node(0));
}

static void leave_frame_pushed(tally_mutator *m, void *object, void *frame) {
    (void)object;
    tally_roots_push(m, frame, NULL, 0);
}

static void unbalance_frames_in_finalizer(void) {
    static tally_frame frame;
    tally_finalizer_add(vm.m, new_node(vm.m, 0), leave_frame_pushed, &frame);
    tally_collect(vm.m);
    tally_finalizers_run(vm.m, 1);
}

static bool park_for_memory(tally_mutator *m, size_t bytes, void *data) {
    (void)bytes, (void)data;
    return !tally_fiber_park(m, vm.roots[0]);
}

static void park_in_callback(void) {
    vm_close();
    vm_open((tally_config){.heap_limit = 4 * MIB, .on_out_of_memory = park_for_memory});
    tally_fiber_resume(vm.m, vm.roots[0] = tally_fiber_create(vm.m));
    tally_alloc(vm.m, vm.bytes, 8 * MIB);
}

static void finalize_in_fiber(size_t root, tally_finalizer *finalizer) {
    tally_finalizer_add(vm.m, new_node(vm.m, 0), finalizer, NULL);
    tally_collect(vm.m);
    tally_fiber_resume(vm.m, vm.roots[root] = tally_fiber_create(vm.m));
    tally_finalizers_run(vm.m, 1);
}

static void resume_fiber(tally_mutator *m, void *fiber) {
    tally_fiber_resume(m, fiber);
}

static void move_to_another_thread(tally_mutator *m, void *object, void *data) {
    (void)object, (void)data;
    tally_fiber_park(m, vm.roots[0]);
    tally_publish(m, vm.roots[0]);
    worker_run(resume_fiber, vm.roots[0]);
}

static void migrate_in_finalizer(void) {
    finalize_in_fiber(0, move_to_another_thread);
}

static void park_both(tally_mutator *m, void *object, void *data) {
    (void)object, (void)data;
    tally_fiber_resume(m, vm.roots[0]);
    tally_fiber_park(m, vm.roots[1]);
}

static void park_and_finalize_again(tally_mutator *m, void *object, void *data) {
    (void)object, (void)data;
    tally_fiber_park(m, vm.roots[0]);
    finalize_in_fiber(1, park_both);
}

static void park_two_finalizers(void) {
    finalize_in_fiber(0, park_and_finalize_again);
}

static void reopen_conservatively(void) {
    vm_close();
    vm_open((tally_config){.conservative = TALLY_ON});
}

static void collect_here(void) {
    tally_collect(vm.m);
}

static void *collect_in_thread(void *unused) {
    collect_here();
    return unused;
}

static void collect_on_another_threads_stack(void) {
    reopen_conservatively();
    pthread_t thread;
    require(!pthread_create(&thread, NULL, collect_in_thread, NULL));
    pthread_join(thread, NULL);
}

static void collect_in_coroutine(void) {
    static char stack[MIB];
    static ucontext_t caller, coroutine;
    reopen_conservatively();
    require(!getcontext(&coroutine));
    coroutine.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
    coroutine.uc_link = &caller;
    makecontext(&coroutine, collect_here, 0);
    swapcontext(&caller, &coroutine);
}

static const struct misuse {
    void (*commit)(void);
    const char *kind, *detail;
} misuses[] = {
    {store_unrooted_private, "missing root or barrier: the \"node\"", "is stored, but it was freed"},
    {store_unrooted_shared, "missing root or barrier: the \"node\"", "is stored, but it was freed"},
    {store_into_unrooted, "missing root or barrier: the \"node\"", "is stored into, but it was freed"},
    {store_into_unrooted_large, "missing root or barrier: the \"array\"", "is stored into, but it was freed"},
    {store_into_unrooted_private_large, "missing root or barrier: the \"array\"", "but it was freed"},
    {root_too_late, "missing root or barrier: the \"node\"", "was freed"},
    {retain_too_late, "missing root or barrier: the \"node\"", "is retained, but it was freed"},
    {make_handle_too_late, "missing root or barrier: the \"node\"", "is in a handle, but it was freed"},
    {add_finalizer_too_late, "missing root or barrier: the \"node\"", "is given a finalizer"},
    {read_unrooted_weak, "missing root or barrier: the \"weak reference\"", "was freed"},
    {write_private_without_barrier, "missing barrier: the \"node\"", "holds the \"node\""},
    {write_shared_without_barrier, "missing barrier: the \"node\"", "references"},
    {clear_without_barrier, "missing barrier: the \"node\"", "references"},
    {pass_without_publishing, "private object in another thread: the \"node\"", "never published"},
    {pass_large_without_publishing, "private object in another thread: the \"array\"", "never published"},
    {break_declaration, "broken declaration: the \"text\"", "may not hold the \"node\""},
    {store_into_data, "is not a slot of", "the \"node\""},
    {store_past_the_end, "is not a slot of", "the \"array\""},
    {store_untagged_integer, "0x2a is stored", "not an object"},
    {store_from_another_heap, "is stored", "heap"},
    {allocate_unknown_type, "tally_alloc was given 999", "not a type of this heap"},
    {allocate_too_little, "8 bytes are too few for a \"node\"", "need 16"},
    {allocate_immortal_type, "\"symbol\" is declared immortal", "tally_alloc_immortal"},
    {allocate_while_blocked, "tally_alloc was called", "between tally_blocking_begin and"},
    {store_while_blocked, "tally_store was called", "between tally_blocking_begin and"},
    {collect_while_blocked, "tally_collect was called", "between tally_blocking_begin and"},
    {block_twice, "tally_blocking_begin was called", "between tally_blocking_begin and"},
    {unblock_while_running, "tally_blocking_end was called", "without tally_blocking_begin"},
    {push_frame_twice, "the root frames are corrupt", "pushed twice"},
    {push_buried_frame_again, "the root frames are corrupt", "pushed twice"},
    {release_without_retain, "the \"node\"", "released more often than it was retained"},
    {destroy_handle_twice, "the handle at", "destroyed twice"},
    {set_global_without_publishing, "missing root or barrier: the \"node\"", "is referred to, but was"},
    {resume_twice, "the fiber at", "resumed while it was running"},
    {park_without_resuming, "the fiber at", "parked while it was not running"},
    {add_no_finalizer, "tally_finalizer_add was given", "no function"},
    {read_node_as_weak, "the \"node\"", "is read as a weak reference, but it is not one"},
    {unbalance_frames_in_finalizer, "a finalizer or a callback returned", "other root frames"},
    {park_in_callback, "a fiber was parked", "in a callback for memory"},
    {migrate_in_finalizer, "a fiber was parked in a finalizer", "resumed by another mutator"},
    {park_two_finalizers, "a fiber was parked", "two finalizers under way"},
    {collect_on_another_threads_stack, "a conservative scan needs", "the stack of the thread that attached"},
    {collect_in_coroutine, "a conservative scan needs", "the stack of the thread that attached"},
};

static void commit_in_child(const struct misuse *misuse) {
    dup2(open("report", O_WRONLY | O_CREAT, 0600), STDERR_FILENO);
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    setrlimit(RLIMIT_CPU, &(struct rlimit){2, 2}); /* Ends an endless loop. */
    vm_open(vm_mode(1));
    misuse->commit();
    tally_collect(vm.m);
    _exit(0);
}

START_TEST(a_misuse_is_reported) {
    pid_t child = fork(); /* This process has no threads. */
    ck_assert_int_ge(child, 0);
    if (!child)
        commit_in_child(&misuses[_i]);
    int status;
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    const char *report = scratch_read("report");
    ck_assert_msg(WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT,
                  "no abort for '%s ... %s': status %#x, %s", misuses[_i].kind, misuses[_i].detail, status,
                  report);
    assert_contains(report, misuses[_i].kind);
    assert_contains(report, misuses[_i].detail);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("verify");
    tcase_add_loop_test(scratch_case(suite, "reports"), a_misuse_is_reported, 0, COUNT_OF(misuses));
    return suite;
}
