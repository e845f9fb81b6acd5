/* When a thread puts off its answer to a handshake, and what ends that. */
#include "barriers/pace.h"
#include "collector/pacing.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

enum { NODES_IN_MIB = TL_MIB / (sizeof(node) + sizeof(tl_header)) };

static bool has_answered(void) {
    return !(stage_mutator()->state & TL_ASKED);
}

static uint64_t emptyings(void) {
    return stage_stat("nursery_collections");
}

/* The nursery of `a` has grown to its most, and holds only a live ring of this size. */
static void open_with_a_ring(size_t nodes) {
    stage_open((tally_config){0});
    while (stage_mutator()->nursery_bytes < 4 * TL_MIB) {
        node *head = stage_node();
        set(&stage.a, head, 0, stage.a.roots[0]);
        stage.a.roots[0] = head;
    }
    stage.a.roots[0] = NULL;
    ck_assert_uint_eq(stage_collect(), 0);
    stage.a.roots[0] = stage_ring(nodes);
}

static void ask(void) {
    epoch_ask();
    tally_poll(stage.b.m);
    tally_poll(stage.a.m);
}

static void close_with_the_ring_whole(size_t nodes) {
    epoch_finish();
    ck_assert_uint_eq(stage_collect(), nodes);
    stage_close();
}

START_TEST(a_light_nursery_is_emptied_at_once) {
    open_with_a_ring(NODES_IN_MIB / 4);
    ask();
    ck_assert(has_answered());
    close_with_the_ring_whole(NODES_IN_MIB / 4);
}
END_TEST

START_TEST(so_is_one_that_fills_too_slowly) {
    open_with_a_ring(NODES_IN_MIB);
    for (uint64_t start = tl_now(); tl_now() - start < TL_PATIENCE_NS;)
        tally_poll(stage.a.m);
    ask();
    ck_assert(has_answered());
    close_with_the_ring_whole(NODES_IN_MIB);
}
END_TEST

START_TEST(so_is_any_when_the_collector_has_no_thread) {
    open_with_a_ring(NODES_IN_MIB);
    stage.heap->pace->threadless = true;
    epoch_ask();
    stage.heap->pace->threadless = false;
    tally_poll(stage.a.m);
    ck_assert(has_answered());
    close_with_the_ring_whole(NODES_IN_MIB);
}
END_TEST

START_TEST(a_heavy_one_is_answered_for_after_its_own_emptying) {
    open_with_a_ring(NODES_IN_MIB);
    uint64_t published = stage_stat("published_objects"), before = emptyings();
    ask();
    stage.a.roots[0] = NULL;
    while (emptyings() == before) {
        REQUIRE(!has_answered());
        stage_node();
    }
    tally_poll(stage.a.m);
    ck_assert(has_answered());
    epoch_finish();
    ck_assert_uint_le(stage_stat("published_objects") - published, 1);
    stage_close();
}
END_TEST

START_TEST(a_thread_that_only_polls_is_asked_again) {
    open_with_a_ring(NODES_IN_MIB);
    ask();
    ck_assert_uint_le(tl_pacing_timeout(stage.c), TL_PATIENCE_NS);
    while (!has_answered()) {
        REQUIRE(!stage.c->pacing.stalled);
        tl_epoch_step(stage.c);
        tally_poll(stage.a.m);
    }
    ck_assert_uint_ge(tl_now() - stage.c->epochs.began, TL_PATIENCE_NS);
    close_with_the_ring_whole(NODES_IN_MIB);
}
END_TEST

START_TEST(the_collector_is_rung_once_to_set_its_timer) {
    open_with_a_ring(NODES_IN_MIB);
    epoch_ask();
    uint32_t bell = stage.heap->pace->bell;
    for (int i = 0; i < 2; i++) {
        tally_poll_slow(stage.a.m);
        ck_assert_uint_eq(stage.heap->pace->bell, bell + 1);
    }
    close_with_the_ring_whole(NODES_IN_MIB);
}
END_TEST

START_TEST(a_collector_that_comes_late_blames_no_thread) {
    open_with_a_ring(NODES_IN_MIB);
    ask();
    while (tl_now() - stage.c->epochs.began < stage.heap->options.stall_ms * TL_MS)
        continue;
    tl_epoch_step(stage.c);
    tl_epoch_step(stage.c);
    ck_assert(!stage.heap->registry->patient && !has_answered());
    ck_assert(!stage.c->pacing.warned && !tl_pace_excused(stage.heap->pace));
    close_with_the_ring_whole(NODES_IN_MIB);
}
END_TEST

START_TEST(there_is_no_patience_while_another_thread_waits) {
    open_with_a_ring(NODES_IN_MIB);
    tl_pace *pace = stage.heap->pace;
    ask();
    ck_assert(!has_answered());
    uint64_t pressure = pace->pressure;
    if (_i == 0) {
        tl_pace_request(stage.heap);
    } else if (_i == 1) {
        pace->pressure = pace->slow_at + pace->epoch_at;
        pace->stop_at = 2 * pace->pressure;
    } else { /* As after a burst. */
        pace->pressure = pace->stop_at;
        pace->epoch_at = 2 * pace->pressure;
    }
    tl_epoch_step(stage.c);
    pace->pressure = pressure; /* Or this thread, the only one, would be made to wait. */
    tally_poll(stage.a.m);
    ck_assert(has_answered());
    close_with_the_ring_whole(NODES_IN_MIB);
}
END_TEST

static void insist(void) {
    tl_handshake_insist(stage.heap);
}

START_TEST(patience_that_ends_as_a_thread_decides_is_noticed) {
    open_with_a_ring(NODES_IN_MIB);
    epoch_ask();
    interrupt_at("put an answer off", insist);
    tally_poll(stage.a.m);
    ck_assert(!has_answered());
    tally_poll(stage.a.m);
    ck_assert(has_answered());
    close_with_the_ring_whole(NODES_IN_MIB);
}
END_TEST

START_TEST(a_thread_that_blocks_meanwhile_is_served) {
    open_with_a_ring(NODES_IN_MIB);
    ask();
    ck_assert(!has_answered());
    tally_blocking_begin(stage.a.m);
    tl_epoch_step(stage.c);
    ck_assert(has_answered());
    tally_blocking_end(stage.a.m);
    close_with_the_ring_whole(NODES_IN_MIB);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("patience");
    TCase *tests = tcase_create("patience");
    tcase_add_test(tests, a_light_nursery_is_emptied_at_once);
    tcase_add_test(tests, so_is_one_that_fills_too_slowly);
    tcase_add_test(tests, so_is_any_when_the_collector_has_no_thread);
    tcase_add_test(tests, a_heavy_one_is_answered_for_after_its_own_emptying);
    tcase_add_test(tests, a_thread_that_only_polls_is_asked_again);
    tcase_add_test(tests, the_collector_is_rung_once_to_set_its_timer);
    tcase_add_test(tests, a_collector_that_comes_late_blames_no_thread);
    tcase_add_loop_test(tests, there_is_no_patience_while_another_thread_waits, 0, 3);
    tcase_add_test(tests, patience_that_ends_as_a_thread_decides_is_noticed);
    tcase_add_test(tests, a_thread_that_blocks_meanwhile_is_served);
    suite_add_tcase(suite, tests);
    return suite;
}
