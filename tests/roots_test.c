#include "runtime/testing.h"
#include "tests/support/embedder.h"

#include <setjmp.h>
#include <stdlib.h>
#include <string.h>

/* Each level holds one node, and the deepest collects. */
static void nest(uint64_t depth, uint64_t deepest, jmp_buf *escape) {
    void *root = new_node(vm.m, depth);
    tally_frame frame;
    tally_roots_push(vm.m, &frame, &root, 1);
    if (depth < deepest) {
        nest(depth + 1, deepest, escape);
    } else {
        vm_churn();
        ck_assert_uint_eq(vm_live(), deepest);
        if (escape)
            longjmp(*escape, 1);
    }
    require(is_node(root, depth));
    tally_roots_pop(vm.m, &frame);
}

START_TEST(frames_hold_until_they_are_popped) {
    vm_open(vm_mode(_i));
    nest(1, 500, NULL);
    ck_assert_uint_eq(vm_live(), 0);
}
END_TEST

START_TEST(popping_a_frame_pops_those_that_longjmp_left) {
    vm_open(vm_mode(_i));
    static tally_frame guard;
    jmp_buf escape;
    tally_roots_push(vm.m, &guard, NULL, 0);
    if (!setjmp(escape))
        nest(1, 20, &escape);
    tally_roots_pop(vm.m, &guard);
    vm.roots[0] = new_node(vm.m, 0);
    ck_assert_uint_eq(vm_live(), 1);
}
END_TEST

typedef struct value_stack {
    void *values[5000];
    size_t depth;
} value_stack;

static void scan_stack(void *data, tally_root_fn *visit, void *context) {
    value_stack *stack = data;
    for (size_t i = 0; i < stack->depth; i++)
        visit(&stack->values[i], context);
}

static void count_live(tally_mutator *m, void *live) {
    tally_collect(m);
    *(uint64_t *)live = vm_stat("live_objects");
}

START_TEST(a_scanner_holds_what_it_finds_even_while_its_thread_is_blocked) {
    vm_open(vm_mode(_i));
    static value_stack stack;
    tally_scanner scanner;
    tally_scanner_push(vm.m, &scanner, scan_stack, &stack);
    for (stack.depth = 0; stack.depth < COUNT_OF(stack.values); stack.depth++)
        stack.values[stack.depth] = new_node(vm.m, stack.depth);
    uint64_t live = 0;
    worker_run(count_live, &live);
    ck_assert_uint_eq(live, COUNT_OF(stack.values));
    stack.depth = 10;
    vm_churn();
    ck_assert_uint_eq(vm_live(), 10);
    for (size_t i = 0; i < stack.depth; i++)
        ck_assert(is_node(stack.values[i], i));
    tally_roots_pop(vm.m, &scanner.frame);
    ck_assert_uint_eq(vm_live(), 0);
}
END_TEST

static void set_global(tally_mutator *m, void **global, void *value) {
    tally_publish(m, value);
    shared_set(*global, value);
}

static void put_ring(tally_mutator *m, void *global) {
    set_global(m, global, new_ring(m, 3));
}

START_TEST(globals_outlive_the_thread_that_set_them_until_they_are_removed) {
    vm_open(vm_mode(_i));
    void *globals[2] = {0};
    for (size_t i = 0; i < 2; i++) {
        ck_assert(tally_globals_add(vm.heap, scan_root, (void *)&globals[i]));
        worker_run(put_ring, (void *)&globals[i]);
    }
    vm_churn();
    ck_assert_uint_eq(vm_live(), 6);
    tally_globals_remove(vm.heap, scan_root, (void *)&globals[0]);
    globals[0] = &globals; /* No object, so a scan that still ran would be fatal. */
    ck_assert_uint_eq(vm_live(), 3);
    ck_assert(is_ring(globals[1], 3));
    set_global(vm.m, &globals[1], NULL);
    ck_assert_uint_eq(vm_live(), 0);
    tally_globals_remove(vm.heap, scan_root, (void *)&globals[1]);
}
END_TEST

static bool replaced_enough;

