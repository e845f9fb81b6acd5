#include "tests/support/stepping.h"

#include "tests/support/scheduler.h"

#include <stdio.h>
#include <stdlib.h>

/* No scenario here needs a search to take more. */
#define MOST_SEARCH_EPOCHS 32

stepped_heap stage;

static struct {
    const char *point;
    void (*action)(void);
} interruption;

void stage_require(bool holds, const char *text, const char *file, int line) {
    if (holds)
        return;
    fprintf(stderr, "%s:%d: %s does not hold\n", file, line, text);
    abort();
}

void require_whole(const void *object) {
    tl_header header = tl_header_of(object);
    if (header & (TL_FREED | TL_DOOMED))
        tl_abort("%p was %s while reachable", object, header & TL_FREED ? "freed" : "broken");
}

static void join(player *who) {
    who->m = tally_attach(stage.heap);
    tally_roots_push(who->m, &who->frame, who->roots, TL_COUNT_OF(who->roots));
}

static void create(tally_config config) {
    config.environment = TALLY_OFF;
    config.heap_limit = config.heap_limit ? config.heap_limit : TALLY_ZERO;
    scheduler_seed(0);
    stage = (stepped_heap){.heap = tl_heap_create(&config, false, NULL)};
    REQUIRE(stage.heap);
    stage.c = stage.heap->collector;
    stage.node_type =
        tally_type_register(stage.heap, &(tally_type_spec){.name = "node", .slots = NODE_SLOTS});
    stage.array_type =
        tally_type_register(stage.heap, &(tally_type_spec){.name = "array", .slots = TALLY_ALL_SLOTS});
    join(&stage.a);
    join(&stage.b);
    stage.hub = tally_alloc_immortal(stage.a.m, stage.node_type, sizeof(node));
}

void stage_open(tally_config config) {
    config.verify = TALLY_ON;
    config.helping = TALLY_OFF;
    config.epoch_bytes = 1024 * TL_MIB; /* No mutator is ever made to wait. */
    create(config);
    stage.heap->pace->threadless = false;
}

void stage_open_paced(tally_config config) {
    create(config);
    tally_blocking_begin(stage.b.m);
}

tally_slot *stage_open_with_nodes(size_t count) {
    stage_open((tally_config){0});
    tally_slot *all = stage.a.roots[0] = stage_array(count);
    for (size_t i = 0; i < count; i++)
        tally_store(stage.a.m, all, &all[i], stage_node());
    return all;
}

void stage_close(void) {
    REQUIRE(!interruption.action);
    tally_heap_destroy(stage.heap);
    tl_test.now = NULL;
    tl_test.cpu = NULL;
}

node *stage_node(void) {
    return tally_alloc(stage.a.m, stage.node_type, sizeof(node));
}

tally_slot *stage_array(size_t slots) {
    return tally_alloc(stage.a.m, stage.array_type, slots * sizeof(tally_slot));
}

node *stage_ring(size_t size) {
    node *first = stage.a.roots[1] = stage_node();
    set(&stage.a, first, 0, first);
    while (--size) {
        node *next = stage_node();
        set(&stage.a, next, 0, get(first, 0));
        set(&stage.a, first, 0, next);
    }
    stage.a.roots[1] = NULL;
    return first;
}

void take_edge(node *from, size_t slot) {
    stage.a.roots[0] = get(from, slot);
    set(&stage.a, from, slot, NULL);
}

void put_edge(node *into, size_t slot) {
    require_whole(stage.a.roots[0]);
    set(&stage.a, into, slot, stage.a.roots[0]);
    stage.a.roots[0] = NULL;
}

void finalize_nothing(tally_mutator *m, void *object, void *data) {
    (void)m, (void)object, (void)data;
}

static void reclaim(void) {
    while (tl_reclaim_busy(stage.c))
        tl_reclaim_step(stage.c);
}

void epoch_ask(void) {
    tl_epoch_begin(stage.c);
}

void epoch_answer(player *who) {
    tl_handshake_insist(stage.heap);
    tally_poll(who->m);
}

void epoch_apply(void) {
    epoch_answer(&stage.a);
    epoch_answer(&stage.b);
    while (stage.c->epochs.phase != TL_BETWEEN)
        REQUIRE(tl_epoch_step(stage.c));
}

void epoch_finish(void) {
    epoch_apply();
    reclaim();
}

void epoch_finish_with_no_memory(void) {
    epoch_answer(&stage.a);
    epoch_answer(&stage.b);
    tl_test.fault = fail_all;
    epoch_finish();
    tl_test.fault = NULL;
}

void run_epochs(unsigned count) {
    while (count--) {
        epoch_ask();
        epoch_finish();
    }
}

void stage_settle(void) {
    run_epochs(4);
}

void drop_and_then_cut(size_t slot) {
    epoch_ask();
    epoch_answer(&stage.a);
    node *dying = get(stage.hub, slot);
    set(&stage.b, stage.hub, slot, NULL);
    set(&stage.a, dying, 0, NULL);
    epoch_finish();
}

void die_with_a_decrement_waiting(size_t slot) {
    drop_and_then_cut(slot);
    run_epochs(1);
}

void search_begin(void) {
    REQUIRE(tl_search_begin(stage.c, false));
}

void search_advance(void) {
    while (tl_search_runnable(stage.c))
        tl_search_step(stage.c);
    reclaim();
}

void search_finish(void) {
    search_advance();
    for (unsigned count = 0; tl_search_running(stage.c); count++) {
        REQUIRE(count < MOST_SEARCH_EPOCHS);
        run_epochs(1);
        search_advance();
    }
}

static void interrupt(const char *point) {
    if (strcmp(point, interruption.point))
        return;
    void (*action)(void) = interruption.action;
    tl_test.yield = NULL;
    interruption.action = NULL;
    action();
}

void interrupt_at(const char *point, void (*action)(void)) {
    interruption.point = point;
    interruption.action = action;
    tl_test.yield = interrupt;
}

bool fail_all(const char *what) {
    (void)what;
    return true;
}

uint64_t stage_collect(void) {
    bool paced = stage.heap->pace->threadless;
    if (!paced)
        tally_blocking_begin(stage.b.m);
    stage.heap->pace->threadless = true;
    tally_collect(stage.a.m);
    stage.heap->pace->threadless = paced;
    if (!paced)
        tally_blocking_end(stage.b.m);
    return stage_stat("live_objects") - 1;
}

uint64_t stage_collect_in_steps(void) {
    for (uint64_t awaited = tally_collect_async(stage.heap); stage_stat("collections") < awaited;) {
        tl_collector_step(stage.c);
        epoch_answer(&stage.a);
        epoch_answer(&stage.b);
    }
    return stage_stat("live_objects") - 1;
}

uint64_t stage_stat(const char *name) {
    uint64_t value = tally_stat(stage.heap, name);
    REQUIRE(value != UINT64_MAX);
    return value;
}
