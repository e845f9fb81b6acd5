#include "tests/support/embedder.h"

#define HIGH(bits) ((uint64_t)(bits) << 48)

/* A way to tag values: two sets of bits that make an address a reference, and two that make it none. */
typedef struct scheme {
    tally_tags tags;
    uint64_t references[2], others[2];
} scheme;

static const scheme schemes[] = {
    /* Odd integers. */
    {{.mask = 1}, {0, 0}, {1, HIGH(0xFFFF) | 7}},
    /* Even integers, and odd pointers. */
    {{.mask = 1, .match = 1, .address_mask = ~UINT64_C(1)}, {1, 1}, {0, HIGH(0x8000) | 2}},
    /* Three low bits, of which 3 and 5 mark pointers. */
    {{.address_mask = ~UINT64_C(7), .tag_bits = 3, .reference_tags = 1 << 3 | 1 << 5}, {3, 5}, {0, 7}},
    /* Four low bits, which are clear in pointers. */
    {{.mask = 15}, {0, 0}, {8, 15}},
    /* Four low bits, of which 1 and 9 mark pointers. */
    {{.address_mask = ~UINT64_C(15), .tag_bits = 4, .reference_tags = 1 << 1 | 1 << 9}, {1, 9}, {0, 8}},
    /* NaN-boxing. The others are doubles. */
    {{.mask = HIGH(0xFFFF), .match = HIGH(0xFFFC), .address_mask = HIGH(1) - 1},
     {HIGH(0xFFFC), HIGH(0xFFFC)},
     {0, HIGH(0x7FF8)}},
    /* NaN-boxing, with a tag in the payload. */
    {{.mask = HIGH(0xFFF8),
      .match = HIGH(0xFFF8),
      .address_mask = HIGH(1) - 1,
      .tag_shift = 48,
      .tag_bits = 3,
      .reference_tags = 1 << 1 | 1 << 6},
     {HIGH(0xFFF9), HIGH(0xFFFE)},
     {HIGH(0xFFFA), HIGH(0x4009)}},
};

enum { RUNS = 3 * COUNT_OF(schemes) };
static const scheme *in_use;

static void open_scheme(int run) {
    in_use = &schemes[run / 3];
    tally_config config = vm_mode(run % 3);
    config.tags = in_use->tags;
    vm_open(config);
}

static void *reference(const void *object, size_t kind) {
    return (void *)((uintptr_t)object | in_use->references[kind]);
}

static void *lookalike(const void *object, size_t kind) {
    return (void *)((uintptr_t)object | in_use->others[kind]);
}

START_TEST(a_slot_keeps_its_tag_and_only_references_keep_objects) {
    open_scheme(_i);
    tally_slot *array = new_array(vm.m, 5);
    vm.roots[0] = reference(array, 0);
    for (int round = 0; round < 2; round++) { /* It is shared by the second. */
        node *kept[2];
        for (size_t kind = 0; kind < 2; kind++) {
            kept[kind] = new_node(vm.m, kind);
            tally_store(vm.m, array, &array[kind], reference(kept[kind], kind));
            tally_store(vm.m, kept[kind], &kept[kind]->next, reference(array, kind));
            tally_store(vm.m, array, &array[2 + kind], lookalike(new_node(vm.m, 9), kind));
        }
        tally_store(vm.m, array, &array[4], reference(NULL, 1));
        vm_churn();
        ck_assert_uint_eq(vm_live(), 3);
        for (size_t kind = 0; kind < 2; kind++) {
            ck_assert_ptr_eq(tally_load(&array[kind]), reference(kept[kind], kind));
            ck_assert(is_node(kept[kind], kind));
        }
    }
    assert_all_freed();
}
END_TEST

