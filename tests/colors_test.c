/* What colours and types keep out of trials, read from the counters. Each is set beside a run with the
 * technique off, which shows that the same program would otherwise be searched. */
#include "collector/delay.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

#include <sys/mman.h>

static tally_type register_leaf(void) {
    return tally_type_register(stage.heap, &(tally_type_spec){.name = "string"});
}

static tally_type register_acyclic(void) {
    static const char *const strings[] = {"string", NULL};
    register_leaf();
    return tally_type_register(stage.heap, &(tally_type_spec){.name = "label", .slots = 1, .holds = strings});
}

/* Each object is in two tables, and loses the edge by which it was published. */
static void lose_one_of_two_references(tally_type type, size_t count, bool immortal) {
    tally_mutator *m = stage.a.m;
    tally_slot *first = tally_alloc_immortal(m, stage.array_type, count * sizeof *first);
    tally_slot *second = tally_alloc_immortal(m, stage.array_type, count * sizeof *second);
    for (size_t i = 0; i < count; i++)
        tally_store(m, first, &first[i],
                    immortal ? tally_alloc_immortal(m, type, sizeof(node))
                             : tally_alloc(m, type, sizeof(node)));
    tally_copy(m, second, second, first, count);
    tally_fill(m, first, first, NULL, count);
    ck_assert_uint_eq(stage_collect(), count + 2);
}

static void assert_nothing_was_tried(void) {
    ck_assert_uint_eq(stage_stat("suspects"), 0);
    ck_assert_uint_eq(stage_stat("trials"), 0);
    ck_assert_uint_eq(stage_stat("markings"), 0);
}

START_TEST(leaves_are_never_suspects) {
    stage_open_paced((tally_config){0});
    lose_one_of_two_references(register_leaf(), _i ? 2000000 : 20000, false);
    assert_nothing_was_tried();
    stage_close();
}
END_TEST

START_TEST(acyclic_objects_are_never_suspects) {
    stage_open_paced((tally_config){.acyclic = _i ? TALLY_OFF : TALLY_ON});
    lose_one_of_two_references(register_acyclic(), 1000, false);
    if (_i)
        ck_assert_uint_ge(stage_stat("trial_visits"), 1000);
    else
        assert_nothing_was_tried();
    stage_close();
}
END_TEST

START_TEST(immortal_objects_are_never_suspects) {
    stage_open_paced((tally_config){.immortal = _i ? TALLY_OFF : TALLY_ON});
    lose_one_of_two_references(stage.node_type, 1000, true);
    /* One entry announces each. With counts, each has three stores too. */
    if (_i) {
        ck_assert_uint_ge(stage_stat("logged_updates"), 4000);
    } else {
        ck_assert_uint_eq(stage_stat("logged_updates"), 1000 + 3);
        assert_nothing_was_tried();
    }
    stage_close();
}
END_TEST

/* Until its next handshake, another thread may take a new immortal object for an ordinary shared one. */
START_TEST(an_edge_to_an_immortal_object_that_is_logged_is_not_counted) {
    stage_open((tally_config){0});
    node *source = tally_alloc(stage.b.m, stage.node_type, sizeof *source);
    tally_slot *immortal = tally_alloc_immortal(stage.a.m, stage.array_type, 64 * TL_KIB);
    tl_header header = tl_header_of((tl_object *)immortal);
    set(&stage.b, source, 0, immortal);
    set(&stage.b, stage.hub, 0, source);
    stage_settle();
    ck_assert_uint_eq(tl_header_count(tl_header_of((tl_object *)immortal)), tl_header_count(header));

    uint64_t before = stage_stat("logged_updates");
    source = tally_alloc(stage.b.m, stage.node_type, sizeof *source);
    set(&stage.b, source, 0, immortal);
    set(&stage.b, stage.hub, 0, source);
    stage_settle();
    ck_assert_uint_eq(stage_stat("logged_updates") - before, 1);
    ck_assert_uint_eq(stage_collect(), 2);
    stage_close();
}
END_TEST

