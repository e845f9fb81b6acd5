/* What other languages and JITs use: the exported copies of the inline functions, and the layout. */
#define TALLY_NO_INLINE
#include "tests/support/embedder.h"

#define AT(type, base, offset) (*(type *)(void *)((char *)(base) + (offset)))

START_TEST(the_exported_functions_work_beside_the_inline_ones) {
    vm_open(vm_mode(_i));
    void *root = NULL;
    tally_frame frame;
    tally_roots_push(vm.m, &frame, &root, 1);
    tally_slot *box = root = tally_alloc(vm.m, vm.array, sizeof *box);
    ck_assert_ptr_null(tally_load(box));
    for (size_t size = 1; size <= 3; size++) {
        tally_store(vm.m, box, box, new_ring(vm.m, size));
        ck_assert_uint_eq(vm_live(), 1 + size);
    }
    node *ring = tally_load(box);
    tally_retain(vm.m, ring);
    tally_roots_pop(vm.m, &frame);
    vm_churn();
    ck_assert(is_ring(ring, 3));
    ck_assert_uint_eq(vm_live(), 3);
    tally_release(vm.m, ring);
    uint64_t awaited = tally_collect_async(vm.heap);
    await(NULL, (tally_poll(vm.m), vm_stat("collections") >= awaited));
    ck_assert_uint_eq(vm_stat("live_objects"), 0);
}
END_TEST

static uint64_t state_of(void *object) {
    const tally_layout *layout = tally_jit_layout();
    return __atomic_load_n(&AT(uint64_t, object, layout->header), __ATOMIC_RELAXED) & layout->header_mask;
}

START_TEST(the_layout_tells_private_objects_from_shared_ones) {
    vm_open(vm_mode(0));
    const tally_layout *layout = tally_jit_layout();
    uint64_t immortal = state_of(tally_alloc_immortal(vm.m, vm.bytes, 8));
    ck_assert(immortal && immortal != layout->header_shared);
    node *object = new_node(vm.m, 0);
    ck_assert_uint_eq(state_of(object), 0);
    tally_publish(vm.m, object);
    ck_assert_uint_eq(state_of(object), layout->header_shared);
}
END_TEST

START_TEST(the_layout_finds_the_frames_and_the_poll_flag) {
    vm_open(vm_mode(0));
    const tally_layout *layout = tally_jit_layout();
    ck_assert_ptr_eq(AT(tally_frame *, vm.m, layout->frames), &vm.frame);
    ck_assert_uint_eq(shared_get(AT(uint32_t, vm.m, layout->poll)), 0);
    tally_collect_async(vm.heap);
    await(NULL, shared_get(AT(uint32_t, vm.m, layout->poll)));
}
END_TEST

/* With survivors in the way, spans are bitmaps too. */
START_TEST(a_span_foretells_the_next_allocation) {
    vm_open(vm_mode(0));
    const tally_layout *layout = tally_jit_layout();
    size_t by_run = 0, by_bitmap = 0;
    tally_slot *kept = vm.roots[0] = new_array(vm.m, 1024);
    for (size_t words = 1; words <= layout->inline_bytes / 8; words++) {
        char *span = (char *)vm.m + layout->spans + words * layout->span_size;
        for (int i = 0; i < 200; i++) {
            char *next = AT(char *, span, layout->span_next), *base = AT(char *, span, layout->span_base);
            bool in_run = next != AT(char *, span, layout->span_end);
            uint64_t cells = AT(uint64_t, span, layout->span_free);
            char *object = tally_alloc(vm.m, vm.bytes, words * 8);
            require(AT(uint64_t, object, layout->header) == vm.bytes);
            if (in_run)
                require(object + layout->header == next);
            else if (cells)
                require(object + layout->header == base + (size_t)__builtin_ctzll(cells) * (words + 1) * 8);
            by_run += in_run;
            by_bitmap += !in_run && cells;
            if (i < 100 && i % 8 == 0)
                tally_store(vm.m, kept, &kept[i], object);
            if (i == 100)
                tally_collect(vm.m);
        }
    }
    ck_assert_uint_gt(by_run, layout->inline_bytes / 8 * 50);
    ck_assert_uint_gt(by_bitmap, layout->inline_bytes / 8 * 25);
}
END_TEST

START_TEST(a_store_that_is_logged_through_the_layout_is_counted) {
    vm_open(vm_mode(0));
    const tally_layout *layout = tally_jit_layout();
    tally_slot *box = vm.roots[0] = new_array(vm.m, 1);
    tally_publish(vm.m, box);
    size_t emitted = 0;
    for (size_t i = 0; i < 10000; i++) {
        node *value = new_node(vm.m, i);
        tally_publish(vm.m, value);
        void **entry = AT(void **, vm.m, layout->log_next);
        if (entry == AT(void **, vm.m, layout->log_end)) {
            tally_store(vm.m, box, box, value);
            continue;
        }
        entry[0] = box;
        entry[1] = __atomic_exchange_n((void **)box, value, __ATOMIC_ACQ_REL);
        entry[2] = value;
        AT(void **, vm.m, layout->log_next) = entry + 3;
        emitted++;
    }
    ck_assert_uint_gt(emitted, 5000);
    ck_assert_uint_eq(vm_live(), 2);
    ck_assert(is_node(tally_load(box), 9999));
    assert_all_freed();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("exports");
    TCase *tests = vm_case(suite, "exports", NULL);
    tcase_add_loop_test(tests, the_exported_functions_work_beside_the_inline_ones, 0, VM_MODES);
    tcase_add_test(tests, the_layout_tells_private_objects_from_shared_ones);
    tcase_add_test(tests, the_layout_finds_the_frames_and_the_poll_flag);
    tcase_add_test(tests, a_store_that_is_logged_through_the_layout_is_counted);
    /* Under a memory checker the spans stay empty. */
    tcase_add_test(vm_case(suite, "spans", "heavy"), a_span_foretells_the_next_allocation);
    return suite;
}
