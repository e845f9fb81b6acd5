/* A heap that one thread plays every part in: two mutators, and the collector, a step at a time. Its clock is
 * simulated, so a test does the same on every run. There is one such heap at a time. */
#ifndef TESTS_STEPPING_H
#define TESTS_STEPPING_H

#include "collector/search.h"

#define NODE_SLOTS 3

typedef struct node {
    tally_slot slots[NODE_SLOTS];
} node;

typedef struct player {
    tally_mutator *m;
    void *roots[2];
    tally_frame frame;
} player;

typedef struct stepped_heap {
    tally_heap *heap;
    tl_collector *c;
    tally_type node_type, array_type;
    player a, b;
    node *hub; /* Immortal, so it joins no region and no trial. */
} stepped_heap;

extern stepped_heap stage;

/* The collector moves only by the calls below. Verify mode is on. */
void stage_open(tally_config config);

/* The collector goes at its own pace, run by `a` at its safepoints. `b` is blocked. */
void stage_open_paced(tally_config config);

/* As stage_open, with an array of this many nodes in the first root of `a`. */
tally_slot *stage_open_with_nodes(size_t count);
void stage_close(void);

/* ---- Mutators ---- */

/* The library's side of `a`. */
static inline tl_mutator *stage_mutator(void) {
    return tl_inner(stage.a.m);
}

/* These are for `a`, and are safepoints. */
node *stage_node(void);
tally_slot *stage_array(size_t slots);

/* Linked by slot 0. It uses the second root of `a` meanwhile. */
node *stage_ring(size_t size);

static inline node *get(const node *from, size_t slot) {
    return tally_load(&from->slots[slot]);
}

static inline void set(player *who, node *from, size_t slot, void *value) {
    tally_store(who->m, from, &from->slots[slot], value);
}

/* Moves a reference from a slot to the first root of `a`, and back. */
void take_edge(node *from, size_t slot);
void put_edge(node *into, size_t slot);

/* A finalizer. */
void finalize_nothing(tally_mutator *m, void *object, void *data);

/* ---- The collector ---- */

/* An epoch in three parts. The last has the mutators answer if they have not, and frees what is then dead. */
void epoch_ask(void);
void epoch_answer(player *who);
void epoch_finish(void);
void epoch_apply(void);                 /* As epoch_finish, but it frees nothing. */
void epoch_finish_with_no_memory(void); /* The mutators still have some for their answers. */
void run_epochs(unsigned count);

/* Enough epochs for all that the mutators did to take effect. */
void stage_settle(void);

/* In one epoch the object in a slot of the hub loses that edge. In the next, a thread that had picked it up
 * cuts the object's own edge. Only the first of the two is run. */
void drop_and_then_cut(size_t slot);

/* Both are run, so the object is dead an epoch before the decrement from it is due. */
void die_with_a_decrement_waiting(size_t slot);

/* A trial or a marking, as the settings choose. It advances until it needs an epoch, or finishes. */
void search_begin(void);
void search_advance(void);
void search_finish(void);

/* Calls `action` once, when the library next comes to a yield point of this name. */
void interrupt_at(const char *point, void (*action)(void));

/* For tl_test.fault. */
bool fail_all(const char *what);

/* A full collection. Returns how many objects are left, but for the hub. */
uint64_t stage_collect(void);

/* The same, with both mutators answering after each step. No search that pacing asks for can follow it. */
uint64_t stage_collect_in_steps(void);
uint64_t stage_stat(const char *name);

static inline size_t count_chunks(const tl_space *space) {
    size_t count = 0;
    for (const tl_chunk *chunk = space->chunks; chunk; chunk = chunk->next)
        count++;
    return count;
}

/* ---- Outcomes ---- */

/* These abort, so that they work in any process. */
#define REQUIRE(condition) stage_require(condition, #condition, __FILE__, __LINE__)
void stage_require(bool holds, const char *text, const char *file, int line);
void require_whole(const void *object);

typedef struct outcome {
    bool passed;
    char said[512]; /* The start of its stderr. */
} outcome;

/* Runs a function in a child process, with one rule removed or none. */
outcome run_apart(tl_rule removed, void (*run)(const void *context), const void *context);

/* Whether it failed by freeing or breaking an object that was in use. */
bool lost_an_object(const outcome *result);

/* A scenario that needs a rule. It ends with all that it made either in use or garbage. */
typedef struct rule_case {
    tl_rule rule;
    void (*play)(void);
    tally_config config;
} rule_case;

/* Fails the test unless the scenario passes with the rule and leaks nothing, and loses an object
 * without it. */
void check_rule(const rule_case *scenario);

#endif
