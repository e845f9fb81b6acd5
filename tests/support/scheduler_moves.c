/* What a mutator of the scheduler's world chooses to do. No two draws are in one call's arguments, whose
 * order C leaves open. */
#include "tests/support/scheduler_world.h"

#include "barriers/lifetimes.h"

static shadow_node *any_value(const world_mutator *me) {
    return shadow_of(me)->roots[me->row + scheduler_below(WORLD_REGISTERS)];
}

/* The first register that passes the test, from a random one on. */
static shadow_node *find_value(const world_mutator *me, bool (*suits)(const shadow_node *node)) {
    for (unsigned i = 0, first = scheduler_below(WORLD_REGISTERS); i < WORLD_REGISTERS; i++) {
        shadow_node *node = shadow_of(me)->roots[me->row + (first + i) % WORLD_REGISTERS];
        if (suits(node))
            return node;
    }
    return NULL;
}

/* ---- Objects and slots ---- */

static void alloc_pair(world_mutator *me) {
    world_put(me, world_alloc(me, me->world->has_wide && scheduler_one_in(3) ? SHADOW_WIDE : SHADOW_PAIR));
}

static void alloc_declared(world_mutator *me) {
    shadow_node *node = world_alloc(me, SHADOW_BOX + scheduler_below(3));
    world_put(me, node);
    if (!node || node->kind != SHADOW_BOX)
        return;
    shadow_node *loop = world_alloc(me, SHADOW_LOOP);
    shadow_set_root(shadow_of(me), me->row + (shadow_of(me)->roots[me->row] == node), loop);
    world_store(me, loop, 0, loop, WORLD_PLAIN);
    world_store(me, node, 0, loop, WORLD_PLAIN);
}

static void alloc_immortal(world_mutator *me) {
    world_put(me, world_alloc_immortal(me));
}

static void store_any(world_mutator *me, shadow_node *target, world_store_kind kind) {
    shadow_node *source = find_value(me, shadow_has_slots);
    world_store(me, source, scheduler_below(2), target, kind);
}

static void store(world_mutator *me) {
    store_any(me, any_value(me), WORLD_PLAIN);
}

static void cut(world_mutator *me) {
    store_any(me, NULL, WORLD_PLAIN);
}

static void exchange(world_mutator *me) {
    store_any(me, scheduler_one_in(2) ? any_value(me) : NULL, WORLD_EXCHANGE);
}

static void compare_exchange(world_mutator *me) {
    store_any(me, any_value(me), WORLD_COMPARE);
}

/* Joins the registers in a ring, so that cycles are common. */
static void make_ring(world_mutator *me) {
    shadow_node **ring = &shadow_of(me)->roots[me->row];
    unsigned size = 1 + scheduler_below(WORLD_REGISTERS);
    for (unsigned i = 0; i < size; i++)
        if (!shadow_has_slots(ring[i]) || scheduler_one_in(2))
            shadow_set_root(shadow_of(me), me->row + i, world_alloc(me, SHADOW_PAIR));
    for (unsigned i = 0; i < size; i++)
        world_store(me, ring[i], scheduler_below(2), ring[(i + 1) % size], WORLD_PLAIN);
}

static void load(world_mutator *me) {
    const shadow_node *source = find_value(me, shadow_has_slots);
    if (source)
        world_put(me, source->edges[scheduler_below(2)]);
}

/* ---- Roots ---- */

static void drop(world_mutator *me) {
    world_put(me, NULL);
}

static void load_from_hub(world_mutator *me) {
    const shadow_node *hub = shadow_of(me)->roots[WORLD_HUB];
    if (hub)
        world_put(me, hub->edges[scheduler_below(2)]);
}

static void store_in_hub(world_mutator *me) {
    shadow_node *target = any_value(me);
    world_store(me, shadow_of(me)->roots[WORLD_HUB], scheduler_below(2), target, WORLD_PLAIN);
}

static void trade(world_mutator *me, size_t root) {
    if (scheduler_one_in(2))
        world_put(me, shadow_of(me)->roots[root]);
    if (!scheduler_one_in(3))
        world_keep(me, root, scheduler_one_in(3) ? NULL : any_value(me));
}

static void use_handle(world_mutator *me) {
    trade(me, WORLD_HANDLES + scheduler_below(WORLD_EACH));
}

