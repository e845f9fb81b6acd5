#include "tests/support/bare.h"
#include "tests/support/embedder.h"

enum { THREADS = 3, TURNS = 5000 };

/* Odd runs store into a shared array, and even ones into a private one. */
static tally_slot *open_with_array(int run, size_t count) {
    vm_open(vm_mode(run / 2));
    vm.roots[0] = new_array(vm.m, count);
    if (run % 2)
        tally_publish(vm.m, vm.roots[0]);
    return vm.roots[0];
}

START_TEST(exchange_returns_the_old_value) {
    tally_slot *box = open_with_array(_i, 1);
    ck_assert_ptr_null(tally_exchange(vm.m, box, box, new_node(vm.m, 1)));
    vm.roots[1] = tally_exchange(vm.m, box, box, new_node(vm.m, 2));
    vm_churn();
    ck_assert(is_node(vm.roots[1], 1));
    vm.roots[1] = NULL;
    ck_assert_uint_eq(vm_live(), 2);
    ck_assert(is_node(tally_exchange(vm.m, box, box, NULL), 2));
    ck_assert_uint_eq(vm_live(), 1);
}
END_TEST

START_TEST(compare_exchange_stores_only_on_a_match) {
    tally_slot *box = open_with_array(_i, 1);
    void *expected = NULL;
    ck_assert(tally_compare_exchange(vm.m, box, box, &expected, new_node(vm.m, 1)));
    ck_assert_ptr_null(expected);
    ck_assert(!tally_compare_exchange(vm.m, box, box, &expected, new_ring(vm.m, 3)));
    ck_assert(is_node(expected, 1));
    ck_assert_uint_eq(vm_live(), 2);
    ck_assert(tally_compare_exchange(vm.m, box, box, &expected, new_ring(vm.m, 4)));
    vm_churn();
    ck_assert(is_ring(tally_load(box), 4));
    ck_assert_uint_eq(vm_live(), 5);
    assert_all_freed();
}
END_TEST

static uint64_t distinct_objects(void *const *model, size_t count) {
    uint64_t distinct = 0;
    for (size_t i = 0; i < count; i++) {
        size_t first = 0;
        while (model[first] != model[i])
            first++;
        distinct += model[i] && first == i;
    }
    return distinct;
}

START_TEST(copy_and_fill_agree_with_a_plain_array) {
    enum { SLOTS = 40 };
    tally_slot *array = open_with_array(_i, SLOTS);
    void *model[SLOTS] = {0};
    uint64_t random = (uint64_t)_i;
    for (uint64_t step = 1; step <= 2000; step++) {
        size_t count = bare_random(&random, step % 8 ? 4 : SLOTS + 1);
        size_t to = bare_random(&random, SLOTS - count + 1), from = bare_random(&random, SLOTS - count + 1);
        if (bare_random(&random, 2)) {
            tally_copy(vm.m, array, array + to, array + from, count);
            memmove((void *)(model + to), (void *)(model + from), count * sizeof *model);
        } else {
            void *value = from % 4 ? new_node(vm.m, step) : NULL;
            tally_fill(vm.m, array, array + to, value, count);
            for (size_t i = 0; i < count; i++)
                model[to + i] = value;
        }
        for (size_t i = 0; i < SLOTS; i++)
            if (tally_load(&array[i]) != model[i])
                ck_abort_msg("seed %d: slot %zu differs at step %d", _i, i, (int)step);
        if (step % 500 == 0)
            ck_assert_uint_eq(vm_live(), 1 + distinct_objects(model, SLOTS));
    }
    assert_all_freed();
}
END_TEST

START_TEST(a_copy_from_a_private_array_outlives_it) {
    tally_slot *to = open_with_array(_i, 10);
    tally_slot *from = vm.roots[1] = new_array(vm.m, 10);
    for (size_t i = 0; i < 10; i++)
        tally_store(vm.m, from, &from[i], new_node(vm.m, i));
    tally_copy(vm.m, to, to, from, 10);
    vm.roots[1] = NULL;
    vm_churn();
    for (size_t i = 0; i < 10; i++)
        ck_assert(is_node(tally_load(&to[i]), i));
    ck_assert_uint_eq(vm_live(), 11);
}
END_TEST