START_TEST(a_trial_stops_at_leaves_acyclic_types_and_immortal_objects) {
    enum { SIZE = 100 };
    stage_open_paced((tally_config){.regions = TALLY_OFF, .colors = _i ? TALLY_OFF : TALLY_ON});
    tally_type acyclic = register_acyclic(), leaf = register_leaf();
    node *at = stage.a.roots[0] = stage_ring(SIZE);
    for (int i = 0; i < SIZE; i++, at = get(at, 0)) {
        set(&stage.a, at, 1, tally_alloc(stage.a.m, i % 2 ? leaf : acyclic, 8));
        set(&stage.a, at, 2, stage.hub);
    }
    set(&stage.a, stage.hub, 0, at);
    stage.a.roots[0] = NULL;
    ck_assert_uint_eq(stage_collect(), 2 * SIZE);
    uint64_t before = stage_stat("trial_visits");
    set(&stage.a, stage.hub, 0, NULL);
    ck_assert_uint_eq(stage_collect(), 0);
    ck_assert_uint_eq(stage_stat("trial_visits") - before, SIZE);
    stage_close();
}
END_TEST

/* Short-lived shared objects that point into one large live ring. A trial runs whenever there is
 * a suspect. */
static uint64_t visits_for_satellites(tally_switch colors) {
    stage_open_paced((tally_config){
        .colors = colors, .marking = TALLY_OFF, .epoch_bytes = 64 * TL_KIB, .deletion_queue = TALLY_ZERO});
    set(&stage.a, stage.hub, 0, stage_ring(5000));
    stage_collect();
    uint64_t before = stage_stat("trial_visits");
    node *at = get(stage.hub, 0);
    for (int i = 0; i < 100000; i++, at = get(at, 0)) {
        node *satellite = stage_node();
        set(&stage.a, satellite, 0, at);
        set(&stage.a, stage.hub, 1, satellite);
    }
    ck_assert_uint_eq(stage_collect(), 5001);
    uint64_t visits = stage_stat("trial_visits") - before;
    stage_close();
    return visits;
}

START_TEST(colours_spare_a_live_cycle_its_satellites) {
    uint64_t without = visits_for_satellites(TALLY_OFF);
    ck_assert_uint_ge(without, 5000);
    ck_assert_uint_le(10 * visits_for_satellites(TALLY_ON), without);
}
END_TEST

START_TEST(a_list_that_grows_at_its_head_makes_no_suspects) {
    enum { EPOCHS = 50, EACH = 20 };
    stage_open((tally_config){.colors = _i ? TALLY_OFF : TALLY_ON});
    for (int i = 1; i <= EPOCHS * EACH; i++) {
        node *head = stage_node();
        set(&stage.a, head, 0, stage.a.roots[0]);
        stage.a.roots[0] = head;
        if (i % EACH == 0)
            run_epochs(1);
    }
    stage_settle();
    if (_i)
        ck_assert_uint_ge(stage_stat("suspects"), EPOCHS - 1);
    else
        ck_assert_uint_eq(stage_stat("suspects"), 0);
    ck_assert_uint_eq(stage_collect(), EPOCHS * EACH);
    stage_close();
}
END_TEST

/* Or each search would make the next one larger, for as long as the list grows. */
START_TEST(nor_does_it_while_a_search_runs) {
    enum { EPOCHS = 10 };
    stage_open((tally_config){.trials = _i ? TALLY_OFF : TALLY_ON});
    search_begin();
    run_epochs(1);
    if (_i)
        search_advance();
    uint64_t before = stage_stat("suspects");
    for (int i = 0; i < EPOCHS; i++) {
        run_epochs(1);
        node *head = stage_node();
        set(&stage.a, head, 0, stage.a.roots[0]);
        stage.a.roots[0] = head;
    }
    stage_settle();
    ck_assert(stage.c->search.shading);
    ck_assert_uint_eq(stage_stat("suspects"), before);
    search_finish();
    ck_assert_uint_eq(stage_collect(), EPOCHS);
    stage_close();
}
END_TEST

/* An edge that is applied early greys the target while a root is its anchor, so marking leaves that alone.
 * Were the white source then to adopt it unqueued, tracing would hang each from the other. */
START_TEST(a_fresh_source_that_marking_may_move_leaves_a_suspect) {
    stage_open((tally_config){
        .trials = TALLY_OFF, .regions = TALLY_OFF, .barrier = _i ? TALLY_STEELE : TALLY_DIJKSTRA});
    node *target = stage.a.roots[0] = stage_node();
    stage_settle();
    set(&stage.b, stage.hub, 0, target);
    node *top = stage.a.roots[1] = stage_node(), *source = stage_node();
    set(&stage.a, top, 0, source);
    set(&stage.a, source, 0, target);
    stage.a.roots[0] = NULL;
    search_begin();
    epoch_ask();
    epoch_answer(&stage.b);
    REQUIRE(tl_epoch_apply_early(stage.c, TL_MEANWHILE));
    epoch_finish();

    set(&stage.a, target, 0, source);
    set(&stage.a, top, 0, NULL);
    search_finish();
    set(&stage.a, stage.hub, 0, NULL);
    stage.a.roots[1] = NULL;
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}
END_TEST

