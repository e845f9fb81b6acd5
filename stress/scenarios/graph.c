/* Random surgery on a shared graph, under each kind of value and root. */
#include "stress/scenarios/shapes.h"

const scenario graph_scenario = {
    .name = "graph",
    .summary = "Random surgery on a shared graph, checked against its shadow",
    .least_heap = {.base = 768 * KIB, .per_thread = 256 * KIB},
    .moves = {SURGERY_MOVES},
};

static void adjust_tagged(plan *p) {
    p->encoding = ROLL_AMONG(&p->dice, encoding, FINGERPRINTED, LOW_TAGS, NAN_BOXED);
    p->mixed_layouts = true;
}

const scenario tagged_scenario = {
    .name = "tagged",
    .summary = "Tagged and NaN-boxed values, in objects of all sizes with slot maps and visitors",
    .least_heap = {.base = 1536 * KIB, .per_thread = 288 * KIB},
    .adjust = adjust_tagged,
    .moves = {SURGERY_MOVES},
};

static void adjust_conservative(plan *p) {
    p->config.conservative = TALLY_ON;
    p->rooting = BY_C_STACK;
    p->encoding = PLAIN;
}

static const char *unfit_conservative(const world *wd) {
    return wd->conservative ? NULL : "TALLY_CONSERVATIVE is off";
}

/* Has the stack scanned while it holds addresses of headers, of free cells, and of dead neighbours. */
static void move_litter(worker *w) {
    char *volatile stale[8];
    for (size_t i = 0; i < COUNT_OF(stale); i++)
        stale[i] = (char *)((uintptr_t)any_held(w) + roll(&w->dice, 4096) - 2048);
    worker_hesitate(w);
    (void)stale[0];
}

const scenario conservative_scenario = {
    .name = "conservative",
    .summary = "Objects held only by interior pointers on C stacks, among stale and wild words",
    .least_heap = {.base = 768 * KIB, .per_thread = 256 * KIB},
    .adjust = adjust_conservative,
    .unfit = unfit_conservative,
    .moves = {SURGERY_MOVES, move_litter},
};