static void keep_replacing(tally_mutator *m, void *global) {
    while (!shared_get(replaced_enough))
        put_ring(m, global);
}

START_TEST(a_global_can_be_read_while_another_thread_replaces_it) {
    tally_config config = vm_mode(_i);
    config.epoch_bytes = 16 * KIB;
    vm_open(config);
    static void *global;
    ck_assert(tally_globals_add(vm.heap, scan_root, (void *)&global));
    put_ring(vm.m, (void *)&global);
    worker w;
    worker_start(&w, keep_replacing, (void *)&global);
    while (vm_stat("epochs") < 40) {
        vm.roots[0] = shared_get(global);
        tally_poll(vm.m);
        require(is_ring(vm.roots[0], 3));
    }
    shared_set(replaced_enough, true);
    worker_join(&w);
    ck_assert_uint_eq(vm_drop(), 3);
}
END_TEST

enum { MANY = 10000 };

static void destroy_odd_handles(tally_mutator *m, void *data) {
    tally_handle **handles = data;
    for (size_t i = 1; i < MANY; i += 2) {
        require(is_node(tally_handle_get(handles[i]), i));
        tally_handle_destroy(m, handles[i]);
    }
}

START_TEST(any_thread_may_read_and_destroy_a_handle) {
    vm_open(vm_mode(_i));
    static tally_handle *handles[MANY];
    for (size_t i = 0; i < MANY; i++)
        require((handles[i] = tally_handle_create(vm.m, new_node(vm.m, i))));
    worker_run(destroy_odd_handles, (void *)handles);
    vm_churn();
    ck_assert_uint_eq(vm_live(), MANY / 2);
    for (size_t i = 0; i < MANY; i += 2) {
        require(is_node(tally_handle_get(handles[i]), i));
        tally_handle_destroy(vm.m, handles[i]);
    }
    ck_assert_uint_eq(vm_live(), 0);
}
END_TEST

enum { HANDED = 100, HANDINGS = 200 };

static void destroy_handed(tally_mutator *m, void *data) {
    for (size_t i = 0; i < HANDED; i++)
        tally_handle_destroy(m, ((tally_handle **)data)[i]);
}

static int by_bytes(const void *a, const void *b) {
    return memcmp(a, b, sizeof(void *));
}

/* Each thread keeps some unused handles, and must neither hoard them nor take them with it. */
START_TEST(handles_that_other_threads_destroy_are_used_again) {
    vm_open(vm_mode(0));
    static tally_handle *handles[HANDED * HANDINGS];
    for (tally_handle **handed = handles; handed < handles + COUNT_OF(handles); handed += HANDED) {
        for (size_t i = 0; i < HANDED; i++)
            require((handed[i] = tally_handle_create(vm.m, new_node(vm.m, i))));
        for (size_t i = 0; i < HANDED; i++)
            require(is_node(tally_handle_get(handed[i]), i));
        worker_run(destroy_handed, (void *)handed);
    }
    qsort((void *)handles, COUNT_OF(handles), sizeof(void *), by_bytes);
    size_t distinct = 1;
    for (size_t i = 1; i < COUNT_OF(handles); i++)
        distinct += handles[i] != handles[i - 1];
    ck_assert_uint_lt(distinct, 2 * HANDED);
    ck_assert_uint_eq(vm_live(), 0);
}
END_TEST

START_TEST(a_ring_lives_until_its_last_handle_goes) {
    vm_open(vm_mode(_i));
    tally_handle *first = tally_handle_create(vm.m, new_ring(vm.m, 4));
    tally_handle *second = tally_handle_create(vm.m, tally_handle_get(first));
    tally_handle *empty = tally_handle_create(vm.m, NULL);
    ck_assert_ptr_null(tally_handle_get(empty));
    tally_handle_destroy(vm.m, empty);
    tally_handle_destroy(vm.m, first);
    ck_assert_uint_eq(vm_live(), 4);
    tally_handle_destroy(vm.m, second);
    ck_assert_uint_eq(vm_live(), 0);
}
END_TEST

