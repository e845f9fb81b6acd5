/* Objects too large for a block, which a thread that makes many keeps in its nursery. */
#include "runtime/large.h"
#include "tests/support/embedder.h"
#include "tests/support/large.h"
#include "threads/sizing.h"

enum { SLOTS = 2000, LEAF_BYTES = 20000, ARRAYS = 500 };

static bool is_shared(const void *object) {
    return tl_header_of(object) & TL_SHARED;
}

/* Slot i holds the node i. */
static tally_slot *new_full_array(tally_mutator *m) {
    void *root = new_array(m, SLOTS);
    tally_slot *array = root;
    tally_frame frame;
    tally_roots_push(m, &frame, &root, 1);
    for (size_t i = 0; i < SLOTS; i++) {
        require(!tally_load(&array[i]));
        tally_store(m, array, &array[i], new_node(m, i));
    }
    tally_roots_pop(m, &frame);
    return array;
}

static bool is_full_array(const tally_slot *array) {
    for (size_t i = 0; i < SLOTS; i++)
        if (!is_node(tally_load(&array[i]), i))
            return false;
    return true;
}

START_TEST(temporary_arrays_die_young_with_what_they_hold) {
    vm_open((tally_config){.verify = _i ? TALLY_ON : TALLY_OFF});
    skip_first_large(vm.m);
    for (int i = 0; i < ARRAYS; i++)
        require(is_full_array(new_full_array(vm.m)));
    assert_all_freed();
    ck_assert_uint_lt(vm_stat("published_objects"), ARRAYS * SLOTS / 4);
}
END_TEST

START_TEST(they_count_against_the_nursery) {
    vm_open((tally_config){.nursery = MIB});
    skip_first_large(vm.m);
    for (size_t made = 0; made < 64 * MIB; made += LEAF_BYTES)
        require(tally_alloc(vm.m, vm.bytes, LEAF_BYTES));
    ck_assert_uint_lt(vm_stat("peak_heap_bytes"), MIB + MIB / 16);
    assert_all_freed();
    ck_assert_uint_eq(vm_stat("published_objects"), 0);
    ck_assert_uint_eq(vm_stat("heap_bytes"), 0);
}
END_TEST

START_TEST(the_first_few_and_the_largest_are_born_shared) {
    const size_t nursery = _i ? 64 * MIB : MIB, most = _i ? TL_PRIVATE_BYTES : MIB / 4;
    vm_open((tally_config){.nursery = nursery});
    for (int i = 0; i < TL_FIRST_LARGE; i++)
        require(is_shared(new_array(vm.m, SLOTS)));
    ck_assert(!is_shared(new_array(vm.m, SLOTS)));
    ck_assert(!is_shared(tally_alloc(vm.m, vm.bytes, most)));
    ck_assert(is_shared(tally_alloc(vm.m, vm.bytes, most + 1)));
    ck_assert(is_shared(tally_alloc_immortal(vm.m, vm.bytes, LEAF_BYTES)));
    ck_assert_uint_eq(vm_live(), 1);
}
END_TEST

enum { BY_ROOT, BY_STORE, BY_EXCHANGE, BY_A_HOLDER, BY_RETAIN, WAYS };

/* The first root is a shared node. */
static void keep(int way, void *object) {
    node *holder = vm.roots[0];
    vm.roots[1] = object;
    if (way == BY_STORE) {
        tally_store(vm.m, holder, &holder->next, object);
    } else if (way == BY_EXCHANGE) {
        tally_exchange(vm.m, holder, &holder->next, object);
    } else if (way == BY_A_HOLDER) {
        node *between = new_node(vm.m, 1);
        tally_store(vm.m, between, &between->next, object);
        tally_store(vm.m, between, &between->other, object);
        tally_store(vm.m, holder, &holder->next, between);
    } else if (way == BY_RETAIN) {
        tally_retain(vm.m, object);
    }
    vm.roots[1] = way == BY_ROOT ? object : NULL;
}

