/* Binary trees, built from the leaves up, counted and dropped. Each depth gets the same number of nodes. */
#include "workload.h"

enum { NODE };
enum { LEAST_DEPTH = 4, MOST_DEPTH = 16, KEPT_DEPTH = 20, ROUNDS = 120 };

typedef struct node {
    slot left, right;
} node;

#define NODES(depth) (((size_t)2 << (depth)) - 1)

/* An operation is a subtree of about the least depth. Trees go by their size, so that any scale
 * is possible. */
INLINE bool is_operation(size_t nodes) {
    return nodes - NODES(LEAST_DEPTH) <= NODES(LEAST_DEPTH);
}

static node *build(worker *w, size_t nodes) {
    if (nodes < 3)
        return alloc(w, NODE, sizeof(node));
    void *children[2] = {build(w, (nodes - 1) / 2), NULL};
    frame roots;
    keep(w, &roots, children, 2);
    children[1] = build(w, nodes / 2);
    node *parent = alloc(w, NODE, sizeof *parent);
    unkeep(w, &roots);
    store(w, parent, &parent->left, children[0]);
    store(w, parent, &parent->right, children[1]);
    if (is_operation(nodes))
        tick(w);
    return parent;
}

static uint64_t count(worker *w, const node *tree, size_t nodes) {
    const node *left = load(&tree->left);
    if (!left)
        return 1;
    if (is_operation(nodes)) {
        safepoint(w);
        tick(w);
    }
    return 1 + count(w, left, (nodes - 1) / 2) + count(w, load(&tree->right), nodes / 2);
}

static void release_tree(worker *w, node *tree, size_t nodes) {
    if (load(&tree->left)) {
        release_tree(w, load(&tree->left), (nodes - 1) / 2);
        release_tree(w, load(&tree->right), nodes / 2);
        if (is_operation(nodes))
            tick(w);
    }
    release(tree, sizeof *tree);
}

static uint64_t count_and_drop(worker *w, void *tree, size_t nodes) {
    frame roots;
    keep(w, &roots, &tree, 1);
    uint64_t counted = count(w, tree, nodes);
    unkeep(w, &roots);
    if (BY_HAND)
        release_tree(w, tree, nodes);
    return counted;
}

static void *setup(worker *w) {
    return build(w, scaled(w, NODES(KEPT_DEPTH), 1));
}

static uint64_t run(worker *w, void *kept) {
    (void)kept;
    uint64_t sum = 0;
    for (size_t rounds = share(w, ROUNDS, 1); rounds; rounds--)
        for (unsigned depth = LEAST_DEPTH; depth <= MOST_DEPTH; depth += 2)
            for (size_t trees = (size_t)1 << (MOST_DEPTH - depth); trees; trees--)
                sum += count_and_drop(w, build(w, NODES(depth)), NODES(depth));
    return sum;
}

static uint64_t finish(worker *w, void *kept) {
    return count_and_drop(w, kept, scaled(w, NODES(KEPT_DEPTH), 1));
}

const workload ON_BACKEND(trees) = {{{.name = "node", .slots = 2}}, 128, setup, run, finish};
