/* The sieve in collector/apply.c is only a shortcut. So a random program must leave every header the same
 * with it and without it. The two runs are children of one process, so that they get the same addresses. */
#include "tests/support/scheduler.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

#include <sys/mman.h>

enum { PLACES = 48, MOVES = 2500, SEEDS = 4 };

static const tally_config modes[] = {
    {0},
    {.barrier = TALLY_STEELE},
    {.regions = TALLY_OFF},
    {.regions = TALLY_OFF, .barrier = TALLY_STEELE},
    {.regions = TALLY_OFF, .colors = TALLY_OFF},
    {.trials = TALLY_OFF},
    {.trials = TALLY_OFF, .barrier = TALLY_STEELE},
    {.region_cap = 8},
    {.region_cap = TALLY_ZERO},
};

typedef struct run {
    unsigned number;
    bool sieves;
    uint64_t *digest;
} run;

static tally_slot *table;
static tally_type leaf;

static node *any_node(void) {
    node *at = tally_load(&table[scheduler_below(PLACES)]);
    for (node *next; at && !scheduler_one_in(3) && (next = get(at, scheduler_below(NODE_SLOTS)));)
        at = next;
    return at ? at : stage.hub;
}

static void store_anywhere(player *who, node *value) {
    node *source = any_node();
    if (source == stage.hub || scheduler_one_in(6))
        tally_store(who->m, table, &table[scheduler_below(PLACES)], value);
    else
        set(who, source, scheduler_below(NODE_SLOTS), value);
}

/* Edges to leaves go in the table's second row, where no walk goes. */
static void move_leaf(void) {
    tally_slot *row = table + PLACES;
    void *value =
        scheduler_one_in(4) ? tally_alloc(stage.a.m, leaf, 8) : tally_load(&row[scheduler_below(PLACES)]);
    tally_store(stage.a.m, table, &row[scheduler_below(PLACES)], value);
}

static void mutate(void) {
    if (scheduler_one_in(8))
        move_leaf();
    unsigned choice = scheduler_below(8);
    if (choice < 4) {
        store_anywhere(scheduler_one_in(2) ? &stage.a : &stage.b, choice ? any_node() : NULL);
        return;
    }
    node *fresh = choice == 4 ? stage_ring(2 + scheduler_below(6)) : stage_node();
    set(&stage.a, fresh, 1, scheduler_one_in(2) ? any_node() : NULL);
    if (choice == 5)
        stage.a.roots[0] = fresh;
    else
        store_anywhere(&stage.a, fresh);
}

static void add_header(tl_object *object, tl_header header, void *digest) {
    *(uint64_t *)digest =
        (*(uint64_t *)digest ^ header ^ (uintptr_t)object << 1) * UINT64_C(0x9E3779B97F4A7C15) + 1;
}

static void play(const void *context) {
    const run *r = context;
    tl_test.sieves_nothing = !r->sieves;
    stage_open(modes[r->number % TL_COUNT_OF(modes)]);
    scheduler_seed(r->number);
    table = stage.b.roots[0] = stage_array(r->number % 2 ? 2 * PLACES : TL_SMALL_BYTES / 4);
    leaf = tally_type_register(stage.heap, &(tally_type_spec){.name = "leaf"});
    tally_publish(stage.a.m, table);
    for (int move = 0; move < MOVES; move++) {
        mutate();
        if (!scheduler_one_in(12))
            continue;
        epoch_ask();
        epoch_answer(scheduler_one_in(2) ? &stage.a : &stage.b);
        for (unsigned more = scheduler_below(6); more; more--)
            store_anywhere(&stage.b, any_node());
        epoch_finish();
        if (!tl_search_running(stage.c) && scheduler_one_in(3))
            search_begin();
        if (scheduler_one_in(2))
            search_advance();
        tl_walk_all(stage.heap->space, add_header, r->digest);
    }
    REQUIRE(stage_stat("trial_visits") + stage_stat("marking_visits") > PLACES);
    stage_close();
}

START_TEST(the_sieve_changes_no_header) {
    uint64_t *digests =
        mmap(NULL, 2 * sizeof *digests, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    ck_assert_ptr_ne(digests, MAP_FAILED);
    for (int sieves = 0; sieves < 2; sieves++) {
        outcome result = run_apart(TL_RULE_NONE, play, &(run){(unsigned)_i, sieves, &digests[sieves]});
        ck_assert_msg(result.passed, "with the seed %d: %s", _i, result.said);
    }
    ck_assert_msg(digests[0] && digests[0] == digests[1], "with the seed %d, the headers differ", _i);
    munmap(digests, 2 * sizeof *digests);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("sieve");
    TCase *tests = tcase_create("sieve");
    tcase_set_tags(tests, "heavy"); /* A memory checker need not give both runs the same addresses. */
    tcase_add_loop_test(tests, the_sieve_changes_no_header, 0, SEEDS * TL_COUNT_OF(modes));
    suite_add_tcase(suite, tests);
    return suite;
}
