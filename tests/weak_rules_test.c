/* A weak read at each moment of its target's death, by count, by trial and by marking. */
#include "tests/support/scheduler.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

#include <pthread.h>
#include <semaphore.h>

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

enum { TABLE = 300 };
static tally_slot *table;
static size_t commits, commit_to_read_at;

static node *dead_cycle_with_weak_in(void *holder, tally_slot *slot) {
    node *target = stage.a.roots[1] = stage_node();
    set(&stage.a, target, 0, target);
    tally_store(stage.a.m, holder, slot, tally_weak_create(stage.a.m, target));
    stage.a.roots[1] = NULL;
    return target;
}

static void read_another(const char *point) {
    if (!strcmp(point, "commit"))
        (void)tally_weak_get(stage.a.m, tally_load(&table[++commits * 77 % TABLE]));
}

/* The search begins as a trial or as a marking. The targets are apart, or hang from one dead array, which
 * may also hold an ephemeron from each back to itself. */
START_TEST(steady_reads_of_a_weak_table_hold_up_no_collection) {
    stage_open((tally_config){.regions = TALLY_OFF});
    set(&stage.a, stage.hub, 0, table = stage_array(TABLE));
    tally_slot *holder = stage.a.roots[0] = stage_array(2 * (size_t)TABLE);
    set(&stage.a, stage.hub, 1, tally_weak_create(stage.a.m, holder));
    tally_store(stage.a.m, holder, holder, holder);
    for (size_t i = 0; i < TABLE; i++) {
        node *target = dead_cycle_with_weak_in(table, &table[i]);
        if (i && _i / 2)
            tally_store(stage.a.m, holder, &holder[i], target);
        if (i && _i / 2 == 2)
            tally_store(stage.a.m, holder, &holder[TABLE + i],
                        tally_ephemeron_create(stage.a.m, target, holder));
    }
    stage.a.roots[0] = NULL;
    stage_settle();
    stage.c->trial.skips = (unsigned)_i % 2;
    uint64_t epochs = stage_stat("epochs");
    tl_test.yield = read_another;
    stage_collect_in_steps();
    tl_test.yield = NULL;
    ck_assert_uint_eq(stage_stat("markings"), (unsigned)_i % 2);
    ck_assert_uint_lt(stage_stat("epochs") - epochs, 30);
    ck_assert_uint_gt(stage_stat("weak_cleared"), TABLE / 3);
    ck_assert_uint_eq(stage_collect(), 2 + TABLE);
    stage_close();
}
END_TEST

/* Each epoch's report has a white object in it, so validation never ends. */
START_TEST(nor_do_reads_that_keep_a_marking_from_its_verdict) {
    stage_open((tally_config){.regions = TALLY_OFF});
    set(&stage.a, stage.hub, 0, table = stage_array(TABLE));
    tally_slot *holder = stage.a.roots[0] = stage_array(TABLE);
    for (size_t i = 0; i < TABLE; i++)
        tally_store(stage.a.m, holder, &holder[i], dead_cycle_with_weak_in(table, &table[i]));
    stage.a.roots[0] = NULL;
    stage_settle();
    stage.c->trial.skips = 1;
    tl_test.slice = 4;
    tally_collect_async(stage.heap);
    for (size_t epoch = 0; !stage_stat("collections"); epoch++) {
        ck_assert_uint_lt(epoch, 30);
        stage.a.roots[0] = tally_weak_get(stage.a.m, tally_load(&table[epoch]));
        run_epochs(1);
        if (stage.a.roots[0])
            require_whole(stage.a.roots[0]);
        do
            search_advance();
        while (tl_collection_step(stage.c));
    }
    tl_test.slice = 0;
    ck_assert_uint_eq(stage_stat("markings"), 1);
    ck_assert_uint_gt(stage_stat("weak_cleared"), TABLE - 30);
    stage_close();
}
END_TEST

/* The first read overturns the verdict on all. */
static void read_at_a_commit(const char *point) {
    if (strcmp(point, "commit"))
        return;
    if (!commits)
        (void)tally_weak_get(stage.a.m, weak_in(2));
    if (commits++ == commit_to_read_at)
        read_it();
}

