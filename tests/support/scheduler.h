/* A seeded scheduler. Actors are coroutines of one thread, and change places only at the library's yield
 * points and waits. The seed makes every choice and moves the clock, so it fixes the interleaving. */
#ifndef TESTS_SCHEDULER_H
#define TESTS_SCHEDULER_H

#include "runtime/testing.h"

#define SCHEDULER_ACTORS 5
#define SCHEDULER_POINTS 64

typedef struct scheduler_trace {
    uint64_t digest; /* Of who came to which point, in order. */
    size_t turns;
    size_t stalls, work_in_stalls;
    const char *points[SCHEDULER_POINTS]; /* Those that were reached. */
    size_t point_count;
} scheduler_trace;

/* Starts the random numbers and the clock, which also says what CPU a thread is on. */
void scheduler_seed(uint64_t seed);
unsigned scheduler_below(unsigned bound);
bool scheduler_one_in(unsigned count);

/* Runs `act` as each of the actors until all have returned, and `check` at each turn. Adds to `trace`. Aborts
 * if they do not finish. Now and then, one that comes to the point named `stall` is held there for a long
 * time. */
void scheduler_run(unsigned actors, void (*act)(unsigned actor), void (*check)(void), const char *stall,
                   scheduler_trace *trace);

/* For actors. After a wait, another goes next. Work is what counts as progress while one is stalled. */
unsigned scheduler_actor(void);
void scheduler_yield(const char *point);
void scheduler_wait(void);
void scheduler_count_work(void);

#endif
