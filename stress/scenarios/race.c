/* Threads that race on the same slots, with no lock, by every kind of store. */
#include "stress/scenarios/shapes.h"

#include <inttypes.h>
#include <sched.h>

typedef struct race {
    memo counter; /* Its one slot holds a node whose label is the number of increments. */
    _Atomic uint32_t increments;
} race;

/* A row of slots in one node. */
typedef struct row {
    node *node;
    uint32_t start, count;
} row;

static node *any_target(worker *w) {
    node *n = any_held(w);
    return n && one_in(&w->dice, 2) ? n : w->world->board.known.node;
}

static row any_row(worker *w) {
    node *n = any_target(w);
    uint32_t start = any_slot(w, n), room = n->slots - start;
    return (row){n, start, 1 + roll(&w->dice, room < 40 ? room : 40)};
}

static void *any_value(worker *w) {
    node *n = any_held(w);
    return n ? node_value(w, n) : value_immediate(w->plan->encoding, w->world->board.known.node, &w->dice);
}

static void move_new(worker *w) {
    hold(w, any_place(w),
         node_new(w, (node_spec){.slots = 1 + roll(&w->dice, w->plan->most_slots), .racy = true}));
}

/* A loaded object needs no root until the next safepoint, however long that takes, and then only a root. */
static void move_load(worker *w) {
    row r = any_row(w);
    memo loaded = memo_of(node_get(w, r.node, r.start));
    if (one_in(&w->dice, w->plan->dawdle_odds))
        sched_yield();
    hold(w, any_place(w), memo_recall(w, loaded, "a load with no safepoint since"));
}

static void move_store(worker *w) {
    row r = any_row(w);
    tally_store(w->m, r.node, node_slot(r.node, r.start), any_value(w));
}

static void move_exchange(worker *w) {
    row r = any_row(w);
    hold(w, any_place(w), node_of(w, tally_exchange(w->m, r.node, node_slot(r.node, r.start), any_value(w))));
}

static void move_compare_exchange(worker *w) {
    row r = any_row(w);
    tally_slot *slot = node_slot(r.node, r.start);
    void *guess = one_in(&w->dice, 4) ? any_value(w) : tally_load(slot), *found = guess;
    bool swapped = tally_compare_exchange(w->m, r.node, slot, &found, any_value(w));
    EXPECT(swapped == (found == guess), "tally_compare_exchange returned %d, expecting %p and finding %p",
           swapped, guess, found);
    hold(w, any_place(w), node_of(w, found));
}

static void move_copy(worker *w) {
    row to = any_row(w), from = any_row(w);
    tally_copy(w->m, to.node, node_slot(to.node, to.start), node_slot(from.node, from.start),
               to.count < from.count ? to.count : from.count);
}

static void move_fill(worker *w) {
    row r = any_row(w);
    tally_fill(w->m, r.node, node_slot(r.node, r.start), any_value(w), r.count);
}

/* In a node that no other thread has, the result of an overlapping copy is known. */
static void move_shift(worker *w) {
    enum { LENGTH = 12 };
    node *n = node_new(w, (node_spec){.slots = LENGTH, .racy = true});
    if (one_in(&w->dice, 2))
        tally_publish(w->m, node_value(w, n));
    void *before[LENGTH];
    for (uint32_t i = 0; i < LENGTH; i++)
        tally_fill(w->m, n, node_slot(n, i), before[i] = any_value(w), LENGTH - i);
    uint32_t count = roll(&w->dice, LENGTH + 1);
    uint32_t to = roll(&w->dice, LENGTH - count + 1), from = roll(&w->dice, LENGTH - count + 1);
    tally_copy(w->m, n, node_slot(n, to), node_slot(n, from), count);
    for (uint32_t i = 0; i < LENGTH; i++)
        EXPECT(tally_load(node_slot(n, i)) == before[i - to < count ? i - to + from : i],
               "slot %u is wrong after a copy of %u slots from %u to %u", i, count, from, to);
    w->checked += LENGTH;
    if (one_in(&w->dice, 8))
        hold(w, any_place(w), n);
}

static void move_increment(worker *w) {
    race *r = w->world->state;
    node *counter = r->counter.node, *next = node_new(w, (node_spec){0});
    void *found = tally_load(node_slot(counter, 0));
    node *last = node_of(w, found);
    next->label = last ? last->label + 1 : 1;
    if (tally_compare_exchange(w->m, counter, node_slot(counter, 0), &found, node_value(w, next)))
        atomic_fetch_add_explicit(&r->increments, 1, memory_order_relaxed);
}

static void adjust(plan *p) {
    p->racy_board = true;
    p->board = ROLL_AMONG(&p->dice, uint32_t, 1, 1, 2, 8, 64, 2000);
    p->encoding = one_in(&p->dice, 2) ? FINGERPRINTED : p->encoding;
}

static void begin(worker *lead) {
    race *r = lead->world->state = must_allocate(1, sizeof *r);
    r->counter = memo_of(node_new(lead, (node_spec){.slots = 1, .racy = true}));
    table_put(lead, &lead->world->shelf, r->counter.node);
}

static void end(worker *lead) {
    race *r = lead->world->state;
    node *last = node_get(lead, memo_recall(lead, r->counter, "a table"), 0);
    uint32_t count = last ? last->label : 0, increments = r->increments;
    EXPECT(count == increments, "%u calls of tally_compare_exchange succeeded, but the count is %u",
           increments, count);
}

const scenario race_scenario = {
    .name = "race",
    .summary = "Loads, stores, exchanges, compare-exchanges, copies and fills that race on the same slots",
    .least_heap = {.base = 256 * KIB, .per_thread = 224 * KIB},
    .adjust = adjust,
    .begin = begin,
    .end = end,
    .moves = {move_new, move_load, move_load, move_store, move_exchange, move_compare_exchange, move_copy,
              move_fill, move_shift, move_increment},
};