START_TEST(one_that_is_kept_survives_and_is_counted) {
    const int way = _i % WAYS;
    const bool leaf = _i / WAYS % 2;
    vm_open(vm_mode(_i / WAYS / 2));
    skip_first_large(vm.m);
    node *holder = vm.roots[0] = new_node(vm.m, 0);
    tally_collect(vm.m);
    tally_store(vm.m, holder, &holder->other, holder); /* With a buffer, later stores take the short ways. */
    void *kept =
        leaf ? memset(tally_alloc(vm.m, vm.bytes, LEAF_BYTES), 'x', LEAF_BYTES) : new_full_array(vm.m);
    keep(way, kept);

    size_t nodes = (way == BY_A_HOLDER ? 2U : 1U) + (leaf ? 0U : SLOTS);
    ck_assert_uint_eq(vm_live(), nodes + 1);
    ck_assert_uint_eq(vm_stat("live_bytes"),
                      nodes * sizeof(node) + (leaf ? LEAF_BYTES : SLOTS * sizeof(tally_slot)));
    for (int i = 0; i < 100; i++)
        require(leaf ? tally_alloc(vm.m, vm.bytes, LEAF_BYTES) : new_full_array(vm.m));
    ck_assert(leaf ? !memchr(kept, 0, LEAF_BYTES) : is_full_array(kept));
    if (way == BY_RETAIN)
        tally_release(vm.m, kept);
    assert_all_freed();
}
END_TEST

START_TEST(a_cycle_through_one_is_freed) {
    static const tally_config configs[] = {
        {0},
        {.trials = TALLY_OFF},
        {.region_cap = TALLY_ZERO, .trials = TALLY_OFF, .marking = TALLY_OFF, .verify = TALLY_ON},
    };
    vm_open(configs[_i]);
    skip_first_large(vm.m);
    tally_slot *array = vm.roots[0] = new_full_array(vm.m);
    for (size_t i = 0; i < SLOTS; i++) { /* More edges than its header can count. */
        node *child = tally_load(&array[i]);
        tally_store(vm.m, child, &child->other, array);
    }
    ck_assert(!is_shared(array));
    ck_assert_uint_eq(vm_live(), SLOTS + 1);
    ck_assert(is_full_array(array));
    assert_all_freed();
    ck_assert_uint_eq(vm_stat("freed_by_region"), _i == 2 ? SLOTS + 1 : 0);
}
END_TEST

START_TEST(dead_ones_make_way_at_the_limit) {
    vm_open((tally_config){.heap_limit = 8 * MIB});
    skip_first_large(vm.m);
    ck_assert((vm.roots[0] = tally_alloc(vm.m, vm.bytes, 8 * MIB - 5 * (size_t)LEAF_BYTES)));
    for (int i = 0; i < 100; i++)
        require(tally_alloc(vm.m, vm.bytes, LEAF_BYTES));
    ck_assert_uint_eq(vm_stat("collections"), 0);
    assert_all_freed();
}
END_TEST

static bool made, stop;

static void make_some(tally_mutator *m, void *unused) {
    (void)unused;
    skip_first_large(m);
    for (int i = 0; i < 10; i++)
        require(!is_shared(tally_alloc(m, vm.bytes, LEAF_BYTES)));
}

START_TEST(a_thread_that_ends_frees_its_own) {
    vm_open((tally_config){0});
    worker_run(make_some, NULL);
    ck_assert_uint_eq(vm_stat("heap_bytes"), 0);
    make_some(vm.m, NULL); /* A leak checker sees whether the heap's end frees these. */
}
END_TEST

static void make_some_and_block(tally_mutator *m, void *unused) {
    make_some(m, unused);
    tally_blocking_begin(m);
    shared_set(made, true);
    await(NULL, shared_get(stop));
    tally_blocking_end(m);
}

START_TEST(the_collector_frees_those_of_a_blocked_thread) {
    vm_open((tally_config){0});
    made = stop = false;
    worker w;
    worker_start(&w, make_some_and_block, NULL);
    await(vm.m, shared_get(made));
    ck_assert_uint_eq(vm_live(), 0);
    ck_assert_uint_eq(vm_stat("heap_bytes"), 0);
    shared_set(stop, true);
    worker_join(&w);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("large");
    TCase *tests = vm_case(suite, "private", NULL);
    tcase_add_loop_test(tests, temporary_arrays_die_young_with_what_they_hold, 0, 2);
    tcase_add_test(tests, they_count_against_the_nursery);
    tcase_add_loop_test(tests, the_first_few_and_the_largest_are_born_shared, 0, 2);
    tcase_add_loop_test(tests, one_that_is_kept_survives_and_is_counted, 0, 2 * WAYS * VM_MODES);
    tcase_add_loop_test(tests, a_cycle_through_one_is_freed, 0, 3);
    tcase_add_test(tests, dead_ones_make_way_at_the_limit);
    tcase_add_test(tests, a_thread_that_ends_frees_its_own);
    tcase_add_test(tests, the_collector_frees_those_of_a_blocked_thread);
    return suite;
}