START_TEST(a_value_lives_while_it_has_more_retains_than_releases) {
    vm_open(vm_mode(_i));
    node *ring = new_ring(vm.m, 3);
    for (int i = 0; i < 100000; i++)
        tally_retain(vm.m, ring);
    tally_retain(vm.m, NULL);
    ck_assert_uint_eq(vm_live(), 3);
    for (int i = 1; i < 100000; i++)
        tally_release(vm.m, ring);
    vm_churn();
    ck_assert(is_ring(ring, 3));
    tally_release(vm.m, ring);
    ck_assert_uint_eq(vm_live(), 0);
}
END_TEST

static void retain_many(tally_mutator *m, void *data) {
    void **values = data;
    for (size_t i = 0; i < MANY; i++) {
        tally_retain(m, values[i] = new_node(m, i));
        tally_publish(m, values[i]);
    }
}

START_TEST(retains_outlive_their_thread_and_another_releases_them) {
    vm_open(vm_mode(_i));
    static void *values[MANY];
    worker_run(retain_many, (void *)values);
    vm_churn();
    ck_assert_uint_eq(vm_live(), MANY);
    for (size_t i = 0; i < MANY; i++) {
        require(is_node(values[i], i));
        tally_release(vm.m, values[i]);
    }
    ck_assert_uint_eq(vm_live(), 0);
}
END_TEST

START_TEST(many_releases_of_one_value_take_little_room) {
    enum { TIMES = 2000003 };
    vm_open((tally_config){0});
    node *ring = new_ring(vm.m, 3);
    for (int i = 0; i <= TIMES; i++)
        tally_retain(vm.m, ring);
    ck_assert_uint_eq(vm_live(), 3);
    uint64_t before = vm_stat("peak_log_bytes");
    for (int i = 0; i < TIMES; i++)
        tally_release(vm.m, ring);
    ck_assert_uint_eq(vm_live(), 3);
    ck_assert_uint_lt(vm_stat("peak_log_bytes"), before + MIB);
    tally_release(vm.m, ring);
    ck_assert_uint_eq(vm_live(), 0);
}
END_TEST

static tally_slot *open_with_nodes(size_t count) {
    vm_open((tally_config){0});
    tally_slot *table = vm.roots[0] = new_array(vm.m, count);
    for (size_t i = 0; i < count; i++)
        tally_store(vm.m, table, &table[i], new_node(vm.m, i));
    ck_assert_uint_eq(vm_live(), 1 + count);
    return table;
}

static void become_late(void) {
    tally_collect_async(vm.heap);
    await(NULL, tally_fast_lags(vm.m));
}

static void retain_and_release(tally_slot *slots, size_t count) {
    for (size_t i = 0; i < count; i++)
        tally_retain(vm.m, tally_load(&slots[i]));
    for (size_t i = 0; i < count; i++)
        tally_release(vm.m, tally_load(&slots[i]));
}

START_TEST(a_late_thread_logs_each_object_once_however_often_it_retains_it) {
    enum { OBJECTS = 20000, PASSES = 50 };
    tally_slot *table = open_with_nodes(OBJECTS);
    uint64_t before = vm_stat("peak_log_bytes");
    become_late();
    for (size_t i = 0; i < (size_t)PASSES * OBJECTS; i++)
        retain_and_release(&table[i % OBJECTS], 1);
    ck_assert_uint_eq(vm_live(), 1 + OBJECTS);
    ck_assert_uint_lt(vm_stat("peak_log_bytes"), before + 4 * MIB);
    assert_all_freed();
}
END_TEST

/* A batch may fill the thread's maps a whole number of times, with the same remainder after each. */
START_TEST(or_in_whatever_batches) {
    enum { PAIRS = 1000000, EARLIER = 1000 };
    size_t batch = (size_t)1024 << _i;
    tally_slot *table = open_with_nodes(batch + EARLIER);
    uint64_t before = vm_stat("peak_log_bytes");
    become_late();
    retain_and_release(table + batch, EARLIER);
    for (size_t pairs = 0; pairs < PAIRS; pairs += batch)
        retain_and_release(table, batch);
    ck_assert_uint_eq(vm_live(), 1 + batch + EARLIER);
    ck_assert_uint_lt(vm_stat("peak_log_bytes"), before + 4 * MIB);
    assert_all_freed();
}
END_TEST

