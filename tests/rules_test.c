/* The rules of epochs, trials and marking. Each scenario forces the one interleaving that needs its rule. */
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

/* ---- Epochs ---- */

/* A thread that has answered picks up an object, and one that has not cuts the last edge to it. */
static void load_after_answering(void) {
    set(&stage.a, stage.hub, 0, stage_node());
    stage_settle();
    epoch_ask();
    epoch_answer(&stage.a);
    stage.a.roots[0] = get(stage.hub, 0);
    set(&stage.b, stage.hub, 0, NULL);
    epoch_finish();
    require_whole(stage.a.roots[0]);
    stage_settle();
    require_whole(stage.a.roots[0]);
}

/* A thread that has answered retains an object, and one that has not releases it. */
static void pass_a_retain_back(player *from, player *to, node *object) {
    epoch_ask();
    epoch_answer(from);
    tally_retain(from->m, object);
    tally_release(to->m, object);
    epoch_finish();
}

/* Each thread's release would cancel its retain, and leave the first release with none to match it. */
static void pass_retains_back_and_forth(void) {
    node *object = stage_node();
    tally_retain(stage.a.m, object);
    stage_settle();
    for (int round = 0; round < 3; round++) {
        pass_a_retain_back(&stage.a, &stage.b, object);
        pass_a_retain_back(&stage.b, &stage.a, object);
        require_whole(object);
    }
    epoch_ask();
    tally_release(stage.b.m, object);
    epoch_finish();
}

/* The epoch that takes the object's last edge knows only the retain of the thread that has not answered. */
static void retain_beside_a_brief_retain(void) {
    set(&stage.a, stage.hub, 0, stage_node());
    stage_settle();
    epoch_ask();
    epoch_answer(&stage.b);
    node *object = get(stage.hub, 0);
    set(&stage.a, stage.hub, 0, NULL);
    epoch_finish();
    epoch_ask();
    epoch_answer(&stage.a);
    tally_retain(stage.b.m, object);
    tally_retain(stage.a.m, object);
    tally_release(stage.b.m, object);
    epoch_finish();
    require_whole(object);
    stage_settle();
    require_whole(object);
    tally_release(stage.a.m, object);
}

/* ---- Moves that hide an object from a search ---- */

/* The object is in the hub at each handshake, and in a root whenever the collector looks at the hub. */
static void juggle_through_an_epoch(bool searches) {
    epoch_ask();
    epoch_answer(&stage.a);
    take_edge(stage.hub, 0);
    epoch_finish();
    if (searches)
        search_advance();
    put_edge(stage.hub, 0);
}

static void juggle_to_the_end(void) {
    for (int count = 0; tl_search_running(stage.c); count++) {
        REQUIRE(count < 16);
        juggle_through_an_epoch(true);
    }
}

/* ---- Trials ---- */

static void trial_step_to(tl_trial_phase phase) {
    while (stage.c->trial.phase != phase)
        tl_search_step(stage.c);
}

/* In a ring of two, the trial notes the count of the suspect. Then the one edge from outside, which leads to
 * the other, is cut. Once that is applied, the counts that the trial notes add up to a dead cycle. Returns
 * the suspect, which no root or edge now keeps. */
static node *slip_between_visits(void) {
    node *suspect = stage_ring(2);
    set(&stage.a, stage.hub, 0, suspect);
    set(&stage.a, stage.hub, 1, get(suspect, 0));
    set(&stage.a, stage.hub, 0, NULL);
    stage_settle();
    search_begin();
    trial_step_to(TL_TRIAL_GROW);
    REQUIRE(stage.c->trial.members.count == 1);
    set(&stage.a, stage.hub, 1, NULL);
    return suspect;
}

static void trial_of_a_new_root(void) {
    stage.a.roots[0] = slip_between_visits();
    run_epochs(2);
    search_finish();
    require_whole(stage.a.roots[0]);
}

static void trial_of_a_new_edge(void) {
    set(&stage.a, stage.hub, 0, slip_between_visits());
    run_epochs(2);
    search_finish();
    require_whole(get(stage.hub, 0));
}

static void trial_of_a_juggled_edge(void) {
    set(&stage.a, stage.hub, 0, slip_between_visits());
    juggle_through_an_epoch(false);
    juggle_through_an_epoch(false);
    juggle_to_the_end();
}

/* While the edges are recorded, the one that a member's count stands for is swapped for a loop. */
static void trial_of_an_edge_between_members(void) {
    node *holder = stage_node(), *held = stage_node();
    set(&stage.a, holder, 0, held);
    set(&stage.a, stage.hub, 0, holder);
    set(&stage.a, stage.hub, 1, holder);
    set(&stage.a, stage.hub, 0, NULL);
    stage_settle();
    search_begin();
    trial_step_to(TL_TRIAL_RECORD);
    REQUIRE(stage.c->trial.members.count == 2);
    take_edge(holder, 0);
    set(&stage.a, held, 0, held);
    trial_step_to(TL_TRIAL_VALIDATE);
    put_edge(holder, 0);
    search_finish();
    require_whole(held);
}

/* ---- Marking ---- */

static void begin_marking(void) {
    set(&stage.a, stage.hub, 0, stage_node());
    stage_settle();
    search_begin();
}

static void marking_of_a_root(void) {
    begin_marking();
    take_edge(stage.hub, 0);
    search_finish();
    require_whole(stage.a.roots[0]);
}

