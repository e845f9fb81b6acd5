/* A few small cycles, each with one reference that keeps moving between roots, slots and threads. Nearly
 * every move makes a live cycle look dead to a collector that misses one update. */
#include "stress/scenarios/shapes.h"

enum { KNOT = CARGO + 1 };
enum { KNOT_MOVE = 0 }; /* Its place among the moves. */

static node *new_ball(worker *w) {
    return ring_new(w, roll(&w->dice, 4), (node_spec){.slots = 2});
}

static void swap_with(worker *w, uint32_t place, node *n, uint32_t index) {
    hold(w, place, ring_check(w, node_set(w, n, index, held(w, place))));
}

static void move_swap_with_board(worker *w) {
    node *board = w->world->board.known.node;
    swap_with(w, any_place(w), board, any_slot(w, board));
}

/* The carrier is itself in the air, so the store comes from an object that a search may be visiting. */
static void move_swap_with_cargo(worker *w) {
    uint32_t place = any_place(w), other = any_place(w);
    node *carrier = other == place ? table_get(w, &w->world->board) : held(w, other);
    if (carrier && carrier != held(w, place))
        swap_with(w, place, ring_any_member(w, carrier), CARGO);
}

/* Moves a reference from slot to slot, with no safepoint at which a root has it. */
static void move_pass(worker *w) {
    node *carrier = any_held(w), *board = w->world->board.known.node;
    uint32_t index = any_slot(w, board);
    node *ball = node_set(w, board, index, NULL);
    ball =
        carrier && carrier != ball ? node_set(w, carrier, CARGO, ball) : table_put(w, &w->world->board, ball);
    ring_check(w, ball ? node_set(w, board, index, ball) : NULL);
}

/* Trades the only reference into a ring for one to another of its members. */
static void move_turn(worker *w) {
    uint32_t place = any_place(w);
    hold(w, place, ring_any_member(w, held(w, place)));
}

/* The other thread's root may be all that is left once this one lets go. */
static void move_glance(worker *w) {
    hold(w, SPARE, ring_any_member(w, table_get(w, &w->world->board)));
    worker_hesitate(w);
    worker_hesitate(w);
    ring_check(w, held(w, SPARE));
    hold(w, SPARE, NULL);
}

/* A search may read a new edge inside a ring before the edge is counted. It then takes the ring's one
 * reference from outside for that edge. Untying makes the ring a suspect again. */
static void move_knot(worker *w) {
    node *ball = one_in(&w->dice, 2) ? any_held(w) : table_get(w, &w->world->board);
    if (ball)
        node_set(w, ring_any_member(w, ball), KNOT, one_in(&w->dice, 2) ? ball : NULL);
}

static void move_renew(worker *w) {
    uint32_t place = any_place(w);
    if (one_in(&w->dice, held(w, place) ? 64 : 4))
        hold(w, place, new_ball(w));
}

static void adjust(plan *p) {
    dice *d = &p->dice;
    p->board = 1 + roll(d, 4);
    p->shelf = 1;
    p->hand = 1 + roll(d, 3);
    p->config.epoch_bytes = 1;
    p->config.deletion_queue = TALLY_ZERO;
    p->config.growth = 1;
    /* Delayed decrements make a ring that moves look well held, so in some rounds most rings lie still. */
    if (one_in(d, 2)) {
        p->board = ROLL_AMONG(d, uint32_t, 4, 16, 64);
        p->weights[KNOT_MOVE] = UINT8_MAX;
    }
    p->slow_odds = roll(d, 3);
    p->dawdle_odds = ROLL_AMONG(d, uint32_t, 1, 2, 4, 8, 50);
}

const scenario juggle_scenario = {
    .name = "juggle",
    .summary = "Tiny cycles whose only reference moves between roots, slots and threads in every epoch",
    .least_heap = {.per_thread = 32 * KIB},
    .adjust = adjust,
    .moves = {move_knot, move_swap_with_board, move_swap_with_cargo, move_pass, move_turn, move_glance,
              move_renew},
};
