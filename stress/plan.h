/* The random choices that hold for one round. Each round leaves some things out and overdoes others, since a
 * fault that an even mix hides often shows under a lopsided one. */
#ifndef STRESS_PLAN_H
#define STRESS_PLAN_H

#include "stress/values.h"

#define MAX_HAND 16
#define MAX_MOVES 16

/* How a worker keeps the objects in its hand alive. */
typedef enum rooting { BY_FRAME, BY_SCANNER, BY_RETAIN, BY_HANDLE, BY_GLOBAL, BY_C_STACK, ROOTINGS } rooting;

struct plan {
    dice dice;
    tally_config config; /* The thresholds. The switches are left to the TALLY_* variables. */
    uint32_t threads;
    uint64_t duration_ns;
    uint32_t audits; /* How often the workers are stopped. */

    encoding encoding;
    rooting rooting;
    uint32_t hand, board, shelf; /* The number of places in each. */
    uint32_t most_slots;         /* Of a node in a random graph. */
    uint32_t slow_odds;          /* One node in so many has a visitor that lingers. 0: none. */
    uint32_t large_odds;         /* With mixed layouts, one in so many is too large for a block. 0: few. */
    bool racy_board, mixed_layouts, witnesses;
    bool inserts;               /* The collector takes shorter ways in a program that never does. */
    uint8_t weights[MAX_MOVES]; /* Of the scenario's moves. */

    /* Between two moves, a worker does each of these once in so many times, or never for 0. */
    uint32_t poll_odds, dawdle_odds, collect_odds;
    uint64_t async_ns; /* The time between calls of tally_collect_async, or 0 for none. */
};

/* The same seed, scenario and round give the same plan. */
plan plan_draw(const arguments *args, const scenario *s, uint64_t round);

void plan_describe(const plan *p, char *text, size_t size);

#endif