static void push_nodes(tally_mutator *m, void *stack) {
    for (size_t i = 0; i < TURNS; i++) {
        node *fresh = new_node(m, i);
        void *top = tally_load(stack);
        do
            tally_store(m, fresh, &fresh->next, top);
        while (!tally_compare_exchange(m, stack, stack, &top, fresh));
    }
}

static void swap_nodes(tally_mutator *m, void *box) {
    for (size_t i = 0; i < TURNS; i++) {
        const node *old = tally_exchange(m, box, box, new_node(m, i));
        require(!old || is_node(old, old->id));
    }
}

static void race(void (*body)(tally_mutator *m, void *data), void *data) {
    worker workers[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        worker_start(&workers[i], body, data);
    for (size_t i = 0; i < THREADS; i++)
        worker_join(&workers[i]);
}

START_TEST(racing_threads_lose_no_update) {
    tally_slot *stack = open_with_array(2 * _i + 1, 1);
    race(push_nodes, stack);
    ck_assert_uint_eq(vm_live(), 1 + THREADS * TURNS);
    race(swap_nodes, stack);
    ck_assert_uint_eq(vm_live(), 2);
    assert_all_freed();
}
END_TEST

START_TEST(more_references_than_a_count_holds_keep_an_object_until_the_last_goes) {
    const size_t count = 200000;
    tally_slot *array = open_with_array(2 * _i + 1, count);
    node *popular = new_ring(vm.m, 1);
    tally_fill(vm.m, array, array, popular, count);
    const size_t steps[] = {count, 65536, 65535, 256, 129, 128, 127, 64, 63, 1};
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        tally_fill(vm.m, array, array + steps[i], NULL, count - steps[i]);
        ck_assert_uint_eq(vm_live(), 2);
        ck_assert(is_ring(popular, 1));
    }
    tally_store(vm.m, array, array, NULL);
    ck_assert_uint_eq(vm_live(), 1);
}
END_TEST

START_TEST(logs_stay_bounded_while_a_huge_array_is_filled_copied_and_cleared) {
    const size_t count = 16 * MIB;
    tally_slot *array = open_with_array(1, count);
    tally_fill(vm.m, array, array, new_node(vm.m, 1), count / 2);
    tally_fill(vm.m, array, array + count / 2, new_node(vm.m, 2), count / 2);
    tally_slot *copy = vm.roots[1] = new_array(vm.m, count);
    tally_copy(vm.m, copy, copy, array, count);
    tally_fill(vm.m, array, array, NULL, count);
    ck_assert_uint_eq(vm_live(), 4);
    ck_assert(is_node(tally_load(&copy[0]), 1) && is_node(tally_load(&copy[count - 1]), 2));
    assert_all_freed();
    /* One pass logs 384 MiB. */
    ck_assert_uint_lt(vm_stat("peak_log_bytes"), 64 * MIB);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("stores");
    TCase *tests = vm_case(suite, "kinds", NULL);
    tcase_add_loop_test(tests, exchange_returns_the_old_value, 0, 2 * VM_MODES);
    tcase_add_loop_test(tests, compare_exchange_stores_only_on_a_match, 0, 2 * VM_MODES);
    tcase_add_loop_test(tests, copy_and_fill_agree_with_a_plain_array, 0, 2 * VM_MODES);
    tcase_add_loop_test(tests, a_copy_from_a_private_array_outlives_it, 0, 4);
    tcase_add_loop_test(tests, racing_threads_lose_no_update, 0, VM_MODES);
    tcase_add_loop_test(tests, more_references_than_a_count_holds_keep_an_object_until_the_last_goes, 0, 2);
    tests = vm_case(suite, "huge", "heavy");
    tcase_add_test(tests, logs_stay_bounded_while_a_huge_array_is_filled_copied_and_cleared);
    return suite;
}
