/* A splay tree whose nodes carry payloads. Each step inserts a random key and removes the one before it, so
 * payloads die old, while splaying rewrites the edges among live nodes. Each mutator has a tree of
 * its own. */
#include "workload.h"

enum { NODE, PAIR, TABLE };
enum { NODES = 8000, STEPS = 200000, PAYLOAD_DEPTH = 5, NUMBERS = 10, TEXT_WORDS = 5 };

typedef struct node {
    slot child[2], payload;
    uint64_t key;
} node;

/* At the bottom of a payload, the two parts are numbers and a text. */
typedef struct pair {
    slot part[2];
} pair;

static uint64_t *make_words(worker *w, size_t count, uint64_t key) {
    uint64_t *words = alloc_leaf(w, count * sizeof *words);
    for (size_t i = 0; i < count; i++)
        words[i] = key + i;
    return words;
}

static pair *make_payload(worker *w, unsigned depth, uint64_t key) {
    void *parts[2] = {NULL, NULL};
    frame roots;
    keep(w, &roots, parts, 2);
    for (size_t i = 0; i < 2; i++)
        parts[i] =
            depth ? (void *)make_payload(w, depth - 1, key) : make_words(w, i ? TEXT_WORDS : NUMBERS, key);
    pair *made = alloc(w, PAIR, sizeof *made);
    unkeep(w, &roots);
    store(w, made, &made->part[0], parts[0]);
    store(w, made, &made->part[1], parts[1]);
    return made;
}

static void release_payload(pair *payload, unsigned depth) {
    for (size_t i = 0; i < 2; i++) {
        if (depth)
            release_payload(load(&payload->part[i]), depth - 1);
        else
            release(load(&payload->part[i]), (i ? TEXT_WORDS : NUMBERS) * sizeof(uint64_t));
    }
    release(payload, sizeof *payload);
}

/* Reads one of the node's numbers, which its key chooses. */
static uint64_t sample(const node *holder) {
    const pair *at = load(&holder->payload);
    for (unsigned depth = 0; depth < PAYLOAD_DEPTH; depth++)
        at = load(&at->part[holder->key >> depth & 1]);
    return ((const uint64_t *)load(&at->part[0]))[NUMBERS - 1];
}

static void release_node(node *old) {
    if (BY_HAND)
        release_payload(load(&old->payload), PAYLOAD_DEPTH);
    release(old, sizeof *old);
}

#define CHILD(parent, side) ((node *)load(&(parent)->child[side]))
#define SET_CHILD(w, parent, side, value) store(w, parent, &(parent)->child[side], value)

/* Splays from the top down, and returns the new root: the key's node, or a neighbour of it. */
static node *splay(worker *w, node *at, uint64_t key) {
    node *top[2] = {NULL, NULL}, *edge[2] = {NULL, NULL}; /* The trees of smaller and of larger keys. */
    while (key != at->key) {
        bool side = key > at->key;
        node *next = CHILD(at, side);
        if (next && key != next->key && (key > next->key) == side) {
            SET_CHILD(w, at, side, CHILD(next, !side));
            SET_CHILD(w, next, !side, at);
            at = next;
            next = CHILD(at, side);
        }
        if (!next)
            break;
        if (edge[!side])
            SET_CHILD(w, edge[!side], side, at);
        else
            top[!side] = at;
        edge[!side] = at;
        at = next;
    }
    for (size_t side = 0; side < 2; side++) {
        if (edge[side]) {
            SET_CHILD(w, edge[side], !side, CHILD(at, side));
            SET_CHILD(w, at, side, top[side]);
        }
    }
    return at;
}

/* Adds a key, which becomes the root. Keys are random and 63 bits long, so they do not repeat. */
static void insert(worker *w, void **tree) {
    uint64_t key = random_below(w, SIZE_MAX / 2);
    void *payload = make_payload(w, PAYLOAD_DEPTH, key);
    frame roots;
    keep(w, &roots, &payload, 1);
    node *added = alloc(w, NODE, sizeof *added);
    unkeep(w, &roots);
    added->key = key;
    store(w, added, &added->payload, payload);
    if (*tree) {
        node *near = splay(w, *tree, key);
        bool side = key > near->key;
        SET_CHILD(w, added, side, CHILD(near, side));
        SET_CHILD(w, near, side, NULL);
        SET_CHILD(w, added, !side, near);
    }
    *tree = added;
}

static uint64_t remove_root(worker *w, void **tree) {
    node *old = *tree, *rest = CHILD(old, 1);
    if (CHILD(old, 0)) {
        rest = splay(w, CHILD(old, 0), old->key);
        SET_CHILD(w, rest, 1, CHILD(old, 1));
    }
    *tree = rest;
    uint64_t number = sample(old);
    release_node(old);
    return number;
}

static uint64_t run(worker *w, void *trees) {
    void *tree = NULL;
    frame roots;
    keep(w, &roots, &tree, 1);
    for (size_t nodes = share(w, NODES, 2); nodes; nodes--) {
        insert(w, &tree);
        tick(w);
    }
    uint64_t sum = 0;
    for (size_t steps = share(w, STEPS, 1); steps; steps--) {
        insert(w, &tree);
        const node *before = CHILD((node *)tree, 0);
        while (before && CHILD(before, 1))
            before = CHILD(before, 1);
        if (before)
            tree = splay(w, tree, before->key);
        sum += remove_root(w, &tree);
        tick(w);
    }
    store(w, trees, (slot *)trees + w->task.index, tree);
    unkeep(w, &roots);
    return sum;
}

static void *setup(worker *w) {
    return alloc(w, TABLE, w->task.mutators * sizeof(slot));
}

static uint64_t finish(worker *w, void *trees) {
    uint64_t sum = 0;
    void *tree = NULL;
    frame roots;
    keep(w, &roots, &tree, 1);
    for (unsigned i = 0; i < w->task.mutators; i++) {
        for (tree = load((slot *)trees + i); tree; safepoint(w))
            sum = 31 * sum + remove_root(w, &tree);
    }
    unkeep(w, &roots);
    release(trees, w->task.mutators * sizeof(slot));
    return sum;
}

const workload ON_BACKEND(splay) = {
    {{.name = "node", .slots = 3}, {.name = "pair", .slots = 2}, {.name = "table", .slots = ALL_SLOTS}},
    4,
    setup,
    run,
    finish};
