/* The collector's half of TALLY_VERIFY: it works out every count again from the heap itself. */
#include "barriers/verify.h"
#include "collector/counts.h"
#include "collector/delay.h"
#include "collector/search.h"
#include "collector/world.h"
#include "runtime/events.h"

#include <inttypes.h>

typedef struct audit {
    tl_collector *c;
    tl_map references; /* By object. */
    tl_map outside;    /* By region, as an address. */
    tl_map parents;    /* By object: the source of its strong edge, or SUPPORTED. */
    tl_object *source;
    bool failed; /* For want of memory. */
} audit;

/* Its anchors lead to a root, a suspect, or a decrement that will make one. */
#define SUPPORTED 1

static int64_t *entry(audit *a, tl_map *map, void *key) {
    tl_map_entry *found = tl_map_insert(&a->c->heap->memory, map, key);
    a->failed |= !found;
    return found ? &found->value : NULL;
}

static void add(audit *a, tl_map *map, void *key, int64_t amount) {
    int64_t *value = entry(a, map, key);
    if (value)
        *value += amount;
}

static void set_parent(audit *a, tl_object *object, intptr_t parent) {
    int64_t *value = entry(a, &a->parents, object);
    if (value && *value != SUPPORTED)
        *value = parent;
}

static void count(audit *a, tl_object *object, int64_t amount, const tl_object *source) {
    tl_header header = tl_header_of(object);
    tl_label label = tl_label_of(object, header);
    add(a, &a->references, object, amount);
    if (label && (!source || tl_label_of(source, tl_header_of(source)) != label))
        add(a, &a->outside, tl_region_at(a->c, label), amount);
}

static void count_slot(tally_slot *slot, void *context) {
    audit *a = context;
    tally_heap *heap = a->c->heap;
    tl_object *child = tl_slot_object(&a->c->tags, slot);
    if (!child)
        return;
    tl_header header = tl_header_of(child);
    if ((header & (TL_SHARED | TL_FREED)) != TL_SHARED)
        tl_abort("missing barrier: the \"%s\" at %p holds the \"%s\" at %p, which was %s",
                 tl_name_of(heap, a->source), (void *)a->source, tl_name_of(heap, child), (void *)child,
                 header & TL_SHARED ? "freed" : "never published");
    count(a, child, 1, a->source);
    if (tl_header_anchor(header) >= TL_ANCHOR_KEYS && tl_header_anchor(header) == tl_key(a->source, true))
        set_parent(a, child, (intptr_t)a->source);
}

static void count_edges(tl_object *object, tl_header header, void *context) {
    audit *a = context;
    a->source = object;
    tl_scan(a->c->types, object, header, count_slot, a);
}

static void count_root(tl_object *object, int64_t amount, const char *holder, void *context) {
    (void)holder;
    count(context, object, amount, NULL);
    if (tl_is_rooted(tl_header_anchor(tl_header_of(object))))
        set_parent(context, object, SUPPORTED);
}

static void count_delayed(audit *a, const tl_late *late) {
    const tl_object *source = (const tl_object *)(late->source & TL_SOURCE_MASK);
    if ((uintptr_t)source == TL_FROM_HOLD)
        return; /* The table of holds still has it. */
    count(a, late->target, (int64_t)(late->source >> TL_REPEAT_SHIFT) + 1,
          source ? tl_late_stand_in(late) : NULL);
    tl_anchor key = source ? tl_key(source, a->c->colors) : TL_ANCHOR_LOST;
    if (tl_is_strong(tl_header_anchor(tl_header_of(late->target)), key))
        set_parent(a, late->target, SUPPORTED);
}

static void check_count(tl_object *object, tl_header header, void *context) {
    audit *a = context;
    int64_t found = tl_map_get(&a->references, object), counted = (int64_t)tl_count_of(a->c, object, header);
    if (!tl_is_immortal(header) && (a->c->lossy ? counted < found : counted != found))
        tl_abort("missing barrier: the \"%s\" at %p has a count of %" PRId64 ", but %" PRId64 " references",
                 tl_name_of(a->c->heap, object), (void *)object, counted, found);
}

static void check_mark(tl_object *object, tl_header header, void *context) {
    const tl_collector *c = context;
    if (tl_is_white(c, header))
        tl_abort("the marks are corrupt: the \"%s\" at %p is white after a marking gave up",
                 tl_name_of(c->heap, object), (void *)object);
}

static bool needs_anchor(const audit *a, const tl_object *object) {
    tl_header header = tl_header_of(object);
    return !(header & (TL_QUEUED | TL_DOOMED | TL_SPECIAL)) && tl_may_cycle(a->c->types, header) &&
           tl_header_anchor(header) != TL_ANCHOR_ANY && tl_map_get(&a->parents, object) != SUPPORTED;
}

static void check_anchors(tl_object *object, tl_header header, void *context) {
    (void)header;
    audit *a = context;
    size_t steps = 0;
    for (const tl_object *at = object; needs_anchor(a, at); at = (tl_object *)tl_map_get(&a->parents, at)) {
        bool anchored = tl_map_get(&a->parents, at);
        if (!anchored || steps++ > a->parents.count)
            tl_abort("the edge colours are corrupt: the \"%s\" at %p %s", tl_name_of(a->c->heap, at),
                     (const void *)at,
                     anchored ? "is on a cycle of strong edges" : "has no strong edge in, and is no suspect");
    }
    while (needs_anchor(a, object)) {
        tl_map_entry *parent = tl_map_find(&a->parents, object);
        object = (tl_object *)parent->value;
        parent->value = SUPPORTED;
    }
}

static void check_regions(const audit *a) {
    for (size_t label = 1; label < a->c->regions.table.count; label++) {
        const tl_region *region = tl_region_at(a->c, (tl_label)label);
        int64_t found = tl_map_get(&a->outside, region);
        if (region->size && region->count < found && !tl_region_is_provisional(a->c, region))
            tl_abort("a region is corrupt: that of the \"%s\" at %p has a count of %" PRId64 ", but %" PRId64
                     " references from outside",
                     tl_name_of(a->c->heap, region->members[0]), (void *)region->members[0], region->count,
                     found);
    }
}

void tl_audit(tl_collector *c) {
    tally_heap *heap = c->heap;
    if (c->crippled || c->holds_unknown)
        return;
    audit a = {.c = c};
    tl_walk_all(heap->space, count_edges, &a);
    tl_world_roots(c, count_root, &a);
    for (size_t epoch = 0; epoch < TL_EPOCHS_IN_FLIGHT; epoch++)
        for (size_t i = 0; i < c->epochs.delayed[epoch].decrements.count; i++)
            count_delayed(&a, &c->epochs.delayed[epoch].decrements.items[i]);
    if (a.failed) {
        tl_warn(heap, "there was no memory for an audit");
    } else {
        tl_walk_all(heap->space, check_count, &a);
        check_regions(&a);
        if (c->marking.gave_up && !tl_search_running(c))
            tl_walk_all(heap->space, check_mark, c);
        if (!c->lossy)
            tl_walk_all(heap->space, check_anchors, &a);
    }
    tl_map_discard(&heap->memory, &a.references);
    tl_map_discard(&heap->memory, &a.outside);
    tl_map_discard(&heap->memory, &a.parents);
}
