/* The small random program that a seed stands for: a heap with random settings, its collector, and two or
 * three mutators that make random calls. */
#ifndef TESTS_SCHEDULER_WORLD_H
#define TESTS_SCHEDULER_WORLD_H

#include "tests/support/scheduler.h"
#include "tests/support/scheduler_shadow.h"

/* Runs it, adds to `trace`, and aborts on a failure. */
void world_run(uint64_t seed, const char *stall, scheduler_trace *trace);

/* ---- Inside it ---- */

#define WORLD_MUTATORS 3
#define WORLD_MOVES 40

/* The shadow's roots. Each mutator has a row, and then come those that they share. */
enum {
    WORLD_REGISTERS = 3,
    WORLD_RETAINED = WORLD_REGISTERS,
    WORLD_BORROWED, /* Tally must keep it alive with no root: an exchange's result, or a finalizer's object.
                     */
    WORLD_ROW,
    WORLD_EACH = 2,
    WORLD_HUB = WORLD_MUTATORS * WORLD_ROW, /* In a handle until the end. */
    WORLD_HANDLES,
    WORLD_GLOBALS = WORLD_HANDLES + WORLD_EACH,
    WORLD_MAIL = WORLD_GLOBALS + WORLD_EACH, /* Retained by one thread, and released by any. */
    WORLD_ROOTS = WORLD_MAIL + WORLD_EACH
};

typedef struct world_mutator {
    struct world *world;
    tally_mutator *m;
    tally_frame frame;
    size_t row;

    /* A store that is under way. The shadow follows it as soon as the slot shows it. */
    shadow_node *source, *target;
    unsigned edge;
    bool borrows;
} world_mutator;

typedef struct world {
    shadow shadow;
    tally_type types[SHADOW_WEAK];
    world_mutator mutators[WORLD_MUTATORS];
    tally_handle *handles[WORLD_ROOTS];
    unsigned weights[WORLD_MOVES], total_weight, least_moves;
    unsigned working; /* Mutators with moves still to make. */
    size_t placed;    /* Bytes of the fixed addresses that are taken. */
    bool has_wide, is_short_of_memory, over;
} world;

static inline shadow *shadow_of(const world_mutator *me) {
    return &me->world->shadow;
}

/* Whether a full collection frees all garbage, under these settings. */
bool world_is_complete(const world *w);

/* ---- scheduler_moves.c ---- */

void world_choose_moves(world *w);
void world_move(world_mutator *me);

/* ---- scheduler_calls.c. A call that lacks an object to work on does nothing. ---- */

void world_attach(world_mutator *me);
void world_detach(world_mutator *me);
void world_collect(world_mutator *me);

/* Sets a random register, and clears them all. */
void world_put(const world_mutator *me, shadow_node *node);
void world_drop_all(world_mutator *me);

/* Puts a node, or NULL, in a root that is no register, and lets go of what was there. */
void world_keep(world_mutator *me, size_t root, shadow_node *node);

shadow_node *world_alloc(world_mutator *me, shadow_kind kind);
shadow_node *world_alloc_immortal(world_mutator *me);

typedef enum world_store_kind { WORLD_PLAIN, WORLD_EXCHANGE, WORLD_COMPARE } world_store_kind;
void world_store(world_mutator *me, shadow_node *source, unsigned edge, shadow_node *target,
                 world_store_kind kind);
void world_follow_store(world_mutator *me);

/* The first two put what they get in a register. */
void world_create_weak(world_mutator *me, shadow_node *key, shadow_node *value);
void world_read_weak(world_mutator *me, shadow_node *weak);
void world_add_finalizer(world_mutator *me, shadow_node *node);

#endif
