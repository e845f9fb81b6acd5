/* What regions free with no search, read from the counters. */
#include "collector/regions.h"
#include "tests/support/scheduler.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

/* Regions as Pereira and Aycock have them: no cap, and nothing to fall back on. */
#define REGIONS_ALONE .region_cap = TALLY_ZERO, .trials = TALLY_OFF, .marking = TALLY_OFF

static const tally_config modes[] = {{0}, {REGIONS_ALONE}};

static void assert_no_search(void) {
    ck_assert_uint_eq(stage_stat("trial_visits"), 0);
    ck_assert_uint_eq(stage_stat("markings"), 0);
}

static uint64_t freed_in_all(void) {
    return stage_stat("freed_by_count") + stage_stat("freed_by_region") + stage_stat("freed_by_trial") +
           stage_stat("freed_by_marking");
}

/* Doubly linked rings of 2 to 64 nodes, of which one in four replaces a kept one. */
static void churn_rings(void) {
    enum { KEPT = 2000, MADE = 40000 };
    tally_slot *table = stage.a.roots[0] = stage_array(KEPT);
    for (int i = 0; i < MADE; i++) {
        node *ring = stage_ring(2 + scheduler_below(63));
        for (node *at = ring; !get(get(at, 0), 1); at = get(at, 0))
            set(&stage.a, get(at, 0), 1, at);
        if (scheduler_one_in(4))
            tally_store(stage.a.m, table, &table[scheduler_below(KEPT)], ring);
    }
}

START_TEST(most_dead_rings_go_by_region_count) {
    stage_open_paced((tally_config){.regions = _i ? TALLY_OFF : TALLY_ON});
    churn_rings();
    stage_collect();
    ck_assert_uint_gt(freed_in_all(), 200000);
    if (_i)
        ck_assert_uint_eq(stage_stat("freed_by_region"), 0);
    else
        ck_assert_uint_ge(stage_stat("freed_by_region"), freed_in_all() / 10 * 9);
    stage.a.roots[0] = NULL;
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}
END_TEST

/* Two rings in the hub's slots 0 and 1, with an edge from the first to the second. */
static node *merge_two_rings(size_t first_size, size_t second_size) {
    set(&stage.a, stage.hub, 0, stage_ring(first_size));
    set(&stage.a, stage.hub, 1, stage_ring(second_size));
    stage_settle();
    set(&stage.a, get(stage.hub, 0), 1, get(stage.hub, 1));
    stage_settle();
    return get(stage.hub, 0);
}

START_TEST(a_split_frees_the_dead_half) {
    stage_open(modes[_i]);
    node *kept = merge_two_rings(50, 50);
    ck_assert_uint_eq(stage_stat("region_merges"), 1);
    set(&stage.a, stage.hub, 1, NULL);
    set(&stage.a, kept, 1, NULL);
    stage_settle();
    ck_assert_uint_eq(freed_in_all(), 0);
    ck_assert_uint_eq(stage_collect(), 50);
    ck_assert_uint_eq(stage_stat("region_splits"), 1);
    ck_assert_uint_eq(stage_stat("freed_by_region"), 50);
    assert_no_search();
    stage_close();
}
END_TEST

START_TEST(deletions_set_off_a_split) {
    stage_open(modes[_i]);
    node *kept = merge_two_rings(50, 50), *dying = get(kept, 1);
    set(&stage.a, stage.hub, 1, NULL);
    for (int i = 0; i < 30; i++)
        set(&stage.a, kept, 1, dying = get(dying, 0));
    set(&stage.a, kept, 1, NULL);
    run_epochs(8);
    ck_assert_uint_eq(stage_stat("freed_by_region"), 50);
    ck_assert_uint_eq(stage_stat("collections"), 0);
    assert_no_search();
    stage_close();
}
END_TEST

START_TEST(a_merged_region_dies_whole) {
    stage_open(modes[_i]);
    merge_two_rings(50, 50);
    set(&stage.a, stage.hub, 0, NULL);
    set(&stage.a, stage.hub, 1, NULL);
    stage_settle();
    ck_assert_uint_eq(stage_stat("freed_by_region"), 100);
    ck_assert_uint_eq(stage_stat("region_splits"), 0);
    stage_close();
}
END_TEST

