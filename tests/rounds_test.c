/* A full collection of dead cycles that hang from each other through acyclic objects, where a trial stops. */
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

#include <stdio.h>

enum { LAYERS = 8 };

static tally_type cycle_types[LAYERS], link_types[LAYERS];

/* A layer's cycle holds itself and its link, which holds the next layer's cycle. */
static void open_layers(int variant) {
    stage_open((tally_config){.regions = TALLY_OFF,
                              .trials = variant == 1 ? TALLY_OFF : TALLY_ON,
                              .marking = variant == 2 ? TALLY_OFF : TALLY_ON});
    for (int i = LAYERS; i--;) {
        char cycle[16], link[16], next[16];
        (void)snprintf(cycle, sizeof cycle, "cycle %d", i);
        (void)snprintf(link, sizeof link, "link %d", i);
        (void)snprintf(next, sizeof next, "cycle %d", i + 1);
        const char *in_link[] = {i + 1 < LAYERS ? next : NULL, NULL}, *in_cycle[] = {cycle, link, NULL};
        link_types[i] =
            tally_type_register(stage.heap, &(tally_type_spec){.name = link, .slots = 1, .holds = in_link});
        cycle_types[i] =
            tally_type_register(stage.heap, &(tally_type_spec){.name = cycle, .slots = 2, .holds = in_cycle});
        ck_assert(tally_type_is_acyclic(stage.heap, link_types[i]));
    }
}

/* Publishes the layers and drops them. Returns a weak reference to the last. */
static tally_weak *make_dead_layers(int count) {
    void **roots = stage.a.roots;
    set(&stage.a, stage.hub, 0, NULL);
    for (int i = count; i--;) {
        node *link = roots[0] = tally_alloc(stage.a.m, link_types[i], sizeof(node));
        set(&stage.a, link, 0, get(stage.hub, 0));
        node *cycle = tally_alloc(stage.a.m, cycle_types[i], sizeof(node));
        set(&stage.a, cycle, 0, cycle);
        set(&stage.a, cycle, 1, link);
        set(&stage.a, stage.hub, 0, cycle);
        if (i + 1 == count)
            roots[1] = tally_weak_create(stage.a.m, cycle);
    }
    tally_weak *weak = roots[1];
    roots[0] = roots[1] = NULL;
    set(&stage.a, stage.hub, 0, NULL);
    return weak;
}

static uint64_t searches(void) {
    return stage_stat("trials") + stage_stat("markings");
}

START_TEST(one_collection_frees_any_depth) {
    open_layers(_i % 3);
    make_dead_layers(1 + _i / 3);
    ck_assert_uint_eq(stage_collect_in_steps(), 0);
    stage_close();
}
END_TEST

START_TEST(new_garbage_does_not_keep_a_collection_going) {
    open_layers(_i);
    set(&stage.a, stage.hub, 1, make_dead_layers(LAYERS));
    uint64_t epochs = 0;
    for (uint64_t awaited = tally_collect_async(stage.heap); stage_stat("collections") < awaited;) {
        tl_collector_step(stage.c);
        if (epochs != stage_stat("epochs"))
            make_dead_layers(2);
        epochs = stage_stat("epochs");
        epoch_answer(&stage.a);
        epoch_answer(&stage.b);
    }
    ck_assert_ptr_null(tally_weak_get(stage.a.m, (tally_weak *)get(stage.hub, 1)));
    ck_assert_uint_eq(searches(), _i == 1 ? 1 : TL_MOST_ROUNDS);
    stage_close();
}
END_TEST

static void do_nothing(tally_mutator *m, void *object, void *data) {
    (void)m;
    (void)object;
    (void)data;
}

/* The hub holds a cycle that holds an ephemeron, then its key, then its value, which is a ring of five. */
static node *make_holder(void) {
    set(&stage.a, stage.hub, 0, stage_ring(1));
    set(&stage.a, stage.hub, 1, stage_ring(1));
    set(&stage.a, stage.hub, 2, stage_ring(5));
    node *holder = get(stage.hub, 0);
    set(&stage.a, holder, 1, tally_ephemeron_create(stage.a.m, get(stage.hub, 1), get(stage.hub, 2)));
    ck_assert_uint_eq(stage_collect(), 8);
    return holder;
}

START_TEST(a_finalizer_keeps_a_value_only_with_its_key) {
    open_layers(_i % 3);
    bool key_lives = _i / 3;
    ck_assert(tally_finalizer_add(stage.a.m, make_holder(), do_nothing, NULL));
    set(&stage.a, stage.hub, 0, NULL);
    set(&stage.a, stage.hub, 2, NULL);
    if (!key_lives)
        set(&stage.a, stage.hub, 1, NULL);
    ck_assert_uint_eq(stage_collect_in_steps(), key_lives ? 8 : 2);
    stage_close();
}
END_TEST

static void read_holder(void) {
    stage.a.roots[0] = tally_weak_get(stage.a.m, (tally_weak *)get(stage.hub, 0));
}

START_TEST(a_read_that_vetoes_keeps_no_value_of_a_dead_key) {
    open_layers(_i);
    tally_weak *weak = tally_weak_create(stage.a.m, make_holder());
    set(&stage.a, stage.hub, 0, weak);
    set(&stage.a, stage.hub, 1, NULL);
    set(&stage.a, stage.hub, 2, NULL);
    interrupt_at("commit", read_holder);
    ck_assert_uint_eq(stage_collect_in_steps(), 3);
    require_whole(stage.a.roots[0]);
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("rounds");
    TCase *tests = tcase_create("rounds");
    tcase_add_loop_test(tests, one_collection_frees_any_depth, 0, 3 * LAYERS);
    tcase_add_loop_test(tests, new_garbage_does_not_keep_a_collection_going, 0, 3);
    tcase_add_loop_test(tests, a_finalizer_keeps_a_value_only_with_its_key, 0, 6);
    tcase_add_loop_test(tests, a_read_that_vetoes_keeps_no_value_of_a_dead_key, 0, 3);
    suite_add_tcase(suite, tests);
    return suite;
}
