/* Who does the collector's work, and where its thread sits, on a made-up machine. */
#include "collector/pacing.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"
#include "threads/seat.h"
#include "threads/throttle.h"

static int current_cpu;
static uint64_t affinity;

static int cpu(void) {
    return current_cpu;
}

/* These two take the place of libc's. */
int sched_getaffinity(pid_t pid, size_t size, cpu_set_t *set) {
    (void)pid;
    memset(set, 0, size);
    memcpy(set, &affinity, sizeof affinity);
    return 0;
}

int sched_setaffinity(pid_t pid, size_t size, const cpu_set_t *set) {
    (void)pid, (void)size;
    memcpy(&affinity, set, sizeof affinity);
    return 0;
}

static void run_on(player *who, int where) {
    current_cpu = where;
    tl_pace_report(tl_inner(who->m));
}

/* `a` is on the first of two CPUs, and `b` on the second. */
static void open_on_two_cpus(void) {
    affinity = 0x3;
    stage_open((tally_config){0});
    stage.heap->options.helping = true;
    stage.heap->options.cpus = 2;
    tl_test.cpu = cpu;
    run_on(&stage.a, 0);
    run_on(&stage.b, 1);
}

START_TEST(mutators_on_one_cpu_count_as_one) {
    ck_assert(tl_pace_crowded(stage.heap));
    run_on(&stage.b, 0);
    ck_assert(!tl_pace_crowded(stage.heap));
    run_on(&stage.a, 1);
    ck_assert(tl_pace_crowded(stage.heap));
}
END_TEST

START_TEST(either_of_them_may_block_first) {
    player *first = _i ? &stage.a : &stage.b, *second = _i ? &stage.b : &stage.a;
    run_on(&stage.b, 0);
    tally_blocking_begin(first->m);
    ck_assert_uint_eq(stage.heap->pace->stacked, 0);
    tally_blocking_end(first->m);
    run_on(first, 1);
    ck_assert(tl_pace_crowded(stage.heap));
    current_cpu = 0;
    tally_detach(second->m);
    ck_assert_uint_eq(*tl_pace_on_cpu(stage.heap->pace, 0), 0);
}
END_TEST

START_TEST(a_thread_that_is_served_takes_no_cpu) {
    stage.a.roots[0] = stage_ring(4096); /* Publishing it is enough pressure to report. */
    run_on(&stage.a, 0);
    tally_blocking_begin(stage.a.m);
    uint64_t pressure = stage.heap->pace->pressure;
    epoch_ask();
    tl_epoch_step(stage.c);
    ck_assert_uint_gt(stage.heap->pace->pressure, pressure);
    ck_assert_uint_eq(*tl_pace_on_cpu(stage.heap->pace, 0), 0);
}
END_TEST

START_TEST(work_that_was_left_to_the_mutators_is_rung_for_again) {
    tl_pace *pace = stage.heap->pace;
    pace->idle_bell = pace->bell;
    if (_i)
        tl_pace_ring(stage.heap, false);
    uint32_t bell = pace->bell;
    run_on(&stage.b, 0);
    ck_assert_uint_eq(pace->bell, bell + (uint32_t)_i);
}
END_TEST

/* How often `a` offers to help, at safepoints of which one in `period` finds `b` blocked. */
static uint32_t offers_when_a_cpu_is_free_one_time_in(unsigned period, unsigned safepoints) {
    tl_pace *pace = stage.heap->pace;
    uint32_t before = pace->offers;
    for (unsigned i = 0; i < safepoints; i++) {
        if (i % period == 0)
            tally_blocking_begin(stage.b.m);
        tl_pace_ring(stage.heap, false);
        tl_throttle(stage_mutator());
        if (i % period == 0)
            tally_blocking_end(stage.b.m);
    }
    return pace->offers - before;
}

START_TEST(a_thread_that_often_finds_a_cpu_free_leaves_the_work_to_others) {
    ck_assert_uint_eq(offers_when_a_cpu_is_free_one_time_in(2, 1000), 0);
    ck_assert_uint_gt(offers_when_a_cpu_is_free_one_time_in(1000, 1000), 900);
    ck_assert_uint_gt(offers_when_a_cpu_is_free_one_time_in(20, 1000), 750);
}
END_TEST

START_TEST(but_not_while_a_collection_is_wanted) {
    ck_assert_uint_eq(offers_when_a_cpu_is_free_one_time_in(1, 100), 0);
    tl_pace_request(stage.heap);
    tl_throttle(stage_mutator());
    ck_assert_uint_eq(stage.heap->pace->offers, 1);
}
END_TEST

