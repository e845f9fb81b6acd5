/* Instances that point at their classes. The classes are immortal, and in cycles with one another. Instances
 * come in pairs that point at each other, so that whatever searches for dead pairs meets the classes. */
#include "workload.h"

enum { CLASS, INSTANCE, TABLE };
enum { CLASSES = 20000, PLACES = 50000, PAIRS = 3000000 };

typedef struct object {
    slot class, peer;
    uint64_t number;
} object;

/* The table holds the classes, and after them the instances. */
static void *setup(worker *w) {
    size_t classes = scaled(w, CLASSES, 1);
    slot *table = alloc(w, TABLE, (classes + scaled(w, PLACES, 1)) * sizeof(slot));
    void *root = table;
    frame roots;
    keep(w, &roots, &root, 1);
    for (size_t i = 0; i < classes; i++) {
        object *class = allocated(tally_alloc_immortal(w->m, w->types[CLASS], sizeof *class));
        class->number = i;
        store(w, table, &table[i], class);
    }
    unkeep(w, &roots);
    for (size_t i = 0; i < classes; i++) {
        object *class = load(&table[i]);
        store(w, class, &class->class, load(&table[i / 2]));
        store(w, class, &class->peer, load(&table[(i + 1) % classes]));
    }
    return table;
}

static uint64_t run(worker *w, void *shared) {
    slot *table = shared;
    size_t classes = scaled(w, CLASSES, 1), places = scaled(w, PLACES, 1);
    uint64_t sum = 0;
    void *pair[2] = {NULL, NULL};
    frame roots;
    keep(w, &roots, pair, 2);
    for (size_t left = scaled(w, PAIRS, 1); left; left--) {
        for (size_t i = 0; i < 2; i++)
            pair[i] = alloc(w, INSTANCE, sizeof(object));
        for (size_t i = 0; i < 2; i++) {
            object *instance = pair[i], *class = load(&table[random_below(w, classes)]);
            store(w, instance, &instance->class, class);
            store(w, instance, &instance->peer, pair[1 - i]);
            sum += class->number;
        }
        store(w, table, &table[classes + random_below(w, places)], pair[0]);
        tick(w);
    }
    unkeep(w, &roots);
    return sum;
}

const workload ON_BACKEND(instances) = {{{.name = "class", .slots = 2, .immortal = true},
                                         {.name = "instance", .slots = 2},
                                         {.name = "table", .slots = ALL_SLOTS}},
                                        64,
                                        setup,
                                        run,
                                        NULL};