/* Two dead cycles, made in either order. The second hangs from the first by a slot, or by an ephemeron. */
START_TEST(what_a_read_brings_back_has_kept_its_weak_references) {
    stage_open((tally_config){.regions = TALLY_OFF});
    reads_value = _i & 1;
    commit_to_read_at = 1 + (size_t)_i / 4;
    dead_cycle_with_weak_in(stage.hub, &stage.hub->slots[2]);
    size_t first = (size_t)_i / 2 % 2;
    node *made[2];
    stage.a.roots[0] = made[first] = dead_cycle_with_weak_in(stage.hub, &stage.hub->slots[first]);
    made[!first] = dead_cycle_with_weak_in(stage.hub, &stage.hub->slots[!first]);
    if (reads_value)
        set(&stage.a, stage.hub, 0, tally_ephemeron_create(stage.a.m, made[0], made[1]));
    else
        set(&stage.a, made[0], 1, made[1]);
    stage.a.roots[0] = NULL;
    stage_settle();
    tl_test.yield = read_at_a_commit;
    search_begin();
    search_finish();
    tl_test.yield = NULL;
    stage_collect();
    if (commit_to_read_at != 2) /* The third cycle has its verdict before the two, or after. */
        ck_assert_int_eq(stage.a.roots[0] != NULL, commit_to_read_at == 1);
    ck_assert_ptr_eq(tally_weak_get(stage.a.m, weak_in(1)), stage.a.roots[0] ? made[1] : NULL);
    stage_close();
}
END_TEST

enum { GRAPH = 12 };
static node *graph[GRAPH], *brought_back[GRAPH];

static void read_at_random(const char *point) {
    if (strcmp(point, "commit") || (commits++ && !scheduler_one_in(3)))
        return;
    size_t i = scheduler_below(GRAPH);
    brought_back[i] = tally_weak_get(stage.a.m, tally_load(&table[i]));
}

/* The test's number is its seed. */
START_TEST(in_any_dead_graph_no_cleared_object_can_be_reached) {
    stage_open((tally_config){.regions = TALLY_OFF});
    scheduler_seed((uint64_t)_i);
    set(&stage.a, stage.hub, 0, table = stage_array(GRAPH));
    tally_frame frame;
    tally_roots_push(stage.a.m, &frame, (void **)graph, GRAPH);
    for (size_t i = 0; i < GRAPH; i++)
        graph[i] = dead_cycle_with_weak_in(table, &table[i]);
    for (size_t edges = GRAPH + GRAPH / 2; edges--;) {
        node *source = graph[scheduler_below(GRAPH)];
        size_t slot = 1 + scheduler_below(NODE_SLOTS - 1);
        set(&stage.a, source, slot, graph[scheduler_below(GRAPH)]);
    }
    tally_roots_pop(stage.a.m, &frame);
    stage_settle();
    tally_roots_push(stage.a.m, &frame, (void **)brought_back, GRAPH);
    tl_test.yield = read_at_random;
    search_begin();
    search_finish();
    tl_test.yield = NULL;
    ck_assert_uint_gt(commits, 0);
    stage_collect();
    size_t uncleared = 0;
    for (size_t i = 0; i < GRAPH; i++)
        uncleared += tally_weak_get(stage.a.m, tally_load(&table[i])) != NULL;
    ck_assert_uint_eq(stage_stat("live_objects"), 2 + GRAPH + uncleared);
    ck_assert_uint_gt(uncleared, 0);
    stage_close();
}
END_TEST

static void read_holder_and_then_value(const char *point) {
    if (strcmp(point, "commit"))
        return;
    if (!commits)
        (void)tally_weak_get(stage.a.m, tally_load(&table[3]));
    if (commits == commit_to_read_at)
        stage.a.roots[0] = tally_weak_get(stage.a.m, tally_load(&table[0]));
    if (commits++ == commit_to_read_at + 1 && stage.a.roots[0])
        stage.a.roots[1] = tally_ephemeron_value(stage.a.m, (tally_weak *)get(stage.a.roots[0], 1));
}

