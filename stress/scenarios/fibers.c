/* Fibers that park on one thread and resume on another. The shelf holds the parked ones, each in a box that
 * also has its frame. A worker takes a box off the shelf to run it. */
#include "stress/boxes.h"
#include "stress/scenarios/shapes.h"

#include <inttypes.h>

#define CROWD 10000
#define OWN_BOX (FIBER_ROOTS - 1) /* This root may hold the fiber's own box, which makes a cycle. */

static void set_root(worker *w, fiber_record *record, uint32_t index, node *n) {
    record->roots[index] = node_value(w, n);
    record->known[index] = memo_of(n);
}

static node *get_root(worker *w, fiber_record *record, uint32_t index) {
    return memo_recall(w, record->known[index], "a fiber's root");
}

static void park(worker *w, node *box) {
    EXPECT(tally_fiber_park(w->m, node_unbox(w, box)), "no memory to park a fiber");
}

/* The first root is never empty. */
static node *new_fiber(worker *w) {
    node *box =
        hold(w, SECOND_SPARE,
             node_new(w, (node_spec){.slots = 1, .raw_bytes = sizeof(fiber_record), .kind = FIBER_BOX}));
    node_box(w, box, world_expect_memory(w->world, tally_fiber_create(w->m)));
    fiber_record *record = node_raw(box);
    tally_fiber_resume(w->m, node_unbox(w, box));
    tally_roots_push(w->m, &record->frame, record->roots, FIBER_ROOTS);
    set_root(w, record, 0, node_new(w, (node_spec){.slots = 1}));
    set_root(w, record, OWN_BOX, one_in(&w->dice, 4) ? box : NULL);
    park(w, box);
    hold(w, SECOND_SPARE, NULL);
    return box;
}

/* Trades nodes between the fiber's roots and the hand, so that either may be a node's only keeper. */
static void run(worker *w, fiber_record *record) {
    for (uint32_t i = 0; i < FIBER_ROOTS; i++)
        get_root(w, record, i);
    for (uint32_t steps = roll(&w->dice, 4); steps; steps--) {
        uint32_t index = roll(&w->dice, OWN_BOX), place = any_place(w);
        node *incoming = held(w, place) ? held(w, place) : node_new(w, (node_spec){.slots = 2});
        node *outgoing = get_root(w, record, index);
        set_root(w, record, index, incoming);
        hold(w, place, outgoing);
        worker_hesitate(w);
    }
}

/* Runs a fiber, and perhaps a second on top of it, in the next spare place. */
static void switch_to_any(worker *w, uint32_t place) {
    node *shelf = w->world->shelf.known.node;
    uint32_t index = any_slot(w, shelf);
    node *box = hold(w, place, node_set(w, shelf, index, NULL));
    if (!box)
        return;
    tally_fiber_resume(w->m, node_unbox(w, box));
    run(w, node_raw(box));
    if (place == SPARE && one_in(&w->dice, 8))
        switch_to_any(w, SECOND_SPARE);
    park(w, box);
    node_set(w, shelf, index, held(w, place));
    hold(w, place, NULL);
    outcome_count_item();
}

static void move_switch(worker *w) {
    switch_to_any(w, SPARE);
}

/* The fiber that it replaces is garbage, with all that only its roots held. */
static void move_replace(worker *w) {
    if (one_in(&w->dice, 4))
        table_put(w, &w->world->shelf, new_fiber(w));
}

static void adjust(plan *p) {
    if (one_in(&p->dice, 3))
        p->shelf = CROWD;
}

static void begin(worker *lead) {
    node *shelf = lead->world->shelf.known.node;
    for (uint32_t i = 0; i < shelf->slots; i++)
        node_set(lead, shelf, i, new_fiber(lead));
}

/* If the roots of parked fibers were reported in each epoch, they would show among the updates. */
static void end(worker *lead) {
    tally_heap *heap = lead->world->heap;
    tally_collect(lead->m);
    uint64_t before = tally_stat(heap, "logged_updates");
    tally_collect(lead->m);
    uint64_t updates = tally_stat(heap, "logged_updates") - before;
    EXPECT(updates < CROWD / 10, "%" PRIu64 " updates were logged while every fiber was parked", updates);
}

const scenario fibers_scenario = {
    .name = "fibers",
    .summary = "Up to 10,000 fibers that move between threads, nest, and die while parked",
    .least_heap = {.base = 9 * MIB, .per_thread = 448 * KIB},
    .unit = "switches",
    .adjust = adjust,
    .begin = begin,
    .end = end,
    .moves = {move_switch, move_switch, move_replace, move_grow, move_link, move_follow, move_fetch,
              move_give},
};
