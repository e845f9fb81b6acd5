/* Rings that die whole, and rings that are bridged and cut apart so that their regions merge and split. */
#include "stress/scenarios/shapes.h"

#define BRIDGES 2

static void move_walk(worker *w) {
    uint32_t place = any_place(w);
    hold(w, place, ring_any_member(w, ring_check(w, held(w, place))));
}

static void move_new_ring(worker *w) {
    node *ring = ring_new(w, 2 + roll(&w->dice, 63), (node_spec){0});
    outcome_count_item();
    if (one_in(&w->dice, 4))
        ring_check(w, table_put(w, &w->world->board, ring));
    else if (one_in(&w->dice, 4))
        hold(w, any_place(w), ring);
}

const scenario rings_scenario = {
    .name = "rings",
    .summary = "Doubly linked rings of 2 to 64 nodes, shared, entered at any member, and dropped",
    .least_heap = {.base = 1280 * KIB, .per_thread = 96 * KIB},
    .unit = "rings",
    .moves = {move_new_ring, move_walk, BOARD_MOVES},
};

static void move_new_cluster(worker *w) {
    uint32_t size = 1 + roll(&w->dice, 2 * w->plan->most_slots);
    hold(w, any_place(w), ring_new(w, size, (node_spec){.slots = BRIDGES}));
}

static uint32_t any_bridge(worker *w) {
    return CARGO + roll(&w->dice, BRIDGES);
}

/* Within one ring, this is an edge inside a region. Between two, it merges them. */
static void move_bridge(worker *w) {
    node *from = ring_any_member(w, any_held(w)), *to = ring_any_member(w, any_held(w));
    if (!from || !to)
        return;
    node_set(w, from, any_bridge(w), to);
    if (one_in(&w->dice, 2))
        node_set(w, to, any_bridge(w), from);
}

/* Cuts a ring loose, often keeps the far side by a root alone, and may mend the cut during the split. */
static void move_sever(worker *w) {
    node *n = hold(w, SPARE, any_held(w)), *far = NULL;
    for (uint32_t left = n ? n->label : 0; left; left--, n = node_get(w, n, NEXT)) {
        node *other = node_set(w, n, any_bridge(w), NULL);
        far = other ? other : far;
    }
    if (far && !one_in(&w->dice, 3)) {
        uint32_t place = any_place(w);
        hold(w, place, far);
        worker_hesitate(w);
        if (one_in(&w->dice, 2))
            node_set(w, ring_check(w, n), any_bridge(w), held(w, place));
    }
    hold(w, SPARE, NULL);
}

static void move_cross(worker *w) {
    node *from = ring_any_member(w, any_held(w)), *to = from ? node_get(w, from, any_bridge(w)) : NULL;
    if (to)
        hold(w, any_place(w), ring_check(w, to));
}

static void adjust_regions(plan *p) {
    p->board = p->board > 128 ? 32 : p->board;
    p->config.region_cap = ROLL_AMONG(&p->dice, uint64_t, 0, 0, TALLY_ZERO, TALLY_ZERO, 8, 32);
    if (one_in(&p->dice, 5)) { /* With nothing but regions to free cycles, splits do all the work. */
        p->config.region_cap = TALLY_ZERO;
        p->config.trials = p->config.marking = TALLY_OFF;
    }
}

const scenario regions_scenario = {
    .name = "regions",
    .summary = "Stores that race against the merging and splitting of regions",
    .least_heap = {.base = 768 * KIB, .per_thread = 64 * KIB},
    .adjust = adjust_regions,
    .moves = {move_new_cluster, move_bridge, move_sever, move_cross, move_walk, BOARD_MOVES},
};