/* Four dead cycles, in a random order: the holder of an ephemeron, its key, its value, and one more. */
START_TEST(an_ephemeron_that_is_brought_back_gives_no_cleared_value) {
    stage_open((tally_config){.regions = TALLY_OFF});
    scheduler_seed((uint64_t)_i);
    set(&stage.a, stage.hub, 0, table = stage_array(4));
    tally_frame frame;
    tally_roots_push(stage.a.m, &frame, (void **)graph, GRAPH);
    for (size_t made = 0; made < 4;) {
        size_t i = scheduler_below(4);
        made += !graph[i];
        graph[i] = graph[i] ? graph[i] : dead_cycle_with_weak_in(table, &table[i]);
    }
    set(&stage.a, graph[0], 1, tally_ephemeron_create(stage.a.m, graph[1], graph[2]));
    tally_roots_pop(stage.a.m, &frame);
    stage_settle();
    commit_to_read_at = 1 + scheduler_below(3);
    tl_test.yield = read_holder_and_then_value;
    search_begin();
    search_finish();
    tl_test.yield = NULL;
    stage_collect();
    if (stage.a.roots[1])
        ck_assert_ptr_eq(tally_weak_get(stage.a.m, tally_load(&table[2])), graph[2]);
    stage.a.roots[0] = stage.a.roots[1] = NULL;
    ck_assert_uint_eq(stage_collect(), 1 + 4);
    stage_close();
}
END_TEST

/* A reader and the collector take turns, so only one of them runs at a time. */
static sem_t reader_turn, collector_turn;
static bool has_read;

static void hand_over(sem_t *theirs, sem_t *mine) {
    sem_post(theirs);
    sem_wait(mine);
}

static void *read_in_turns(void *unused) {
    sem_wait(&reader_turn);
    stage.b.roots[0] = tally_weak_get(stage.b.m, weak_in(0));
    has_read = true;
    sem_post(&collector_turn);
    return unused;
}

static void veto_but_do_not_stamp(const char *point) {
    if (!strcmp(point, "stamp"))
        hand_over(&collector_turn, &reader_turn);
    else if (!strcmp(point, "commit") && ++commits < 1000 && !has_read)
        hand_over(&reader_turn, &collector_turn);
}

/* Each new verdict would condemn the reference again, so that the stamp fails and the reader vetoes again. */
START_TEST(a_read_that_is_always_late_with_its_stamp_holds_up_no_trial) {
    stage_open((tally_config){.regions = TALLY_OFF});
    key = dead_cycle_with_weak_in(stage.hub, &stage.hub->slots[0]);
    stage_settle();
    pthread_t reader;
    sem_init(&reader_turn, 0, 0);
    sem_init(&collector_turn, 0, 0);
    ck_assert_int_eq(pthread_create(&reader, NULL, read_in_turns, NULL), 0);
    search_begin();
    search_advance();
    run_epochs(1);
    tl_test.yield = veto_but_do_not_stamp;
    search_advance();
    tl_test.yield = NULL;
    hand_over(&reader_turn, &collector_turn);
    pthread_join(reader, NULL);
    ck_assert(!tl_search_running(stage.c));
    ck_assert_uint_eq(commits, 2); /* On all, and on the one group. */
    ck_assert_ptr_eq(stage.b.roots[0], key);
    ck_assert_uint_eq(stage_collect(), 2);
    require_whole(key);
    stage.b.roots[0] = NULL;
    ck_assert_uint_eq(stage_collect(), 1);
    stage_close();
}
END_TEST

/* Each node's slot 1 holds a node, and its slot 2 an ephemeron. The table has a weak reference to each node,
 * and then a few more ephemerons. */
enum { LIVE_ENTRIES = 4, ENTRIES = GRAPH + LIVE_ENTRIES };
typedef struct pair {
    size_t key, value;
} pair;
static pair entries[ENTRIES];
static size_t successors[GRAPH];
static bool reached[GRAPH];

static tally_weak *entry_at(size_t i) {
    return i < GRAPH ? (tally_weak *)get(graph[i], 2) : tally_load(&table[i]);
}

static void read_anything(const char *point) {
    bool commit = !strcmp(point, "commit");
    if (!commit && strcmp(point, "condemn") != 0 && strcmp(point, "clear") != 0)
        return;
    if (!(commit && !commits++) && !(commits && scheduler_one_in(12)))
        return;
    size_t i = scheduler_below(ENTRIES);
    if (i < GRAPH && !brought_back[i])
        brought_back[i] = tally_weak_get(stage.a.m, tally_load(&table[i]));
    else if (tally_ephemeron_value(stage.a.m, entry_at(i)))
        brought_back[entries[i].value] = graph[entries[i].value];
}

static bool fail_at_random(const char *what) {
    return commits && !strcmp(what, "memory") && scheduler_one_in(2);
}

static void find_reached(void) {
    for (size_t pass = 0; pass < GRAPH; pass++) {
        for (size_t i = 0; i < ENTRIES; i++) {
            if (i < GRAPH && (reached[i] |= brought_back[i] != NULL))
                reached[successors[i]] = true;
            if ((i >= GRAPH || reached[i]) && reached[entries[i].key])
                reached[entries[i].value] = true;
        }
    }
}