static tl_label label_in_hub(size_t slot) {
    const tl_object *object = (const tl_object *)get(stage.hub, slot);
    return tl_label_of(object, tl_header_of(object));
}

START_TEST(the_smaller_region_moves) {
    stage_open((tally_config){0});
    set(&stage.a, stage.hub, 0, stage_ring(3));
    set(&stage.a, stage.hub, 1, stage_ring(30));
    stage_settle();
    tl_label larger = label_in_hub(1);
    ck_assert_uint_ne(label_in_hub(0), larger);
    set(&stage.a, get(stage.hub, (size_t)_i), 1, get(stage.hub, !_i));
    stage_settle();
    ck_assert_uint_eq(label_in_hub(0), larger);
    ck_assert_uint_eq(label_in_hub(1), larger);
    stage_close();
}
END_TEST

START_TEST(no_merge_passes_the_cap) {
    stage_open((tally_config){.region_cap = 100});
    merge_two_rings(50, 50 + (size_t)_i);
    ck_assert_uint_eq(stage_stat("region_merges"), !_i);
    stage_close();
}
END_TEST

START_TEST(a_batch_that_only_roots_lead_to_merges_only_with_no_cap) {
    stage_open(modes[_i]);
    set(&stage.a, stage.hub, 0, stage_ring(50));
    stage_settle();
    node *fresh = stage.a.roots[0] = stage_node();
    set(&stage.a, fresh, 0, get(stage.hub, 0));
    set(&stage.a, stage.hub, 0, NULL);
    stage_settle();
    ck_assert_uint_eq(stage_stat("region_merges"), (uint64_t)_i);
    ck_assert_uint_eq(stage_collect(), 51);
    stage.a.roots[0] = NULL;
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}
END_TEST

/* One edge in each block of a long list, so that each merge needs that block's array of labels. */
START_TEST(merges_that_are_spread_thin_run_out_of_credit) {
    enum { BLOCKS = 500, NODES_IN_BLOCK = TL_BLOCK_BYTES / (sizeof(node) + sizeof(tl_header)) };
    stage_open((tally_config){0});
    for (size_t i = 0; i < (size_t)BLOCKS * NODES_IN_BLOCK; i++) {
        node *added = stage_node();
        set(&stage.a, added, 0, stage.a.roots[0]);
        stage.a.roots[0] = added;
    }
    stage_settle();
    size_t place = 0, labelled = 0;
    for (node *at = stage.a.roots[0]; at; at = get(at, 0), place++)
        if (place % NODES_IN_BLOCK == 0)
            set(&stage.a, at, 1, get(at, 0));
    stage_settle();
    place = 0;
    for (node *at = stage.a.roots[0]; at; at = get(at, 0), place++)
        labelled += place % NODES_IN_BLOCK == 0 && tl_block_of(at)->labels;
    ck_assert_uint_gt(labelled, BLOCKS / 4);
    ck_assert_uint_lt(labelled, 3 * BLOCKS / 4);
    stage_close();
}
END_TEST

START_TEST(regions_alone_free_a_ring_of_any_size) {
    stage_open_paced((tally_config){REGIONS_ALONE, .nursery = _i ? TALLY_ZERO : 0});
    stage.a.roots[0] = stage_ring(20000);
    ck_assert_uint_eq(stage_collect(), 20000);
    stage.a.roots[0] = NULL;
    ck_assert_uint_eq(stage_collect(), 0);
    ck_assert_uint_eq(stage_stat("freed_by_region"), 20000);
    assert_no_search();
    stage_close();
}
END_TEST

/* This is the price of that mode: a split sees only whether edges join two objects, and not
 * their direction. */
START_TEST(regions_alone_keep_a_dead_cycle_that_points_at_a_live_one) {
    stage_open((tally_config){REGIONS_ALONE});
    merge_two_rings(5, 7);
    set(&stage.a, stage.hub, 0, NULL);
    ck_assert_uint_eq(stage_collect(), 12);
    set(&stage.a, stage.hub, 1, NULL);
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}
END_TEST

