/* Runs a scenario as a series of rounds. The calling thread is the lead: it makes the heap, starts the
 * workers, stops them for audits, and at the end checks that nothing is left. */
#ifndef STRESS_ROUNDS_H
#define STRESS_ROUNDS_H

#include "stress/base.h"

/* Returns only if the scenario passed or was skipped. */
void rounds_run(const arguments *args, const scenario *s);

/* For the lead. Waits, without a safepoint, until each worker has made another move. */
void rounds_await_moves(world *wd);

#endif
