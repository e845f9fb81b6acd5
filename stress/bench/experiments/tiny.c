/* A small program: a list of a thousand cells, kept to the end. */
#include "workload.h"

enum { CELL };
enum { CELLS = 1000 };

static void *setup(worker *w) {
    void *list = NULL;
    frame roots;
    keep(w, &roots, &list, 1);
    for (size_t i = 0; i < CELLS; i++) {
        slot *cell = alloc(w, CELL, 2 * sizeof(slot));
        store(w, cell, cell, list);
        list = cell;
    }
    unkeep(w, &roots);
    return list;
}

static uint64_t run(worker *w, void *list) {
    uint64_t length = 0;
    for (const slot *cell = list; cell; cell = load(cell), tick(w))
        length++;
    return length;
}

const workload ON_BACKEND(tiny) = {{{.name = "cell", .slots = 2}}, CELLS, setup, run, NULL};
