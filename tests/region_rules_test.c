/* The rules that keep a region's count from falling too low, and its cells from going too soon. */
#include "collector/regions.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

static tl_label region_of(const node *member) {
    const tl_object *object = (const tl_object *)member;
    tl_label label = tl_label_of(object, tl_header_of(object));
    REQUIRE(label);
    return label;
}

/* One region: a ring of two in the hub's slot 0, and a tail that leads to it in slot 1. */
static node *ring_with_tail(void) {
    node *ring = stage_ring(2), *tail = stage_node();
    set(&stage.a, tail, 0, ring);
    set(&stage.a, stage.hub, 1, tail);
    set(&stage.a, stage.hub, 0, ring);
    stage_settle();
    REQUIRE(region_of(tail) == region_of(ring));
    return ring;
}

/* The split takes off an edge that no count has yet, which leaves zero for a region that the hub holds. */
static void split_reads_an_edge_early(void) {
    node *ring = stage_ring(2);
    set(&stage.a, stage.hub, 0, ring);
    stage_settle();
    set(&stage.a, ring, 1, get(ring, 0));
    tl_region_split(stage.c, region_of(ring));
    REQUIRE(tl_region_at(stage.c, region_of(ring))->count == 0);
    search_advance();
    require_whole(ring);
    stage_settle();
    require_whole(ring);
}

/* The split takes off the tail's edge, and the tail is freed while the parts are provisional. */
static void member_dies_during_a_split(void) {
    node *ring = ring_with_tail();
    set(&stage.a, stage.hub, 1, NULL);
    run_epochs(1);
    epoch_ask();
    tl_region_split(stage.c, region_of(ring));
    epoch_finish();
    REQUIRE(stage_stat("freed_by_count") == 1);
    stage_settle();
    require_whole(ring);
}

static void region_dies_with_a_decrement_inside(void) {
    set(&stage.a, stage.hub, 0, stage_ring(2));
    stage_settle();
    die_with_a_decrement_waiting(0);
    stage_settle();
    REQUIRE(stage_stat("live_objects") == 1);
}

static void stop_keeping_sources(void) {
    stage.c->regions.credit = 0;
    stage.c->epochs.since_interposed = UINT32_MAX;
}

/* The same, where that decrement's source is not kept. */
static void region_dies_with_an_unkept_decrement_inside(void) {
    set(&stage.a, stage.hub, 0, stage_ring(2));
    stage_settle();
    drop_and_then_cut(0);
    stop_keeping_sources();
    stage_settle();
    REQUIRE(stage_stat("live_objects") == 1);
}

/* The ring's second node loses its edge to the first, which the hub still holds. */
static void an_unkept_decrement_comes_from_inside(void) {
    node *ring = stage_ring(2);
    set(&stage.a, stage.hub, 0, ring);
    stage_settle();
    set(&stage.a, get(ring, 0), 0, NULL);
    stop_keeping_sources();
    stage_settle();
    require_whole(ring);
}

static void freed_member_has_a_decrement_waiting(void) {
    node *ring = ring_with_tail();
    die_with_a_decrement_waiting(1);
    REQUIRE(stage_stat("freed_by_count") == 1);
    stage_settle();
    require_whole(ring);
}

/* The same, and the region moves into a larger one before that decrement is applied. */
static void merge_meets_a_freed_member(void) {
    node *ring = ring_with_tail(), *larger = stage_ring(8);
    set(&stage.a, stage.hub, 2, larger);
    stage_settle();
    die_with_a_decrement_waiting(1);
    REQUIRE(stage_stat("freed_by_count") == 1);
    set(&stage.a, ring, 1, larger);
    set(&stage.a, stage.hub, 2, NULL);
    run_epochs(1);
    REQUIRE(region_of(ring) == region_of(larger));
    stage_settle();
    require_whole(ring);
}

static const rule_case cases[] = {
    {.rule = TL_RULE_SPLIT_INSIDE, .play = split_reads_an_edge_early},
    {.rule = TL_RULE_SPLIT_VALIDATE, .play = split_reads_an_edge_early},
    {.rule = TL_RULE_SPLIT_KEEP, .play = member_dies_during_a_split},
    {.rule = TL_RULE_REGION_WAIT, .play = region_dies_with_a_decrement_inside},
    {.rule = TL_RULE_UNKEPT_WAIT, .play = region_dies_with_an_unkept_decrement_inside},
    {.rule = TL_RULE_UNKEPT_INSIDE, .play = an_unkept_decrement_comes_from_inside},
    {.rule = TL_RULE_REGION_KEEP, .play = freed_member_has_a_decrement_waiting},
    {.rule = TL_RULE_REGION_RELABEL, .play = merge_meets_a_freed_member},
};

START_TEST(regions_need_each_rule) {
    check_rule(&cases[_i]);
}
END_TEST

START_TEST(regions_alone_need_each_rule) {
    rule_case scenario = cases[_i];
    scenario.config = (tally_config){.region_cap = TALLY_ZERO, .trials = TALLY_OFF, .marking = TALLY_OFF};
    check_rule(&scenario);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("region rules");
    TCase *tests = tcase_create("region rules");
    tcase_add_loop_test(tests, regions_need_each_rule, 0, TL_COUNT_OF(cases));
    tcase_add_loop_test(tests, regions_alone_need_each_rule, 0, TL_COUNT_OF(cases));
    suite_add_tcase(suite, tests);
    return suite;
}
