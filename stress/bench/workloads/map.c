/* A persistent map: a balanced search tree, in which an update copies the path to its key. The last versions
 * stay readable, and each step also reads from one of them. Each mutator has a map of its own. */
#include "workload.h"

enum { NODE, TABLE };
enum { KEYS = 500000, UPDATES = 1000000, VERSIONS = 16 };

typedef struct node {
    slot child[2], value;
    uint64_t key;
} node;

INLINE uint64_t *box(worker *w, uint64_t number) {
    uint64_t *value = alloc_leaf(w, sizeof *value);
    *value = number;
    return value;
}

/* `parts` holds the two children and the value. */
INLINE node *make_node(worker *w, uint64_t key, void **parts) {
    frame roots;
    keep(w, &roots, parts, 3);
    node *made = alloc(w, NODE, sizeof *made);
    unkeep(w, &roots);
    made->key = key;
    store(w, made, &made->child[0], parts[0]);
    store(w, made, &made->child[1], parts[1]);
    store(w, made, &made->value, parts[2]);
    return made;
}

static node *build(worker *w, uint64_t first, uint64_t end) {
    if (first == end)
        return NULL;
    uint64_t key = first + (end - first) / 2;
    void *parts[3] = {build(w, first, key), NULL, NULL};
    frame roots;
    keep(w, &roots, parts, 2);
    parts[1] = build(w, key + 1, end);
    parts[2] = box(w, key);
    unkeep(w, &roots);
    tick(w);
    return make_node(w, key, parts);
}

static node *with(worker *w, const node *old, uint64_t key, uint64_t number) {
    void *parts[3] = {load(&old->child[0]), load(&old->child[1]), load(&old->value)};
    if (key == old->key)
        parts[2] = box(w, number);
    else
        parts[key > old->key] = with(w, parts[key > old->key], key, number);
    return make_node(w, old->key, parts);
}

static uint64_t find(const node *at, uint64_t key) {
    while (key != at->key)
        at = load(&at->child[key > at->key]);
    return *(const uint64_t *)load(&at->value);
}

/* Frees what the oldest version does not share with the next, which may be NULL. */
static void release_version(node *old, const node *next) {
    if (!old || old == next)
        return;
    for (size_t side = 0; side < 2; side++)
        release_version(load(&old->child[side]), next ? load(&next->child[side]) : NULL);
    if (!next || load(&old->value) != load(&next->value))
        release(load(&old->value), sizeof(uint64_t));
    release(old, sizeof *old);
}

static void *setup(worker *w) {
    return alloc(w, TABLE, w->task.mutators * sizeof(slot));
}

static uint64_t run(worker *w, void *maps) {
    size_t keys = share(w, KEYS, 1), updates = share(w, UPDATES, 1);
    void *versions[VERSIONS] = {build(w, 0, keys)};
    for (size_t i = 1; i < VERSIONS; i++)
        versions[i] = versions[0];
    frame roots;
    keep(w, &roots, versions, VERSIONS);
    uint64_t sum = 0;
    for (size_t step = 1; step <= updates; step++) {
        node *newest = with(w, versions[(step - 1) % VERSIONS], random_below(w, keys), step);
        if (BY_HAND)
            release_version(versions[step % VERSIONS], versions[(step + 1) % VERSIONS]);
        versions[step % VERSIONS] = newest;
        const node *read = versions[random_below(w, VERSIONS)];
        sum += find(read, random_below(w, keys));
        tick(w);
    }
    if (BY_HAND)
        for (size_t step = updates + 1; step < updates + VERSIONS; step++)
            release_version(versions[step % VERSIONS], versions[(step + 1) % VERSIONS]);
    store(w, maps, (slot *)maps + w->task.index, versions[updates % VERSIONS]);
    unkeep(w, &roots);
    return sum;
}

static uint64_t sum_values(worker *w, const node *at) {
    if (!at)
        return 0;
    safepoint(w);
    uint64_t children = sum_values(w, load(&at->child[0])) + sum_values(w, load(&at->child[1]));
    return children + at->key * *(const uint64_t *)load(&at->value);
}

static void release_map(void *map) {
    release_version(map, NULL);
}

static uint64_t finish(worker *w, void *maps) {
    uint64_t sum = 0;
    for (unsigned i = 0; i < w->task.mutators; i++)
        sum += sum_values(w, load((slot *)maps + i));
    release_table(maps, w->task.mutators, release_map);
    return sum;
}

const workload ON_BACKEND(map) = {
    {{.name = "node", .slots = 3}, {.name = "table", .slots = ALL_SLOTS}}, 16, setup, run, finish};
