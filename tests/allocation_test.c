#include "runtime/space.h"
#include "tests/support/embedder.h"

/* Past the largest size class. */
#define EVERY_SIZE_TO 8400

static bool is_all(const unsigned char *bytes, size_t count, unsigned char byte) {
    return !count || (bytes[0] == byte && !memcmp(bytes, bytes + 1, count - 1));
}

static unsigned char pattern(size_t bytes) {
    return (unsigned char)(bytes % 255 + 1);
}

static void *checked(unsigned char *object, size_t bytes, size_t alignment) {
    if (!object || (uintptr_t)object % alignment || !is_all(object, bytes, 0))
        ck_abort_msg("%zu bytes at %p are missing, misaligned or not zero", bytes, (void *)object);
    require(tally_type_of(object) == vm.bytes);
    return memset(object, pattern(bytes), bytes);
}

START_TEST(every_size_is_zeroed_and_overlaps_no_other) {
    vm_open(vm_mode(_i));
    tally_slot *all = vm.roots[0] = new_array(vm.m, EVERY_SIZE_TO);
    for (int round = 0; round < 2; round++) { /* The second reuses dirty cells. */
        for (size_t bytes = 0; bytes < EVERY_SIZE_TO; bytes++)
            tally_store(vm.m, all, &all[bytes], checked(tally_alloc(vm.m, vm.bytes, bytes), bytes, 8));
        ck_assert_uint_eq(vm_live(), EVERY_SIZE_TO + 1);
        for (size_t bytes = 0; bytes < EVERY_SIZE_TO; bytes++)
            require(is_all(tally_load(&all[bytes]), bytes, pattern(bytes)));
        tally_fill(vm.m, all, all, NULL, EVERY_SIZE_TO);
        ck_assert_uint_eq(vm_live(), 1);
    }
    assert_all_freed();
    ck_assert_uint_eq(vm_stat("live_bytes"), 0);
}
END_TEST

/* Zeroing that ran past a cell would go unseen where the next is free, so here both neighbours are in use. */
START_TEST(a_hole_of_each_inline_size_is_zeroed_to_its_ends_and_no_further) {
    enum { CELLS = 64 };
    vm_open(vm_mode(0));
    tally_slot *all = vm.roots[0] = new_array(vm.m, CELLS);
    for (size_t bytes = 8; bytes <= tally_jit_layout()->inline_bytes; bytes += 8) {
        for (size_t stride = 1; stride <= 2; stride++) {
            for (size_t i = 0; i < CELLS; i += stride)
                tally_store(vm.m, all, &all[i], checked(tally_alloc(vm.m, vm.bytes, bytes), bytes, 8));
            for (size_t i = 0; i < CELLS; i += 2)
                tally_store(vm.m, all, &all[i], NULL);
            ck_assert_uint_eq(vm_live(), 1 + CELLS / 2);
        }
        for (size_t i = 1; i < CELLS; i += 2) {
            const unsigned char *kept = tally_load(&all[i]);
            require(tally_type_of(kept) == vm.bytes && is_all(kept, bytes, pattern(bytes)));
        }
    }
    assert_all_freed();
}
END_TEST

START_TEST(every_size_can_be_aligned_to_16) {
    vm_open(vm_mode(_i));
    for (size_t bytes = 0; bytes < EVERY_SIZE_TO; bytes++)
        for (int neighbour = 0; neighbour < 3; neighbour++)
            checked(tally_alloc_aligned(vm.m, vm.bytes, bytes), bytes, 16);
    assert_all_freed();
}
END_TEST

START_TEST(large_objects_are_zeroed_when_memory_is_reused) {
    vm_open(vm_mode(_i));
    const size_t sizes[] = {32 * KIB - 1, 32 * KIB,   MIB + 3, 4 * MIB - sizeof(tl_large),
                            4 * MIB,      5 * MIB + 1};
    for (size_t i = 0; i < 2 * COUNT_OF(sizes); i++) {
        size_t bytes = sizes[i / 2];
        vm.roots[0] = checked(tally_alloc_aligned(vm.m, vm.bytes, bytes), bytes, 16);
        ck_assert_uint_eq(vm_live(), 1);
        ck_assert_uint_ge(vm_stat("heap_bytes"), bytes);
        assert_all_freed();
    }
}
END_TEST

START_TEST(an_impossible_size_gives_null) {
    vm_open(vm_mode(_i));
    vm.roots[0] = new_ring(vm.m, 10);
    const size_t sizes[] = {SIZE_MAX, SIZE_MAX - 7, SIZE_MAX - 64, SIZE_MAX / 2 + 1, (size_t)1 << 47};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        ck_assert_ptr_null(tally_alloc(vm.m, vm.array, sizes[i]));
        ck_assert_ptr_null(tally_alloc_aligned(vm.m, vm.bytes, sizes[i]));
        ck_assert_ptr_null(tally_alloc_immortal(vm.m, vm.bytes, sizes[i]));
    }
    ck_assert_uint_eq(vm_stat("failed_allocations"), 3 * COUNT_OF(sizes));
    ck_assert_uint_eq(vm_live(), 10);
    ck_assert(is_ring(vm.roots[0], 10));
    ck_assert_uint_lt(vm_stat("heap_bytes"), MIB);
}
END_TEST

