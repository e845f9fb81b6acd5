/* Quicksort on cyclic lists, the experiment of Trancón y Widemann's talk on edge colouring (ISMM 2008). The
 * input is 0 to 9, followed by an endless cycle of its last `variant` numbers. Filtering such a list gives
 * another, and appending to an endless list gives that list.
 *
 * That experiment's collector ran at each deletion. To come close, the mutator waits for an epoch at each
 * step. */
#include "workload.h"

#include <sched.h>

enum { CELL };
enum { NUMBERS = 10 };

typedef struct cell {
    slot next;
    unsigned number;
    bool starts_cycle;
} cell;

/* A list that grows at its end. `first` is a root. */
typedef struct builder {
    void *first;
    cell *last, *cycle;
    frame roots;
} builder;

/* An epoch needs a reason to begin, and a dropped leaf gives it one that no trial will visit. */
static void await_epoch(worker *w) {
    for (uint64_t epoch = tally_stat(w->heap, "epochs"); tally_stat(w->heap, "epochs") == epoch;
         sched_yield())
        alloc_leaf(w, 1024);
}

static void begin(worker *w, builder *b) {
    *b = (builder){0};
    keep(w, &b->roots, &b->first, 1);
}

static void link_to(worker *w, builder *b, cell *next) {
    if (b->last)
        store(w, b->last, &b->last->next, next);
    else
        b->first = next;
}

static void add(worker *w, builder *b, unsigned number, bool in_cycle) {
    cell *added = alloc(w, CELL, sizeof *added);
    added->number = number;
    added->starts_cycle = in_cycle && !b->cycle;
    if (added->starts_cycle)
        b->cycle = added;
    link_to(w, b, added);
    b->last = added;
    await_epoch(w);
}

/* Closes the cycle, or else goes on with `rest`. */
static cell *end(worker *w, builder *b, cell *rest) {
    link_to(w, b, b->cycle ? b->cycle : rest);
    unkeep(w, &b->roots);
    return b->first;
}

/* The numbers of a list that are from `least` to `most`, and then `rest`. The caller keeps both
 * lists alive. */
static cell *select_onto(worker *w, const cell *list, unsigned least, unsigned most, cell *rest) {
    builder b;
    begin(w, &b);
    for (bool in_cycle = false; list && !(in_cycle && list->starts_cycle); list = load(&list->next)) {
        in_cycle |= list->starts_cycle;
        if (list->number >= least && list->number <= most)
            add(w, &b, list->number, in_cycle);
    }
    return end(w, &b, rest);
}

/* The list in order, and then `rest`. */
static cell *sort_onto(worker *w, cell *list, cell *rest) {
    if (!list)
        return rest;
    void *held[2] = {list, rest};
    frame roots;
    keep(w, &roots, held, 2);
    unsigned pivot = list->number;
    held[1] = sort_onto(w, select_onto(w, list, pivot + 1, NUMBERS, NULL), rest);
    held[1] = select_onto(w, list, pivot, pivot, held[1]);
    cell *smaller = pivot ? select_onto(w, list, 0, pivot - 1, NULL) : NULL;
    unkeep(w, &roots);
    return sort_onto(w, smaller, held[1]);
}

static uint64_t run(worker *w, void *shared) {
    (void)shared;
    unsigned cycle_start = NUMBERS - w->task.variant;
    builder input;
    begin(w, &input);
    for (unsigned number = 0; number < NUMBERS; number++)
        add(w, &input, number, false);
    for (unsigned number = cycle_start; number < NUMBERS; number++)
        add(w, &input, number, true);

    /* The least number of the cycle repeats for ever, so nothing after it is reached. */
    const cell *at = sort_onto(w, end(w, &input, NULL), NULL);
    uint64_t sum = 0;
    for (unsigned i = 0; i < NUMBERS; i++, at = load(&at->next)) {
        expect(at && at->number == (i < cycle_start ? i : cycle_start), "the list is not sorted");
        sum += at->number;
    }
    tally_collect(w->m); /* What is still in the queue is tried too, so that a long queue hides no work. */
    return sum;
}

const workload ON_BACKEND(quicksort) = {{{.name = "cell", .slots = 1}}, 1, NULL, run, NULL};
