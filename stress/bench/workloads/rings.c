/* Doubly linked rings, built, walked and mostly dropped. The mutators deal out the places of one table. */
#include "workload.h"

enum { NODE, TABLE };
enum { LEAST_NODES = 2, MOST_NODES = 64, KEPT = 40000, KEEP_ONE_IN = 16, RINGS = 1600000 };

typedef struct node {
    slot next, previous;
    uint64_t value;
} node;

INLINE void join(worker *w, node *from, node *to) {
    store(w, from, &from->next, to);
    store(w, to, &to->previous, from);
}

static node *build(worker *w) {
    size_t nodes = LEAST_NODES + random_below(w, MOST_NODES - LEAST_NODES + 1);
    uint64_t value = random_below(w, 1000);
    node *last = alloc(w, NODE, sizeof *last);
    last->value = value;
    void *first = last;
    frame roots;
    keep(w, &roots, &first, 1);
    for (size_t i = 1; i < nodes; i++) {
        node *added = alloc(w, NODE, sizeof *added);
        added->value = value + i;
        join(w, last, added);
        last = added;
    }
    unkeep(w, &roots);
    join(w, last, first);
    return first;
}

static uint64_t sum_backwards(const node *ring) {
    uint64_t sum = ring->value;
    for (const node *at = load(&ring->previous); at != ring; at = load(&at->previous))
        sum += at->value;
    return sum;
}

static void release_ring(void *ring) {
    node *first = ring;
    for (node *at = load(&first->next), *next; at != first; at = next) {
        next = load(&at->next);
        release(at, sizeof *at);
    }
    release(first, sizeof *first);
}

static size_t kept_count(const worker *w) {
    return scaled(w, KEPT, MAX_MUTATORS);
}

static void *setup(worker *w) {
    size_t count = kept_count(w);
    slot *table = alloc(w, TABLE, count * sizeof(slot));
    void *root = table;
    frame roots;
    keep(w, &roots, &root, 1);
    for (size_t i = 0; i < count; i++) {
        store(w, table, &table[i], build(w));
        tick(w);
    }
    unkeep(w, &roots);
    return table;
}

static uint64_t run(worker *w, void *shared) {
    slot *table = shared;
    size_t places = kept_count(w) / w->task.mutators;
    uint64_t sum = 0;
    for (size_t rings = share(w, RINGS, 1); rings; rings--) {
        node *ring = build(w);
        sum += sum_backwards(ring);
        if (random_below(w, KEEP_ONE_IN) == 0) {
            slot *place = &table[w->task.index * places + random_below(w, places)];
            if (BY_HAND)
                release_ring(load(place));
            store(w, table, place, ring);
        } else if (BY_HAND) {
            release_ring(ring);
        }
        tick(w);
    }
    return sum;
}

static uint64_t finish(worker *w, void *shared) {
    slot *table = shared;
    uint64_t sum = 0;
    for (size_t i = 0; i < kept_count(w); i++) {
        sum = 31 * sum + sum_backwards(load(&table[i]));
        safepoint(w);
    }
    release_table(table, kept_count(w), release_ring);
    return sum;
}

const workload ON_BACKEND(rings) = {
    {{.name = "node", .slots = 2}, {.name = "table", .slots = ALL_SLOTS}}, 64, setup, run, finish};
