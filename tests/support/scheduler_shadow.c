#include "tests/support/scheduler_shadow.h"

#include "barriers/lifetimes.h"

#include <stdio.h>
#include <stdlib.h>

static size_t number_of(const shadow *s, const shadow_node *node) {
    return (size_t)(node - s->nodes);
}

void shadow_fail(const shadow *s, const shadow_node *node, const char *what) {
    static const char *const kinds[] = {"pair", "wide object", "box", "loop", "leaf", "weak reference"};
    fprintf(stderr, "%s %zu at %p %s\n", kinds[node->kind], number_of(s, node), node->object, what);
    abort();
}

shadow_node *shadow_add(shadow *s, void *object, shadow_kind kind) {
    if (!object)
        return NULL;
    for (size_t i = 0; i < s->count; i++)
        s->nodes[i].freed |= s->nodes[i].object == object;
    if (kind != SHADOW_WEAK)
        *(size_t *)object = s->count;
    s->nodes[s->count] = (shadow_node){.object = object, .kind = kind, .type = tally_type_of(object)};
    return &s->nodes[s->count++];
}

void shadow_set_root(shadow *s, size_t root, shadow_node *node) {
    s->roots[root] = node;
    s->values[root] = shadow_object(node);
}

tally_slot *shadow_slot(const shadow_node *node, unsigned edge) {
    return (tally_slot *)node->object + 1 +
           (node->kind == SHADOW_WIDE ? edge * (SHADOW_WIDE_SLOTS - 1) : edge);
}

/* This runs between any two steps of the collector, so it sees each object freed before its block
 * is reused. */
static void observe(shadow_node *node) {
    tl_header header = tl_header_of(node->object);
    node->freed =
        header & TL_FREED || tl_header_type(header) != node->type || (node->shared && !(header & TL_SHARED));
    node->shared |= (header & TL_SHARED) != 0;
    if (!node->freed && node->kind == SHADOW_WEAK)
        node->cleared = (((tally_weak *)node->object)->state & 3) == TL_WEAK_CLEARED;
}

static void reach(shadow_node *node, shadow_reach how) {
    if (!node || node->reach)
        return;
    node->reach = how;
    for (unsigned edge = 0; edge < 2 && (node->kind != SHADOW_WEAK || how == SHADOW_WEAKLY); edge++)
        reach(node->edges[edge], how);
}

static void follow_ephemerons(shadow *s, shadow_reach how) {
    for (bool more = true; more;) {
        more = false;
        for (shadow_node *node = s->nodes; node < s->nodes + s->count; node++) {
            if (node->kind == SHADOW_WEAK && node->reach && !node->cleared && node->edges[0]->reach &&
                node->edges[1] && !node->edges[1]->reach) {
                reach(node->edges[1], how);
                more = true;
            }
        }
    }
}

static void trace(shadow *s) {
    shadow_node *end = s->nodes + s->count;
    for (size_t root = 0; root < SHADOW_ROOTS; root++)
        reach(s->roots[root], SHADOW_STRONGLY);
    for (shadow_node *node = s->nodes; node < end; node++)
        if (node->immortal)
            reach(node, SHADOW_STRONGLY);
    follow_ephemerons(s, SHADOW_STRONGLY);
    for (shadow_node *node = s->nodes; node < end; node++)
        if (node->finalizers)
            reach(node, SHADOW_FINALIZABLE);
    follow_ephemerons(s, SHADOW_FINALIZABLE);
    for (shadow_node *node = s->nodes; node < end; node++)
        for (unsigned edge = 0; edge < 2 && node->kind == SHADOW_WEAK && node->reach && !node->cleared;
             edge++)
            reach(node->edges[edge], SHADOW_WEAKLY);
}

static void check_whole(const shadow *s, const shadow_node *node) {
    if (node->freed || (node->kind != SHADOW_WEAK && *(size_t *)node->object != number_of(s, node)))
        shadow_fail(s, node, "was freed while reachable");
    if (tl_header_of(node->object) & TL_DOOMED)
        shadow_fail(s, node, "was broken while reachable");
    for (unsigned edge = 0; edge < 2 && shadow_has_slots(node); edge++)
        if (tally_load(shadow_slot(node, edge)) != shadow_object(node->edges[edge]))
            shadow_fail(s, node, "had a slot changed while reachable");
}

static void check_weak(const shadow *s, shadow_node *weak) {
    if (weak->edges[0]->reach != SHADOW_STRONGLY)
        weak->key_died = true;
    else if (!weak->cleared)
        weak->key_died = false;
    if (weak->cleared && !weak->key_died)
        shadow_fail(s, weak, "was cleared while its target was reachable");
}

void shadow_check(shadow *s) {
    shadow_node *end = s->nodes + s->count;
    for (shadow_node *node = s->nodes; node < end; node++) {
        node->reach = SHADOW_GARBAGE;
        if (!node->freed)
            observe(node);
    }
    trace(s);
    for (shadow_node *node = s->nodes; node < end; node++) {
        if (node->reach >= SHADOW_FINALIZABLE)
            check_whole(s, node);
        if (node->kind == SHADOW_WEAK && !node->freed)
            check_weak(s, node);
        node->died |= node->reach != SHADOW_STRONGLY;
        node->freed |= !node->reach && !node->shared; /* A private object dies unseen. */
    }
}

shadow_node *shadow_weak_read(shadow *s, shadow_node *weak, unsigned edge, const void *found, bool was_null) {
    if (found && was_null)
        shadow_fail(s, weak, "gave an object after it gave NULL");
    if (found && found != shadow_object(weak->edges[edge]))
        shadow_fail(s, weak, "gave the wrong object");
    if (!found && weak->edges[edge]) {
        if (!weak->key_died)
            shadow_fail(s, weak, "gave NULL while its target was reachable");
        weak->read_null = true;
    }
    return found ? weak->edges[edge] : NULL;
}

void shadow_finalize(shadow *s, shadow_node *node) {
    shadow_check(s);
    if (!node->finalizers--)
        shadow_fail(s, node, "was finalized too often");
    if (!node->died)
        shadow_fail(s, node, "was finalized while reachable");
    for (const shadow_node *weak = s->nodes; weak < s->nodes + node->finalizer_since; weak++)
        if (weak->kind == SHADOW_WEAK && weak->edges[0] == node && !weak->freed && !weak->cleared)
            shadow_fail(s, weak, "was not cleared before its target's finalizer ran");
}
