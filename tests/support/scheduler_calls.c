/* A mutator's calls to Tally, each with its counterpart in the shadow. Other actors may run inside any of
 * them. */
#include "tests/support/scheduler_world.h"

void world_put(const world_mutator *me, shadow_node *node) {
    shadow_set_root(shadow_of(me), me->row + scheduler_below(WORLD_REGISTERS), node);
}

void world_drop_all(world_mutator *me) {
    for (size_t i = 0; i < WORLD_REGISTERS; i++)
        shadow_set_root(shadow_of(me), me->row + i, NULL);
}

static void borrow(const world_mutator *me, shadow_node *node) {
    shadow_set_root(shadow_of(me), me->row + WORLD_BORROWED, node);
}

/* Each mutator may be inside a call that will add one. */
static bool has_room(const world_mutator *me) {
    return shadow_of(me)->count + WORLD_MUTATORS < SHADOW_NODES;
}

/* ---- Objects, slots and roots ---- */

shadow_node *world_alloc(world_mutator *me, shadow_kind kind) {
    size_t words = 1 + (kind == SHADOW_WIDE ? SHADOW_WIDE_SLOTS : 2);
    if (!has_room(me))
        return NULL;
    return shadow_add(shadow_of(me), tally_alloc(me->m, me->world->types[kind], words * 8), kind);
}

shadow_node *world_alloc_immortal(world_mutator *me) {
    void *object = has_room(me) ? tally_alloc_immortal(me->m, me->world->types[SHADOW_PAIR], 3 * 8) : NULL;
    shadow_node *node = shadow_add(shadow_of(me), object, SHADOW_PAIR);
    if (node)
        node->immortal = true;
    return node;
}

void world_follow_store(world_mutator *me) {
    if (!me->source || tally_load(shadow_slot(me->source, me->edge)) != shadow_object(me->target))
        return;
    if (me->borrows)
        borrow(me, me->source->edges[me->edge]);
    me->source->edges[me->edge] = me->target;
    me->borrows = false;
}

static bool may_hold(const shadow_node *source, const shadow_node *target) {
    return source->kind < SHADOW_BOX || !target || target->kind == SHADOW_LOOP || target->kind == SHADOW_LEAF;
}

void world_store(world_mutator *me, shadow_node *source, unsigned edge, shadow_node *target,
                 world_store_kind kind) {
    if (!source || !may_hold(source, target))
        return;
    tally_slot *slot = shadow_slot(source, edge);
    void *old = tally_load(slot);
    me->source = source;
    me->edge = edge;
    me->target = target;
    me->borrows = false;
    if (kind == WORLD_PLAIN) {
        tally_store(me->m, source->object, slot, shadow_object(target));
    } else if (kind == WORLD_COMPARE) {
        tally_compare_exchange(me->m, source->object, slot, &old, shadow_object(target));
    } else {
        me->borrows = true;
        old = tally_exchange(me->m, source->object, slot, shadow_object(target));
    }
    world_follow_store(me);
    me->source = NULL;
    if (kind != WORLD_EXCHANGE)
        return;
    shadow_node *displaced = shadow_of(me)->roots[me->row + WORLD_BORROWED];
    if (old != shadow_object(displaced))
        shadow_fail(shadow_of(me), source, "gave the wrong value in an exchange");
    world_put(me, displaced);
    borrow(me, NULL);
}

void world_keep(world_mutator *me, size_t root, shadow_node *node) {
    world *w = me->world;
    bool in_handle = root >= WORLD_HUB && root < WORLD_GLOBALS;
    bool retained = root < WORLD_HUB || root >= WORLD_MAIL;
    void *object = shadow_object(node);
    tally_handle *handle = in_handle && node ? tally_handle_create(me->m, object) : NULL;
    if (in_handle && node && !handle)
        return;
    if (retained)
        tally_retain(me->m, object);
    if (root >= WORLD_GLOBALS)
        tally_publish(me->m, object);

    void *old = w->shadow.values[root];
    tally_handle *old_handle = w->handles[root];
    shadow_set_root(&w->shadow, root, node);
    w->handles[root] = handle;
    tally_handle_destroy(me->m, old_handle);
    if (retained)
        tally_release(me->m, old);
}

/* ---- Weak references and finalizers ---- */

void world_create_weak(world_mutator *me, shadow_node *key, shadow_node *value) {
    if (!key || !has_room(me))
        return;
    tally_weak *object = tally_ephemeron_create(me->m, key->object, shadow_object(value));
    shadow_node *weak = shadow_add(shadow_of(me), object, SHADOW_WEAK);
    if (weak) {
        weak->edges[0] = key;
        weak->edges[1] = value;
    }
    world_put(me, weak);
}

void world_read_weak(world_mutator *me, shadow_node *weak) {
    if (!weak)
        return;
    bool was_null = weak->read_null;
    unsigned edge = weak->edges[1] && scheduler_one_in(2);
    void *found = edge ? tally_ephemeron_value(me->m, weak->object) : tally_weak_get(me->m, weak->object);
    shadow_node *node = shadow_weak_read(shadow_of(me), weak, edge, found, was_null);
    if (!scheduler_one_in(4))
        world_put(me, node);
}

static void finalize(tally_mutator *m, void *object, void *data) {
    world *w = data;
    world_mutator *me = w->mutators;
    while (me->m != m)
        me++;
    shadow_node *node = &w->shadow.nodes[w->shadow.count - 1];
    while (node->object != object)
        node--;
    shadow_finalize(&w->shadow, node);
    borrow(me, node);
    if (scheduler_one_in(2))
        tally_poll(m);
    if (w->working && scheduler_one_in(2))
        world_put(me, node);
    borrow(me, NULL);
}

void world_add_finalizer(world_mutator *me, shadow_node *node) {
    if (!node)
        return;
    if (!node->finalizers++) {
        node->died = false;
        node->finalizer_since = shadow_of(me)->count;
    }
    if (!tally_finalizer_add(me->m, node->object, finalize, me->world))
        node->finalizers--;
}

/* ---- Threads and collections ---- */

void world_attach(world_mutator *me) {
    while (!(me->m = tally_attach(shadow_of(me)->heap)))
        scheduler_wait();
    tally_roots_push(me->m, &me->frame, &shadow_of(me)->values[me->row], WORLD_REGISTERS);
}

void world_detach(world_mutator *me) {
    tally_mutator *m = me->m;
    world_drop_all(me);
    me->m = NULL;
    tally_detach(m);
}

void world_collect(world_mutator *me) {
    shadow *s = shadow_of(me);
    bool due[SHADOW_NODES] = {0};
    shadow_check(s);
    /* A new weak reference could be in the cell of an old one before the shadow hears of it. */
    for (size_t i = 0; i < s->count; i++)
        due[i] = !s->nodes[i].reach && s->nodes[i].kind != SHADOW_WEAK;
    tally_collect(me->m);
    shadow_check(s);
    for (size_t i = 0; i < s->count && world_is_complete(me->world) && !me->world->is_short_of_memory; i++)
        if (due[i] && !s->nodes[i].freed)
            shadow_fail(s, &s->nodes[i], "was garbage when tally_collect was called, and is still there");
}
