/* When a nursery is emptied, and how large it is. */
#include "runtime/testing.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"
#include "threads/nursery.h"
#include "threads/sizing.h"
#include "threads/survivors.h"

enum { NODE_BYTES = sizeof(node) + sizeof(tl_header), BIG_TREE = 90000, PHASES = 24 };

static node *make_tree(size_t nodes) {
    if (!nodes)
        return NULL;
    void *parts[2] = {make_tree((nodes - 1) / 2), NULL};
    tally_frame frame;
    tally_roots_push(stage.a.m, &frame, parts, 2);
    parts[1] = make_tree(nodes / 2);
    node *parent = stage_node();
    tally_roots_pop(stage.a.m, &frame);
    set(&stage.a, parent, 0, parts[0]);
    set(&stage.a, parent, 1, parts[1]);
    return parent;
}

static size_t count_tree(const node *tree) {
    return tree ? 1 + count_tree(get(tree, 0)) + count_tree(get(tree, 1)) : 0;
}

static void make_and_drop_trees(size_t trees, size_t nodes) {
    while (trees--)
        REQUIRE(count_tree(make_tree(nodes)) == nodes);
}

static uint64_t published_by_phases(uint64_t nursery) {
    stage_open_paced((tally_config){.nursery = nursery});
    make_and_drop_trees(4, BIG_TREE);
    stage_collect();
    uint64_t before = stage_stat("published_objects");
    make_and_drop_trees(PHASES, BIG_TREE);
    ck_assert_uint_eq(stage_mutator()->nursery_bytes, 4 * TL_MIB);
    ck_assert_uint_eq(stage_collect(), 0);
    uint64_t published = stage_stat("published_objects") - before;
    stage_close();
    return published;
}

START_TEST(a_nursery_that_has_grown_is_emptied_between_phases) {
    uint64_t by_default = published_by_phases(0), when_full = published_by_phases(4 * TL_MIB);
    ck_assert_uint_gt(when_full, PHASES * BIG_TREE / 8);
    ck_assert_uint_lt(4 * by_default, when_full);
}
END_TEST

/* The caller's roots reach the parent. */
static void fill_tree(node *parent, size_t nodes, bool subtrees) {
    for (size_t side = 0; side < 2; side++) {
        size_t size = (nodes - 1 + side) / 2;
        if (size)
            set(&stage.a, parent, side, subtrees && size < 50 ? make_tree(size) : stage_node());
        if (size > (subtrees ? 49 : 1))
            fill_tree(get(parent, side), size, subtrees);
    }
}

/* An emptying then costs a whole tree, at whatever moment it comes. So the fewer there are the better. */
START_TEST(trees_that_are_made_from_the_root_down_mostly_die_young) {
    enum { NODES = 30000, TREES = 100 };
    stage_open_paced((tally_config){0});
    for (size_t i = 0; i < TREES; i++) {
        fill_tree(stage.a.roots[0] = stage_node(), NODES, _i);
        REQUIRE(count_tree(stage.a.roots[0]) == NODES);
        stage.a.roots[0] = NULL;
    }
    ck_assert_uint_eq(stage_mutator()->nursery_bytes, 4 * TL_MIB);
    ck_assert_uint_eq(stage_collect(), 0);
    ck_assert_uint_lt(stage_stat("published_objects"), TREES * NODES / 2);
    stage_close();
}
END_TEST

START_TEST(what_is_stored_into_a_table_or_an_immortal_is_no_follower) {
    stage_open_paced((tally_config){.epoch_bytes = 64 * TL_MIB});
    tally_slot *holder = stage.a.roots[0] = _i ? stage.hub->slots : stage_array(2000);
    for (size_t i = 0; i < 8 * TL_MIB / NODE_BYTES; i++)
        tally_store(stage.a.m, holder, holder, stage_node());
    ck_assert_uint_eq(stage_mutator()->sizing.most_followers, 0);
    stage_close();
}
END_TEST

