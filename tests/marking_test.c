/* When marking takes over from trials, and how it fares with no memory. */
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

static tally_barrier policy(int index) {
    return index & 1 ? TALLY_STEELE : TALLY_DIJKSTRA;
}

/* Two tables, one behind the other, each wider than the stack. Each entry is a ring of two. */
START_TEST(marking_survives_a_stack_that_cannot_grow) {
    stage_open((tally_config){.barrier = policy(_i), .regions = TALLY_OFF, .trials = TALLY_OFF});
    size_t capacity = stage.c->marking.stack.capacity, width = 3 * capacity;
    for (int level = 0; level < 2; level++) {
        tally_slot *table = stage.a.roots[0] = stage_array(width + 1);
        for (size_t i = 0; i < width; i++)
            tally_store(stage.a.m, table, &table[i], stage_ring(2));
        tally_store(stage.a.m, table, &table[width], get(stage.hub, 0));
        put_edge(stage.hub, 0);
    }
    set(&stage.a, stage.hub, 1, stage_ring(100));
    set(&stage.a, stage.hub, 1, NULL);
    stage_settle();
    search_begin();
    run_epochs(1);

    bool overflowed = false;
    tl_test.fault = fail_all;
    while (tl_search_runnable(stage.c)) {
        tl_search_step(stage.c);
        overflowed |= stage.c->marking.overflowed;
    }
    ck_assert(overflowed);
    ck_assert_uint_eq(stage.c->marking.stack.capacity, capacity);
    search_finish();
    tl_test.fault = NULL;

    ck_assert_uint_eq(stage_stat("published_objects") - stage_stat("live_objects"), 100);
    ck_assert_uint_eq(stage_collect(), 2 * (2 * width + 1));
    stage_close();
}
END_TEST

START_TEST(the_stack_keeps_its_room_until_a_trim) {
    stage_open((tally_config){.regions = TALLY_OFF, .trials = TALLY_OFF});
    size_t capacity = stage.c->marking.stack.capacity, width = 3 * capacity;
    tally_slot *table = stage.a.roots[0] = stage_array(width);
    for (size_t i = 0; i < width; i++)
        tally_store(stage.a.m, table, &table[i], stage_node());
    stage_settle();
    search_begin();
    search_finish();
    ck_assert_uint_ge(stage.c->marking.stack.capacity, width);
    tl_trim_all(stage.c);
    ck_assert_uint_eq(stage.c->marking.stack.capacity, capacity);
    stage_close();
}
END_TEST

START_TEST(marking_takes_over_from_a_trial_of_most_of_the_heap) {
    enum { SIZE = 100000 };
    bool marks = _i < 2;
    stage_open((tally_config){.barrier = policy(_i),
                              .regions = TALLY_OFF,
                              .marking = marks ? TALLY_ON : TALLY_OFF,
                              .nursery = 16 * TL_MIB});
    set(&stage.a, stage.hub, 0, stage_ring(SIZE));
    set(&stage.a, stage.hub, 1, stage_ring(10));
    set(&stage.a, stage.hub, 0, NULL);
    ck_assert_uint_eq(stage_collect(), 10);
    ck_assert_uint_eq(stage_stat("markings"), marks);
    ck_assert_uint_eq(stage_stat(marks ? "freed_by_marking" : "freed_by_trial"), SIZE);
    stage_close();
}
END_TEST

START_TEST(a_small_trial_needs_no_marking) {
    stage_open((tally_config){.barrier = policy(_i), .regions = TALLY_OFF});
    set(&stage.a, stage.hub, 0, stage_ring(10));
    set(&stage.a, stage.hub, 1, stage_ring(10000));
    set(&stage.a, stage.hub, 0, NULL);
    ck_assert_uint_eq(stage_collect(), 10000);
    ck_assert_uint_eq(stage_stat("markings"), 0);
    ck_assert_uint_eq(stage_stat("trial_visits"), 10);
    stage_close();
}
END_TEST

/* A ring is published after each step of the marking and of its sweep. */
START_TEST(objects_published_during_marking_survive_it) {
    stage_open((tally_config){.barrier = policy(_i), .regions = TALLY_OFF, .trials = TALLY_OFF});
    set(&stage.a, stage.hub, 0, stage_ring(10000));
    set(&stage.a, stage.hub, 1, stage_ring(10000));
    set(&stage.a, stage.hub, 0, NULL);
    stage_settle();
    search_begin();
    size_t rings = 0, in_sweep = 0;
    for (; tl_search_running(stage.c); rings++) {
        ck_assert_uint_lt(rings, 1000);
        node *ring = stage_ring(2);
        set(&stage.a, ring, 1, get(stage.hub, 2));
        set(&stage.a, stage.hub, 2, ring);
        in_sweep += stage.c->marking.phase == TL_MARKING_SWEEP;
        run_epochs(1);
        if (tl_search_runnable(stage.c))
            tl_search_step(stage.c);
    }
    ck_assert_uint_gt(in_sweep, 1);
    stage_settle();
    ck_assert_uint_eq(stage_stat("freed_by_marking"), 10000);
    ck_assert_uint_eq(stage_collect(), 10000 + 2 * rings);
    stage_close();
}
END_TEST