START_TEST(a_list_that_grows_in_a_shared_slot_makes_no_suspects) {
    enum { EPOCHS = 50, EACH = 20 };
    stage_open((tally_config){.colors = _i ? TALLY_OFF : TALLY_ON, .verify = TALLY_ON});
    for (int i = 1; i <= EPOCHS * EACH; i++) {
        node *head = stage_node();
        set(&stage.a, head, 0, get(stage.hub, 0));
        set(&stage.a, stage.hub, 0, head);
        if (i % EACH == 0)
            run_epochs(1);
    }
    stage_settle();
    ck_assert_uint_eq(stage_stat("suspects"), _i ? EPOCHS * EACH - 1 : 0);
    ck_assert_uint_eq(stage_collect(), EPOCHS * EACH);
    stage_close();
}
END_TEST

/* As a recursive insertion into a tree does, at each level that it leaves as it was. */
START_TEST(storing_what_a_slot_holds_logs_nothing) {
    (_i ? stage_open : stage_open_paced)((tally_config){0});
    tally_mutator *m = stage.a.m;
    tally_slot *slot = &stage.hub->slots[0];
    void *held = stage_node();
    set(&stage.a, stage.hub, 0, held);
    stage_collect();
    set(&stage.a, stage.hub, 1, stage_node()); /* Gives the inline path a buffer. */
    uint64_t before = stage_stat("logged_updates");
    set(&stage.a, stage.hub, 0, held);
    ck_assert_ptr_eq(tally_exchange(m, stage.hub, slot, held), held);
    ck_assert(tally_compare_exchange(m, stage.hub, slot, &held, held));
    ck_assert_uint_eq(stage_collect(), 2);
    ck_assert_uint_eq(stage_stat("logged_updates") - before, 1);
    assert_nothing_was_tried();
    stage_close();
}
END_TEST

/* Returns an object that is freed, though the decrement of its strong edge to `target` still waits. */
static node *die_as_the_anchor_of(node **target) {
    node *source = stage.a.roots[0] = stage_node();
    set(&stage.a, source, 0, *target = stage_node());
    set(&stage.a, stage.hub, 0, source);
    set(&stage.a, stage.hub, 1, *target);
    stage.a.roots[0] = NULL;
    stage_settle();
    die_with_a_decrement_waiting(0);
    REQUIRE(tl_header_of((tl_object *)source) & TL_FREED);
    return source;
}

/* A new object in the dead one's cell hangs from the target, and has another interposed before it. Were the
 * target's anchor moved, the three would be a strong cycle. */
START_TEST(an_anchor_that_names_a_dead_object_is_not_moved) {
    bool kept = _i % 2;
    stage_open_paced(
        (tally_config){.helping = TALLY_OFF, .regions = _i / 2 ? TALLY_OFF : TALLY_ON, .region_cap = 1});
    stage.heap->pace->threadless = false;
    tally_blocking_end(stage.b.m);
    stage.c->epochs.since_interposed = kept ? 0 : UINT32_MAX;
    node *target, *dead = die_as_the_anchor_of(&target), *heir = stage_node();
    for (int i = 0; i < 100 && heir != dead; i++)
        heir = stage_node();
    ck_assert_int_eq(heir != dead, kept);

    set(&stage.a, heir, 0, target);
    set(&stage.a, target, 0, heir);
    node *between = stage_node();
    set(&stage.a, between, 0, target);
    set(&stage.a, heir, 0, between);
    stage_settle();
    ck_assert_uint_le(stage.c->epochs.since_interposed, 2);
    set(&stage.a, stage.hub, 1, NULL);
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}
END_TEST

/* A trial hangs `upper` from `lower`, whose own anchor is `upper` until a waiting decrement takes it away. */
START_TEST(nor_is_one_that_a_trial_has_counted_on_losing) {
    stage_open((tally_config){.regions = TALLY_OFF});
    node *upper = stage_node();
    set(&stage.a, stage.hub, 0, upper);
    node *lower = stage_node();
    set(&stage.a, upper, 0, lower);
    set(&stage.a, stage.hub, 1, lower);
    set(&stage.a, stage.hub, 2, upper);
    set(&stage.a, stage.hub, 0, NULL);
    stage_settle();
    set(&stage.a, lower, 0, upper);
    set(&stage.a, stage.hub, 2, NULL);
    stage_settle();
    set(&stage.a, upper, 0, NULL);
    search_begin();
    search_finish();
    ck_assert_uint_eq(stage.c->suspects.count, 0);

    set(&stage.a, upper, 0, lower);
    node *between = stage_node();
    set(&stage.a, between, 0, lower);
    set(&stage.a, upper, 0, between);
    stage_settle();
    set(&stage.a, stage.hub, 1, NULL);
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}
END_TEST