/* Or a loss from long ago would have the thread put off its answers for good. */
START_TEST(a_loss_is_forgotten_though_only_handshakes_empty_it) {
    stage_open_paced((tally_config){0});
    make_and_drop_trees(4, BIG_TREE);
    ck_assert_uint_gt(stage_mutator()->sizing.loss_when_full, TL_MIB / 4);
    stage_mutator()->sizing.most_followers = TL_MIB; /* So it is not emptied early, and puts no answer off. */
    for (int i = 0; i < 200; i++) {
        stage.a.roots[0] = make_tree(100);
        tl_nursery_empty(stage_mutator(), TL_GIVE_FULL);
        make_and_drop_trees(TL_MIB / NODE_BYTES / 100, 100);
        REQUIRE(!tl_nursery_is_heavy(stage_mutator()));
    }
    ck_assert_uint_lt(stage_mutator()->sizing.loss_when_full, 64 * TL_KIB);
    ck_assert_uint_lt(stage_mutator()->sizing.survivors, 64 * TL_KIB);
    stage_close();
}
END_TEST

START_TEST(it_shrinks_again_when_the_phases_do) {
    stage_open_paced((tally_config){0});
    make_and_drop_trees(4, BIG_TREE);
    ck_assert_uint_eq(stage_mutator()->nursery_bytes, 4 * TL_MIB);
    make_and_drop_trees(1024 * TL_MIB / NODE_BYTES / 200, 200);
    ck_assert_uint_eq(stage_mutator()->nursery_bytes, TL_MIB);
    stage_close();
}
END_TEST

static size_t size_after_trees(size_t mibs, size_t nodes) {
    make_and_drop_trees(mibs * TL_MIB / NODE_BYTES / nodes, nodes);
    return stage_mutator()->nursery_bytes;
}

static uint64_t fine_time;

static uint64_t read_fine_clock(void) {
    return fine_time += 50;
}

/* By the stage's own clock, every emptying is too slow for a nursery to shrink. */
static void open_with_fine_clock(uint64_t nursery) {
    stage_open_paced((tally_config){.nursery = nursery});
    fine_time = tl_now();
    tl_test.now = read_fine_clock;
}

static void open_shrunk(void) {
    open_with_fine_clock(0);
    ck_assert_uint_eq(size_after_trees(16, 3), 256 * TL_KIB);
}

START_TEST(it_leaves_the_cache_to_the_program_only_while_next_to_nothing_survives) {
    open_shrunk();
    ck_assert_uint_eq(size_after_trees(16, 400), TL_MIB);
    ck_assert_uint_eq(size_after_trees(128, 3), 256 * TL_KIB);
    stage_close();
}
END_TEST

START_TEST(a_fixed_size_never_shrinks) {
    open_with_fine_clock(TL_MIB);
    ck_assert_uint_eq(size_after_trees(16, 3), TL_MIB);
    stage_close();
}
END_TEST

START_TEST(it_does_not_shrink_between_bursts) {
    open_shrunk();
    make_and_drop_trees(1, 512 * TL_KIB / NODE_BYTES);
    ck_assert_uint_eq(size_after_trees(16, 3), TL_MIB);
    stage_close();
}
END_TEST

START_TEST(many_sizes_keep_it_at_the_usual_size) {
    open_shrunk();
    for (size_t i = 0; i < 200000; i++)
        stage_array(1 + i % 20);
    ck_assert_uint_eq(stage_mutator()->nursery_bytes, TL_MIB);
    stage_close();
}
END_TEST

typedef struct slow_scan {
    uint64_t next_ns, later_ns;
} slow_scan;

static void scan_slowly(void *argument, tally_root_fn *visit, void *context) {
    (void)visit;
    (void)context;
    slow_scan *scan = argument;
    fine_time += scan->next_ns;
    scan->next_ns = scan->later_ns;
}

START_TEST(slow_emptyings_keep_it_at_the_usual_size_but_one_stall_does_not) {
    slow_scan scan = {TL_MS, _i ? 10 * TL_US : TL_US};
    open_shrunk();
    tally_scanner scanner;
    tally_scanner_push(stage.a.m, &scanner, scan_slowly, &scan);
    ck_assert_uint_eq(size_after_trees(8, 3), _i ? TL_MIB : 256 * TL_KIB);
    tally_roots_pop(stage.a.m, &scanner.frame);
    stage_close();
}
END_TEST

