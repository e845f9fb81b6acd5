/* A weak read at each moment of its target's death, by count, by trial and by marking. */
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

typedef enum rung { BY_COUNT, BY_TRIAL, BY_MARKING } rung;

static rung dies;
static bool reads_value;

/* The key, the value, and the node between them that has the other weak reference. */
static node *key, *value, *next;

static tally_weak *weak_in(size_t slot) {
    return (tally_weak *)get(stage.hub, slot);
}

/* Leaves an ephemeron in the hub's slot 0, whose value points at its key, and a weak reference in slot 1 to
 * what the key holds. The next epoch is the last before the verdict. */
static void approach_the_verdict(void) {
    key = stage_node();
    next = stage_node();
    value = stage_node();
    set(&stage.a, key, 0, next);
    if (dies != BY_COUNT) {
        set(&stage.a, next, 0, key);
        set(&stage.a, value, 0, key);
    }
    set(&stage.a, stage.hub, 2, key);
    set(&stage.a, stage.hub, 0, tally_ephemeron_create(stage.a.m, key, value));
    set(&stage.a, stage.hub, 1, tally_weak_create(stage.a.m, next));
    stage_settle();
    set(&stage.a, stage.hub, 2, NULL);
    run_epochs(1);
    if (dies == BY_COUNT)
        return;
    stage_settle();
    search_begin();
    if (dies == BY_MARKING)
        run_epochs(1);
    search_advance();
}

static void read_it(void) {
    stage.a.roots[0] =
        reads_value ? tally_ephemeron_value(stage.a.m, weak_in(0)) : tally_weak_get(stage.a.m, weak_in(0));
}

static void require_survival(void) {
    search_finish();
    REQUIRE(stage.a.roots[0] == (reads_value ? value : key));
    require_whole(stage.a.roots[0]);
    stage_settle();
    require_whole(stage.a.roots[0]);
    if (reads_value && dies == BY_COUNT)
        return; /* Nothing keeps the key. */
    REQUIRE(get(key, 0) == next);
    REQUIRE(tally_weak_get(stage.b.m, weak_in(1)) == next);
    REQUIRE(tally_ephemeron_value(stage.b.m, weak_in(0)) == value);
    require_whole(value);
}

static void read_after_the_last_handshake(void) {
    approach_the_verdict();
    epoch_ask();
    epoch_answer(&stage.a);
    read_it();
    epoch_finish();
    search_advance();
    require_survival();
}

static void read_at(const char *point) {
    approach_the_verdict();
    interrupt_at(point, read_it);
    run_epochs(1);
    search_advance();
}

static void read_as_it_is_condemned(void) {
    read_at("condemn");
    require_survival();
}

static void read_before_the_commit(void) {
    read_at("commit");
    require_survival();
}

static void read_after_the_commit(void) {
    read_at("clear");
    REQUIRE(!stage.a.roots[0]);
    search_finish();
    stage_settle();
    REQUIRE(!tally_weak_get(stage.a.m, weak_in(0)) && !tally_weak_get(stage.a.m, weak_in(1)));
    REQUIRE(stage_stat("live_objects") == 3); /* The hub and the two references. */
}

/* Each rung, under each policy, reading the key and reading the value. */
enum { VARIANTS = 3 * 2 * 2 };

static void check_variant(int variant, tl_rule rule, void (*play)(void)) {
    dies = (rung)(variant / 4);
    reads_value = variant & 1;
    check_rule(&(rule_case){rule,
                            play,
                            {.barrier = variant & 2 ? TALLY_STEELE : TALLY_DIJKSTRA,
                             .trials = dies == BY_MARKING ? TALLY_OFF : TALLY_ON}});
}

START_TEST(a_recent_read_keeps_its_target) {
    check_variant(_i, TL_RULE_WEAK_STAMP, read_after_the_last_handshake);
}
END_TEST

START_TEST(a_read_that_races_the_condemning_keeps_its_target) {
    check_variant(_i, TL_RULE_WEAK_STAMP, read_as_it_is_condemned);
}
END_TEST

START_TEST(a_read_overturns_an_open_verdict) {
    check_variant(_i, TL_RULE_WEAK_VETO, read_before_the_commit);
}
END_TEST

START_TEST(a_read_after_the_verdict_gives_null) {
    check_variant(_i, TL_RULE_NONE, read_after_the_commit);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("weak rules");
    TCase *tests = tcase_create("weak rules");
    tcase_add_loop_test(tests, a_recent_read_keeps_its_target, 0, VARIANTS);
    tcase_add_loop_test(tests, a_read_that_races_the_condemning_keeps_its_target, 0, VARIANTS);
    tcase_add_loop_test(tests, a_read_overturns_an_open_verdict, 0, VARIANTS);
    tcase_add_loop_test(tests, a_read_after_the_verdict_gives_null, 0, VARIANTS);
    suite_add_tcase(suite, tests);
    return suite;
}
