/* One large, strongly connected graph, so that any search covers most of the heap and takes many slices. Each
 * vertex owns a small ring, and the workers keep moving those from the part not yet seen to the part seen. */
#include "stress/scenarios/shapes.h"

enum { CHORD = CARGO, LOAD };

#define VERTEX ((node_spec){.slots = 2})

/* The shelf has a way into every stretch of the great ring. */
static node *any_vertex(worker *w) {
    node *n = table_get(w, &w->world->shelf);
    for (uint32_t steps = roll(&w->dice, 8); steps; steps--) {
        node *next = node_get(w, n, roll(&w->dice, LOAD));
        n = next ? next : n;
    }
    return n;
}

static node *new_load(worker *w) {
    return ring_new(w, 1 + roll(&w->dice, 3), (node_spec){0});
}

static void move_swap_load(worker *w) {
    uint32_t place = any_place(w);
    hold(w, place, ring_check(w, node_set(w, any_vertex(w), LOAD, held(w, place))));
}

/* No root ever has the load at a safepoint, so only the barrier can tell of the move. */
static void move_shift_load(worker *w) {
    node *from = any_vertex(w), *load = node_set(w, from, LOAD, NULL);
    node_set(w, from, LOAD, ring_check(w, node_set(w, any_vertex(w), LOAD, load)));
}

static void move_renew_load(worker *w) {
    uint32_t place = any_place(w);
    if (!held(w, place) || one_in(&w->dice, 4))
        hold(w, place, new_load(w));
}

static void move_rewire(worker *w) {
    node_set(w, any_vertex(w), CHORD, any_vertex(w));
}

/* A new vertex is born during the search, and takes over the only reference to an old load. */
static void move_sprout(worker *w) {
    node *sprout = ring_new(w, 1, VERTEX), *old = any_vertex(w);
    node_set(w, sprout, CHORD, table_get(w, &w->world->shelf));
    node_set(w, sprout, LOAD, node_set(w, old, LOAD, NULL));
    node_set(w, any_vertex(w), CHORD, sprout);
}

/* One thread hands over a newborn, and another hangs its own newborn from it. At the start of a marking, the
 * two may be on different sides of the handshake. */
static void move_adopt(worker *w) {
    node *child = ring_new(w, 1, VERTEX), *parent = table_get(w, &w->world->board);
    if (parent && one_in(&w->dice, 2))
        ring_check(w, node_set(w, parent, CHORD, child));
    else if (one_in(&w->dice, 2))
        node_set(w, any_vertex(w), LOAD, table_put(w, &w->world->board, child));
}

static void adjust(plan *p) {
    p->shelf = ROLL_AMONG(&p->dice, uint32_t, 4, 64, 512, 2048);
    p->board = 1 + roll(&p->dice, 4);
    p->config.growth = ROLL_AMONG(&p->dice, uint64_t, 1, 1, 5, 0);
    p->config.trials = one_in(&p->dice, 2) ? TALLY_OFF : TALLY_DEFAULT;
    p->async_ns = ROLL_AMONG(&p->dice, uint64_t, 0, MILLISECOND / 20, MILLISECOND / 20, MILLISECOND);
}

static void begin(worker *lead) {
    enum { STRETCH = 8 };
    node *shelf = lead->world->shelf.known.node;
    node *n = hold(lead, SPARE, ring_new(lead, STRETCH * shelf->slots, VERTEX));
    for (uint32_t i = 0; i < STRETCH * shelf->slots; i++, n = node_get(lead, n, NEXT)) {
        node_set(lead, n, LOAD, new_load(lead));
        if (i % STRETCH == 0)
            node_set(lead, shelf, i / STRETCH, n);
    }
    hold(lead, SPARE, NULL);
}

const scenario marking_scenario = {
    .name = "marking",
    .summary = "References moved about one large live cycle while it is marked or tried",
    .least_heap = {.base = 6656 * KIB, .per_thread = 192 * KIB},
    .adjust = adjust,
    .begin = begin,
    .moves = {move_swap_load, move_shift_load, move_renew_load, move_rewire, move_sprout, move_adopt},
};
