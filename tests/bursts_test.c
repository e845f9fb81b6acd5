/* The collector's bursts of decrements, where what happens to one object meets what happens to the next. */
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

enum { COUNT = 3 * TL_BURST + 7 };

static void fill_with_nodes(tally_slot *table, size_t count, size_t stride) {
    for (size_t i = 0; i < count; i++) {
        node *fresh = stage_node();
        for (size_t copy = 0; copy < stride; copy++)
            tally_store(stage.a.m, table, &table[i * stride + copy], fresh);
    }
}

/* Poisoning would keep cells from the short ways of freeing. */
static void open_unpoisoned(tally_config config) {
    stage_open(config);
    stage.heap->space->checked = false;
}

static tally_slot *open_with_table(size_t count, size_t stride) {
    open_unpoisoned((tally_config){.regions = TALLY_OFF});
    tally_slot *table = stage_array(count * stride);
    set(&stage.a, stage.hub, 0, table);
    fill_with_nodes(table, count, stride);
    stage_settle();
    return table;
}

/* By stores, or by the death of the table. */
static void drop_all(tally_slot *table, size_t slots, bool by_stores) {
    if (by_stores)
        tally_fill(stage.a.m, table, table, NULL, slots);
    else
        set(&stage.a, stage.hub, 0, NULL);
}

START_TEST(an_object_that_loses_its_anchor_and_dies_in_one_burst_is_no_suspect) {
    tally_slot *table = open_with_table(COUNT, 2);
    drop_all(table, 2 * COUNT, _i);
    stage_settle();
    ck_assert_uint_eq(stage_stat("live_objects"), _i ? 2 : 1);
    ck_assert_uint_eq(stage.c->suspects.count, 0);
    ck_assert_uint_le(stage_stat("suspects"), 2 * COUNT / TL_BURST + 1); /* Those split between two. */
    stage_close();
}
END_TEST

START_TEST(suspects_that_die_in_a_burst_leave_the_queue) {
    tally_slot *table = open_with_table(COUNT, 2);
    for (size_t i = 0; i < COUNT; i++)
        tally_store(stage.a.m, table, &table[2 * i], NULL);
    stage_settle();
    ck_assert_uint_eq(stage.c->suspects.count, COUNT);
    drop_all(table, 2 * COUNT, _i);
    stage_settle();
    ck_assert_uint_eq(stage_stat("live_objects"), _i ? 2 : 1);
    ck_assert_uint_eq(stage.c->suspects.count, 0);
    stage_close();
}
END_TEST

static size_t refusals;

static bool refuse(const char *what) {
    (void)what;
    refusals++;
    return true;
}

START_TEST(a_work_list_that_cannot_grow_loses_no_death) {
    enum { MANY = 20000 };
    tally_slot *table = open_with_table(MANY, 1);
    size_t capacity = stage.c->reclaim.stack.capacity;
    ck_assert_uint_lt(2 * capacity, MANY);
    tally_fill(stage.a.m, table, table, NULL, MANY);
    run_epochs(1);
    tl_test.fault = refuse;
    stage_settle();
    tl_test.fault = NULL;
    ck_assert_uint_eq(stage.c->reclaim.stack.capacity, capacity);
    ck_assert_uint_eq(stage_stat("live_objects"), 2);
    ck_assert(refusals && refusals < 100);
    ck_assert_uint_eq(stage_collect(), 1);
    stage_close();
}
END_TEST

START_TEST(a_burst_of_wide_objects_is_freed_in_slices) {
    enum { WIDTH = 1000 };
    stage_open((tally_config){.regions = TALLY_OFF});
    tally_slot *table = stage_array(TL_BURST);
    set(&stage.a, stage.hub, 0, table);
    for (size_t i = 0; i < TL_BURST; i++) {
        tally_slot *row = stage_array(WIDTH);
        tally_store(stage.a.m, table, &table[i], row);
        fill_with_nodes(row, WIDTH, 1);
    }
    stage_settle();
    set(&stage.a, stage.hub, 0, NULL);
    size_t most = 0;
    for (int epoch = 0; epoch < 4; epoch++) {
        epoch_ask();
        epoch_apply();
        while (tl_reclaim_busy(stage.c))
            most = tl_max(most, tl_reclaim_step(stage.c));
    }
    ck_assert_uint_eq(stage_stat("live_objects"), 1);
    ck_assert_uint_le(most, 2 * TL_SLICE + WIDTH);
    stage_close();
}
END_TEST