static _Thread_local bool is_short_of_memory;
static size_t refusals;

static bool refuse_this_thread(const char *what) {
    bool refused = is_short_of_memory && !strcmp(what, "memory");
    if (refused)
        refusals++;
    return refused;
}

/* Each refusal costs system calls. */
START_TEST(a_late_thread_does_not_ask_at_each_retain_for_a_map_that_it_cannot_get) {
    enum { OBJECTS = 20000, WITH_MEMORY = 3000 };
    tl_test.fault = refuse_this_thread;
    tally_slot *table = open_with_nodes(OBJECTS);
    become_late();
    retain_and_release(table, 1);
    for (size_t i = 0; i < OBJECTS; i++) {
        is_short_of_memory = i >= WITH_MEMORY;
        tally_retain(vm.m, tally_load(&table[i]));
    }
    is_short_of_memory = false;
    ck_assert_uint_gt(refusals, 0);
    ck_assert_uint_lt(refusals, OBJECTS / 100);
    ck_assert_uint_eq(vm_live(), 1 + OBJECTS);
    for (size_t i = 0; i < OBJECTS; i++)
        tally_release(vm.m, tally_load(&table[i]));
    assert_all_freed();
}
END_TEST

/* Counts on both sides of where they spill, in a region or not, go down by few and by many. */
START_TEST(releases_in_bulk_leave_exact_counts) {
    static const int amounts[] = {1, 2, 5, 6, 62, 63, 64, 65, 126, 127, 128, 129, 200, 65536, 65537, 65545};
    vm_open(vm_mode(_i));
    for (size_t i = 0; i < COUNT_OF(amounts) * COUNT_OF(amounts); i += 3) {
        int first = amounts[i / COUNT_OF(amounts)], second = amounts[i % COUNT_OF(amounts)];
        node *held = i % 2 ? new_ring(vm.m, 3) : new_chain(vm.m, 3);
        for (int count = first + second; count--;)
            tally_retain(vm.m, held);
        require(vm_live() == 3);
        while (first--)
            tally_release(vm.m, held);
        require(vm_live() == 3);
        while (second--)
            tally_release(vm.m, held);
        require(vm_live() == 0);
    }
}
END_TEST

START_TEST(a_balanced_retain_publishes_nothing) {
    vm_open((tally_config){0});
    for (int i = 0; i < 100000; i++) {
        node *brief = new_node(vm.m, 0);
        tally_retain(vm.m, brief);
        tally_release(vm.m, brief);
    }
    ck_assert_uint_eq(vm_live(), 0);
    ck_assert_uint_eq(vm_stat("published_objects"), 0);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("roots");
    const TTest *all[] = {frames_hold_until_they_are_popped,
                          popping_a_frame_pops_those_that_longjmp_left,
                          a_scanner_holds_what_it_finds_even_while_its_thread_is_blocked,
                          globals_outlive_the_thread_that_set_them_until_they_are_removed,
                          a_global_can_be_read_while_another_thread_replaces_it,
                          any_thread_may_read_and_destroy_a_handle,
                          a_ring_lives_until_its_last_handle_goes,
                          a_value_lives_while_it_has_more_retains_than_releases,
                          retains_outlive_their_thread_and_another_releases_them,
                          releases_in_bulk_leave_exact_counts};
    TCase *tests = vm_case(suite, "roots", NULL);
    for (size_t i = 0; i < COUNT_OF(all); i++)
        tcase_add_loop_test(tests, all[i], 0, VM_MODES);
    tcase_add_test(tests, handles_that_other_threads_destroy_are_used_again);
    tcase_add_test(tests, many_releases_of_one_value_take_little_room);
    tcase_add_test(tests, a_late_thread_logs_each_object_once_however_often_it_retains_it);
    tcase_add_loop_test(tests, or_in_whatever_batches, 0, 5);
    tcase_add_test(tests, a_late_thread_does_not_ask_at_each_retain_for_a_map_that_it_cannot_get);
    tcase_add_test(tests, a_balanced_retain_publishes_nothing);
    return suite;
}
