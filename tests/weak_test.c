#include "tests/support/embedder.h"

START_TEST(a_weak_reference_is_cleared_when_its_target_dies) {
    vm_open(vm_mode(_i));
    vm.roots[0] = new_chain(vm.m, 3);
    vm.roots[1] = new_ring(vm.m, 3);
    vm.roots[2] = new_array(vm.m, 5000);
    for (size_t i = 0; i < 3; i++)
        vm.roots[3 + i] = tally_weak_create(vm.m, vm.roots[i]);
    for (size_t i = 0; i < 3; i++) {
        vm_churn();
        ck_assert_ptr_eq(tally_weak_get(vm.m, vm.roots[3 + i]), vm.roots[i]);
        vm.roots[i] = NULL;
        tally_collect(vm.m);
        ck_assert_ptr_null(tally_weak_get(vm.m, vm.roots[3 + i]));
        ck_assert_uint_eq(vm_stat("weak_cleared"), i + 1);
    }
    ck_assert_uint_eq(vm_live(), 3);
    assert_all_freed();
}
END_TEST

START_TEST(what_a_read_returns_can_be_kept) {
    vm_open(vm_mode(_i));
    vm.roots[1] = new_ring(vm.m, 5);
    vm.roots[0] = tally_weak_create(vm.m, vm.roots[1]);
    tally_collect(vm.m);
    vm.roots[1] = NULL;
    vm.roots[2] = tally_weak_get(vm.m, vm.roots[0]);
    vm_churn();
    ck_assert(is_ring(vm.roots[2], 5));
    ck_assert_ptr_eq(tally_weak_get(vm.m, vm.roots[0]), vm.roots[2]);
    assert_all_freed();
}
END_TEST

START_TEST(a_weak_reference_may_die_before_or_with_its_target) {
    vm_open(vm_mode(_i));
    node *target = vm.roots[0] = new_node(vm.m, 1);
    for (int i = 0; i < 1000; i++)
        tally_weak_create(vm.m, target);
    tally_store(vm.m, target, &target->next, tally_weak_create(vm.m, target));
    tally_store(vm.m, target, &target->other, tally_weak_create(vm.m, tally_load(&target->next)));
    ck_assert_uint_eq(vm_live(), 3);
    assert_all_freed();
}
END_TEST

START_TEST(an_immortal_target_is_never_cleared) {
    vm_open(vm_mode(_i));
    void *immortal = tally_alloc_immortal(vm.m, vm.bytes, 8);
    vm.roots[0] = tally_ephemeron_create(vm.m, immortal, new_node(vm.m, 1));
    vm.roots[1] = tally_weak_create(vm.m, NULL);
    vm_churn();
    ck_assert_ptr_eq(tally_weak_get(vm.m, vm.roots[0]), immortal);
    ck_assert(is_node(tally_ephemeron_value(vm.m, vm.roots[0]), 1));
    ck_assert_ptr_null(tally_weak_get(vm.m, vm.roots[1]));
    ck_assert_uint_eq(vm_drop(), 1);
}
END_TEST

/* roots[0] is the key, and roots[1] the ephemeron, whose value points at the key. */
static void make_self_referring_entry(void) {
    vm.roots[0] = new_node(vm.m, 1);
    node *value = new_node(vm.m, 2);
    tally_store(vm.m, value, &value->next, vm.roots[0]);
    vm.roots[1] = tally_ephemeron_create(vm.m, vm.roots[0], value);
    vm_churn();
    ck_assert(is_node(tally_ephemeron_value(vm.m, vm.roots[1]), 2));
}

START_TEST(a_value_that_points_at_its_key_does_not_keep_it) {
    vm_open(vm_mode(_i));
    make_self_referring_entry();
    vm.roots[0] = NULL;
    ck_assert_uint_eq(vm_live(), 1);
    ck_assert_ptr_null(tally_weak_get(vm.m, vm.roots[1]));
    ck_assert_ptr_null(tally_ephemeron_value(vm.m, vm.roots[1]));
}
END_TEST

START_TEST(a_live_key_does_not_keep_the_value_of_a_dead_ephemeron) {
    vm_open(vm_mode(_i));
    make_self_referring_entry();
    vm.roots[1] = NULL;
    ck_assert_uint_eq(vm_live(), 1);
}
END_TEST

START_TEST(a_value_that_is_held_elsewhere_keeps_its_key) {
    vm_open(vm_mode(_i));
    make_self_referring_entry();
    vm.roots[0] = tally_ephemeron_value(vm.m, vm.roots[1]);
    vm_churn();
    ck_assert(is_node(tally_weak_get(vm.m, vm.roots[1]), 1));
    assert_all_freed();
}
END_TEST

/* Each value is the next key, and points at its own. Returns the work of keeping and then freeing them. */
static uint64_t work_for_chain(int mode, size_t count, bool backwards) {
    vm_open(vm_mode(mode));
    tally_slot *table = vm.roots[0] = new_array(vm.m, count);
    vm.roots[1] = vm.roots[2] = new_node(vm.m, 0);
    for (size_t i = 0; i < count; i++) {
        node *value = new_node(vm.m, i + 1);
        tally_store(vm.m, value, &value->next, vm.roots[2]);
        tally_weak *entry = tally_ephemeron_create(vm.m, vm.roots[2], value);
        tally_store(vm.m, table, &table[backwards ? count - 1 - i : i], entry);
        vm.roots[2] = value;
    }
    vm.roots[2] = NULL;
    tally_collect(vm.m);
    uint64_t before = vm_stat("trial_visits") + vm_stat("marking_visits"), epochs = vm_stat("epochs");
    ck_assert_uint_eq(vm_live(), 2 * count + 2);
    vm.roots[1] = NULL;
    ck_assert_uint_eq(vm_live(), count + 1);
    ck_assert_uint_eq(vm_stat("weak_cleared"), count);
    ck_assert_uint_lt(vm_stat("epochs") - epochs, 200);
    return vm_stat("trial_visits") + vm_stat("marking_visits") - before;
}