START_TEST(what_a_huge_table_lets_go_does_not_pile_up) {
    enum { MANY = 40 * TL_SCAN_SLICE };
    open_with_table(MANY, 1);
    set(&stage.a, stage.hub, 0, NULL);
    size_t most = 0;
    for (int epoch = 0; epoch < 4; epoch++) {
        epoch_ask();
        epoch_apply();
        for (; tl_reclaim_busy(stage.c); tl_reclaim_step(stage.c))
            most = tl_max(most, stage.c->reclaim.stack.count);
    }
    ck_assert_uint_eq(stage_stat("live_objects"), 1);
    ck_assert_uint_le(most, 2 * (size_t)TL_SCAN_SLICE);
    stage_close();
}
END_TEST

static size_t cells_in_use(node *const *objects, size_t count) {
    size_t used = 0;
    for (size_t i = 0; i < count; i++)
        used += *tl_map_byte(tl_block_of(objects[i]), (const tl_object *)objects[i]) != TL_CELL_FREE;
    return used;
}

/* It hangs from the hub, and is linked by slot 1. */
static void make_list(node **cells, size_t count) {
    for (size_t i = 0; i < count; i++) {
        cells[i] = stage_node();
        set(&stage.a, i ? cells[i - 1] : stage.hub, !!i, cells[i]);
    }
}

/* Each payload hangs from its cell, and the next cell holds it too. The hub keeps every eighth. */
START_TEST(a_list_frees_its_payloads_and_suspects_those_that_live_on) {
    enum { KEPT = (COUNT + 7) / 8 };
    open_unpoisoned((tally_config){.regions = TALLY_OFF});
    node *cells[COUNT], *payloads[COUNT];
    tally_slot *table = stage_array(KEPT);
    set(&stage.a, stage.hub, 1, table);
    make_list(cells, COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        set(&stage.a, cells[i], 0, payloads[i] = stage_node());
        set(&stage.a, cells[i], 2, i ? (void *)payloads[i - 1] : stage.hub);
        if (i % 8 == 0)
            tally_store(stage.a.m, table, &table[i / 8], payloads[i]);
    }
    stage_settle();
    set(&stage.a, stage.hub, 0, NULL);
    stage_settle();
    ck_assert_uint_eq(cells_in_use(cells, COUNT), 0);
    ck_assert_uint_eq(cells_in_use(payloads, COUNT), KEPT);
    ck_assert_uint_eq(stage.c->suspects.count, KEPT);
    ck_assert_uint_eq(stage_collect(), 1 + KEPT);
    stage_close();
}
END_TEST

