/* A set of nodes that keeps the order in which they came, so that it is also the queue of a search. */
#ifndef STRESS_CENSUS_H
#define STRESS_CENSUS_H

#include "stress/node.h"

/* Starts as all zero. */
typedef struct census {
    node **members; /* Half of `capacity` long. */
    node **table;
    size_t count, capacity;
} census;

void census_add(census *c, node *n);

/* Reads no node that is not a member, so it is safe to ask about a dead one. */
bool census_has(const census *c, memo known);

void census_free(census *c);

#endif
