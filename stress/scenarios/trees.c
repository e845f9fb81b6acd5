/* Full binary trees whose subtrees are shared and replaced. A node's label is its depth. */
#include "stress/scenarios/shapes.h"

#include <inttypes.h>

#define DEEPEST 9

static node *new_fork(worker *w, uint32_t depth) {
    return node_new(w, (node_spec){.slots = depth ? 2 : 0, .label = depth});
}

/* Parents come first, so that stores go into objects that a safepoint may have published. */
static void fill_downwards(worker *w, node *n) {
    for (uint32_t i = 0; i < n->slots; i++) {
        node *child = new_fork(w, n->label - 1);
        node_set(w, n, i, child);
        fill_downwards(w, child);
    }
}

/* Children come first, and wait in frames. */
static node *build_upwards(worker *w, uint32_t depth) {
    void *children[2] = {0};
    tally_frame frame;
    tally_roots_push(w->m, &frame, children, 2);
    for (uint32_t i = 0; depth && i < 2; i++)
        children[i] = node_value(w, build_upwards(w, depth - 1));
    node *n = new_fork(w, depth);
    for (uint32_t i = 0; depth && i < 2; i++)
        node_set(w, n, i, node_of(w, children[i]));
    tally_roots_pop(w->m, &frame);
    return n;
}

static node *new_tree(worker *w, uint32_t depth) {
    outcome_count_item();
    if (one_in(&w->dice, 2))
        return build_upwards(w, depth);
    node *root = hold(w, BUILDER, new_fork(w, depth));
    fill_downwards(w, root);
    hold(w, BUILDER, NULL);
    return root;
}

static void check_tree(worker *w, node *n) {
    for (uint32_t i = 0; n && i < n->slots; i++) {
        node *child = node_get(w, n, i);
        EXPECT(child && child->label + 1 == n->label, "the tree is broken below node %#" PRIx64, n->serial);
        check_tree(w, child);
    }
}

static node *descend(worker *w, node *n, uint32_t depth) {
    while (n && n->label > depth)
        n = node_get(w, n, any_slot(w, n));
    return n && n->label == depth ? n : NULL;
}

static void move_plant(worker *w) {
    hold(w, any_place(w), new_tree(w, roll(&w->dice, DEEPEST + 1)));
}

static void move_inspect(worker *w) {
    check_tree(w, any_held(w));
}

/* Depths only fall along an edge, so no graft makes a cycle. */
static void move_graft(worker *w) {
    uint32_t depth = roll(&w->dice, DEEPEST - 2);
    node *branch = one_in(&w->dice, 2) ? new_tree(w, depth) : descend(w, any_held(w), depth);
    node *stock = descend(w, any_held(w), depth + 1);
    if (branch && stock) {
        node *pruned = node_set(w, stock, any_slot(w, stock), branch);
        if (one_in(&w->dice, 4))
            hold(w, any_place(w), pruned);
    }
}

static void adjust(plan *p) {
    p->board = p->board > 128 ? 64 : p->board;
}

const scenario trees_scenario = {
    .name = "trees",
    .summary = "Binary trees, built from the top and from the bottom, with subtrees grafted between them",
    .least_heap = {.base = 1536 * KIB, .per_thread = 224 * KIB},
    .unit = "trees",
    .acyclic = true,
    .adjust = adjust,
    .moves = {move_plant, move_inspect, move_graft, BOARD_MOVES},
};
