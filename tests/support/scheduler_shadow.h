/* The scheduler's oracle: an exact copy of the object graph, kept outside the heap. A failure aborts. */
#ifndef TESTS_SCHEDULER_SHADOW_H
#define TESTS_SCHEDULER_SHADOW_H

#include "runtime/object.h"

#define SHADOW_NODES 128
#define SHADOW_ROOTS 48

/* A wide object is large, and is scanned in two slices. Only its two end slots are used. */
#define SHADOW_WIDE_SLOTS 2100

/* A box and a loop may hold only loops and leaves. So a box is acyclic, though it can lie between two cycles.
 * A weak reference with a value is an ephemeron. */
typedef enum shadow_kind {
    SHADOW_PAIR,
    SHADOW_WIDE,
    SHADOW_BOX,
    SHADOW_LOOP,
    SHADOW_LEAF,
    SHADOW_WEAK
} shadow_kind;

typedef enum shadow_reach {
    SHADOW_GARBAGE,
    SHADOW_WEAKLY,      /* A weak read could bring it back. */
    SHADOW_FINALIZABLE, /* A finalizer that has yet to run could reach it. */
    SHADOW_STRONGLY
} shadow_reach;

typedef struct shadow_node {
    void *object; /* Its first word is the node's number, unless it is a weak reference. */
    shadow_kind kind;
    tally_type type;
    struct shadow_node *edges[2]; /* Of a weak reference: its key and its value. */
    shadow_reach reach;
    bool immortal, shared, freed;

    unsigned finalizers;    /* That have yet to run. */
    size_t finalizer_since; /* How many nodes there were when the first of those was added. */
    bool died;              /* Since then. */

    bool key_died; /* Since the weak reference was last seen to be set, with a live key. */
    bool cleared;  /* In the heap. */
    bool read_null;
} shadow_node;

typedef struct shadow {
    tally_heap *heap;
    shadow_node nodes[SHADOW_NODES];
    size_t count;
    shadow_node *roots[SHADOW_ROOTS];
    void *values[SHADOW_ROOTS]; /* The roots' objects, for frames and scanners. */
} shadow;

_Noreturn void shadow_fail(const shadow *s, const shadow_node *node, const char *what);

shadow_node *shadow_add(shadow *s, void *object, shadow_kind kind);
void shadow_set_root(shadow *s, size_t root, shadow_node *node);
tally_slot *shadow_slot(const shadow_node *node, unsigned edge);

static inline void *shadow_object(const shadow_node *node) {
    return node ? node->object : NULL;
}

static inline bool shadow_has_slots(const shadow_node *node) {
    return node && node->kind < SHADOW_LEAF;
}

/* Works out each node's reach. All that a thread or a finalizer could reach must be whole. */
void shadow_check(shadow *s);

/* A weak read gave `found`, for the key (edge 0) or the value (edge 1). Returns its node. */
shadow_node *shadow_weak_read(shadow *s, shadow_node *weak, unsigned edge, const void *found, bool was_null);

/* A finalizer of this node is about to run. */
void shadow_finalize(shadow *s, shadow_node *node);

#endif