START_TEST(a_short_chain_of_ephemerons_is_freed) {
    work_for_chain(_i / 2, 500, _i % 2);
}
END_TEST

START_TEST(a_long_chain_of_ephemerons_takes_linear_work) {
    const size_t count = 100000;
    ck_assert_uint_lt(work_for_chain(_i / 2 * 3, count, _i % 2), 30 * count);
}
END_TEST

START_TEST(a_long_chain_with_no_way_back_is_freed_in_few_epochs) {
    const size_t count = 100000;
    vm_open(vm_mode(0));
    tally_slot *table = vm.roots[0] = new_array(vm.m, count);
    vm.roots[1] = vm.roots[2] = new_node(vm.m, 0);
    for (size_t i = 0; i < count; i++) {
        node *value = new_node(vm.m, i + 1);
        tally_store(vm.m, table, &table[i], tally_ephemeron_create(vm.m, vm.roots[2], value));
        vm.roots[2] = value;
    }
    uint64_t epochs = vm_stat("epochs");
    vm.roots[1] = vm.roots[2] = NULL;
    ck_assert_uint_eq(vm_live(), count + 1);
    ck_assert_uint_lt(vm_stat("epochs") - epochs, 200);
}
END_TEST

enum { RING = 3, TARGETS = 200, READERS = 2 };
static size_t readers_done;

/* Each ring has a weak reference to each node. A ring dies as one, so after a NULL all of them are NULL. */
static void read_until_cleared(tally_mutator *m, void *table) {
    tally_slot *weak = table;
    bool gone[TARGETS] = {0};
    void *held = NULL;
    tally_frame frame;
    tally_roots_push(m, &frame, &held, 1);
    for (size_t left = TARGETS, round = 0; left; round++) {
        /* A read keeps its target for a while, so each ring is left alone for a different time. */
        for (size_t ring = 0; ring < TARGETS; ring++) {
            if (!gone[ring] && round % (ring % 16 + 1 + round / 8))
                continue;
            size_t id = (round + ring) % RING;
            held = tally_weak_get(m, tally_load(&weak[ring * RING + id]));
            require(!held || !gone[ring]);
            left -= !held && !gone[ring];
            gone[ring] = !held;
            tally_poll(m);
            const node *at = held;
            for (size_t i = 0; at && i <= RING; i++, at = tally_load(&at->next))
                require(is_node(at, (id + i) % RING));
        }
        held = NULL;
        uint64_t epoch = vm_stat("epochs");
        make_garbage(m, 20);
        await(m, (tally_collect_async(vm.heap), vm_stat("epochs") > epoch));
    }
    tally_roots_pop(m, &frame);
    shared_add(readers_done, 1);
}

START_TEST(a_dying_target_is_read_whole_or_not_at_all) {
    tally_config config = vm_mode(_i);
    config.epoch_bytes = 16 * KIB;
    vm_open(config);
    tally_slot *weak = vm.roots[0] = new_array(vm.m, TARGETS * RING);
    tally_slot *strong = vm.roots[1] = new_array(vm.m, TARGETS);
    for (size_t ring = 0; ring < TARGETS; ring++) {
        node *at = new_ring(vm.m, RING);
        tally_store(vm.m, strong, &strong[ring], at);
        for (size_t id = 0; id < RING; id++, at = tally_load(&at->next))
            tally_store(vm.m, weak, &weak[ring * RING + id], tally_weak_create(vm.m, at));
    }
    tally_publish(vm.m, weak);
    worker readers[READERS];
    for (size_t i = 0; i < READERS; i++)
        worker_start(&readers[i], read_until_cleared, weak);
    vm.roots[1] = NULL;
    await(vm.m, shared_get(readers_done) == READERS);
    for (size_t i = 0; i < READERS; i++)
        worker_join(&readers[i]);
    ck_assert_uint_eq(vm_live(), TARGETS * RING + 1);
    ck_assert_uint_eq(vm_stat("weak_cleared"), TARGETS * RING);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("weak");
    const TTest *all[] = {a_weak_reference_is_cleared_when_its_target_dies,
                          what_a_read_returns_can_be_kept,
                          a_weak_reference_may_die_before_or_with_its_target,
                          an_immortal_target_is_never_cleared,
                          a_value_that_points_at_its_key_does_not_keep_it,
                          a_live_key_does_not_keep_the_value_of_a_dead_ephemeron,
                          a_value_that_is_held_elsewhere_keeps_its_key,
                          a_dying_target_is_read_whole_or_not_at_all};
    TCase *tests = vm_case(suite, "weak", NULL);
    for (size_t i = 0; i < COUNT_OF(all); i++)
        tcase_add_loop_test(tests, all[i], 0, VM_MODES);
    tcase_add_loop_test(tests, a_short_chain_of_ephemerons_is_freed, 0, 2 * VM_MODES);
    tests = vm_case(suite, "long chains", "heavy");
    tcase_add_loop_test(tests, a_long_chain_of_ephemerons_takes_linear_work, 0, 4);
    tcase_add_test(tests, a_long_chain_with_no_way_back_is_freed_in_few_epochs);
    return suite;
}