/* What the collector thread concludes at its next look. */
static bool copes_after_an_offer(void) {
    uint32_t offers = stage.heap->pace->offers++;
    return tl_pacing_mutators_cope(stage.c, &offers);
}

START_TEST(work_is_left_to_mutators_only_while_they_crowd_and_offer) {
    uint32_t offers = stage.heap->pace->offers++;
    ck_assert(tl_pacing_mutators_cope(stage.c, &offers));
    ck_assert(!tl_pacing_mutators_cope(stage.c, &offers));
    run_on(&stage.b, 0);
    ck_assert(!copes_after_an_offer());
}
END_TEST

START_TEST(a_collection_is_not_left_to_them) {
    tl_pace_request(stage.heap);
    ck_assert(!copes_after_an_offer());
}
END_TEST

START_TEST(nor_is_a_handshake_while_answers_may_be_put_off) {
    epoch_ask();
    ck_assert(!copes_after_an_offer());
    if (_i) {
        tl_handshake_insist(stage.heap);
    } else {
        stage.heap->options.helping = false; /* Or they would finish the epoch. */
        epoch_answer(&stage.a);
        epoch_answer(&stage.b);
        stage.heap->options.helping = true;
    }
    ck_assert(copes_after_an_offer());
}
END_TEST

static uint64_t seat_from(tl_seat *seat, int where) {
    current_cpu = where;
    tl_seat_leave(seat, stage.heap->pace);
    return affinity;
}

START_TEST(the_collector_gives_up_one_cpu_at_a_time) {
    tl_seat seat = {0};
    affinity = 0xF;
    ck_assert_uint_eq(seat_from(&seat, 2), 0xF);
    ck_assert_uint_eq(seat_from(&seat, 0), 0xE);
    run_on(&stage.a, 2);
    ck_assert_uint_eq(seat_from(&seat, 2), 0xB);
    tl_seat_return(&seat);
    ck_assert_uint_eq(affinity, 0xF);
}
END_TEST

/* `b` was the last to be seen, and the only other CPU is busy. */
START_TEST(it_stays_on_the_cpu_of_one_that_has_blocked) {
    tally_blocking_begin(stage.b.m);
    ck_assert_uint_eq(seat_from(&(tl_seat){0}, 1), 0x3);
}
END_TEST

START_TEST(it_leaves_the_cpu_of_one_that_has_just_woken) {
    tally_blocking_begin(stage.a.m);
    tally_blocking_begin(stage.b.m);
    tally_blocking_end(stage.b.m);
    ck_assert_uint_eq(seat_from(&(tl_seat){0}, 1), 0x1);
}
END_TEST

START_TEST(it_keeps_within_what_the_host_last_allowed) {
    tl_seat seat = {0};
    affinity = 0xF;
    ck_assert_uint_eq(seat_from(&seat, 0), 0xE);
    affinity = 0x31; /* As taskset would, later. */
    ck_assert_uint_eq(seat_from(&seat, 0), 0x30);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("crowding");
    TCase *tests = tcase_create("crowding");
    tcase_add_checked_fixture(tests, open_on_two_cpus, stage_close);
    tcase_add_test(tests, mutators_on_one_cpu_count_as_one);
    tcase_add_loop_test(tests, either_of_them_may_block_first, 0, 2);
    tcase_add_test(tests, a_thread_that_is_served_takes_no_cpu);
    tcase_add_loop_test(tests, work_that_was_left_to_the_mutators_is_rung_for_again, 0, 2);
    tcase_add_test(tests, work_is_left_to_mutators_only_while_they_crowd_and_offer);
    tcase_add_test(tests, a_thread_that_often_finds_a_cpu_free_leaves_the_work_to_others);
    tcase_add_test(tests, but_not_while_a_collection_is_wanted);
    tcase_add_test(tests, a_collection_is_not_left_to_them);
    tcase_add_loop_test(tests, nor_is_a_handshake_while_answers_may_be_put_off, 0, 2);
    tcase_add_test(tests, the_collector_gives_up_one_cpu_at_a_time);
    tcase_add_test(tests, it_stays_on_the_cpu_of_one_that_has_blocked);
    tcase_add_test(tests, it_leaves_the_cpu_of_one_that_has_just_woken);
    tcase_add_test(tests, it_keeps_within_what_the_host_last_allowed);
    suite_add_tcase(suite, tests);
    return suite;
}
