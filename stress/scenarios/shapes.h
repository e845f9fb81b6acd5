/* Structures and moves that several scenarios use. */
#ifndef STRESS_SHAPES_H
#define STRESS_SHAPES_H

#include "stress/scenarios/scenario.h"

/* The slots of a ring's member. Any from CARGO up are the scenario's. Its label is the ring's size.
 * A ring of size 0 is one node with no links, which its count alone can free. */
enum { NEXT, PREVIOUS, CARGO };

/* A safepoint. Builds a doubly linked ring of nodes like `member`, whose `slots` counts only the cargo. The
 * result is not rooted. The first returns NULL if there is no memory. */
node *ring_try_new(worker *w, uint32_t size, node_spec member);
node *ring_new(worker *w, uint32_t size, node_spec member);

/* Both take NULL. The first walks the whole ring, and returns its argument. */
node *ring_check(worker *w, node *start);
node *ring_any_member(worker *w, node *start);

/* Between the hand and the board. To take is to leave a slot empty, and to give is to leave the hand so. */
move_fn move_fetch, move_post, move_take, move_give, move_drop;

/* Surgery on a random graph. */
move_fn move_grow, move_insert, move_link, move_cut, move_follow, move_steal;

#define BOARD_MOVES move_fetch, move_post, move_take, move_give, move_drop
#define SURGERY_MOVES move_grow, move_insert, move_link, move_cut, move_follow, move_steal, BOARD_MOVES

/* For a scenario that sets its own pace: one long round, with the library's own thresholds. */
void plan_steady(plan *p);

#endif