/* Each holder takes a row of short-lived values. An emptying publishes it, and so the rest of them. */
static uint64_t published_by_holders(uint64_t nursery, size_t values) {
    open_with_fine_clock(nursery);
    for (size_t i = 0; i < 32 * TL_MIB / NODE_BYTES / values; i++) {
        node *holder = stage.a.roots[0] = stage_node();
        for (size_t j = 0; j < values; j++)
            set(&stage.a, holder, 0, stage_node());
    }
    stage_collect();
    uint64_t published = stage_stat("published_objects");
    stage_close();
    return published;
}

START_TEST(the_followers_of_one_object_keep_it_at_the_usual_size) {
    size_t values = _i ? 3000 : 700;
    ck_assert_uint_lt(2 * published_by_holders(0, values), 3 * published_by_holders(TL_MIB, values));
}
END_TEST

static size_t longest_run(tally_mutator *m) {
    enum { SLOTS = 15 };
    const tally_fast_span *span = &m->spans[SLOTS];
    size_t longest = 0;
    for (size_t i = 0; i < 1000; i++) {
        tally_alloc(m, stage.array_type, SLOTS * sizeof(tally_slot));
        longest = tl_max(longest, (uintptr_t)span->end - (uintptr_t)span->next);
    }
    return longest;
}

START_TEST(a_nursery_that_has_shrunk_still_offers_long_runs) {
    open_shrunk();
    ck_assert_uint_gt(longest_run(stage.a.m), 8 * TL_KIB);
    ck_assert_uint_lt(stage_mutator()->nursery_bytes, 512 * TL_KIB);
    stage_close();
}
END_TEST

START_TEST(so_does_one_whose_first_object_was_large) {
    open_with_fine_clock(0);
    tally_mutator *fresh = tally_attach(stage.heap);
    ck_assert(tally_alloc(fresh, stage.array_type, 16 * TL_KIB));
    ck_assert_uint_gt(longest_run(fresh), 8 * TL_KIB);
    tally_detach(fresh);
    stage_close();
}
END_TEST

START_TEST(a_nursery_that_has_shrunk_still_takes_large_objects) {
    open_shrunk();
    stage_mutator()->sizing.large_made = TL_FIRST_LARGE;
    ck_assert(!tally_fast_state(stage_array(200 * TL_KIB / sizeof(tally_slot))));
    stage_close();
}
END_TEST

START_TEST(phases_of_different_sizes_do_not_pile_up_blocks) {
    stage_open_paced((tally_config){.nursery = _i ? 4 * TL_MIB : 0});
    make_and_drop_trees(4, BIG_TREE);
    stage_collect();
    for (size_t slots = 8; slots < 30; slots++) {
        for (size_t bytes = 0; bytes < 3 * TL_MIB; bytes += 8 * slots)
            stage_array(slots);
        ck_assert_uint_le(stage_stat("heap_bytes"), 12 * TL_MIB);
    }
    stage_close();
}
END_TEST

START_TEST(an_early_emptying_keeps_to_the_share_of_a_limited_heap) {
    stage_open_paced((tally_config){0});
    stage.heap->options.heap_limit = 32 * TL_MIB;
    make_and_drop_trees(4, BIG_TREE);
    ck_assert_uint_eq(stage_mutator()->nursery_bytes, 4 * TL_MIB);
    tally_mutator *others[2] = {tally_attach(stage.heap), tally_attach(stage.heap)};
    tally_blocking_begin(others[0]);
    tally_blocking_begin(others[1]);
    make_and_drop_trees(8 * TL_MIB / NODE_BYTES / 100, 100);
    ck_assert_uint_eq(stage_mutator()->nursery_bytes, 2 * TL_MIB);
    stage_close();
}
END_TEST

