/* The heap limit, its callbacks, and a process that runs out of address space. */
#include "runtime/testing.h"
#include "tests/support/embedder.h"

#include <sched.h>
#include <sys/resource.h>

#define LIMIT (4 * MIB)

static struct {
    size_t near, out, bytes;
    pthread_t thread;
} calls;

/* Adds to the list in roots[0] until the heap has this many bytes, or is full. Returns how many it added. */
static size_t fill_to(uint64_t heap_bytes) {
    size_t count = 0;
    for (node *fresh; (count % 256 || vm_stat("heap_bytes") < heap_bytes) && (fresh = try_node(vm.m, count));
         count++) {
        tally_store(vm.m, fresh, &fresh->next, vm.roots[0]);
        vm.roots[0] = fresh;
    }
    return count;
}

static bool counts_down(const node *at, size_t count) {
    for (; count && is_node(at, count - 1); count--)
        at = tally_load(&at->next);
    return !count && !at;
}

static void open_limited(int mode, tally_config callbacks) {
    tally_config config = vm_mode(mode);
    config.heap_limit = LIMIT;
    config.on_near_limit = callbacks.on_near_limit;
    config.on_out_of_memory = callbacks.on_out_of_memory;
    config.data = &calls;
    calls.thread = pthread_self();
    vm_open(config);
}

START_TEST(a_full_heap_gives_null_and_recovers) {
    open_limited(_i, (tally_config){0});
    for (int round = 0; round < 2; round++) {
        size_t count = fill_to(UINT64_MAX);
        ck_assert_uint_gt(count * (sizeof(node) + 8), LIMIT / 10 * 9);
        ck_assert_ptr_null(tally_alloc(vm.m, vm.bytes, MIB));
        ck_assert(counts_down(vm.roots[0], count));
        vm.roots[0] = NULL;
        ck_assert_ptr_nonnull(tally_alloc(vm.m, vm.bytes, LIMIT / 4 * 3));
    }
    ck_assert_ptr_null(tally_alloc(vm.m, vm.bytes, LIMIT + 1));
    ck_assert_uint_eq(vm_stat("failed_allocations"), 5);
    ck_assert_uint_le(vm_stat("peak_heap_bytes"), LIMIT);
    assert_all_freed();
}
END_TEST

START_TEST(a_heap_that_is_nearly_all_live_makes_progress) {
    open_limited(_i, (tally_config){0});
    size_t count = fill_to(LIMIT / 100 * 95);
    uint64_t collections = vm_stat("collections");
    const size_t turnovers = 10, room = LIMIT / 20;
    make_garbage(vm.m, turnovers * room / (2 * (sizeof(node) + 8)));
    ck_assert_uint_le(vm_stat("collections") - collections, 4 * turnovers);
    ck_assert_uint_eq(vm_live(), count);
    ck_assert(counts_down(vm.roots[0], count));
}
END_TEST

static void note_near_limit(tally_mutator *m, uint64_t heap_bytes, void *data) {
    require(m == vm.m && data == &calls && pthread_equal(calls.thread, pthread_self()));
    require(heap_bytes > LIMIT / 8 * 7 && heap_bytes <= LIMIT);
    calls.near++;
}

START_TEST(the_warning_comes_once_each_time_that_the_heap_nears_its_limit) {
    open_limited(_i, (tally_config){.on_near_limit = note_near_limit});
    for (size_t round = 0; round < 2; round++) {
        fill_to(LIMIT / 4 * 3);
        ck_assert_uint_eq(calls.near, round);
        fill_to(UINT64_MAX);
        ck_assert_uint_eq(calls.near, round + 1);
        assert_all_freed();
    }
}
END_TEST

static void drop_cache(tally_mutator *m, uint64_t heap_bytes, void *data) {
    note_near_limit(m, heap_bytes, data);
    vm.roots[0] = NULL;
}

START_TEST(dropping_a_cache_at_the_warning_averts_failure) {
    open_limited(_i, (tally_config){.on_near_limit = drop_cache});
    for (size_t i = 0; i < 4 * LIMIT / KIB; i++) {
        tally_slot *entry = new_array(vm.m, KIB / sizeof *entry);
        tally_store(vm.m, entry, entry, vm.roots[0]);
        vm.roots[0] = entry;
    }
    ck_assert_uint_ge(calls.near, 4);
}
END_TEST

/* Gives up one of its two reserves at each call. */
static bool spend_reserve(tally_mutator *m, size_t bytes, void *data) {
    require(data == &calls && pthread_equal(calls.thread, pthread_self()));
    uint64_t collections = vm_stat("collections");
    require(collections && !tally_alloc(m, vm.bytes, bytes));
    require(vm_stat("collections") == collections);
    calls.bytes = bytes;
    vm.roots[1 + calls.out % 2] = NULL;
    return ++calls.out <= 2;
}

START_TEST(the_last_resort_is_asked_until_it_helps_or_gives_up) {
    open_limited(_i, (tally_config){.on_out_of_memory = spend_reserve});
    vm.roots[1] = tally_alloc(vm.m, vm.bytes, LIMIT / 8 * 3);
    vm.roots[2] = tally_alloc(vm.m, vm.bytes, LIMIT / 8 * 3);
    ck_assert_ptr_nonnull(vm.roots[0] = tally_alloc(vm.m, vm.bytes, LIMIT / 4 * 3));
    ck_assert_uint_eq(calls.out, 2);
    ck_assert_ptr_null(tally_alloc(vm.m, vm.bytes, LIMIT / 2));
    ck_assert_uint_eq(calls.out, 3);
    ck_assert_uint_eq(calls.bytes, LIMIT / 2);
}
END_TEST

