/* A thread that does not poll. The others must run on, and one warning must name it. */
#include "stress/arguments.h"
#include "stress/rounds.h"
#include "stress/scenarios/shapes.h"

#define STALL_MS 100
#define LONGEST_STALL_MS 5000

/* The lead is the thread. It has loaded a node, which no safepoint has since let go of. */
static void stall(worker *lead) {
    world *wd = lead->world;
    uint64_t patience = world_setting(wd, "stall_ms") * MILLISECOND;
    memo loaded = memo_of(table_get(lead, &wd->board));

    for (uint64_t waited = 0; !wd->awaited_warnings; waited += MILLISECOND) {
        EXPECT((double)waited < (double)patience + wd->args->timeout * SECOND,
               "no warning named a thread that did not poll");
        tally_collect_async(wd->heap);
        sleep_ns(MILLISECOND);
    }
    sleep_ns(patience + patience / 2);
    rounds_await_moves(wd);

    unsigned warnings = wd->awaited_warnings;
    EXPECT(warnings == 1, "%u warnings named the same thread", warnings);
    memo_recall(lead, loaded, "a load with no safepoint since");
    outcome_count_item();
}

/* Nothing is freed during the stall, so the others must not fill the heap. */
static void move_rest(worker *w) {
    worker_sleep(w, MILLISECOND / 10);
}

static void adjust(plan *p) {
    plan_steady(p);
    p->duration_ns = 20 * MILLISECOND;
    p->config.stall_ms = STALL_MS;
    p->config.epoch_bytes = ROLL_AMONG(&p->dice, uint64_t, 0, KIB);
}

static const char *unfit(const world *wd) {
    return world_setting(wd, "stall_ms") > LONGEST_STALL_MS ? "TALLY_STALL_MS is over 5000" : NULL;
}

static void begin(worker *lead) {
    for (uint32_t i = 0; i < lead->plan->board; i++)
        node_set(lead, lead->world->board.known.node, i, node_new(lead, (node_spec){.slots = 2}));
}

const scenario stall_scenario = {
    .name = "stall",
    .summary = "A thread that never polls; the others must run on, and one warning must name it",
    .least_heap = {.base = 512 * KIB, .per_thread = 576 * KIB},
    .unit = "stalls",
    .awaited_warning = LEAD_NAME,
    .adjust = adjust,
    .unfit = unfit,
    .begin = begin,
    .interfere = stall,
    .moves = {SURGERY_MOVES, move_rest},
};