START_TEST(regions_alone_free_a_rewired_graph) {
    enum { PLACES = 200 };
    stage_open_paced((tally_config){REGIONS_ALONE, .verify = TALLY_ON, .epoch_bytes = 4096,
                                    .nursery = _i & 1 ? TALLY_ZERO : 0});
    scheduler_seed((uint64_t)_i);
    void *places[PLACES] = {0};
    tally_frame frame;
    tally_roots_push(stage.a.m, &frame, places, PLACES);
    for (int i = 0; i < 20000; i++) {
        size_t from = scheduler_below(PLACES), to = scheduler_below(PLACES);
        if (!places[from] || scheduler_one_in(3))
            places[from] = stage_ring(1 + scheduler_below(4));
        else
            set(&stage.a, places[from], scheduler_below(NODE_SLOTS), places[to]);
    }
    stage_collect();
    ck_assert_uint_gt(stage_stat("region_merges"), 0);
    ck_assert_uint_gt(stage_stat("region_splits"), 0);
    tally_roots_pop(stage.a.m, &frame);
    ck_assert_uint_eq(stage_collect(), 0);
    assert_no_search();
    stage_close();
}
END_TEST

static void make_every_source_seem_pending(const char *point) {
    for (size_t i = 0; !strcmp(point, "collector step") && i < TL_EPOCHS_IN_FLIGHT; i++) {
        memset(stage.c->epochs.delayed[i].sources, 0xFF, TL_BIT(TL_SOURCE_BITS) / 8);
        stage.c->epochs.delayed[i].has_sources = true;
    }
}

/* Each ring holds the next, and waits an epoch once it is dead, as after a false positive of the filter. */
START_TEST(one_collection_frees_a_chain_of_regions_that_each_wait) {
    enum { RINGS = 100, SIZE = 20 };
    stage_open((tally_config){.region_cap = SIZE});
    for (int i = 0; i < RINGS; i++) {
        node *ring = stage_ring(SIZE);
        set(&stage.a, ring, 1, get(stage.hub, 0));
        set(&stage.a, stage.hub, 0, ring);
    }
    ck_assert_uint_eq(stage_collect(), (size_t)RINGS * SIZE);
    ck_assert_uint_eq(stage.c->regions.live, RINGS);
    set(&stage.a, stage.hub, 0, NULL);
    tl_test.yield = make_every_source_seem_pending;
    ck_assert_uint_eq(stage_collect(), 0);
    tl_test.yield = NULL;
    stage_close();
}
END_TEST

/* Its first member dies by its count, and stays in the region. In odd runs nothing is poisoned. */
START_TEST(a_dead_region_frees_the_cells_of_members_that_died_before_it) {
    stage_open((tally_config){0});
    stage.heap->space->checked = !_i;
    stage_settle();
    uint64_t bytes = stage_stat("live_bytes");
    node *handle = stage.a.roots[0] = stage_node(), *ring = stage_ring(20);
    set(&stage.a, handle, 0, ring);
    set(&stage.a, stage.hub, 0, handle);
    set(&stage.a, stage.hub, 1, ring);
    stage.a.roots[0] = NULL;
    set(&stage.a, stage.hub, 0, NULL);
    stage_settle();
    const uint8_t *byte = tl_map_byte(tl_block_of(handle), (tl_object *)handle);
    ck_assert(stage_stat("freed_by_count") == 1 && *byte != TL_CELL_FREE);
    set(&stage.a, stage.hub, 1, NULL);
    stage_settle();
    ck_assert(stage_stat("freed_by_region") == 20 && *byte == TL_CELL_FREE);
    ck_assert_uint_eq(stage_stat("live_bytes"), bytes);
    stage_close();
}
END_TEST

static bool refuse_the_second_labels(const char *what) {
    (void)what;
    return tl_block_of(get(stage.hub, 0))->labels && stage.c->regions.live;
}