/* The object is out of the hub while that turns black. */
static void marking_of_a_new_edge(void) {
    begin_marking();
    juggle_through_an_epoch(true);
    search_finish();
    require_whole(get(stage.hub, 0));
}

static void marking_of_a_juggled_edge(void) {
    begin_marking();
    juggle_to_the_end();
}

/* Steele ignores a store from a white source, which must then be read after it. */
static void marking_of_an_edge_between_whites(void) {
    node *holder = stage_node(), *held = stage_node();
    set(&stage.a, stage.hub, 1, held);
    set(&stage.a, stage.hub, 0, holder);
    stage_settle();
    search_begin();
    run_epochs(1);
    set(&stage.a, holder, 0, held);
    set(&stage.a, stage.hub, 1, NULL);
    take_edge(stage.hub, 0);
    search_advance();
    put_edge(stage.hub, 0);
    search_finish();
    require_whole(held);
}

/* Publication counts the edge itself, but the new object's edges to older ones must still shade. */
static void marking_behind_a_new_object(void) {
    begin_marking();
    run_epochs(1);
    take_edge(stage.hub, 0);
    search_advance();
    node *fresh = stage_node();
    put_edge(fresh, 0);
    set(&stage.a, stage.hub, 0, fresh);
    search_finish();
    require_whole(get(fresh, 0));
}

#define TRIAL(policy)                                                                                        \
    { .barrier = TALLY_##policy, .regions = TALLY_OFF, .marking = TALLY_OFF }
#define MARKING(policy)                                                                                      \
    { .barrier = TALLY_##policy, .regions = TALLY_OFF, .trials = TALLY_OFF }

static const rule_case epoch_cases[] = {
    {TL_RULE_DELAY, load_after_answering, TRIAL(DIJKSTRA)},
    {TL_RULE_DELAY, load_after_answering, {.nursery = TALLY_ZERO}},
    {TL_RULE_RELEASE_ORDER, pass_retains_back_and_forth, {0}},
    {TL_RULE_RELEASE_ORDER, retain_beside_a_brief_retain, {0}},
};

static const rule_case trial_cases[] = {
    {TL_RULE_ROOTS, trial_of_a_new_root, TRIAL(DIJKSTRA)},
    {TL_RULE_ROOTS, trial_of_a_new_root, TRIAL(STEELE)},
    {TL_RULE_SHADE, trial_of_a_new_edge, TRIAL(DIJKSTRA)},
    {TL_RULE_SHADE, trial_of_a_juggled_edge, TRIAL(DIJKSTRA)},
    {TL_RULE_SHADE, trial_of_an_edge_between_members, TRIAL(DIJKSTRA)},
    {TL_RULE_VALIDATE, trial_of_an_edge_between_members, TRIAL(DIJKSTRA)},
    {TL_RULE_VALIDATE, trial_of_an_edge_between_members, TRIAL(STEELE)},
    {TL_RULE_INNER, trial_of_an_edge_between_members, TRIAL(STEELE)},
    {TL_RULE_RESCAN, trial_of_a_new_edge, TRIAL(STEELE)},
    {TL_RULE_REPEAT, trial_of_a_juggled_edge, TRIAL(STEELE)},
    {TL_RULE_SHADE, trial_of_a_juggled_edge, TRIAL(STEELE)}, /* It falls back to Dijkstra. */
};

static const rule_case marking_cases[] = {
    {TL_RULE_ROOTS, marking_of_a_root, MARKING(DIJKSTRA)},
    {TL_RULE_ROOTS, marking_of_a_root, MARKING(STEELE)},
    {TL_RULE_SHADE, marking_of_a_new_edge, MARKING(DIJKSTRA)},
    {TL_RULE_SHADE, marking_behind_a_new_object, MARKING(DIJKSTRA)},
    {TL_RULE_SHADE, marking_of_an_edge_between_whites, MARKING(DIJKSTRA)},
    {TL_RULE_VALIDATE, marking_of_a_new_edge, MARKING(DIJKSTRA)},
    {TL_RULE_VALIDATE, marking_of_a_new_edge, MARKING(STEELE)},
    {TL_RULE_RESCAN, marking_of_a_new_edge, MARKING(STEELE)},
    {TL_RULE_RESCAN, marking_behind_a_new_object, MARKING(STEELE)},
    {TL_RULE_RESCAN, marking_of_an_edge_between_whites, MARKING(STEELE)},
    {TL_RULE_REPEAT, marking_of_a_juggled_edge, MARKING(STEELE)},
    {TL_RULE_SHADE, marking_of_a_juggled_edge, MARKING(STEELE)},
};

START_TEST(epochs_need_their_rule) {
    check_rule(&epoch_cases[_i]);
}
END_TEST

START_TEST(trials_need_each_rule) {
    check_rule(&trial_cases[_i]);
}
END_TEST

START_TEST(marking_needs_each_rule) {
    check_rule(&marking_cases[_i]);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("rules");
    TCase *tests = tcase_create("rules");
    tcase_add_loop_test(tests, epochs_need_their_rule, 0, TL_COUNT_OF(epoch_cases));
    tcase_add_loop_test(tests, trials_need_each_rule, 0, TL_COUNT_OF(trial_cases));
    tcase_add_loop_test(tests, marking_needs_each_rule, 0, TL_COUNT_OF(marking_cases));
    suite_add_tcase(suite, tests);
    return suite;
}
