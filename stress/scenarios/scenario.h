/* What a scenario gives the harness. Only `name`, `summary` and `moves` are required. */
#ifndef STRESS_SCENARIO_H
#define STRESS_SCENARIO_H

#include "stress/worker.h"

struct scenario {
    const char *name, *summary;
    const char *unit;            /* What it counts with outcome_count_item. */
    bool acyclic;                /* It makes no cycles, so counts alone must free everything. */
    const char *awaited_warning; /* Warnings with this text in them are counted, and not printed. */

    /* Under a lower heap limit, its hungrier plans run out of memory, so it is skipped. A thread costs its
     * hand, and a block for each size of object that it makes. */
    struct {
        uint64_t base, per_thread;
    } least_heap;

    void (*adjust)(plan *p);
    const char *(*unfit)(const world *wd); /* Why it cannot run under these settings, or NULL. */

    /* The lead calls these: before the workers start, beside them, and after they have left. The world frees
     * its `state`, and drops its tables. */
    void (*begin)(worker *lead);
    void (*interfere)(worker *lead);
    void (*end)(worker *lead);

    move_fn *moves[MAX_MOVES];

    /* Names the roots that are in neither a hand nor a table. */
    void (*roots)(audit *a, world *wd);
};

/* Ends in NULL. */
extern const scenario *const scenarios[];

/* clang-format off */
#define SCENARIOS(X)                                                                                         \
    X(graph) X(race) X(juggle) X(rings) X(trees) X(queue) X(churn) X(regions) X(marking) X(counted) X(weak)  \
    X(ephemerons) X(finalizers) X(fibers) X(tagged) X(types) X(conservative) X(flood) X(buffers) X(stall)    \
    X(limit)
/* clang-format on */

#define X(name) extern const scenario name##_scenario;
SCENARIOS(X)
#undef X

#endif