/* The test's number is its seed. With an odd one, the sort often has no memory. */
START_TEST(in_any_dead_graph_of_ephemerons_all_that_is_brought_back_is_whole) {
    stage_open((tally_config){.regions = TALLY_OFF});
    scheduler_seed((uint64_t)_i);
    set(&stage.a, stage.hub, 0, table = stage_array(ENTRIES));
    tally_frame frame;
    tally_roots_push(stage.a.m, &frame, (void **)graph, GRAPH);
    for (size_t i = 0; i < GRAPH; i++)
        graph[i] = dead_cycle_with_weak_in(table, &table[i]);
    for (size_t i = 0; i < ENTRIES; i++) {
        entries[i].key = scheduler_below(GRAPH);
        entries[i].value = scheduler_below(GRAPH);
        tally_weak *entry = tally_ephemeron_create(stage.a.m, graph[entries[i].key], graph[entries[i].value]);
        if (i < GRAPH) {
            successors[i] = scheduler_one_in(2) ? i : scheduler_below(GRAPH);
            set(&stage.a, graph[i], 1, graph[successors[i]]);
            set(&stage.a, graph[i], 2, entry);
        } else {
            tally_store(stage.a.m, table, &table[i], entry);
        }
    }
    tally_roots_pop(stage.a.m, &frame);
    stage_settle();
    tally_roots_push(stage.a.m, &frame, (void **)brought_back, GRAPH);
    tl_test.yield = read_anything;
    tl_test.fault = _i % 2 ? fail_at_random : NULL;
    search_begin();
    search_finish();
    tl_test.yield = NULL;
    tl_test.fault = NULL;
    ck_assert_uint_gt(commits, 0);
    stage_collect();
    find_reached();
    for (size_t i = 0; i < ENTRIES; i++) {
        if (i < GRAPH)
            ck_assert_ptr_eq(tally_weak_get(stage.a.m, tally_load(&table[i])), reached[i] ? graph[i] : NULL);
        if ((i >= GRAPH || reached[i]) && reached[entries[i].key])
            ck_assert_ptr_eq(tally_ephemeron_value(stage.a.m, entry_at(i)), graph[entries[i].value]);
    }
    tally_roots_pop(stage.a.m, &frame);
    ck_assert_uint_eq(stage_collect(), 1 + ENTRIES);
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    enum { FEW_SEEDS = 12 };
    Suite *suite = suite_create("weak rules");
    TCase *tests = tcase_create("weak rules");
    tcase_add_loop_test(tests, a_recent_read_keeps_its_target, 0, VARIANTS);
    tcase_add_loop_test(tests, a_read_that_races_the_condemning_keeps_its_target, 0, VARIANTS);
    tcase_add_loop_test(tests, a_read_overturns_an_open_verdict, 0, VARIANTS);
    tcase_add_loop_test(tests, a_read_after_the_verdict_gives_null, 0, VARIANTS);
    tcase_add_loop_test(tests, steady_reads_of_a_weak_table_hold_up_no_collection, 0, 6);
    tcase_add_test(tests, nor_do_reads_that_keep_a_marking_from_its_verdict);
    tcase_add_loop_test(tests, what_a_read_brings_back_has_kept_its_weak_references, 0, 12);
    tcase_add_loop_test(tests, in_any_dead_graph_no_cleared_object_can_be_reached, 0, FEW_SEEDS);
    tcase_add_loop_test(tests, an_ephemeron_that_is_brought_back_gives_no_cleared_value, 0, 24);
    tcase_add_test(tests, a_read_that_is_always_late_with_its_stamp_holds_up_no_trial);
    tcase_add_loop_test(tests, in_any_dead_graph_of_ephemerons_all_that_is_brought_back_is_whole, 0,
                        FEW_SEEDS);
    suite_add_tcase(suite, tests);
    TCase *more = tcase_create("more seeds");
    tcase_set_tags(more, "heavy");
    tcase_add_loop_test(more, in_any_dead_graph_no_cleared_object_can_be_reached, FEW_SEEDS, 100);
    tcase_add_loop_test(more, in_any_dead_graph_of_ephemerons_all_that_is_brought_back_is_whole, FEW_SEEDS,
                        200);
    suite_add_tcase(suite, more);
    return suite;
}