static bool ask_for_many_tries(tally_mutator *m, size_t bytes, void *data) {
    (void)m, (void)data;
    calls.bytes = bytes;
    return ++calls.out < 100;
}

/* Further tries would have no collection between them, and no safepoint. */
START_TEST(but_only_once_for_a_request_that_can_never_fit) {
    size_t bytes = _i ? SIZE_MAX : LIMIT + 1;
    open_limited(0, (tally_config){.on_out_of_memory = ask_for_many_tries});
    ck_assert_ptr_null(tally_alloc(vm.m, vm.bytes, bytes));
    ck_assert_uint_eq(calls.out, 1);
    ck_assert_uint_eq(calls.bytes, bytes);
    ck_assert_uint_eq(vm_stat("collections"), 0);
}
END_TEST

START_TEST(the_end_of_address_space_gives_null_and_loses_no_update) {
    vm_open((tally_config){0});
    tally_slot *table = vm.roots[1] = new_array(vm.m, 100000);
    struct rlimit limit;
    getrlimit(RLIMIT_AS, &limit);
    limit.rlim_cur = process_status("VmSize") * KIB + (48 + 23 * (size_t)_i) * MIB;
    ck_assert_int_eq(setrlimit(RLIMIT_AS, &limit), 0);

    size_t count = fill_to(UINT64_MAX);
    require(count > 100000 && !tally_alloc(vm.m, vm.bytes, 64 * MIB));
    size_t i = 0;
    for (node *at = vm.roots[0]; at; at = tally_load(&at->next), tally_poll(vm.m))
        tally_store(vm.m, table, &table[i++ % 100000], at);
    require(counts_down(vm.roots[0], count));
    vm.roots[0] = NULL;
    ck_assert_uint_eq(vm_live(), 1 + 100000);
    assert_all_freed();
    ck_assert_ptr_nonnull(tally_alloc(vm.m, vm.bytes, 16 * MIB));
    ck_assert(is_ring(new_ring(vm.m, 100000), 100000));
}
END_TEST

enum { LATE_THREADS = 3 };
static int arrivals;

/* They overlap, so jemalloc wants a new arena for some. */
static void *attach_late(void *unused) {
    await(NULL, shared_get(arrivals));
    tally_detach(tally_attach(vm.heap));
    tally_type_register(vm.heap, &(tally_type_spec){.name = "late"});
    shared_add(arrivals, 1);
    await(NULL, shared_get(arrivals) > LATE_THREADS);
    return unused;
}

START_TEST(a_thread_may_first_attach_at_the_end_of_address_space) {
    vm_open((tally_config){0});
    ck_assert_uint_eq(vm_live(), 0); /* The collector thread has started. */
    worker late[LATE_THREADS];
    for (size_t i = 0; i < LATE_THREADS; i++)
        ck_assert_int_eq(pthread_create(&late[i].thread, NULL, attach_late, NULL), 0);
    struct rlimit limit;
    getrlimit(RLIMIT_AS, &limit);
    limit.rlim_cur = process_status("VmSize") * KIB;
    ck_assert_int_eq(setrlimit(RLIMIT_AS, &limit), 0);
    shared_set(arrivals, 1);
    for (size_t i = 0; i < LATE_THREADS; i++)
        worker_join(&late[i]);
    ck_assert_uint_eq(vm_live(), 0);
}
END_TEST

static int looking, looks;

static void linger_after_looking(const char *point) {
    if (strcmp(point, "first call to jemalloc") != 0)
        return;
    shared_add(looking, 1);
    for (int turn = 0; turn < 1000; turn++, sched_yield())
        require(shared_get(looking) == 1);
    shared_add(looking, -1);
    shared_add(looks, 1);
}

/* A look maps the room, so it would take what another thread had just seen. */
START_TEST(new_threads_look_for_room_one_at_a_time) {
    tl_test.yield = linger_after_looking;
    vm_open((tally_config){0});
    worker late[LATE_THREADS];
    for (size_t i = 0; i < LATE_THREADS; i++)
        ck_assert_int_eq(pthread_create(&late[i].thread, NULL, attach_late, NULL), 0);
    shared_set(arrivals, 1);
    for (size_t i = 0; i < LATE_THREADS; i++)
        worker_join(&late[i]);
    ck_assert_int_eq(shared_get(looks) > LATE_THREADS, TALLY_JEMALLOC);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("exhaustion");
    TCase *tests = vm_case(suite, "limit", NULL);
    tcase_add_loop_test(tests, a_full_heap_gives_null_and_recovers, 0, VM_MODES);
    tcase_add_loop_test(tests, a_heap_that_is_nearly_all_live_makes_progress, 0, VM_MODES);
    tcase_add_loop_test(tests, the_warning_comes_once_each_time_that_the_heap_nears_its_limit, 0, 3);
    tcase_add_loop_test(tests, dropping_a_cache_at_the_warning_averts_failure, 0, 3);
    tcase_add_loop_test(tests, the_last_resort_is_asked_until_it_helps_or_gives_up, 0, 3);
    tcase_add_loop_test(tests, but_only_once_for_a_request_that_can_never_fit, 0, 2);
    tests = vm_case(suite, "address space", "heavy");
    tcase_add_loop_test(tests, the_end_of_address_space_gives_null_and_loses_no_update, 0, 2);
    tcase_add_test(tests, a_thread_may_first_attach_at_the_end_of_address_space);
    tcase_add_test(tests, new_threads_look_for_room_one_at_a_time);
    return suite;
}
