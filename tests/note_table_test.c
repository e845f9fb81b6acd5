/* Searches of a heap with many weak references and finalizers: the slices are short, and no note is missed.
 */
#include "collector/note_table.h"
#include "tests/support/scheduler.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

enum { MANY = 40000 };

static tally_slot *targets, *weaks;
static size_t finalized;

static void count_finalizer(tally_mutator *m, void *object, void *data) {
    (void)m;
    (void)data;
    require_whole(object);
    finalized++;
}

static void open_tables(bool marks) {
    stage_open((tally_config){.regions = TALLY_OFF,
                              .trials = marks ? TALLY_OFF : TALLY_ON,
                              .marking = marks ? TALLY_ON : TALLY_OFF});
    finalized = 0;
    set(&stage.a, stage.hub, 0, targets = stage_array(MANY));
    set(&stage.a, stage.hub, 1, weaks = stage_array(MANY));
}

static node *add_target(size_t i, bool cyclic) {
    node *target = stage_node();
    set(&stage.a, target, 0, cyclic ? target : NULL);
    tally_store(stage.a.m, targets, &targets[i], target);
    return target;
}

static void watch(size_t i, void *target) {
    tally_store(stage.a.m, weaks, &weaks[i], tally_weak_create(stage.a.m, target));
}

static void drop(size_t i) {
    tally_store(stage.a.m, targets, &targets[i], NULL);
}

static void *read_weak(size_t i) {
    return tally_weak_get(stage.a.m, tally_load(&weaks[i]));
}

/* Returns the work of the step, or 0 for an epoch. */
static size_t step(void) {
    if (tl_search_runnable(stage.c))
        return tl_search_step(stage.c);
    run_epochs(1);
    return 0;
}

static void check_kinds(size_t weak, size_t finalizers, size_t charges) {
    ck_assert_uint_eq(stage.c->notes.of_kind[TL_NOTE_WEAK], weak);
    ck_assert_uint_eq(stage.c->notes.of_kind[TL_NOTE_FINALIZER], finalizers);
    ck_assert_uint_eq(stage.c->notes.of_kind[TL_NOTE_CHARGE], charges);
}

/* A look-up, and a trial's verdict, pass over a kind of which there is none. */
START_TEST(each_kind_is_counted_as_it_comes_and_goes) {
    enum { SOME = 1500 };
    open_tables(_i % 2);
    for (size_t i = 0; i < SOME; i++) {
        node *target = add_target(i, _i / 2);
        watch(i, target);
        for (int twice = 0; twice < 2; twice++)
            ck_assert(tally_charge(stage.a.m, target, 10) &&
                      tally_finalizer_add(stage.a.m, target, count_finalizer, NULL));
    }
    stage_settle();
    check_kinds(SOME, 2 * (size_t)SOME, SOME);
    for (size_t i = 0; i < SOME; i++)
        drop(i);
    stage_collect();
    check_kinds(0, 0, SOME);
    ck_assert_uint_eq(tally_finalizers_run(stage.a.m, SIZE_MAX), 2 * SOME);
    stage_collect();
    check_kinds(0, 0, 0);
    stage_close();
}
END_TEST

START_TEST(living_weak_references_lengthen_no_step_of_a_marking) {
    open_tables(true);
    for (size_t i = 0; i < MANY; i++)
        watch(i, add_target(i, true));
    for (size_t i = 0; i < MANY; i += 1000)
        drop(i);
    stage_settle();
    for (search_begin(); tl_search_running(stage.c);)
        ck_assert_uint_lt(step(), 2 * (size_t)TL_SLICE);
    for (size_t i = 0; i < MANY; i++)
        ck_assert_ptr_eq(read_weak(i), tally_load(&targets[i]));
    stage_close();
}
END_TEST