START_TEST(every_store_counts_a_reference_whose_tag_changes) {
    open_scheme(_i);
    tally_slot *array = new_array(vm.m, 4);
    vm.roots[0] = reference(array, 1);
    tally_publish(vm.m, vm.roots[0]);
    node *target = new_node(vm.m, 1);
    tally_fill(vm.m, array, array, reference(target, 0), 2);
    tally_copy(vm.m, array, array + 2, array, 2);
    ck_assert_ptr_eq(tally_exchange(vm.m, array, array, reference(target, 1)), reference(target, 0));
    tally_fill(vm.m, array, array + 1, lookalike(target, 0), 3);
    ck_assert_uint_eq(vm_live(), 2);
    void *expected = lookalike(target, 1);
    ck_assert(!tally_compare_exchange(vm.m, array, array, &expected, NULL));
    ck_assert(tally_compare_exchange(vm.m, array, array, &expected, lookalike(target, 1)));
    ck_assert_uint_eq(vm_live(), 1);
}
END_TEST

/* A NULL that the compiler can see has its own inline path. */
START_TEST(clearing_a_slot_logs_a_reference_and_nothing_else) {
    open_scheme(_i);
    tally_slot *array = new_array(vm.m, 2);
    vm.roots[0] = reference(array, 0);
    tally_store(vm.m, array, &array[0], reference(new_node(vm.m, 1), 1));
    ck_assert_uint_eq(vm_live(), 2);
    uint64_t logged = vm_stat("logged_updates");
    tally_store(vm.m, array, &array[1], vm.roots[0]); /* This gives the thread a log buffer. */
    tally_store(vm.m, array, &array[0], NULL);
    for (size_t i = 0; i < 100; i++) {
        tally_store(vm.m, array, &array[0], lookalike(array, i % 2));
        tally_store(vm.m, array, &array[0], NULL);
        tally_store(vm.m, array, &array[0], NULL);
    }
    ck_assert_ptr_null(tally_load(&array[0]));
    ck_assert_uint_eq(vm_live(), 1);
    ck_assert_uint_eq(vm_stat("logged_updates") - logged, 2);
    assert_all_freed();
}
END_TEST

START_TEST(every_kind_of_root_tells_references_from_other_values) {
    open_scheme(_i);
    static void *globals[2];
    void *retained[2];
    void *(*const forms[])(const void *, size_t) = {reference, lookalike};
    for (size_t i = 0; i < 2; i++) {
        vm.roots[i] = forms[i](new_node(vm.m, 0), 1);
        tally_retain(vm.m, retained[i] = forms[i](new_node(vm.m, 0), 0));
        tally_publish(vm.m, globals[i] = forms[i](new_node(vm.m, 0), 1));
        ck_assert(tally_globals_add(vm.heap, scan_root, (void *)&globals[i]));
    }
    tally_handle *handle = tally_handle_create(vm.m, new_node(vm.m, 7));
    ck_assert_uint_eq(vm_live(), 4);
    ck_assert(is_node(tally_handle_get(handle), 7));
    tally_handle_destroy(vm.m, handle);
    for (size_t i = 0; i < 2; i++) {
        tally_release(vm.m, retained[i]);
        tally_globals_remove(vm.heap, scan_root, (void *)&globals[i]);
    }
    assert_all_freed();
}
END_TEST

START_TEST(weak_references_give_back_tagged_values) {
    open_scheme(_i);
    void *key = vm.roots[0] = reference(new_node(vm.m, 1), 1), *number = lookalike(NULL, 1);
    void *value = reference(new_node(vm.m, 2), 0);
    tally_weak *ephemeron = tally_ephemeron_create(vm.m, key, value);
    vm.roots[1] = reference(ephemeron, 0);
    tally_weak *constant = tally_weak_create(vm.m, number);
    vm.roots[2] = reference(constant, 0);
    ck_assert_uint_eq(vm_live(), 4);
    ck_assert_ptr_eq(tally_weak_get(vm.m, ephemeron), key);
    ck_assert_ptr_eq(tally_ephemeron_value(vm.m, ephemeron), value);
    vm.roots[0] = NULL;
    ck_assert_uint_eq(vm_live(), 2);
    ck_assert_ptr_null(tally_weak_get(vm.m, ephemeron));
    ck_assert_ptr_eq(tally_weak_get(vm.m, constant), number);
}
END_TEST