/* The ring fills more than a block, and each block needs an array for its labels. */
START_TEST(a_batch_that_cannot_be_labelled_whole_makes_no_region) {
    size_t size = TL_BLOCK_BYTES / sizeof(node);
    stage_open((tally_config){0});
    node *ring = stage_ring(size);
    set(&stage.a, stage.hub, 0, ring);
    epoch_ask();
    epoch_answer(&stage.a);
    epoch_answer(&stage.b);
    tl_test.fault = refuse_the_second_labels;
    epoch_apply();
    tl_test.fault = NULL;
    ck_assert(tl_block_of(ring)->labels && !stage.c->regions.live);
    for (size_t i = 0; i < size; i++, ring = get(ring, 0))
        REQUIRE(!(tl_header_of((tl_object *)ring) & TL_LABELLED));
    ck_assert_uint_eq(stage_collect(), size);
    set(&stage.a, stage.hub, 0, NULL);
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}
END_TEST

/* The charge keeps the region from dying whole, so its members die by their counts. */
START_TEST(a_region_that_cannot_be_split_lets_its_dead_members_go) {
    stage_open((tally_config){0});
    node *ring = stage_ring(20);
    set(&stage.a, stage.hub, 0, ring);
    ck_assert(tally_charge(stage.a.m, ring, 1));
    stage_settle();
    const uint8_t *byte = tl_map_byte(tl_block_of(ring), (tl_object *)ring);
    set(&stage.a, ring, 0, NULL);
    set(&stage.a, stage.hub, 0, NULL);
    tl_test.fault = fail_all;
    stage_settle();
    tl_test.fault = NULL;
    ck_assert_uint_eq(stage_collect(), 0);
    ck_assert(!stage.c->regions.live && *byte == TL_CELL_FREE);
    stage_close();
}
END_TEST

enum { MANY_RINGS = 2000 };

/* Each ring of the table is a region, and holds a leaf. */
static tally_slot *table_of_rings(void) {
    tally_type leaf = tally_type_register(stage.heap, &(tally_type_spec){.name = "leaf"});
    tally_slot *table = stage.a.roots[0] = stage_array(MANY_RINGS);
    for (size_t i = 0; i < MANY_RINGS; i++) {
        node *ring = stage_ring(4);
        tally_store(stage.a.m, table, &table[i], ring);
        set(&stage.a, ring, 1, tally_alloc(stage.a.m, leaf, 8));
    }
    stage_settle();
    ck_assert_uint_eq(stage.c->regions.live, MANY_RINGS);
    return table;
}

static size_t reclaim_in_steps(void) {
    size_t steps = 0;
    for (; tl_reclaim_busy(stage.c); steps++)
        tl_reclaim_step(stage.c);
    return steps;
}

START_TEST(dead_regions_share_a_step_though_each_frees_something_outside) {
    stage_open((tally_config){0});
    tally_slot *table = table_of_rings();
    tally_fill(stage.a.m, table, table, NULL, MANY_RINGS);
    size_t steps = 0;
    for (int i = 0; i < 4; i++) {
        epoch_ask();
        epoch_apply();
        steps += reclaim_in_steps();
    }
    ck_assert_uint_eq(stage_stat("freed_by_region"), 4 * (uint64_t)MANY_RINGS);
    ck_assert_uint_eq(stage_stat("freed_by_count"), MANY_RINGS);
    ck_assert_uint_lt(steps, MANY_RINGS / 16);
    stage_close();
}
END_TEST

START_TEST(a_sweep_splits_each_region_with_deletions_and_passes_over_the_rest) {
    static const tl_label labels[] = {1, 63, 64, 65, 127, 128, 700, MANY_RINGS};
    stage_open((tally_config){0});
    table_of_rings();
    for (size_t i = 0; i < TL_COUNT_OF(labels); i++)
        set(&stage.a, (node *)tl_region_at(stage.c, labels[i])->members[2], 0, NULL);
    stage_settle();
    ck_assert_uint_eq(stage.c->regions.dirty, TL_COUNT_OF(labels));
    tl_regions_split_all(stage.c);
    size_t work = 0;
    while (stage.c->regions.sweep)
        work += tl_regions_step(stage.c);
    ck_assert_uint_eq(stage_stat("region_splits"), TL_COUNT_OF(labels));
    ck_assert_uint_eq(stage.c->regions.dirty, 0);
    ck_assert_uint_lt(work, MANY_RINGS / 2);
    stage_close();
}
END_TEST