START_TEST(a_trial_gathers_the_keys_of_ephemerons_in_slices) {
    open_tables(false);
    for (size_t i = 0; i < MANY; i++) {
        node *key = add_target(i, false);
        tally_store(stage.a.m, weaks, &weaks[i], tally_ephemeron_create(stage.a.m, key, key));
        drop(i);
    }
    stage_settle();
    search_begin();
    for (size_t members = 0; stage.c->trial.phase == TL_TRIAL_GATHER; step()) {
        ck_assert_uint_lt(stage.c->trial.members.count - members, 2 * (size_t)TL_SLICE);
        members = stage.c->trial.members.count;
    }
    search_finish();
    ck_assert_uint_eq(stage_stat("weak_cleared"), MANY);
    stage_close();
}
END_TEST

START_TEST(a_search_releases_its_finalizers_in_slices) {
    open_tables(_i);
    for (size_t i = 0; i < MANY; i++) {
        ck_assert(tally_finalizer_add(stage.a.m, add_target(i, true), count_finalizer, NULL));
        drop(i);
    }
    stage_settle();
    for (search_begin(); tl_search_running(stage.c);) {
        step();
        size_t ran = tally_finalizers_run(stage.a.m, SIZE_MAX);
        ck_assert_uint_le(ran, TL_SLICE);
        if (ran)
            run_epochs(1);
    }
    ck_assert_uint_eq(finalized, MANY);
    ck_assert_uint_eq(stage.c->holds_unknown, 0);
    ck_assert_uint_eq(stage_collect(), 2);
    stage_close();
}
END_TEST

static void release_too_often_after_a_verdict(const void *marks) {
    open_tables(*(const int *)marks);
    REQUIRE(tally_finalizer_add(stage.a.m, add_target(0, true), count_finalizer, NULL));
    drop(0);
    node *never_retained = add_target(1, false);
    stage_settle();
    for (search_begin(); !stage.c->search.finalizers;)
        step();
    tally_release(stage.a.m, never_retained);
    stage_settle();
    require_whole(never_retained);
}

START_TEST(staged_finalizers_hide_no_release_without_a_retain) {
    outcome result = run_apart(TL_RULE_NONE, release_too_often_after_a_verdict, &_i);
    ck_assert_msg(strstr(result.said, "released more often than it was retained"), "%s", result.said);
}
END_TEST

/* A weak read leads to a white object that has no note. It gets two, and no root or slot ever holds it. */
START_TEST(a_note_that_comes_behind_the_walk_spares_its_object) {
    enum { SOME = 3000 };
    open_tables(true);
    for (size_t i = 0; i < SOME; i++)
        watch(i, add_target(i, true));
    set(&stage.a, tally_load(&targets[0]), 1, stage_node());
    drop(0);
    stage_settle();
    tl_test.slice = 4;
    for (search_begin(); stage.c->notes.walked < TL_BIT(stage.c->notes.bits) - 256;)
        step();
    node *behind = get(read_weak(0), 1);
    watch(SOME, behind);
    ck_assert(tally_finalizer_add(stage.a.m, behind, count_finalizer, NULL));
    run_epochs(2);
    ck_assert(!tl_is_white(stage.c, tl_header_of((tl_object *)behind)));
    search_finish();
    tl_test.slice = 0;
    stage_collect();
    ck_assert_ptr_null(read_weak(SOME));
    ck_assert_uint_eq(tally_finalizers_run(stage.a.m, SIZE_MAX), 1);
    stage_close();
}
END_TEST

START_TEST(a_marking_needs_no_memory_for_its_shortlist) {
    open_tables(true);
    for (size_t i = 0; i < MANY; i++)
        watch(i, add_target(i, true));
    for (size_t i = 0; i < MANY; i += 2)
        drop(i);
    stage_settle();
    for (search_begin(); stage.c->marking.phase < TL_MARKING_SPARE;) {
        bool decides = tl_search_runnable(stage.c) && !tl_marking_has_work(stage.c);
        tl_test.fault = decides && !stage.c->notes.walked ? fail_all : NULL;
        step();
        tl_test.fault = NULL;
        ck_assert_ptr_null(stage.c->notes.shortlist);
    }
    ck_assert_uint_eq(stage_stat("weak_cleared"), MANY / 2);
    search_finish();
    stage_close();
}
END_TEST

/* Between the steps of a marking, notes come and go, and the table grows and shrinks. Every other one of the
 * first targets is a dead cycle. The test's number is its seed. */