START_TEST(a_parked_fiber_holds_tagged_roots) {
    open_scheme(_i);
    tally_fiber *fiber = tally_fiber_create(vm.m);
    void *locals[2] = {0};
    tally_frame frame;
    tally_fiber_resume(vm.m, fiber);
    tally_roots_push(vm.m, &frame, locals, 2);
    node *kept = new_node(vm.m, 1);
    locals[0] = reference(kept, 1);
    locals[1] = lookalike(new_node(vm.m, 2), 0);
    ck_assert_uint_eq(vm_live(), 2);
    ck_assert(tally_fiber_park(vm.m, fiber));
    vm.roots[0] = reference(fiber, 0);
    vm_churn();
    ck_assert_uint_eq(vm_live(), 3);
    ck_assert(is_node(kept, 1));
    assert_all_freed();
}
END_TEST

/* Each leaves bit 3 to the tags in another way. */
static const tally_tags with_bit_3[] = {
    {.mask = 8}, {.address_mask = ~UINT64_C(8)}, {.tag_bits = 4, .reference_tags = 1}};

START_TEST(tags_in_bit_3_align_every_object) {
    tally_config config = vm_mode(_i % VM_MODES);
    config.tags = with_bit_3[_i / VM_MODES];
    vm_open(config);
    for (size_t bytes = 0; bytes < 20000; bytes += 1 + bytes / 50) {
        for (int i = 0; i < 2; i++) {
            uintptr_t bits = (uintptr_t)tally_alloc(vm.m, vm.bytes, bytes);
            bits |= (uintptr_t)tally_alloc_immortal(vm.m, vm.bytes, bytes);
            bits |= (uintptr_t)tally_fiber_create(vm.m);
            bits |= (uintptr_t)tally_weak_create(vm.m, NULL);
            require(bits % 16 == 0);
        }
    }
}
END_TEST

static uint64_t emptyings_among_survivors(size_t bytes) {
    enum { KEPT = 1024 };
    void *kept[KEPT] = {0};
    tally_frame frame;
    vm_open((tally_config){.tags = with_bit_3[0], .nursery = 256 * KIB});
    tally_roots_push(vm.m, &frame, kept, KEPT);
    for (size_t i = 0; i < 500000; i++) {
        void *object = tally_alloc(vm.m, vm.bytes, bytes);
        if (i % 50 == 0)
            kept[i / 50 % KEPT] = object;
    }
    tally_roots_pop(vm.m, &frame);
    uint64_t emptyings = vm_stat("nursery_collections");
    vm_close();
    return emptyings;
}

/* A conservative scan would take a cell that was offered and then skipped for an object. */
START_TEST(a_size_that_is_rounded_up_skips_no_cell) {
    ck_assert_uint_lt(emptyings_among_survivors(16), 2 * emptyings_among_survivors(24));
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("tags");
    TCase *tests = vm_case(suite, "schemes", NULL);
    tcase_add_loop_test(tests, a_slot_keeps_its_tag_and_only_references_keep_objects, 0, RUNS);
    tcase_add_loop_test(tests, every_store_counts_a_reference_whose_tag_changes, 0, RUNS);
    tcase_add_loop_test(tests, clearing_a_slot_logs_a_reference_and_nothing_else, 0, RUNS);
    tcase_add_loop_test(tests, every_kind_of_root_tells_references_from_other_values, 0, RUNS);
    tcase_add_loop_test(tests, weak_references_give_back_tagged_values, 0, RUNS);
    tcase_add_loop_test(tests, a_parked_fiber_holds_tagged_roots, 0, RUNS);
    tcase_add_loop_test(tests, tags_in_bit_3_align_every_object, 0, COUNT_OF(with_bit_3) * VM_MODES);
    tcase_add_test(tests, a_size_that_is_rounded_up_skips_no_cell);
    return suite;
}
