/* Runs a scenario in a process of its own, so that a crash or a hang is reported as any other failure. */
#ifndef STRESS_SUPERVISE_H
#define STRESS_SUPERVISE_H

#include "stress/base.h"

/* Fills in `current`, which must be zeroed, shared memory. */
void supervise(const arguments *args, const scenario *s);

#endif