START_TEST(a_table_that_changes_under_the_walk_loses_no_note) {
    scheduler_seed((uint64_t)_i);
    open_tables(true);
    unsigned first = 100 + scheduler_below(2000), made = 0, resizes = 0;
    for (; made < first; made++)
        watch(made, add_target(made, made % 2));
    for (size_t i = 1; i < first; i += 2)
        drop(i);
    stage_settle();
    tl_test.slice = 4 + scheduler_below(100);
    for (search_begin(); stage.c->marking.phase < TL_MARKING_SPARE; step()) {
        unsigned bits = stage.c->notes.bits;
        if (!stage.c->notes.walked && !stage.c->notes.unmoved)
            continue;
        for (size_t more = scheduler_below(first); more-- && made < 8 * first; made++)
            watch(made, add_target(made, false));
        for (size_t fewer = scheduler_below(first / 4); fewer--;)
            drop(scheduler_below(made));
        run_epochs(1);
        if (scheduler_one_in(8))
            tl_notes_shrink(stage.c);
        resizes += stage.c->notes.bits != bits;
    }
    tl_test.slice = 0;
    ck_assert_uint_gt(resizes, 0);
    for (size_t i = 1; i < first; i += 2)
        ck_assert_ptr_null(read_weak(i));
    search_finish();
    stage_collect();
    for (size_t i = 0; i < made; i++)
        ck_assert_ptr_eq(read_weak(i), tally_load(&targets[i]));
    stage_close();
}
END_TEST

START_TEST(the_table_grows_a_little_at_a_time) {
    open_tables(true);
    size_t made = 0;
    for (; made < 8000 || !stage.c->notes.unmoved; made++) {
        watch(made, add_target(made, false));
        run_epochs(made % 64 == 0);
    }
    ck_assert_uint_gt(stage.c->notes.unmoved, made / 2);
    for (size_t i = 0; i < made; i += 2)
        drop(i);
    stage_settle();
    ck_assert_uint_gt(stage.c->notes.unmoved, 0);
    for (size_t i = 0; i < made; i++)
        ck_assert_ptr_eq(read_weak(i), tally_load(&targets[i]));
    stage_close();
}
END_TEST

START_TEST(a_charge_is_not_buried_under_weak_references) {
    open_tables(true);
    node *target = add_target(0, false);
    for (size_t i = 0; i < 100; i++) {
        watch(i, target);
        ck_assert(tally_charge(stage.a.m, target, 1));
    }
    stage_settle();
    ck_assert_uint_eq(stage_stat("external_bytes"), 100);
    const tl_note *charge = tl_notes_find(stage.c, (tl_object *)target, TL_NOTE_CHARGE, NULL);
    ck_assert_ptr_eq(tl_notes_find(stage.c, (tl_object *)target, TL_NOTE_WEAK, charge),
                     tl_notes_find(stage.c, (tl_object *)target, TL_NOTE_WEAK, NULL));
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("note table");
    TCase *tests = tcase_create("note table");
    tcase_add_loop_test(tests, each_kind_is_counted_as_it_comes_and_goes, 0, 4);
    tcase_add_test(tests, living_weak_references_lengthen_no_step_of_a_marking);
    tcase_add_test(tests, a_trial_gathers_the_keys_of_ephemerons_in_slices);
    tcase_add_loop_test(tests, a_search_releases_its_finalizers_in_slices, 0, 2);
    tcase_add_loop_test(tests, staged_finalizers_hide_no_release_without_a_retain, 0, 2);
    tcase_add_test(tests, a_note_that_comes_behind_the_walk_spares_its_object);
    tcase_add_test(tests, a_marking_needs_no_memory_for_its_shortlist);
    tcase_add_loop_test(tests, a_table_that_changes_under_the_walk_loses_no_note, 0, 20);
    tcase_add_test(tests, the_table_grows_a_little_at_a_time);
    tcase_add_test(tests, a_charge_is_not_buried_under_weak_references);
    suite_add_tcase(suite, tests);
    return suite;
}
