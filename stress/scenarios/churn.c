/* Threads that attach, work on the shared graph for a moment, and leave in good order or bad. */
#include "stress/scenarios/shapes.h"

#include <inttypes.h>
#include <stdlib.h>

#define MOST_VISITORS 3

static move_fn *const surgery[] = {SURGERY_MOVES, NULL};

static void operate(worker *w) {
    for (uint32_t left = roll(&w->dice, 1u << roll(&w->dice, 9)); left; left--)
        worker_move(w, surgery);
}

static void *visit(void *argument) {
    worker *w = argument;
    worker_attach(w, NULL);
    operate(w);
    worker_report(w);
    /* A retain, a handle or a global would outlast the thread, so those must be given up. */
    bool tidy = w->rooting != BY_FRAME || one_in(&w->dice, 2);
    if (tidy) {
        worker_detach(w);
    } else if (one_in(&w->dice, 2)) {
        tally_roots_pop(w->m, &w->scanner.frame);
        if (one_in(&w->dice, 2))
            tally_blocking_begin(w->m);
    }
    return NULL;
}

static void move_invite(worker *w) {
    worker *visitors[MOST_VISITORS];
    uint32_t count = 1 + roll(&w->dice, MOST_VISITORS);
    for (uint32_t i = 0; i < count; i++) {
        visitors[i] = worker_create(w->world, w->index, one_in(&w->dice, 2) ? BY_FRAME : w->rooting);
        world_start_thread(&visitors[i]->thread, visit, visitors[i]);
    }
    operate(w);
    tally_blocking_begin(w->m);
    for (uint32_t i = 0; i < count; i++) {
        pthread_join(visitors[i]->thread, NULL);
        free(visitors[i]);
        outcome_count_item();
    }
    tally_blocking_end(w->m);
}

static void move_reattach(worker *w) {
    move_post(w);
    worker_detach(w);
    worker_attach(w, NULL);
    move_fetch(w);
}

static void end(worker *lead) {
    uint64_t threads = tally_stat(lead->world->heap, "threads");
    EXPECT(threads == 1, "%" PRIu64 " threads are attached, though all but one have exited", threads);
}

const scenario churn_scenario = {
    .name = "churn",
    .summary = "Short-lived threads, some of which exit without detaching",
    .least_heap = {.base = MIB, .per_thread = 128 * KIB},
    .unit = "threads",
    .end = end,
    .moves = {move_invite, move_reattach},
};
