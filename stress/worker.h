/* One mutator thread of a scenario, and its hand: the few nodes that it holds as roots. */
#ifndef STRESS_WORKER_H
#define STRESS_WORKER_H

#include "stress/world.h"

#define CACHE_LINE 64
#define LEAD_NAME "the lead"

/* Places in the hand past those that the plan deals, for a move's own use. It leaves them empty. */
enum { SPARE = MAX_HAND, SECOND_SPARE, BUILDER, HAND_PLACES };

struct worker {
    world *world;
    const plan *plan;
    tally_mutator *m;
    pthread_t thread;
    uint32_t index;
    dice dice;
    uint64_t last_serial;
    uint64_t checked;       /* Not yet added to the outcome. */
    _Atomic uint64_t moves; /* The lead reads this, to see that no worker starves. */

    rooting rooting;
    memo hand[HAND_PLACES];
    void *roots[HAND_PLACES]; /* Values, or handles. */
    void *volatile *stack_roots;
    tally_scanner scanner;
    char apart_from_the_next[CACHE_LINE];
};

/* The worker of this thread, for callbacks. */
extern _Thread_local worker *this_worker;

/* Free it with free(). */
worker *worker_create(world *wd, uint32_t index, rooting r);

/* `stack_roots` is HAND_PLACES zeroed words on the caller's stack, or NULL unless the rooting
 * is BY_C_STACK. */
void worker_attach(worker *w, void *volatile *stack_roots);
void worker_detach(worker *w);

/* Makes one of the moves, which end in NULL or at MAX_MOVES, by the plan's weights. Then it may poll, dawdle
 * or collect. */
typedef void move_fn(worker *w);
void worker_move(worker *w, move_fn *const *moves);

void worker_report(worker *w);

/* A safepoint that lasts a random while, in one of several ways. */
void worker_dawdle(worker *w);

/* A safepoint, in the middle of a move, that now and then dawdles. */
void worker_hesitate(worker *w);

/* Sleeps in a blocking section. */
void worker_sleep(worker *w, uint64_t ns);

/* Neither is a safepoint. Both check the node that is in that place, and `hold` returns `n`. */
node *hold(worker *w, uint32_t place, node *n);
node *held(worker *w, uint32_t place);

static inline uint32_t any_place(worker *w) {
    return roll(&w->dice, w->plan->hand);
}

static inline node *any_held(worker *w) {
    return held(w, any_place(w));
}

static inline uint32_t any_slot(worker *w, const node *n) {
    return roll(&w->dice, n->slots);
}

/* A random slot of a table. Putting returns what was there. */
static inline node *table_get(worker *w, const table *t) {
    return node_get(w, t->known.node, any_slot(w, t->known.node));
}

static inline node *table_put(worker *w, const table *t, node *n) {
    return node_set(w, t->known.node, any_slot(w, t->known.node), n);
}

#endif
