/* Short-lived shared objects that point into one large live cycle. Each that dies takes a reference from a
 * member of the cycle, which makes that member a suspect unless it still has a strong edge in. */
#include "workload.h"

enum { NODE, TABLE };
enum { RING = 200000, PLACES = 1024, SATELLITES = 8000000 };

typedef struct node {
    slot next;
    uint64_t number;
} node;

/* The first slot of the table holds the ring, and the others hold satellites. */
static void *setup(worker *w) {
    slot *table = alloc(w, TABLE, (1 + PLACES) * sizeof(slot));
    void *root = table;
    frame roots;
    keep(w, &roots, &root, 1);
    node *last = alloc(w, NODE, sizeof *last);
    store(w, table, &table[0], last);
    for (size_t i = 1; i < scaled(w, RING, 2); i++) {
        node *added = alloc(w, NODE, sizeof *added);
        added->number = i;
        store(w, last, &last->next, added);
        last = added;
    }
    store(w, last, &last->next, load(&table[0]));
    unkeep(w, &roots);
    return table;
}

static uint64_t run(worker *w, void *shared) {
    slot *table = shared;
    node *member = load(&table[0]);
    uint64_t sum = 0;
    for (size_t left = scaled(w, SATELLITES, 1); left; left--) {
        node *satellite = alloc(w, NODE, sizeof *satellite);
        store(w, satellite, &satellite->next, member);
        store(w, table, &table[1 + left % PLACES], satellite);
        sum += member->number;
        member = load(&member->next);
        tick(w);
    }
    return sum;
}

const workload ON_BACKEND(satellites) = {
    {{.name = "node", .slots = 1}, {.name = "table", .slots = ALL_SLOTS}}, 256, setup, run, NULL};
