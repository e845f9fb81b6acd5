/* How a mutator makes way for the collector: by doing its work, or by waiting for it. All are safepoints. */
#ifndef TL_THROTTLE_H
#define TL_THROTTLE_H

#include "barriers/mutator.h"

/* Helps with one slice, or waits, if the thread is outrunning the collector or leaves it no CPU. */
void tl_throttle(tl_mutator *m);

/* A thread that attaches takes on the debt of those that have detached, or brief ones would never be slowed.
 * It is still blocked, so no stack is copied.
 */
void tl_throttle_arrival(tl_mutator *m);

/* Waits for a full collection that begins after the call. */
void tl_collect(tl_mutator *m);

#endif
