/* The raw bytes of the kinds of node that are not ordinary. They tell the audit what the library's own
 * objects should be keeping alive. */
#ifndef STRESS_BOXES_H
#define STRESS_BOXES_H

#include "stress/node.h"

#include <stdatomic.h>

#define FIBER_ROOTS 4

typedef struct final_record {
    atomic_uint runs;
} final_record;

typedef struct weak_record {
    memo target, value; /* A plain weak reference has no value. */
    atomic_bool seen_clear;
} weak_record;

typedef struct fiber_record {
    tally_frame frame;
    void *roots[FIBER_ROOTS];
    memo known[FIBER_ROOTS];
} fiber_record;

#endif
