/* One round's heap, and what its threads share. */
#ifndef STRESS_WORLD_H
#define STRESS_WORLD_H

#include "stress/node.h"
#include "stress/outcome.h"
#include "stress/plan.h"

#include <pthread.h>

#define WITNESSES 48

/* A node whose slots all threads use, kept by a handle. */
typedef struct table {
    memo known;
    tally_handle *handle;
} table;

/* A weak reference to a node that the last audit found. */
typedef struct witness {
    memo target;
    tally_handle *weak;
} witness;

struct world {
    /* Fixed while workers run. */
    const arguments *args;
    const scenario *scenario;
    plan plan;
    tally_heap *heap;
    node_types types;
    bool conservative; /* Stale words on a stack may keep garbage. */
    bool cycles_stay;  /* Nothing searches for cycles, and this scenario makes some. */
    table board, shelf;
    void *state; /* The scenario's own. */
    worker *lead, **workers;

    /* The lead's own. */
    witness witnesses[WITNESSES];
    size_t witness_count;

    /* Any thread's. */
    _Atomic uint64_t workers_made, finalizers_added, finalizers_ran;
    atomic_uint awaited_warnings;

    /* Stops the workers for an audit. */
    atomic_bool halt;
    pthread_mutex_t lock; /* Guards the rest. */
    pthread_cond_t all_halted, resumed;
    uint32_t halted, resumptions;
    bool over;
};

world *world_create(const arguments *args, const scenario *s, const plan *p);

/* Adds the heap's counters to the outcome. */
void world_destroy(world *wd);

/* A setting as the heap has it, after the variables: 1 or 0 for a switch, and UINT64_MAX for none. */
uint64_t world_setting(const world *wd, const char *name);

/* Each reports a failure where the library returned none. */
tally_type world_register(tally_heap *heap, tally_type_spec spec);
__attribute__((returns_nonnull)) void *world_expect_memory(const world *wd, void *allocated);

void world_start_thread(pthread_t *thread, void *(*run)(void *), void *argument);

#endif
