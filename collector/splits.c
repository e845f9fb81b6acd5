/* Splits a region into the parts that its edges still hold together, by union-find, and counts each afresh:
 * the sum of its members' own counts, less the edges read inside it.
 *
 * No update is applied during a split, so the counts stand still. The slots do not, and an edge may be read
 * before its increment arrives, which leaves the part's count too low. So a part is PROVISIONAL until one
 * more epoch is in. Until then it cannot be freed, and it counts increments from inside as well. */
#include "collector/counts.h"

/* While the edges are read, each live member's label is its number, plus this. */
#define NUMBERED (UINT32_C(1) << 31)

typedef struct node {
    tl_object *object;
    uint32_t parent;
    uint32_t size; /* These three are for the root of a part. */
    tl_label label;
    int64_t edges;
} node;

typedef struct split {
    tl_collector *c;
    node *nodes;
    uint32_t source;
} split;

static uint32_t root_of(node *nodes, uint32_t at) {
    while (nodes[at].parent != at)
        at = nodes[at].parent = nodes[nodes[at].parent].parent;
    return at;
}

static void join(tally_slot *slot, void *context) {
    const split *s = context;
    const tl_object *child = tl_slot_object(&s->c->tags, slot);
    tl_label label = child ? tl_label_of(child, tl_header_of(child)) : 0;
    if (!(label & NUMBERED))
        return;
    node *a = &s->nodes[root_of(s->nodes, s->source)], *b = &s->nodes[root_of(s->nodes, label - NUMBERED)];
    if (a != b) {
        node *larger = a->size < b->size ? b : a, *smaller = larger == a ? b : a;
        smaller->parent = larger->parent;
        larger->size += smaller->size;
        larger->edges += smaller->edges;
        a = larger;
    }
    a->edges++;
}

/* No edge of a member that leaves was read, so each is in its target's own count. */
static void unlabel(tl_collector *c, tl_object *object) {
    tl_header header = tl_header_of(object) & ~TL_LABELLED;
    tl_set_header(object, header);
    if (header & TL_FREED)
        tl_free_cell(c, object, header);
}

static uint32_t number_members(tl_collector *c, const tl_region *region, node *nodes) {
    uint32_t count = 0;
    for (uint32_t i = 0; i < region->size; i++) {
        tl_object *object = region->members[i];
        if (tl_header_of(object) & TL_FREED) {
            unlabel(c, object);
        } else {
            *tl_label_place(object, tl_header_of(object)) = NUMBERED + count;
            nodes[count] = (node){.object = object, .parent = count, .size = 1};
            count++;
        }
    }
    return count;
}

/* An object with no edge in its part needs no region. Nor can it have one if there is no memory. */
static void make_parts(tl_collector *c, node *nodes, uint32_t count) {
    for (uint32_t i = 0; i < count; i++) {
        node *root = &nodes[i];
        if (root->parent != i || !root->edges || !(root->label = tl_region_create(c, root->size)))
            continue;
        tl_region *part = tl_region_at(c, root->label);
        part->count = -root->edges;
        part->settles = c->heap->registry->epoch + 1;
        tl_region_list(c, TL_RULE(SPLIT_VALIDATE) ? &c->regions.later : &c->regions.now, root->label);
    }
    for (uint32_t i = 0; i < count; i++) {
        tl_object *object = nodes[i].object;
        tl_label label = nodes[root_of(nodes, i)].label;
        if (label) {
            tl_region_at(c, label)->count += (int64_t)tl_count_of(c, object, tl_header_of(object));
            tl_region_admit(c, label, object);
        } else {
            unlabel(c, object);
        }
    }
}

size_t tl_region_split(tl_collector *c, tl_label label) {
    size_t size = tl_region_at(c, label)->size, work = 4 * size;
    split s = {c, tl_malloc(&c->heap->memory, size * sizeof(node)), 0};
    if (!s.nodes)
        return tl_region_scatter(c, label);
    uint32_t count = number_members(c, tl_region_at(c, label), s.nodes);
    for (; s.source < count; s.source++) {
        tl_object *object = s.nodes[s.source].object;
        tl_scan_part(c->types, object, tl_header_of(object), 0, SIZE_MAX, &work, join, &s);
    }
    TL_YIELD("split");
    tl_region_dissolve(c, label);
    make_parts(c, s.nodes, count);
    tl_free(&c->heap->memory, s.nodes);
    tl_regions_earn(c, -(int64_t)size * TL_MEMBER_CREDIT);
    TL_BUMP(c, region_splits, 1);
    return work;
}

size_t tl_region_scatter(tl_collector *c, tl_label label) {
    const tl_region *region = tl_region_at(c, label);
    size_t size = region->size;
    for (size_t i = 0; i < size; i++)
        unlabel(c, region->members[i]);
    tl_region_dissolve(c, label);
    return size + 1;
}
