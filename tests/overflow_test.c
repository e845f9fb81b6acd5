/* Objects with notes that die while the work list cannot grow. */
#include "collector/delay.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

enum { OBJECTS = 120000 };

/* Stores give the lists of decrements more room than the work list has. */
static void lengthen_the_lists(const tally_slot *all, size_t decrements) {
    stage_settle();
    tl_delayed_shrink(stage.c);
    for (int epoch = 0; epoch < 4; epoch++) {
        for (size_t i = 0; i < decrements; i++)
            set(&stage.a, stage.hub, 0, tally_load(&all[i]));
        run_epochs(1);
    }
    set(&stage.a, stage.hub, 0, NULL);
    stage_settle();
}

static void drop_with_no_memory(tally_slot *all) {
    tally_fill(stage.a.m, all, all, NULL, OBJECTS);
    epoch_ask();
    epoch_finish_with_no_memory();
    tl_test.fault = fail_all; /* Until the test lifts it. */
}

/* Some decrements are lost, so the collection frees what it finds dead whatever its count. */
START_TEST(no_decrement_waits_for_one_that_a_collection_has_freed) {
    tally_slot *all = stage_open_with_nodes(OBJECTS);
    for (size_t i = 0; i < OBJECTS; i++)
        REQUIRE(tally_charge(stage.a.m, tally_load(&all[i]), 1));
    lengthen_the_lists(all, OBJECTS * 2 / 5);
    drop_with_no_memory(all);
    ck_assert(stage.c->lossy);
    stage_collect_in_steps();
    tl_test.fault = NULL;
    ck_assert_uint_eq(stage_collect(), 1);
    ck_assert_uint_eq(stage_stat("external_bytes"), 0);
    stage_close();
}
END_TEST

START_TEST(their_finalizers_wait_for_no_further_epoch) {
    tally_slot *all = stage_open_with_nodes(OBJECTS);
    for (size_t i = 0; i < OBJECTS; i++)
        REQUIRE(tally_finalizer_add(stage.a.m, tally_load(&all[i]), finalize_nothing, NULL));
    lengthen_the_lists(all, OBJECTS);
    drop_with_no_memory(all);
    run_epochs(1);
    tl_test.fault = NULL;
    ck_assert(!stage.c->lossy);
    ck_assert_uint_eq(stage_stat("finalizers_queued"), OBJECTS);
    stage_close();
}
END_TEST

/* The objects that the list has no room for wait at a count of zero. Each that is read then holds itself. */
START_TEST(a_weak_read_may_bring_one_back_before_its_turn) {
    tally_slot *all = stage_open_with_nodes(OBJECTS), *weaks = stage.a.roots[1] = stage_array(OBJECTS);
    for (size_t i = 0; i < OBJECTS; i++)
        tally_store(stage.a.m, weaks, &weaks[i], tally_weak_create(stage.a.m, tally_load(&all[i])));
    lengthen_the_lists(all, OBJECTS);
    drop_with_no_memory(all);
    epoch_ask();
    epoch_apply();
    tl_test.fault = NULL;
    ck_assert(stage.c->reclaim.overflowed && !stage.c->lossy);
    for (size_t i = 0; i < OBJECTS; i += 2) {
        node *read = tally_weak_get(stage.a.m, tally_load(&weaks[i]));
        set(&stage.a, read, 0, read);
        if (i % 4)
            tally_store(stage.a.m, all, &all[i], read);
    }
    if (_i) { /* The reads' edges come in first. */
        epoch_ask();
        epoch_apply();
    }
    while (tl_reclaim_busy(stage.c))
        tl_reclaim_step(stage.c);
    ck_assert_uint_eq(stage_collect(), 2 + OBJECTS + OBJECTS / 4);
    for (size_t i = 0; i < OBJECTS; i++)
        REQUIRE(tally_weak_get(stage.a.m, tally_load(&weaks[i])) == tally_load(&all[i]));
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("overflow");
    TCase *tests = tcase_create("notes");
    tcase_add_test(tests, no_decrement_waits_for_one_that_a_collection_has_freed);
    tcase_add_test(tests, their_finalizers_wait_for_no_further_epoch);
    tcase_add_loop_test(tests, a_weak_read_may_bring_one_back_before_its_turn, 0, 2);
    suite_add_tcase(suite, tests);
    return suite;
}
