/* The objects that scenarios work on, and the checks that each one gets whenever it is touched.
 *
 * A node has a serial number that no other has, and a canary at each end that hashes it with its address.
 * Beside each slot is a shadow: the serial number of what was last stored there. The shadows form a second
 * graph, which the collector never follows. So a cell that is poisoned or overrun breaks a canary, and one
 * that is reused, or whose slots are cleared, disagrees with a shadow.
 *
 * A racy node has no shadows, so that threads can race on its slots with no lock. It has a seal instead: a
 * last slot that is never written again, which a collector clears or frees along with the node. */
#ifndef STRESS_NODE_H
#define STRESS_NODE_H

#include "stress/base.h"

#define MAX_TYPED_SLOTS 8

typedef enum layout {
    IN_A_ROW,   /* Slots, then shadows. */
    BY_MAP,     /* Each slot, then its shadow. */
    BY_VISITOR, /* The same, for any number of slots. */
    RACY        /* Slots to the end of the object. */
} layout;

/* What the raw bytes hold. The one slot of a box holds an object that is the library's own. */
typedef enum node_kind { ORDINARY, FINALIZABLE, WEAK_BOX, FIBER_BOX } node_kind;

struct node {
    uint64_t serial, canary;
    uint32_t slots, raw_bytes;
    uint32_t label; /* The scenario's own. */
    uint8_t layout, kind;
    uint64_t words[];
};

typedef struct node_spec {
    uint32_t slots, raw_bytes, label;
    node_kind kind;
    bool racy, immortal;
    tally_type type; /* With `slots` slots in a row. Default: one of the world's. */
} node_spec;

/* A node's address and serial number, which keep nothing alive. */
typedef struct memo {
    node *node;
    uint64_t serial;
} memo;

typedef struct node_types {
    tally_type row[MAX_TYPED_SLOTS + 1], map[MAX_TYPED_SLOTS + 1], visitor, sparse, slow, racy;
} node_types;

void node_types_register(node_types *types, tally_heap *heap);

/* Safepoints. When there is no memory, the first returns NULL and the second reports a failure. */
node *node_try_new(worker *w, node_spec spec);
node *node_new(worker *w, node_spec spec);

/* None of the rest is a safepoint. Each node that they return has been checked. */

void node_check(worker *w, node *n);
tally_slot *node_slot(node *n, uint32_t index);
void *node_raw(node *n);

/* Between nodes and values. Both take NULL, and the second gives NULL for an immediate. */
void *node_value(const worker *w, const node *n);
node *node_of(worker *w, void *value);

static inline memo memo_of(node *n) {
    return (memo){n, n ? n->serial : 0};
}

/* Checks that a node which must be alive is still the one that it was. `where` says what kept it. */
node *memo_recall(worker *w, memo known, const char *where);

node *node_get(worker *w, node *n, uint32_t index);

/* Each returns what the slot held. */
node *node_set(worker *w, node *n, uint32_t index, node *target);
node *node_set_immediate(worker *w, node *n, uint32_t index, void *immediate);

/* For the slot of a box. */
void node_box(worker *w, node *box, void *object);
void *node_unbox(worker *w, node *box);

#endif