START_TEST(private_garbage_dies_unseen) {
    vm_open((tally_config){.nursery = 256 * KIB});
    for (int i = 0; i < 200000; i++)
        new_node(vm.m, 0);
    ck_assert_uint_gt(vm_stat("nursery_collections"), 0);
    ck_assert_uint_eq(vm_live(), 0);
    ck_assert_uint_eq(vm_stat("published_objects"), 0);
    ck_assert_uint_le(vm_stat("peak_heap_bytes"), MIB);
}
END_TEST

START_TEST(an_immortal_object_needs_no_root_and_keeps_what_it_holds) {
    tally_config config = vm_mode(_i / 2);
    config.immortal = _i % 2 ? TALLY_OFF : TALLY_ON;
    vm_open(config);
    const size_t counts[] = {1, 2000};
    for (size_t i = 0; i < COUNT_OF(counts); i++) {
        tally_slot *table = tally_alloc_immortal(vm.m, vm.array, counts[i] * sizeof *table);
        node *ring = new_ring(vm.m, 5);
        tally_store(vm.m, table, &table[counts[i] - 1], ring);
        tally_store(vm.m, ring, &ring->other, table);
        vm_churn();
        ck_assert_uint_eq(vm_live(), i + 6);
        ck_assert(is_ring(ring, 5));
        tally_store(vm.m, table, &table[counts[i] - 1], NULL);
        ck_assert_uint_eq(vm_live(), i + 1);
    }
}
END_TEST

/* Words 1 and 3 of each layout are not slots, and hold what would crash a collector that followed them. */
static void visit_even_words(void *object, size_t bytes, tally_slot_fn *visit, void *context) {
    require(bytes >= 4 * sizeof(tally_slot));
    visit((tally_slot *)object, context);
    visit((tally_slot *)object + 2, context);
}

START_TEST(only_declared_slots_are_followed) {
    vm_open(vm_mode(_i));
    const tally_type_spec specs[] = {
        {.name = "row", .slots = 1, .slots_offset = 16},
        {.name = "offsets", .offsets = (const size_t[]){16, 0}, .offset_count = 2},
        {.name = "visited", .visitor = visit_even_words},
    };
    for (size_t i = 0; i < COUNT_OF(specs); i++) {
        uintptr_t *words = vm.roots[i] = tally_alloc(vm.m, tally_type_register(vm.heap, &specs[i]), 32);
        words[1] = words[3] = 0x1000;
        node *child = new_node(vm.m, i);
        tally_store(vm.m, words, (tally_slot *)&words[2], child);
        tally_store(vm.m, child, &child->next, words);
    }
    vm_churn();
    ck_assert_uint_eq(vm_live(), 2 * COUNT_OF(specs));
    for (size_t i = 0; i < COUNT_OF(specs); i++)
        ck_assert(is_node(tally_load((tally_slot *)vm.roots[i] + 2), i));
    assert_all_freed();
}
END_TEST

START_TEST(many_sizes_at_once_do_not_use_up_the_nursery) {
    enum { NURSERY = 256 * KIB };
    tally_config config = vm_mode(0);
    config.nursery = NURSERY;
    vm_open(config);
    size_t total = 0;
    for (size_t i = 0; i < 100000; i++) {
        size_t bytes = 8 + i % 31 * 8;
        require(tally_alloc(vm.m, vm.bytes, bytes));
        total += bytes + 8;
    }
    ck_assert_uint_le(vm_stat("nursery_collections"), 2 * total / NURSERY + vm_stat("epochs") + 1);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("allocation");
    TCase *tests = vm_case(suite, "sizes", NULL);
    tcase_add_loop_test(tests, every_size_is_zeroed_and_overlaps_no_other, 0, 3);
    tcase_add_test(tests, a_hole_of_each_inline_size_is_zeroed_to_its_ends_and_no_further);
    tcase_add_loop_test(tests, every_size_can_be_aligned_to_16, 0, 3);
    tcase_add_loop_test(tests, large_objects_are_zeroed_when_memory_is_reused, 0, 2);
    tcase_add_loop_test(tests, an_impossible_size_gives_null, 0, 2);
    tests = vm_case(suite, "kinds", NULL);
    tcase_add_test(tests, private_garbage_dies_unseen);
    tcase_add_test(tests, many_sizes_at_once_do_not_use_up_the_nursery);
    tcase_add_loop_test(tests, an_immortal_object_needs_no_root_and_keeps_what_it_holds, 0, 2 * VM_MODES);
    tcase_add_loop_test(tests, only_declared_slots_are_followed, 0, VM_MODES);
    return suite;
}