/* Each node holds one leaf twice, and another once. The hub keeps every eighth of the second kind. */
START_TEST(leaves_die_with_their_last_holders) {
    enum { KEPT = (COUNT + 7) / 8 };
    tally_slot *table = open_with_table(COUNT, 1), *keeper = stage_array(KEPT);
    set(&stage.a, stage.hub, 1, keeper);
    tally_type leaf = tally_type_register(stage.heap, &(tally_type_spec){.name = "leaf"});
    node *twice[COUNT], *once[COUNT];
    for (size_t i = 0; i < COUNT; i++) {
        node *holder = tally_load(&table[i]);
        set(&stage.a, holder, 0, twice[i] = tally_alloc(stage.a.m, leaf, 8));
        set(&stage.a, holder, 1, twice[i]);
        set(&stage.a, holder, 2, once[i] = tally_alloc(stage.a.m, leaf, 40));
        if (i % 8 == 0)
            tally_store(stage.a.m, keeper, &keeper[i / 8], once[i]);
    }
    stage_settle();
    uint64_t bytes = stage_stat("live_bytes") - tl_object_bytes((tl_object *)table, 0);
    set(&stage.a, stage.hub, 0, NULL);
    stage_settle();
    ck_assert_uint_eq(cells_in_use(twice, COUNT), 0);
    for (size_t i = 0; i < COUNT; i++)
        ck_assert_uint_eq(cells_in_use(&once[i], 1), i % 8 == 0);
    ck_assert_uint_eq(stage_stat("freed_by_count"), 1 + 3 * COUNT - KEPT);
    ck_assert_uint_eq(bytes - stage_stat("live_bytes"),
                      COUNT * (sizeof(node) + 8) + (size_t)(COUNT - KEPT) * 40);
    ck_assert_uint_eq(stage_collect(), 1 + KEPT);
    stage_close();
}
END_TEST

/* A sweep breaks the ring, and leaves the freeing of what hangs from it to the counts. */
START_TEST(leaves_of_a_dead_cycle_are_credited_to_the_marking) {
    open_unpoisoned((tally_config){.regions = TALLY_OFF, .trials = TALLY_OFF});
    tally_type leaf = tally_type_register(stage.heap, &(tally_type_spec){.name = "leaf"});
    node *at = stage_ring(COUNT);
    set(&stage.a, stage.hub, 0, at);
    for (size_t i = 0; i < COUNT; i++, at = get(at, 0))
        set(&stage.a, at, 1, tally_alloc(stage.a.m, leaf, 8));
    stage_settle();
    set(&stage.a, stage.hub, 0, NULL);
    ck_assert_uint_eq(stage_collect(), 0);
    ck_assert_uint_eq(stage_stat("freed_by_marking"), 2 * COUNT);
    ck_assert_uint_eq(stage_stat("freed_by_count"), 0);
    stage_close();
}
END_TEST

/* A node or a leaf loses all its many holders but one, by stores or by their deaths. */
START_TEST(a_count_that_has_spilled_comes_down_to_its_last_edge) {
    tally_slot *table = open_with_table(COUNT, 1);
    tally_type leaf = tally_type_register(stage.heap, &(tally_type_spec){.name = "leaf"});
    void *popular = _i / 2 ? tally_alloc(stage.a.m, leaf, 8) : stage_node();
    set(&stage.a, stage.hub, 1, popular);
    for (size_t i = 0; i < COUNT; i++)
        set(&stage.a, tally_load(&table[i]), 0, popular);
    stage_settle();
    ck_assert(tl_header_of(popular) & TL_SPILLED);

    for (size_t i = 0; _i % 2 && i < COUNT; i++)
        set(&stage.a, tally_load(&table[i]), 0, NULL);
    drop_all(table, COUNT, false);
    stage_settle();
    ck_assert_uint_eq(tl_header_of(popular) & (TL_FREED | TL_SPILLED | TL_COUNT_MASK), TL_ONE);
    set(&stage.a, stage.hub, 1, NULL);
    stage_settle();
    ck_assert_uint_eq(stage_stat("live_objects"), 1);
    stage_close();
}
END_TEST

/* A loop of one node is a region, and nothing else can join one. */
static void open_with_regions(size_t regions) {
    open_unpoisoned((tally_config){.region_cap = 1, .colors = TALLY_OFF});
    if (regions)
        set(&stage.a, stage.hub, 2, stage_ring(1));
}

