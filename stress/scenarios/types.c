/* Types that declare what they hold, immortal objects, and subtypes that are registered while the heap runs.
 * A node's label is its sort. */
#include "stress/audit.h"
#include "stress/scenarios/shapes.h"

#include <stdio.h>

#define MOST_IMMORTALS 200
#define MOST_SUBTYPES 40
#define SLOTS 2

typedef enum sort { TEXT, TUPLE, RECORD, SYMBOL, SHAPE, SORTS } sort;

static const struct {
    const char *name, *holds[4];
    unsigned may_hold; /* The same, as a set of sorts. */
    bool acyclic;
} sorts[SORTS] = {
    [TEXT] = {"text", {NULL}, 0, true},
    [TUPLE] = {"tuple", {"text"}, 1 << TEXT, true},
    /* A cycle through a symbol is never garbage, so it does not count. */
    [RECORD] = {"record", {"text", "tuple", "symbol"}, 1 << TEXT | 1 << TUPLE | 1 << SYMBOL, true},
    [SYMBOL] = {"symbol", {NULL}, (1 << SORTS) - 1, true},
    [SHAPE] = {"shape", {"record", "symbol", "shape"}, 1 << RECORD | 1 << SYMBOL | 1 << SHAPE, false},
};

typedef struct catalogue {
    tally_type types[SORTS];
    _Atomic tally_type subtypes[MOST_SUBTYPES]; /* Of SHAPE. 0 until registered. */
    node *_Atomic immortals[MOST_IMMORTALS];
    uint64_t immortal_serials[MOST_IMMORTALS];
    atomic_uint immortals_begun;
} catalogue;

static tally_type_spec spec_of(sort s) {
    return (tally_type_spec){.name = sorts[s].name,
                             .slots = s == TEXT ? 0 : SLOTS,
                             .slots_offset = s == TEXT ? 0 : offsetof(node, words),
                             .holds = sorts[s].holds[0] ? sorts[s].holds : NULL,
                             .extensible = s == SHAPE,
                             .immortal = s == SYMBOL};
}

static tally_type any_subtype(worker *w) {
    catalogue *c = w->world->state;
    uint32_t index = roll(&w->dice, MOST_SUBTYPES);
    if (!c->subtypes[index] && one_in(&w->dice, 50)) {
        char name[32];
        snprintf(name, sizeof name, "shape %u", index);
        tally_type_spec spec = spec_of(SHAPE);
        spec.name = name;
        spec.supertype = c->types[SHAPE];
        spec.extensible = one_in(&w->dice, 2);
        tally_type type = world_register(w->world->heap, spec);
        c->subtypes[index] = type;
        EXPECT(!tally_type_is_acyclic(w->world->heap, type), "'%s' can hold itself, but is called acyclic",
               name);
    }
    return c->subtypes[index] ? c->subtypes[index] : c->types[SHAPE];
}

static node *new_of_sort(worker *w, sort s, bool immortal) {
    tally_type type = s == SHAPE ? any_subtype(w) : ((catalogue *)w->world->state)->types[s];
    return node_new(
        w, (node_spec){.slots = s == TEXT ? 0 : SLOTS, .label = s, .type = type, .immortal = immortal});
}

static void link_if_declared(worker *w, node *parent, node *child) {
    if (parent && child && sorts[parent->label].may_hold >> child->label & 1)
        node_set(w, parent, any_slot(w, parent), child);
}

static void move_new(worker *w) {
    node *n = new_of_sort(w, ROLL_AMONG(&w->dice, sort, TEXT, TUPLE, RECORD, SHAPE, SHAPE), false);
    link_if_declared(w, n, any_held(w));
    link_if_declared(w, any_held(w), n);
    hold(w, any_place(w), n);
}

static void move_declared_link(worker *w) {
    link_if_declared(w, any_held(w), any_held(w));
}

/* An immortal reaches other threads through C memory, with no root and no publishing. */
static void move_immortal(worker *w) {
    catalogue *c = w->world->state;
    if (one_in(&w->dice, 100) && c->immortals_begun < MOST_IMMORTALS) {
        unsigned index = c->immortals_begun++;
        if (index < MOST_IMMORTALS) {
            node *n = new_of_sort(w, ROLL_AMONG(&w->dice, sort, SYMBOL, SYMBOL, SHAPE, TEXT), true);
            c->immortal_serials[index] = n->serial;
            c->immortals[index] = n;
        }
    }
    uint32_t index = roll(&w->dice, MOST_IMMORTALS);
    node *n = c->immortals[index];
    if (n)
        hold(w, any_place(w), memo_recall(w, (memo){n, c->immortal_serials[index]}, "the list of immortals"));
}

static void roots(audit *a, world *wd) {
    catalogue *c = wd->state;
    for (size_t i = 0; i < MOST_IMMORTALS; i++)
        audit_root(a, (memo){c->immortals[i], c->immortal_serials[i]}, "the list of immortals");
}

static void begin(worker *lead) {
    catalogue *c = lead->world->state = must_allocate(1, sizeof *c);
    for (sort s = 0; s < SORTS; s++)
        c->types[s] = world_register(lead->world->heap, spec_of(s));
}

static void end(worker *lead) {
    world *wd = lead->world;
    bool analysed = world_setting(wd, "acyclic") && world_setting(wd, "immortal");
    for (sort s = 0; s < SORTS; s++) {
        bool acyclic = tally_type_is_acyclic(wd->heap, ((catalogue *)wd->state)->types[s]);
        EXPECT(s == SYMBOL || acyclic == sorts[s].acyclic || (!acyclic && !analysed),
               "the type '%s' is wrongly called %s", sorts[s].name, acyclic ? "acyclic" : "cyclic");
    }
}

const scenario types_scenario = {
    .name = "types",
    .summary = "Acyclic types, immortal objects, and subtypes registered while the heap runs",
    .least_heap = {.base = 512 * KIB, .per_thread = 64 * KIB},
    .begin = begin,
    .end = end,
    .roots = roots,
    .moves = {move_new, move_declared_link, move_immortal, move_cut, move_follow, move_steal, BOARD_MOVES},
};