static void use_global(world_mutator *me) {
    trade(me, WORLD_GLOBALS + scheduler_below(WORLD_EACH));
}

static void use_mail(world_mutator *me) {
    trade(me, WORLD_MAIL + scheduler_below(WORLD_EACH));
}

static void use_retain(world_mutator *me) {
    trade(me, me->row + WORLD_RETAINED);
}

/* ---- Weak references and finalizers ---- */

static void make_weak(world_mutator *me) {
    world_create_weak(me, any_value(me), NULL);
}

static void make_ephemeron(world_mutator *me) {
    shadow_node *key = any_value(me);
    world_create_weak(me, key, any_value(me));
}

static bool is_weak(const shadow_node *node) {
    return node && node->kind == SHADOW_WEAK;
}

/* Any that is reachable, as if by a row of loads. */
static shadow_node *find_weak(world_mutator *me) {
    shadow_node *weak = find_value(me, is_weak), *hub = shadow_of(me)->roots[WORLD_HUB];
    for (unsigned edge = 0; edge < 2 && hub && !weak; edge++)
        if (is_weak(hub->edges[edge]))
            world_put(me, weak = hub->edges[edge]);
    return weak;
}

static bool is_verdict_open(const world_mutator *me) {
    uint64_t verdict = shadow_of(me)->heap->lifetimes->verdict;
    return verdict && (verdict & 3) == TL_VERDICT_OPEN;
}

static void read_weak(world_mutator *me) {
    world_read_weak(me, find_weak(me));
}

static void add_finalizer(world_mutator *me) {
    world_add_finalizer(me, any_value(me));
}

static void run_finalizer(world_mutator *me) {
    tally_finalizers_run(me->m, 1);
}

/* ---- Safepoints ---- */

static void poll(world_mutator *me) {
    tally_poll(me->m);
}

/* Lets the collector get well ahead of this thread's moves. */
static void linger(world_mutator *me, bool polls) {
    for (unsigned turns = scheduler_below(24); turns; turns--) {
        scheduler_wait();
        if (polls)
            tally_poll(me->m);
    }
}

static void idle(world_mutator *me) {
    linger(me, true);
}

static void block(world_mutator *me) {
    tally_blocking_begin(me->m);
    linger(me, false);
    tally_blocking_end(me->m);
}

static void reattach(world_mutator *me) {
    world_detach(me);
    linger(me, false);
    world_attach(me);
}

/* ---- Hiding an object from the collector ---- */

/* An object that is reachable from the hub, as by a few loads. It goes in the first register. */
static shadow_node *wander(world_mutator *me) {
    shadow_node *at = shadow_of(me)->roots[WORLD_HUB];
    for (unsigned steps = scheduler_below(4); at && steps; steps--) {
        shadow_node *next = at->edges[scheduler_below(2)];
        at = shadow_has_slots(next) ? next : at;
    }
    shadow_set_root(shadow_of(me), me->row, at);
    return at;
}

/* Moves an edge from one place in the heap to another, by way of a root that no handshake sees. */
static void juggle(world_mutator *me) {
    for (unsigned rounds = 1 + scheduler_below(6); rounds; rounds--) {
        world_drop_all(me);
        scheduler_wait();
        tally_poll(me->m);
        shadow_node *source = wander(me);
        if (!source)
            return;
        unsigned edge = scheduler_below(2) ? !source->edges[0] : source->edges[1] != NULL;
        shadow_node *moved = source->edges[edge];
        shadow_set_root(shadow_of(me), me->row + 1, moved);
        world_store(me, source, edge, NULL, WORLD_PLAIN);
        if (shadow_has_slots(moved) && scheduler_one_in(2))
            world_store(me, moved, !moved->edges[1], moved, WORLD_PLAIN);
        linger(me, false);
        if (scheduler_one_in(2)) {
            source = wander(me);
            edge = !source->edges[1];
        }
        world_store(me, source, edge, moved, WORLD_PLAIN);
    }
    world_drop_all(me);
}

