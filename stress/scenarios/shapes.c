#include "stress/scenarios/shapes.h"

#include <inttypes.h>

/* ---- Rings ------------------------------------------------------------------------------------------- */

static void join(worker *w, node *before, node *after) {
    node_set(w, before, NEXT, after);
    node_set(w, after, PREVIOUS, before);
}

node *ring_try_new(worker *w, uint32_t size, node_spec member) {
    member.slots += CARGO;
    member.label = size;
    node *first = hold(w, BUILDER, node_try_new(w, member)), *last = first;
    for (uint32_t i = 1; last && i < size; i++) {
        node *n = node_try_new(w, member);
        if (n)
            join(w, last, n);
        last = n;
    }
    if (last && size)
        join(w, last, first);
    hold(w, BUILDER, NULL);
    return last ? first : NULL;
}

node *ring_new(worker *w, uint32_t size, node_spec member) {
    return world_expect_memory(w->world, ring_try_new(w, size, member));
}

node *ring_check(worker *w, node *start) {
    node *n = start;
    for (uint32_t left = start ? start->label : 0; left; left--) {
        node *next = node_get(w, n, NEXT);
        EXPECT(next && node_get(w, next, PREVIOUS) == n && (next == start) == (left == 1),
               "the ring of node %#" PRIx64 " is broken at %p", start->serial, (void *)n);
        n = next;
    }
    return start;
}

node *ring_any_member(worker *w, node *start) {
    uint32_t direction = one_in(&w->dice, 2) ? NEXT : PREVIOUS;
    for (uint32_t steps = roll(&w->dice, 5); start && start->label && steps; steps--)
        start = node_get(w, start, direction);
    return start;
}

/* ---- The hand and the board -------------------------------------------------------------------------- */

void move_fetch(worker *w) {
    hold(w, any_place(w), table_get(w, &w->world->board));
}

void move_post(worker *w) {
    node *n = any_held(w);
    if (n)
        table_put(w, &w->world->board, n);
}

void move_take(worker *w) {
    node *n = table_put(w, &w->world->board, NULL);
    if (n)
        hold(w, any_place(w), n);
}

void move_give(worker *w) {
    uint32_t place = any_place(w);
    if (held(w, place))
        table_put(w, &w->world->board, held(w, place));
    hold(w, place, NULL);
}

void move_drop(worker *w) {
    hold(w, any_place(w), NULL);
}

/* ---- Surgery ----------------------------------------------------------------------------------------- */

/* Mostly small, but now and then of any size class, or large. */
static node_spec any_spec(worker *w) {
    node_spec spec = {.slots = one_in(&w->dice, 8) ? 0 : 1 + roll(&w->dice, w->plan->most_slots)};
    if (w->plan->mixed_layouts && one_in(&w->dice, 16))
        spec.raw_bytes = roll(&w->dice, 1u << (4 + roll(&w->dice, 12)));
    if (w->plan->mixed_layouts && one_in(&w->dice, 512))
        spec.slots = roll(&w->dice, 1500);
    if (w->plan->mixed_layouts && one_in(&w->dice, w->plan->large_odds))
        spec.raw_bytes += 8 * KIB;
    return spec;
}

static node *any_parent(worker *w) {
    node *n = any_held(w);
    return n && n->slots ? n : NULL;
}

void move_grow(worker *w) {
    node *n = node_new(w, any_spec(w)), *parent = any_parent(w);
    for (uint32_t i = 0; i < n->slots && i < MAX_TYPED_SLOTS; i++)
        if (one_in(&w->dice, 2))
            node_set(w, n, i, any_held(w));
    if (parent && one_in(&w->dice, 2))
        node_set(w, parent, any_slot(w, parent), n);
    else
        hold(w, any_place(w), n);
}

/* Puts a new node between a parent and its child, which may move the child's anchor. */
void move_insert(worker *w) {
    if (!w->plan->inserts)
        return;
    node *n = node_new(w, (node_spec){.slots = 1}), *parent = any_parent(w);
    if (!parent)
        return;
    uint32_t index = any_slot(w, parent);
    node_set(w, n, 0, node_get(w, parent, index));
    node_set(w, parent, index, n);
}

void move_link(worker *w) {
    node *parent = any_parent(w), *child = any_held(w);
    if (parent && child)
        node_set(w, parent, any_slot(w, parent), child);
}

void move_cut(worker *w) {
    node *parent = any_parent(w);
    if (parent)
        node_set_immediate(w, parent, any_slot(w, parent),
                           value_immediate(w->plan->encoding, parent, &w->dice));
}

void move_follow(worker *w) {
    node *n = any_parent(w);
    for (uint32_t steps = 1 + roll(&w->dice, 4); n && n->slots && steps; steps--)
        n = node_get(w, n, any_slot(w, n));
    if (n)
        hold(w, any_place(w), n);
}

/* Leaves a root as what may be the only way to the child. */
void move_steal(worker *w) {
    node *parent = any_parent(w), *child = parent ? node_set(w, parent, any_slot(w, parent), NULL) : NULL;
    if (child)
        hold(w, any_place(w), child);
}

void plan_steady(plan *p) {
    p->config = (tally_config){0};
    p->duration_ns = UINT64_MAX;
    p->audits = 1;
    p->rooting = BY_FRAME;
    p->slow_odds = p->dawdle_odds = p->collect_odds = 0;
    p->async_ns = 0;
    p->witnesses = p->mixed_layouts = false;
}
