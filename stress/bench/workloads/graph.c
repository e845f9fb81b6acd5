/* One strongly connected graph: a ring through every node, and a chord from each to a random other. Each edge
 * has its reverse, which is what lets a node be freed by hand. A table finds a node by its number.
 *
 * Half the operations swap the ends of two chords. The rest put new nodes in the place of old ones: one node,
 * or, one time in four, two neighbours, which leaves a dead cycle that points into the graph.
 *
 * With several mutators, an operation locks each node whose edges it uses. A replaced node stays locked. Each
 * operation adds to a node's weight, so the final weights do not depend on the order. */
#include "workload.h"

#include <sched.h>

enum { NODE, TABLE };
enum { NODES = 1000000, OPERATIONS = 4000000, MOST_RENEWED = 2 };
enum { NEXT, PREVIOUS, OUT, IN, EDGES }; /* The reverse of edge e is e ^ 1. */

typedef struct node {
    slot edges[EDGES];
    uint64_t weight;
    uint32_t number;
    bool locked;
} node;

typedef struct locks {
    bool needed;
    size_t count;
    node *held[MOST_RENEWED * (EDGES + 1)];
} locks;

INLINE node *follow(const node *from, unsigned edge) {
    return load(&from->edges[edge]);
}

INLINE void connect(worker *w, node *from, unsigned edge, node *to) {
    store(w, from, &from->edges[edge], to);
    store(w, to, &to->edges[edge ^ 1], from);
}

INLINE bool try_lock(locks *set, node *wanted) {
    if (!set->needed)
        return true;
    for (size_t i = 0; i < set->count; i++)
        if (set->held[i] == wanted)
            return true;
    if (__atomic_exchange_n(&wanted->locked, true, __ATOMIC_ACQUIRE)) /* Pairs with unlock_from. */
        return false;
    set->held[set->count++] = wanted;
    return true;
}

INLINE void unlock_from(locks *set, size_t first) {
    for (size_t i = first; i < set->count; i++)
        __atomic_store_n(&set->held[i]->locked, false, __ATOMIC_RELEASE);
    set->count = 0;
}

static void back_off(worker *w, locks *set) {
    unlock_from(set, 0);
    safepoint(w);
    sched_yield();
}

static void rewire(worker *w, slot *table, size_t first, size_t second, locks *set) {
    node *a, *b;
    for (;; back_off(w, set)) {
        a = load_shared(&table[first]);
        b = load_shared(&table[second]);
        if (try_lock(set, a) && try_lock(set, b) && try_lock(set, follow(a, OUT)) &&
            try_lock(set, follow(b, OUT)))
            break;
    }
    node *a_out = follow(a, OUT), *b_out = follow(b, OUT);
    connect(w, a, OUT, b_out);
    connect(w, b, OUT, a_out);
    a->weight += b->number;
    unlock_from(set, 0);
}

/* Locks a run of nodes, and then their neighbours. */
INLINE bool lock_run(locks *set, node *first, size_t length, node **run) {
    for (size_t i = 0; i < length; i++) {
        run[i] = i ? follow(run[i - 1], NEXT) : first;
        if (!try_lock(set, run[i]))
            return false;
    }
    for (size_t i = 0; i < length; i++)
        for (unsigned edge = 0; edge < EDGES; edge++)
            if (!try_lock(set, follow(run[i], edge)))
                return false;
    return true;
}

static void release_node(void *object) {
    release(object, sizeof(node));
}

INLINE void renew(worker *w, slot *table, size_t first, size_t length, locks *set) {
    void *fresh[MOST_RENEWED] = {NULL};
    node *old[MOST_RENEWED];
    frame roots;
    keep(w, &roots, fresh, length);
    for (size_t i = 0; i < length; i++)
        fresh[i] = alloc(w, NODE, sizeof(node));
    while (!lock_run(set, load_shared(&table[first]), length, old))
        back_off(w, set);
    unkeep(w, &roots);

    for (size_t i = 0; i < length; i++) {
        node *heir = fresh[i];
        heir->number = old[i]->number;
        heir->weight = old[i]->weight + 1;
        for (unsigned edge = 0; edge < EDGES; edge++) {
            node *to = follow(old[i], edge);
            for (size_t j = 0; j < length; j++)
                to = to == old[j] ? fresh[j] : to;
            store(w, heir, &heir->edges[edge], to);
        }
    }
    for (size_t i = 0; i < length; i++) {
        for (unsigned edge = 0; edge < EDGES; edge++) {
            node *to = follow(fresh[i], edge);
            store(w, to, &to->edges[edge ^ 1], fresh[i]);
        }
    }
    for (size_t i = 0; i < length; i++)
        replace(w, table, &table[old[i]->number], fresh[i], release_node);
    unlock_from(set, length);
}

static size_t node_count(const worker *w) {
    return scaled(w, NODES, 16);
}

static void *setup(worker *w) {
    size_t count = node_count(w);
    slot *table = alloc(w, TABLE, count * sizeof(slot));
    void *root = table;
    frame roots;
    keep(w, &roots, &root, 1);
    for (size_t i = 0; i < count; i++) {
        node *added = alloc(w, NODE, sizeof *added);
        added->number = (uint32_t)i;
        node *source = i ? load(&table[random_below(w, i)]) : added;
        node *target = i ? follow(source, OUT) : added, *previous = i ? load(&table[i - 1]) : added;
        store(w, added, &added->edges[OUT], target);
        store(w, added, &added->edges[IN], source);
        store(w, added, &added->edges[PREVIOUS], previous);
        store(w, target, &target->edges[IN], added);
        store(w, source, &source->edges[OUT], added);
        store(w, previous, &previous->edges[NEXT], added);
        store(w, table, &table[i], added);
        tick(w);
    }
    connect(w, load(&table[count - 1]), NEXT, load(&table[0]));
    unkeep(w, &roots);
    return table;
}

static uint64_t run(worker *w, void *table) {
    size_t count = node_count(w);
    locks set = {.needed = w->task.mutators > 1};
    for (size_t left = share(w, OPERATIONS, 1); left; left--) {
        size_t first = random_below(w, count), choice = random_below(w, 8);
        if (choice < 4)
            rewire(w, table, first, random_below(w, count), &set);
        else if (choice < 7)
            renew(w, table, first, 1, &set);
        else
            renew(w, table, first, 2, &set);
        quiesce(w);
        tick(w);
    }
    return 0;
}

static uint64_t finish(worker *w, void *shared) {
    slot *table = shared;
    size_t count = node_count(w);
    uint64_t sum = 0;
    for (size_t i = 0; i < count; i++) {
        const node *at = load(&table[i]);
        expect(at->number == i && follow(at, NEXT) == load(&table[(i + 1) % count]), "the ring is broken");
        for (unsigned edge = 0; edge < EDGES; edge++)
            expect(follow(follow(at, edge), edge ^ 1) == at, "an edge has lost its reverse");
        sum = 31 * sum + at->weight;
        safepoint(w);
    }
    release_table(table, count, release_node);
    return sum;
}

const workload ON_BACKEND(graph) = {
    {{.name = "node", .slots = EDGES}, {.name = "table", .slots = ALL_SLOTS}}, 64, setup, run, finish};