/* Hangs a new object, or whatever a register has, on a part of the heap that every thread can reach. */
static void graft(world_mutator *me) {
    shadow_node *target = scheduler_one_in(2) ? world_alloc(me, SHADOW_PAIR) : any_value(me);
    shadow_set_root(shadow_of(me), me->row + 1, target);
    if (scheduler_one_in(2))
        linger(me, false);
    shadow_node *source = wander(me);
    world_store(me, source, source && !source->edges[1], target, WORLD_PLAIN);
    if (scheduler_one_in(2))
        world_drop_all(me);
}

/* Replaces a part of the heap that every thread can reach with a ring that nothing else holds. */
static void plant(world_mutator *me) {
    world_drop_all(me);
    make_ring(me);
    world_store(me, shadow_of(me)->roots[WORLD_HUB], scheduler_below(2), shadow_of(me)->roots[me->row],
                WORLD_PLAIN);
    world_drop_all(me);
}

/* Cuts an edge of an object that may have become garbage since this thread picked it up. */
static void prune(world_mutator *me) {
    world_drop_all(me);
    idle(me);
    shadow_node *source = wander(me);
    linger(me, false);
    world_store(me, source, source && !source->edges[0], NULL, WORLD_PLAIN);
    world_drop_all(me);
}

/* Keeps a weak reference in the hub to an object that is about to die, and reads it now and then. */
static void haunt(world_mutator *me) {
    make_ring(me);
    (scheduler_one_in(2) ? make_weak : make_ephemeron)(me);
    world_store(me, shadow_of(me)->roots[WORLD_HUB], 1, find_value(me, is_weak), WORLD_PLAIN);
    for (unsigned rounds = 1 + scheduler_below(4); rounds; rounds--) {
        world_drop_all(me);
        for (unsigned turns = scheduler_below(4); turns; turns--)
            idle(me);
        /* As if by chance, it reads just as the collector gives a verdict. */
        for (unsigned turns = 0; turns < 64 && !is_verdict_open(me); turns++) {
            tally_poll(me->m);
            scheduler_wait();
        }
        read_weak(me);
    }
}

/* ---- Choosing ---- */

static const struct {
    void (*make)(world_mutator *me);
    unsigned weight;
    bool always; /* A world leaves out about half of the others, which makes the rest meet more often. */
} moves[] = {
    {alloc_pair, 6, true},
    {store, 12, true},
    {cut, 6, true},
    {load, 12, true},
    {load_from_hub, 10, true},
    {store_in_hub, 6, true},
    {poll, 10, true},
    {drop, 4, true},
    {world_drop_all, 6, true},
    {idle, 6, true},
    {read_weak, 12, true},
    {run_finalizer, 2, true},
    {make_ring, 4, false},
    {alloc_declared, 3, false},
    {alloc_immortal, 1, false},
    {exchange, 6, false},
    {compare_exchange, 3, false},
    {use_handle, 5, false},
    {use_global, 5, false},
    {use_mail, 5, false},
    {use_retain, 4, false},
    {make_weak, 5, false},
    {make_ephemeron, 4, false},
    {add_finalizer, 2, false},
    {block, 3, false},
    {reattach, 1, false},
    {world_collect, 1, false},
    {juggle, 8, false},
    {graft, 8, true},
    {haunt, 2, false},
    {plant, 8, false},
    {prune, 8, false},
};

_Static_assert(TL_COUNT_OF(moves) <= WORLD_MOVES, "each move has a weight");

/* Roots shade, and so cover for most faults of a barrier. These moves seldom leave any. */
static bool is_stealthy(void (*make)(world_mutator *me)) {
    return make == juggle || make == graft || make == plant || make == prune;
}

void world_choose_moves(world *w) {
    bool stealthy = scheduler_one_in(4);
    w->least_moves = stealthy ? 30 : 100; /* Each of those is many calls. */
    unsigned rarity = 2 + 2 * scheduler_below(2);
    for (size_t i = 0; i < TL_COUNT_OF(moves); i++) {
        bool chosen = stealthy ? is_stealthy(moves[i].make) : moves[i].always || scheduler_one_in(rarity);
        w->weights[i] = chosen ? moves[i].weight * (1 + scheduler_below(3)) : 0;
        w->total_weight += w->weights[i];
    }
}

void world_move(world_mutator *me) {
    size_t move = 0;
    for (unsigned left = scheduler_below(me->world->total_weight); left >= me->world->weights[move]; move++)
        left -= me->world->weights[move];
    moves[move].make(me);
}
