/* Handles and retains beside a late thread, and when the collector has no room for them. */
#include "collector/holds.h"
#include "tests/support/scheduler.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

static tally_slot *open_with_retained_objects(size_t count) {
    tally_slot *all = stage_open_with_nodes(count);
    for (size_t i = 0; i < count; i++)
        tally_retain(stage.a.m, tally_load(&all[i]));
    stage_settle();
    return all;
}

/* Or its handshake would have them all to log. */
START_TEST(a_late_thread_that_only_releases_logs_as_it_goes) {
    enum { OBJECTS = 20000 };
    tally_slot *all = open_with_retained_objects(OBJECTS);
    epoch_ask();
    for (size_t i = 0; i < OBJECTS; i++)
        tally_release(stage.a.m, tally_load(&all[i]));
    ck_assert_uint_gt(stage_mutator()->late_releases.count, 0);
    ck_assert_uint_lt(stage_mutator()->late_releases.count, OBJECTS / 4);
    epoch_finish();
    stage.a.roots[0] = NULL;
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}
END_TEST

/* Each late release finds no room to wait, and takes the entry that an earlier release still needs. */
START_TEST(releases_that_are_lost_out_of_order_do_no_harm) {
    enum { OBJECTS = 6000 };
    tally_slot *all = open_with_retained_objects(OBJECTS);
    for (size_t i = 0; i < OBJECTS; i++)
        tally_release(stage.a.m, tally_load(&all[i]));
    run_epochs(1);
    epoch_ask();
    epoch_answer(&stage.a);
    for (size_t i = 0; i < OBJECTS; i++) {
        tally_retain(stage.a.m, tally_load(&all[i]));
        tally_release(stage.b.m, tally_load(&all[i]));
    }
    epoch_finish_with_no_memory();
    ck_assert(stage.c->lossy);
    ck_assert_uint_eq(stage_collect(), 1 + OBJECTS);
    stage.a.roots[0] = NULL;
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}
END_TEST

/* So that the next decrement needs memory. */
static void take_the_room_of_empty_lists(void) {
    for (size_t i = 0; i < TL_EPOCHS_IN_FLIGHT; i++)
        if (!stage.c->epochs.delayed[i].decrements.count)
            stage.c->epochs.delayed[i].decrements.capacity = 0;
}

static void apply_early_with_no_memory(void) {
    take_the_room_of_empty_lists();
    tl_log_flush(stage_mutator());
    tl_test.fault = fail_all;
    while (tl_epoch_apply_early(stage.c, TL_STALLED))
        ;
    tl_test.fault = NULL;
}

static void finish_with_no_memory(void) {
    take_the_room_of_empty_lists();
    epoch_finish_with_no_memory();
}

/* The release takes the record of an older hold, and its own retain is in the next epoch. With no hub in the
 * table, the marking then finds nothing to trace. */
START_TEST(a_marking_waits_for_the_retain_of_a_lost_release) {
    stage_open((tally_config){.trials = TALLY_OFF});
    node *held = stage_ring(2);
    tally_retain(stage.a.m, held);
    stage_settle();
    tl_map_remove(&stage.c->holds, tl_map_find(&stage.c->holds, stage.hub));
    search_begin();
    run_epochs(1);
    epoch_ask();
    epoch_answer(&stage.b);
    tally_handle_destroy(stage.a.m, tally_handle_create(stage.b.m, held));
    finish_with_no_memory();
    ck_assert_uint_eq(tl_holds_in(tl_map_find(&stage.c->holds, held)), 0);
    search_finish();
    require_whole(held);
    tally_release(stage.a.m, held);
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}
END_TEST

START_TEST(a_lost_release_may_come_an_epoch_before_its_retain) {
    stage_open((tally_config){0});
    set(&stage.a, stage.hub, 0, stage_node());
    stage_settle();
    epoch_ask();
    epoch_answer(&stage.b);
    tally_handle_destroy(stage.a.m, tally_handle_create(stage.b.m, get(stage.hub, 0)));
    finish_with_no_memory();
    ck_assert_int_eq(tl_map_get(&stage.c->holds, get(stage.hub, 0)), TL_HOLD_STAYS - 1);
    set(&stage.a, stage.hub, 0, NULL);
    ck_assert_uint_eq(stage_collect(), 0);
    ck_assert_uint_eq(stage.c->holds.count, 1);
    stage_close();
}
END_TEST

/* An entry below zero would take in the holds of the next object in that cell. */
START_TEST(a_release_that_is_not_lost_leaves_no_entry_beside_one_that_is) {
    tally_slot *all = open_with_retained_objects(1);
    node *unrecorded = stage_node();
    tally_retain(stage.a.m, unrecorded);
    stage.c->releases_owed = 1; /* Which closes the table. */
    run_epochs(1);
    stage.c->releases_owed = 0;
    ck_assert_uint_eq(stage.c->holds_unknown, 1);
    stage_settle();
    tally_release(stage.a.m, unrecorded);
    run_epochs(1);
    tally_release(stage.a.m, tally_load(all));
    epoch_ask();
    finish_with_no_memory();
    ck_assert(stage.c->releases_due);
    ck_assert_ptr_null(tl_map_find(&stage.c->holds, unrecorded));
    ck_assert_uint_eq(stage.c->holds_unknown, 0);
    stage_close();
}
END_TEST

static void lose_a_release_that_had_no_retain(const void *unused) {
    (void)unused;
    stage_open((tally_config){0});
    set(&stage.a, stage.hub, 0, stage_node());
    stage_settle();
    tally_release(stage.a.m, get(stage.hub, 0));
    epoch_ask();
    finish_with_no_memory();
    stage_settle();
}