START_TEST(a_steady_loss_is_no_cause_to_empty_early) {
    enum { MIBS = 256, NODES = 500 };
    stage_open_paced((tally_config){0});
    make_and_drop_trees(4, BIG_TREE);
    uint64_t before = 0;
    for (int round = 0; round < 4; round++) {
        before = stage_stat("nursery_collections") - stage_stat("epochs");
        for (size_t trees = MIBS * TL_MIB / NODE_BYTES / NODES; trees; trees--)
            stage.a.roots[0] = make_tree(NODES);
    }
    ck_assert_uint_le(stage_stat("nursery_collections") - stage_stat("epochs") - before, MIBS / 4 + 2);
    stage_close();
}
END_TEST

/* A guess does not see what only a retain keeps, so here each is wrong. */
START_TEST(wrong_guesses_grow_rare) {
    enum { MIBS = 32, NODES = MIBS * TL_MIB / NODE_BYTES };
    stage_open_paced((tally_config){.epoch_bytes = 64 * TL_MIB});
    node *list = stage_node();
    tally_retain(stage.a.m, list);
    for (size_t i = 1; i < NODES; i++) {
        node *head = stage_node();
        set(&stage.a, head, 0, list);
        tally_retain(stage.a.m, head);
        tally_release(stage.a.m, list);
        list = head;
    }
    ck_assert_uint_le(stage_stat("nursery_collections"), MIBS / 4 + stage_stat("epochs") + 8);
    ck_assert_uint_eq(stage_collect(), NODES);
    stage_close();
}
END_TEST

START_TEST(a_guess_is_exact_for_a_full_tree_and_leaves_out_what_is_shared) {
    enum { NODES = 1023 };
    stage_open((tally_config){0});
    node *tree = stage.a.roots[0] = make_tree(NODES);
    ck_assert(!tl_survivors_seem_few(stage_mutator(), NODES * NODE_BYTES - 1));
    ck_assert(tl_survivors_seem_few(stage_mutator(), NODES * NODE_BYTES));
    tally_publish(stage.a.m, get(tree, 0));
    ck_assert(tl_survivors_seem_few(stage_mutator(), (NODES + 1) / 2 * NODE_BYTES));
    stage_close();
}
END_TEST

static void point_at_parents(node *tree) {
    for (size_t side = 0; side < 2 && get(tree, side); side++) {
        set(&stage.a, get(tree, side), 2, tree);
        point_at_parents(get(tree, side));
    }
}

START_TEST(parent_pointers_do_not_change_a_guess) {
    enum { NODES = 1023 };
    stage_open((tally_config){0});
    point_at_parents(stage.a.roots[0] = make_tree(NODES));
    ck_assert(!tl_survivors_seem_few(stage_mutator(), NODES * NODE_BYTES - 1));
    ck_assert(tl_survivors_seem_few(stage_mutator(), NODES * NODE_BYTES));
    stage_close();
}
END_TEST

START_TEST(a_list_of_boxes_is_guessed_whole) {
    enum { CELLS = 100, CELL_BYTES = NODE_BYTES + 16 };
    stage_open((tally_config){0});
    tally_type box = tally_type_register(stage.heap, &(tally_type_spec){.name = "box"});
    for (size_t i = 0; i < CELLS; i++) {
        node *cell = stage_node();
        set(&stage.a, cell, 0, stage.a.roots[0]);
        stage.a.roots[0] = cell;
        set(&stage.a, cell, 1, tally_alloc(stage.a.m, box, 8));
    }
    ck_assert(!tl_survivors_seem_few(stage_mutator(), CELLS * CELL_BYTES - 1));
    ck_assert(tl_survivors_seem_few(stage_mutator(), CELLS * CELL_BYTES));
    stage_close();
}
END_TEST

START_TEST(a_guess_gives_up_on_a_ring_and_then_rests) {
    stage_open((tally_config){0});
    stage.a.roots[0] = stage_ring(3);
    ck_assert(!tl_survivors_seem_few(stage_mutator(), TL_MIB));
    stage.a.roots[0] = NULL;
    ck_assert(!tl_survivors_seem_few(stage_mutator(), TL_MIB));
    ck_assert(tl_survivors_seem_few(stage_mutator(), TL_MIB));
    stage_close();
}
END_TEST