/* The rings are suspects, and so members of a trial, when their last references go. */
START_TEST(dead_regions_that_a_search_holds_cost_nothing_until_it_ends) {
    stage_open((tally_config){.marking = TALLY_OFF});
    tally_slot *first = table_of_rings(), *second = stage.a.roots[1] = stage_array(MANY_RINGS);
    tally_copy(stage.a.m, second, second, first, MANY_RINGS);
    tally_fill(stage.a.m, first, first, NULL, MANY_RINGS);
    stage_settle();
    search_begin();
    search_advance();
    tally_fill(stage.a.m, second, second, NULL, MANY_RINGS);
    stage_settle();
    ck_assert_uint_eq(stage.c->regions.live, MANY_RINGS);
    epoch_ask();
    epoch_apply();
    ck_assert_uint_eq(reclaim_in_steps(), 0);
    search_finish();
    stage_settle();
    ck_assert_uint_eq(stage.c->regions.live, 0);
    ck_assert_uint_eq(stage_stat("live_objects"), 3);
    stage_close();
}
END_TEST

START_TEST(a_few_survivors_do_not_keep_the_whole_table) {
    enum { EVERY = 100, KEPT = MANY_RINGS / EVERY };
    stage_open((tally_config){REGIONS_ALONE});
    void *kept[KEPT];
    for (size_t i = 0; i < MANY_RINGS; i++) {
        node *ring = stage_ring(4);
        tally_publish(stage.a.m, ring);
        if (i % EVERY == EVERY - 1)
            tally_retain(stage.a.m, kept[i / EVERY] = ring);
    }
    node *last = kept[KEPT - 1];
    set(&stage.a, last, 1, last);
    set(&stage.a, last, 1, NULL); /* Its region has a deletion to take along. */
    stage_settle();
    ck_assert_uint_gt(stage.c->regions.table.count, MANY_RINGS / 2);
    tl_trim_all(stage.c);
    ck_assert_uint_le(stage.c->regions.table.capacity, 128);
    ck_assert_uint_eq(stage.c->regions.dirty, 1);
    ck_assert_uint_eq(stage_collect(), 4 * (uint64_t)KEPT);
    for (size_t i = 0; i < KEPT; i++)
        tally_release(stage.a.m, kept[i]);
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("regions");
    TCase *tests = tcase_create("regions");
    tcase_add_loop_test(tests, most_dead_rings_go_by_region_count, 0, 2);
    tcase_add_loop_test(tests, a_split_frees_the_dead_half, 0, TL_COUNT_OF(modes));
    tcase_add_loop_test(tests, deletions_set_off_a_split, 0, TL_COUNT_OF(modes));
    tcase_add_loop_test(tests, a_merged_region_dies_whole, 0, TL_COUNT_OF(modes));
    tcase_add_loop_test(tests, the_smaller_region_moves, 0, 2);
    tcase_add_loop_test(tests, no_merge_passes_the_cap, 0, 2);
    tcase_add_loop_test(tests, a_batch_that_only_roots_lead_to_merges_only_with_no_cap, 0,
                        TL_COUNT_OF(modes));
    tcase_add_test(tests, merges_that_are_spread_thin_run_out_of_credit);
    tcase_add_loop_test(tests, regions_alone_free_a_ring_of_any_size, 0, 2);
    tcase_add_test(tests, regions_alone_keep_a_dead_cycle_that_points_at_a_live_one);
    tcase_add_loop_test(tests, regions_alone_free_a_rewired_graph, 0, 4);
    tcase_add_test(tests, one_collection_frees_a_chain_of_regions_that_each_wait);
    tcase_add_loop_test(tests, a_dead_region_frees_the_cells_of_members_that_died_before_it, 0, 2);
    tcase_add_test(tests, a_batch_that_cannot_be_labelled_whole_makes_no_region);
    tcase_add_test(tests, a_region_that_cannot_be_split_lets_its_dead_members_go);
    tcase_add_test(tests, dead_regions_share_a_step_though_each_frees_something_outside);
    tcase_add_test(tests, a_sweep_splits_each_region_with_deletions_and_passes_over_the_rest);
    tcase_add_test(tests, dead_regions_that_a_search_holds_cost_nothing_until_it_ends);
    tcase_add_test(tests, a_few_survivors_do_not_keep_the_whole_table);
    suite_add_tcase(suite, tests);
    return suite;
}