/* SOURCES STAY, in a table and in a list, but with no colours only while there is a region. */
START_TEST(freed_sources_keep_their_cells_until_their_decrements_are_in) {
    size_t regions = (size_t)_i / 2;
    open_with_regions(regions);
    node *sources[COUNT];
    tally_slot *table = _i % 2 ? NULL : stage_array(COUNT);
    if (table) {
        set(&stage.a, stage.hub, 0, table);
        fill_with_nodes(table, COUNT, 1);
    } else {
        make_list(sources, COUNT);
    }
    for (size_t i = 0; i < COUNT; i++) {
        sources[i] = table ? tally_load(&table[i]) : sources[i];
        set(&stage.a, sources[i], 0, stage_node());
    }
    stage_settle();

    /* `a` lets go of them in one epoch, and `b`, which has answered, stores into them in the next. */
    epoch_ask();
    epoch_answer(&stage.b);
    for (size_t i = 0; i < COUNT; i++)
        set(&stage.b, sources[i], 0, NULL);
    drop_all(table, COUNT, table);
    epoch_finish();
    run_epochs(1);
    ck_assert_uint_eq(stage.c->epochs.in_limbo, regions * COUNT);
    ck_assert_uint_eq(cells_in_use(sources, COUNT), regions * COUNT);
    stage_settle();
    ck_assert_uint_eq(cells_in_use(sources, COUNT), 0);
    ck_assert_uint_eq(stage_collect(), regions + !!table);
    stage_close();
}
END_TEST

typedef struct vector {
    size_t length;
    tally_slot items[1];
} vector;

static void visit_vector(void *object, size_t bytes, tally_slot_fn *visit, void *context) {
    (void)bytes;
    vector *v = object;
    for (size_t i = 0; i < v->length; i++)
        visit(&v->items[i], context);
}

/* The same for one, or for many, that have no slots by the time that they die. */
START_TEST(so_do_sources_whose_visitors_now_report_nothing) {
    open_with_regions(1);
    tally_type type = tally_type_register(stage.heap, &(tally_type_spec){.visitor = visit_vector});
    size_t count = _i ? 1 : COUNT;
    node *sources[COUNT];
    tally_slot *table = stage_array(COUNT);
    set(&stage.a, stage.hub, 0, table);
    for (size_t i = 0; i < count; i++) {
        vector *v = tally_alloc(stage.a.m, type, sizeof *v);
        v->length = 1;
        tally_store(stage.a.m, table, &table[i], sources[i] = (node *)(void *)v);
        tally_store(stage.a.m, v, v->items, stage_node());
    }
    stage_settle();

    epoch_ask();
    epoch_answer(&stage.b);
    for (size_t i = 0; i < count; i++) {
        vector *v = (vector *)(void *)sources[i];
        tally_store(stage.b.m, v, v->items, NULL);
        v->length = 0;
    }
    drop_all(table, count, true);
    epoch_finish();
    run_epochs(1);
    ck_assert_uint_eq(cells_in_use(sources, count), count);
    stage_settle();
    ck_assert_uint_eq(cells_in_use(sources, count), 0);
    ck_assert_uint_eq(stage_collect(), 2);
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("bursts");
    TCase *tests = tcase_create("bursts");
    tcase_add_loop_test(tests, an_object_that_loses_its_anchor_and_dies_in_one_burst_is_no_suspect, 0, 2);
    tcase_add_loop_test(tests, suspects_that_die_in_a_burst_leave_the_queue, 0, 2);
    tcase_add_test(tests, a_work_list_that_cannot_grow_loses_no_death);
    tcase_add_test(tests, a_burst_of_wide_objects_is_freed_in_slices);
    tcase_add_test(tests, what_a_huge_table_lets_go_does_not_pile_up);
    tcase_add_test(tests, a_list_frees_its_payloads_and_suspects_those_that_live_on);
    tcase_add_test(tests, leaves_die_with_their_last_holders);
    tcase_add_test(tests, leaves_of_a_dead_cycle_are_credited_to_the_marking);
    tcase_add_loop_test(tests, freed_sources_keep_their_cells_until_their_decrements_are_in, 0, 4);
    tcase_add_loop_test(tests, so_do_sources_whose_visitors_now_report_nothing, 0, 2);
    tcase_add_loop_test(tests, a_count_that_has_spilled_comes_down_to_its_last_edge, 0, 4);
    suite_add_tcase(suite, tests);
    return suite;
}