enum { FAR_BYTES = 16 * TL_KIB };

static char *far_range;
static size_t far_placed;

static void *place_a_period_apart(size_t bytes) {
    if (bytes == TL_CHUNK_BYTES)
        return NULL;
    char *start = far_range + far_placed++ * TL_KEY_PERIOD;
    REQUIRE(far_placed <= 2 && !mprotect(start, bytes, PROT_READ | PROT_WRITE));
    return start;
}

static bool is_far(const void *memory) {
    return (uintptr_t)memory - (uintptr_t)far_range <= TL_KEY_PERIOD;
}

/* `lower` hangs from the target, and has the same key as `upper`, from which the target hangs. */
START_TEST(nor_is_one_that_may_name_another_object) {
    far_range = mmap(NULL, TL_KEY_PERIOD + TL_MIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    ck_assert_ptr_ne(far_range, MAP_FAILED);
    stage_open((tally_config){.regions = TALLY_OFF, .trials = TALLY_OFF});
    tl_test.place = place_a_period_apart;
    tl_test.placed = is_far;
    node *upper = stage.a.roots[0] = (node *)stage_array(FAR_BYTES / sizeof(tally_slot));
    node *target = stage_node();
    set(&stage.a, upper, 0, target);
    node *lower = (node *)stage_array(FAR_BYTES / sizeof(tally_slot));
    set(&stage.a, target, 0, lower);
    set(&stage.a, lower, 0, target);
    stage_settle();
    search_begin(); /* A marking gives the target an exact anchor. */
    search_finish();
    stage_settle();
    ck_assert_uint_eq(tl_header_anchor(tl_header_of((tl_object *)target)), tl_key((tl_object *)lower, true));

    node *between = stage_node();
    set(&stage.a, between, 0, target);
    set(&stage.a, lower, 0, between);
    ck_assert_uint_eq(stage_collect(), 4);
    set(&stage.a, upper, 0, NULL);
    ck_assert_uint_eq(stage_collect(), 1);
    stage_close();
}
END_TEST

START_TEST(sources_are_left_unkept_once_nothing_is_interposed) {
    stage_open((tally_config){0});
    for (unsigned epoch = 0; epoch < 40; epoch++) {
        set(&stage.a, stage.hub, 0, stage_node());
        run_epochs(1);
        if (epoch < 10 || epoch > 30)
            ck_assert_int_eq(tl_has_unkept_sources(stage.c), epoch > 30);
    }
    stage_close();
}
END_TEST

/* A store into a member makes it a suspect again, and each trial reads all of a table for one visit. */
START_TEST(a_big_table_that_keeps_changing_is_seldom_tried) {
    enum { SLOTS = 100000, STORES = 400000 };
    stage_open_paced((tally_config){.epoch_bytes = 64 * TL_KIB, .deletion_queue = TALLY_ZERO});
    tally_type type = _i ? stage.node_type : register_leaf();
    tally_slot *table = stage_array(SLOTS);
    set(&stage.a, stage.hub, 0, table);
    for (size_t i = 0; i < STORES; i++)
        tally_store(stage.a.m, table, &table[i % 1000], tally_alloc(stage.a.m, type, sizeof(node)));
    ck_assert_uint_gt(stage_stat("epochs"), 100);
    ck_assert_uint_le(stage_stat("trials"), _i ? 8 : 1);
    ck_assert_uint_eq(stage_collect(), 1001);
    stage_close();
}
END_TEST

/* Each small dead cycle points at the head of a list that keeps growing. */
static uint64_t visits_for_dead_cycles(tally_config config, size_t count) {
    config.epoch_bytes = 64 * TL_KIB;
    config.deletion_queue = 100;
    stage_open_paced(config);
    for (size_t i = 0; i < count; i++) {
        node *head = stage_node();
        set(&stage.a, head, 0, get(stage.hub, 0));
        set(&stage.a, stage.hub, 0, head);
        node *cycle = stage_ring(2);
        set(&stage.a, cycle, 1, get(stage.hub, 0));
        set(&stage.a, stage.hub, 1, cycle);
    }
    ck_assert_uint_eq(stage_collect(), count + 2);
    uint64_t visits = stage_stat("trial_visits") + stage_stat("marking_visits");
    stage_close();
    return visits;
}

static const tally_config searchers[] = {
    {0},
    {.regions = TALLY_OFF},
    {.regions = TALLY_OFF, .marking = TALLY_OFF},
    {.regions = TALLY_OFF, .marking = TALLY_OFF, .colors = TALLY_OFF},
    {.regions = TALLY_OFF, .trials = TALLY_OFF},
};

START_TEST(visits_grow_in_step_with_dead_cycles) {
    size_t count = 100000;
    uint64_t once = visits_for_dead_cycles(searchers[_i], count);
    uint64_t twice = visits_for_dead_cycles(searchers[_i], 2 * count);
    ck_assert_msg(once && 2 * twice <= 5 * once, "%ju visits became %ju", (uintmax_t)once, (uintmax_t)twice);
}
END_TEST

/* The trial hangs the cycle from an edge that goes before the verdict. If that anchor stayed, the hub's edge
 * would confirm it in the next trial, and the loss of that one would make no suspect. */
START_TEST(a_trial_gives_up_a_lost_anchor_even_with_no_memory) {
    stage_open((tally_config){.regions = TALLY_OFF});
    node *holder = stage.a.roots[0] = stage_node(), *cycle = stage_node();
    set(&stage.a, cycle, 0, cycle);
    set(&stage.a, holder, 0, cycle);
    set(&stage.a, stage.hub, 0, holder);
    stage.a.roots[0] = NULL;
    stage_settle();
    node *other = stage_node();
    set(&stage.a, stage.hub, 1, other);
    set(&stage.a, other, 0, holder);
    set(&stage.a, other, 1, cycle);
    set(&stage.a, stage.hub, 0, NULL);
    stage_settle();

    search_begin();
    search_advance();
    set(&stage.a, holder, 0, NULL);
    run_epochs(1);
    tl_test.fault = _i ? fail_all : NULL;
    run_epochs(1);
    tl_test.fault = NULL;
    search_finish();
    ck_assert(!stage.c->lossy);

    search_begin();
    search_finish();
    set(&stage.a, other, 1, NULL);
    ck_assert_uint_eq(stage_collect(), 2);
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("colors");
    TCase *tests = tcase_create("colors"), *large = tcase_create("large");
    tcase_add_test(tests, leaves_are_never_suspects);
    tcase_add_loop_test(tests, acyclic_objects_are_never_suspects, 0, 2);
    tcase_add_loop_test(tests, immortal_objects_are_never_suspects, 0, 2);
    tcase_add_test(tests, an_edge_to_an_immortal_object_that_is_logged_is_not_counted);
    tcase_add_loop_test(tests, a_trial_stops_at_leaves_acyclic_types_and_immortal_objects, 0, 2);
    tcase_add_test(tests, colours_spare_a_live_cycle_its_satellites);
    tcase_add_loop_test(tests, a_list_that_grows_at_its_head_makes_no_suspects, 0, 2);
    tcase_add_loop_test(tests, nor_does_it_while_a_search_runs, 0, 2);
    tcase_add_loop_test(tests, a_fresh_source_that_marking_may_move_leaves_a_suspect, 0, 2);
    tcase_add_loop_test(tests, a_list_that_grows_in_a_shared_slot_makes_no_suspects, 0, 2);
    tcase_add_loop_test(tests, storing_what_a_slot_holds_logs_nothing, 0, 2);
    tcase_add_loop_test(tests, an_anchor_that_names_a_dead_object_is_not_moved, 0, 4);
    tcase_add_test(tests, nor_is_one_that_a_trial_has_counted_on_losing);
    tcase_add_loop_test(tests, a_trial_gives_up_a_lost_anchor_even_with_no_memory, 0, 2);
    tcase_add_test(tests, sources_are_left_unkept_once_nothing_is_interposed);
    tcase_set_tags(large, "heavy");
    tcase_add_test(large, nor_is_one_that_may_name_another_object);
    tcase_add_loop_test(large, a_big_table_that_keeps_changing_is_seldom_tried, 0, 2);
    tcase_add_loop_test(large, leaves_are_never_suspects, 1, 2);
    tcase_add_loop_test(large, visits_grow_in_step_with_dead_cycles, 0, TL_COUNT_OF(searchers));
    suite_add_tcase(suite, tests);
    suite_add_tcase(suite, large);
    return suite;
}