START_TEST(guesses_grow_rare_while_much_stays_alive) {
    enum { CHANCES = 40000 };
    stage_open((tally_config){0});
    stage.a.roots[0] = make_tree(1000);
    size_t guesses = 0;
    for (int i = 0; i < CHANCES; i++) {
        guesses += !stage_mutator()->guesses.resting;
        REQUIRE(!tl_survivors_seem_few(stage_mutator(), TL_KIB));
    }
    ck_assert_uint_lt(guesses, CHANCES / 8);
    stage_close();
}
END_TEST

static void guess_through_a_dead_object(const void *context) {
    (void)context;
    stage_open((tally_config){0});
    node *lost = stage_node();
    run_epochs(1);
    node *holder = stage.a.roots[0] = stage_node();
    holder->slots[0].private_word = lost;
    tl_survivors_seem_few(stage_mutator(), TL_MIB);
}

START_TEST(in_verify_mode_a_guess_reports_a_dead_object) {
    outcome result = run_apart(TL_RULE_NONE, guess_through_a_dead_object, NULL);
    ck_assert_msg(lost_an_object(&result), "it said: %s", result.said);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("nursery");
    TCase *tests = tcase_create("nursery");
    tcase_add_test(tests, a_nursery_that_has_grown_is_emptied_between_phases);
    tcase_add_loop_test(tests, phases_of_different_sizes_do_not_pile_up_blocks, 0, 2);
    tcase_add_test(tests, an_early_emptying_keeps_to_the_share_of_a_limited_heap);
    tcase_add_loop_test(tests, trees_that_are_made_from_the_root_down_mostly_die_young, 0, 2);
    tcase_add_loop_test(tests, what_is_stored_into_a_table_or_an_immortal_is_no_follower, 0, 2);
    tcase_add_test(tests, a_fixed_size_never_shrinks);
    tcase_add_test(tests, it_does_not_shrink_between_bursts);
    tcase_add_test(tests, many_sizes_keep_it_at_the_usual_size);
    tcase_add_loop_test(tests, slow_emptyings_keep_it_at_the_usual_size_but_one_stall_does_not, 0, 2);
    tcase_add_test(tests, a_nursery_that_has_shrunk_still_takes_large_objects);
    tcase_add_test(tests, wrong_guesses_grow_rare);
    tcase_add_test(tests, a_guess_is_exact_for_a_full_tree_and_leaves_out_what_is_shared);
    tcase_add_test(tests, parent_pointers_do_not_change_a_guess);
    tcase_add_test(tests, a_list_of_boxes_is_guessed_whole);
    tcase_add_test(tests, a_guess_gives_up_on_a_ring_and_then_rests);
    tcase_add_test(tests, guesses_grow_rare_while_much_stays_alive);
    suite_add_tcase(suite, tests);
    TCase *long_runs = tcase_create("long runs");
    tcase_set_tags(long_runs, "heavy");
    tcase_add_test(long_runs, a_loss_is_forgotten_though_only_handshakes_empty_it);
    tcase_add_test(long_runs, it_shrinks_again_when_the_phases_do);
    tcase_add_test(long_runs, it_leaves_the_cache_to_the_program_only_while_next_to_nothing_survives);
    tcase_add_loop_test(long_runs, the_followers_of_one_object_keep_it_at_the_usual_size, 0, 2);
    tcase_add_test(long_runs, a_steady_loss_is_no_cause_to_empty_early);
    /* ASan and valgrind see each allocation, so under them no run is offered. */
    tcase_add_test(long_runs, a_nursery_that_has_shrunk_still_offers_long_runs);
    tcase_add_test(long_runs, so_does_one_whose_first_object_was_large);
    suite_add_tcase(suite, long_runs);
    TCase *forked = tcase_create("verify");
    tcase_set_tags(forked, "fork");
    tcase_add_test(forked, in_verify_mode_a_guess_reports_a_dead_object);
    suite_add_tcase(suite, forked);
    return suite;
}
