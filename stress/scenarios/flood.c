/* Threads that store as fast as they can. The heap and the logs must level off, however long it lasts. */
#include "stress/scenarios/shapes.h"

#include <inttypes.h>

#define BURST 256

/* Far above what pacing needs, and far below what a second of unchecked stores would take. */
static uint64_t ceiling(const world *wd) {
    uint64_t for_each_thread = 8 * MIB + 2 * world_setting(wd, "nursery");
    return 128 * MIB + 16 * world_setting(wd, "epoch_bytes") + for_each_thread * wd->plan.threads;
}

static void expect_level(const world *wd, const char *counter) {
    uint64_t peak = tally_stat(wd->heap, counter), most = *(uint64_t *)wd->state;
    EXPECT(peak <= most, "%s has reached %" PRIu64 " MiB, past the ceiling of %" PRIu64 " MiB", counter,
           peak / MIB, most / MIB);
}

static void check_levels(worker *w) {
    expect_level(w->world, "peak_log_bytes");
    expect_level(w->world, "peak_heap_bytes");
}

/* Only log entries pile up: there is no allocation to slow the thread at. */
static void move_store_old(worker *w) {
    node *board = w->world->board.known.node;
    void *values[2] = {node_value(w, table_get(w, &w->world->board)), node_value(w, any_held(w))};
    for (uint32_t i = 0; i < BURST; i++)
        tally_store(w->m, board, node_slot(board, any_slot(w, board)), values[i % 2]);
    tally_poll(w->m);
    if (one_in(&w->dice, 64))
        check_levels(w);
}

static void move_store_new(worker *w) {
    for (uint32_t i = 0; i < BURST / 16; i++)
        hold(w, any_place(w), table_put(w, &w->world->board, ring_new(w, 1 + i % 3, (node_spec){0})));
}

static void adjust(plan *p) {
    plan_steady(p);
    p->racy_board = true;
    p->board = 1024;
}

static void begin(worker *lead) {
    uint64_t *most = lead->world->state = must_allocate(1, sizeof *most);
    *most = ceiling(lead->world);
}

static const char *unfit(const world *wd) {
    return wd->cycles_stay ? "with trials and marking off, dead cycles may fill the heap" : NULL;
}

const scenario flood_scenario = {
    .name = "flood",
    .summary = "Stores as fast as the threads can make them; the heap and the logs must level off",
    .least_heap = {.per_thread = 32 * KIB},
    .adjust = adjust,
    .unfit = unfit,
    .begin = begin,
    .end = check_levels,
    .moves = {move_store_old, move_store_new},
};