START_TEST(a_release_with_no_retain_is_reported_even_if_it_is_lost) {
    outcome result = run_apart(TL_RULE_NONE, lose_a_release_that_had_no_retain, NULL);
    ck_assert_msg(strstr(result.said, "released more often than it was retained"), "%s", result.said);
}
END_TEST

/* ---- Random programs ---- */

enum { PLACES = 400, EPOCHS = 60 };

/* A retain, or a handle. Nothing else refers to the object, but itself. */
typedef struct hold {
    node *object;
    tally_handle *handle;
} hold;

static hold holds[PLACES];

/* The states that a program came to. */
static struct { bool unknown, owed; } seen;

/* A new object is for `a`, and is a safepoint. */
static void acquire(tally_mutator *m, hold *place, bool may_allocate) {
    node *object = holds[scheduler_below(PLACES)].object;
    if (!object && !may_allocate)
        return;
    if (!object) {
        m = stage.a.m;
        object = stage_ring(1);
        tally_publish(m, object);
    }
    *place = (hold){object, scheduler_one_in(2) ? tally_handle_create(m, object) : NULL};
    if (!place->handle)
        tally_retain(m, object);
}

static void let_go(tally_mutator *m, hold *place) {
    if (place->handle)
        tally_handle_destroy(m, place->handle);
    else
        tally_release(m, place->object);
    *place = (hold){0};
}

/* Half of the new holds go again at once, so that a release can reach the collector before its retain. */
static void change_holds(bool may_allocate) {
    for (unsigned left = scheduler_below(PLACES / 2); left; left--) {
        hold *place = &holds[scheduler_below(PLACES)];
        bool was_empty = !place->object;
        if (was_empty)
            acquire(scheduler_one_in(2) ? stage.a.m : stage.b.m, place, may_allocate);
        if (place->object && (!was_empty || scheduler_one_in(2)))
            let_go(scheduler_one_in(2) ? stage.a.m : stage.b.m, place);
    }
}

/* NO HOLD UNSEEN, once all is in. Returns how many objects have a hold. */
static size_t check_the_table(void) {
    stage_settle();
    size_t objects = 0, lacking = 0;
    for (size_t i = 0; i < PLACES; i++) {
        size_t count = 0, first = i;
        for (size_t j = 0; holds[i].object && j < PLACES; j++)
            if (holds[j].object == holds[i].object)
                count++, first = tl_min(first, j);
        if (!count || first != i)
            continue;
        int64_t recorded = tl_map_get(&stage.c->holds, holds[i].object);
        REQUIRE(recorded >= 0 && (size_t)recorded <= count);
        lacking += count - (size_t)recorded;
        objects++;
    }
    REQUIRE(lacking == stage.c->holds_unknown);
    return objects;
}

static void play_an_epoch(void) {
    change_holds(true);
    epoch_ask();
    epoch_answer(scheduler_one_in(2) ? &stage.a : &stage.b);
    change_holds(false);
    if (scheduler_one_in(4))
        apply_early_with_no_memory();
    if (scheduler_one_in(2))
        search_advance();
    if (scheduler_one_in(2))
        finish_with_no_memory();
    else
        epoch_finish();
    seen.unknown |= stage.c->holds_unknown != 0;
    seen.owed |= stage.c->releases_owed != 0;
    if (!tl_search_running(stage.c))
        (void)tl_search_begin(stage.c, scheduler_one_in(2));
    for (size_t i = 0; i < PLACES; i++)
        if (holds[i].object)
            require_whole(holds[i].object);
}

static void release_all(void) {
    for (size_t i = 0; i < PLACES; i++)
        if (holds[i].object)
            let_go(stage.a.m, &holds[i]);
    search_finish();
    REQUIRE(stage_collect() == 0);
    REQUIRE(check_the_table() == 0 && stage.c->holds.count == 1);
}

static void play(const void *seed) {
    stage_open((tally_config){0});
    stage_settle(); /* The hub has its record. */
    scheduler_seed((uint64_t) * (const int *)seed);
    for (unsigned epoch = 0; epoch < EPOCHS || !seen.unknown || !seen.owed; epoch++) {
        REQUIRE(epoch < 10 * EPOCHS);
        play_an_epoch();
        if (scheduler_one_in(8))
            check_the_table();
        if (scheduler_one_in(8)) {
            release_all();
            tl_map_shrink(&stage.heap->memory, &stage.c->holds);
        }
    }
    release_all();
    stage_close();
}

START_TEST(whatever_is_lost_no_held_object_is_freed_and_all_are_once_released) {
    outcome result = run_apart(TL_RULE_NONE, play, &_i);
    ck_assert_msg(result.passed, "with the seed %d: %s", _i, result.said);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("holds");
    TCase *tests = tcase_create("holds");
    tcase_add_test(tests, a_late_thread_that_only_releases_logs_as_it_goes);
    tcase_add_test(tests, releases_that_are_lost_out_of_order_do_no_harm);
    tcase_add_test(tests, a_marking_waits_for_the_retain_of_a_lost_release);
    tcase_add_test(tests, a_lost_release_may_come_an_epoch_before_its_retain);
    tcase_add_test(tests, a_release_that_is_not_lost_leaves_no_entry_beside_one_that_is);
    tcase_add_test(tests, a_release_with_no_retain_is_reported_even_if_it_is_lost);
    tcase_add_loop_test(tests, whatever_is_lost_no_held_object_is_freed_and_all_are_once_released, 0, 100);
    suite_add_tcase(suite, tests);
    return suite;
}