/* A thread that has answered publishes a black object. One that has not publishes a white one into it. */
START_TEST(a_white_object_published_into_a_black_one_survives) {
    stage_open((tally_config){.barrier = policy(_i), .trials = TALLY_OFF});
    node *white = stage_node();
    search_begin();
    epoch_ask();
    epoch_answer(&stage.b);
    node *black = tally_alloc(stage.b.m, stage.node_type, sizeof(node));
    set(&stage.b, stage.hub, 0, black);
    set(&stage.a, black, 0, white);
    epoch_finish();
    search_finish();
    require_whole(white);
    ck_assert_uint_eq(stage_collect(), 2);
    stage_close();
}
END_TEST

/* An edge to a dead ring comes and goes in the middle of a marking. */
START_TEST(steele_keeps_less_floating_garbage) {
    stage_open((tally_config){.barrier = policy(_i), .regions = TALLY_OFF, .trials = TALLY_OFF});
    set(&stage.a, stage.hub, 0, stage_ring(10));
    stage_settle();
    search_begin();
    run_epochs(1);
    set(&stage.a, stage.hub, 1, get(stage.hub, 0));
    set(&stage.a, stage.hub, 0, NULL);
    set(&stage.a, stage.hub, 1, NULL);
    search_finish();
    ck_assert_uint_eq(stage_stat("live_objects") - 1, policy(_i) == TALLY_STEELE ? 0 : 10);
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}
END_TEST

/* Each epoch reports a white node, whose edge to the next is gone before the tracer can read it. */
START_TEST(a_thread_that_keeps_ahead_of_the_tracer_holds_up_no_collection) {
    enum { LENGTH = 200 };
    stage_open((tally_config){.barrier = policy(_i), .regions = TALLY_OFF});
    set(&stage.a, stage.hub, 0, stage_ring(10));
    node *first = stage.a.roots[0] = stage_ring(LENGTH);
    stage_settle();
    set(&stage.a, stage.hub, 0, NULL);
    stage.c->trial.skips = 1;
    tally_collect_async(stage.heap);
    size_t popped = 0;
    for (; !stage_stat("collections"); popped++) {
        ck_assert_uint_lt(popped, LENGTH / 2);
        run_epochs(1);
        take_edge(first, 0);
        first = stage.a.roots[0];
        do
            search_advance();
        while (tl_collection_step(stage.c));
    }
    ck_assert(stage.c->marking.gave_up);
    ck_assert_uint_eq(stage_stat("freed_by_trial"), 10);
    stage.c->trial.skips = 1;
    search_begin();
    search_finish();
    ck_assert(!stage.c->marking.gave_up);
    ck_assert_uint_eq(stage_collect(), LENGTH - popped + 1); /* The last node holds the first. */
    stage_close();
}
END_TEST

START_TEST(one_that_has_given_up_takes_no_credit_for_what_the_counts_free) {
    stage_open((tally_config){.regions = TALLY_OFF});
    set(&stage.a, stage.hub, 0, stage_node());
    set(&stage.a, stage.hub, 1, stage_node());
    stage_settle();
    set(&stage.a, stage.hub, 0, NULL);
    stage.c->trial.skips = 1;
    tl_test.gives_up = true;
    search_begin();
    run_epochs(1);
    while (stage.c->marking.phase != TL_MARKING_SWEEP)
        tl_search_step(stage.c);
    stage_settle();
    search_finish();
    tl_test.gives_up = false;
    ck_assert_uint_eq(stage_stat("freed_by_count"), 1);
    ck_assert_uint_eq(stage_stat("freed_by_marking"), 0);
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("marking");
    TCase *tests = tcase_create("marking");
    tcase_add_loop_test(tests, marking_survives_a_stack_that_cannot_grow, 0, 2);
    tcase_add_test(tests, the_stack_keeps_its_room_until_a_trim);
    tcase_add_loop_test(tests, marking_takes_over_from_a_trial_of_most_of_the_heap, 0, 4);
    tcase_add_loop_test(tests, a_small_trial_needs_no_marking, 0, 2);
    tcase_add_loop_test(tests, objects_published_during_marking_survive_it, 0, 2);
    tcase_add_loop_test(tests, a_white_object_published_into_a_black_one_survives, 0, 2);
    tcase_add_loop_test(tests, steele_keeps_less_floating_garbage, 0, 2);
    tcase_add_loop_test(tests, a_thread_that_keeps_ahead_of_the_tracer_holds_up_no_collection, 0, 2);
    tcase_add_test(tests, one_that_has_given_up_takes_no_credit_for_what_the_counts_free);
    suite_add_tcase(suite, tests);
    return suite;
}
