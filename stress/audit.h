/* The check of the whole heap: all that is reachable is whole, and all else is gone. */
#ifndef STRESS_AUDIT_H
#define STRESS_AUDIT_H

#include "stress/node.h"

/* Collects, and then compares the heap with what the shadow graph reaches. Every other thread is blocked or
 * detached. */
void audit_heap(worker *lead);

/* For a scenario's `roots`. */
void audit_root(audit *a, memo root, const char *where);

#endif
