/* How regions grow: from a batch at publication, and by merging along logged edges. A merge adds the two
 * counts, so older edges between the two stay counted, which NEVER TOO LOW allows. */
#include "collector/counts.h"

#define MOST_CREDIT (TL_MEMBER_CREDIT << 16)
#define MOST_DEBT (TL_MEMBER_CREDIT << 12)

void tl_regions_earn(tl_collector *c, int64_t credit) {
    const tl_options *options = &c->heap->options;
    if (!options->regions)
        return;
    bool unpaid = tl_is_uncapped(options) || (!options->trials && !options->marking);
    c->regions.credit += credit;
    if (unpaid || c->regions.credit > MOST_CREDIT)
        c->regions.credit = MOST_CREDIT;
    else if (c->regions.credit < -MOST_DEBT)
        c->regions.credit = -MOST_DEBT;
}

/* A large object is most often a table, and would tie all that it holds into one region. */
static bool is_too_large(const tl_collector *c, tl_header header) {
    return header & TL_LARGE && !tl_is_uncapped(&c->heap->options);
}

static bool may_join(const tl_collector *c, tl_header header) {
    return (header & (TL_SPECIAL | TL_NOTED | TL_DOOMED | TL_SHARED)) == TL_SHARED &&
           !is_too_large(c, header) && tl_may_cycle(c->types, header);
}

static size_t size_of(const tl_collector *c, tl_label label) {
    return label ? tl_region_at(c, label)->size : 1;
}

TL_INLINE void add_object(tl_collector *c, tl_label label, tl_object *object) {
    tl_region_at(c, label)->count += (int64_t)tl_count_of(c, object, tl_header_of(object));
    tl_region_admit(c, label, object);
}

static void add_region(tl_collector *c, tl_label label, tl_label other) {
    tl_region *into = tl_region_at(c, label), *from = tl_region_at(c, other);
    for (uint32_t i = 0; i < from->size; i++)
        if (TL_RULE(REGION_RELABEL) || !(tl_header_of(from->members[i]) & TL_FREED))
            tl_region_admit(c, label, from->members[i]);
    into->count += from->count;
    into->settles = tl_max(into->settles, from->settles);
    into->waited = false;
    tl_region_set_deletions(c, into,
                            (uint32_t)tl_min((uint64_t)into->deletions + from->deletions, UINT32_MAX));
    if (from->listed)
        tl_region_list(c, &c->regions.later, label);
    tl_region_dissolve(c, other);
}

static int64_t price_of_labels(const tl_block *block) {
    return block->cells * TL_MEMBER_CREDIT / 4;
}

/* A block's first label takes an array for all its cells, so merges that are spread thin cost much memory. */
static bool pay_for_label(tl_collector *c, const tl_object *object) {
    if (tl_header_of(object) & TL_LARGE || tl_block_of(object)->labels)
        return true;
    tl_block *block = tl_block_of(object);
    tl_regions_earn(c, -price_of_labels(block));
    return (block->labels_bought = tl_labels_create(c, block));
}

/* A batch gets that array for nothing, so it must not matter that a merge came just before it. */
static void refund_labels(tl_collector *c, tl_block *block) {
    if (TL_UNLIKELY(block->labels_bought)) {
        block->labels_bought = false;
        tl_regions_earn(c, price_of_labels(block));
    }
}

/* Puts two objects that share no region into one, the smaller side into the larger. Returns it, or 0. */
static tl_label merge(tl_collector *c, tl_object *a, tl_object *b) {
    if (size_of(c, tl_label_of(a, tl_header_of(a))) < size_of(c, tl_label_of(b, tl_header_of(b))) ||
        !(tl_header_of(a) & TL_LABELLED)) {
        tl_object *smaller = a;
        a = b;
        b = smaller;
    }
    tl_label label = tl_label_of(a, tl_header_of(a)), other = tl_label_of(b, tl_header_of(b));
    size_t moved = a == b ? 0 : size_of(c, other), size = size_of(c, label) + moved;
    if (size > c->heap->options.region_cap || !pay_for_label(c, a) || !pay_for_label(c, b))
        return 0;
    if (label ? !tl_region_reserve(c, tl_region_at(c, label), size) : !(label = tl_region_create(c, size)))
        return 0;
    if (!(tl_header_of(a) & TL_LABELLED))
        add_object(c, label, a);
    if (other)
        add_region(c, label, other);
    else if (a != b)
        add_object(c, label, b);
    /* There may have been other edges between the two, which a recount would find. */
    tl_region *region = tl_region_at(c, label);
    tl_region_set_deletions(c, region, (uint32_t)tl_max(region->deletions, 1));
    tl_regions_earn(c, -(int64_t)(moved + 1) * TL_MEMBER_CREDIT / 2);
    TL_BUMP(c, region_merges, a != b);
    return label;
}

void tl_region_edge(tl_collector *c, tl_object *source, tl_object *target, unsigned flags) {
    bool counted = flags & TL_EDGE_COUNTED;
    tl_header from = tl_header_of(source);
    tl_header to = tl_header_of(target);
    tl_label label = tl_label_of(target, to);
    if (label) {
        tl_region *region = tl_region_at(c, label);
        bool inside = tl_label_of(source, from) == label;
        /* A split may have read this edge, and taken it off, before it was ever counted. */
        if (!counted && (!inside || (tl_region_is_provisional(c, region) && TL_RULE(SPLIT_INSIDE)))) {
            region->count++;
            tl_region_set_deletions(c, region, (uint32_t)tl_max(region->deletions, inside));
        }
        tl_regions_earn(c, -TL_MEMBER_CREDIT / 16);
        if (c->regions.credit <= 0)
            tl_region_list(c, &c->regions.now, label);
        if (inside)
            return;
    }
    bool wanted = c->regions.credit > 0 && tl_region_may_merge(c, source, flags);
    if (wanted && may_join(c, from) && may_join(c, to) && (label = merge(c, source, target)))
        tl_region_at(c, label)->count--; /* This edge is now inside. */
}

/* Another thread's log came first, and put some of the members in regions already. */
static void merge_one_by_one(tl_collector *c, tl_object *const *members, size_t count) {
    for (size_t i = 1; i < count; i++) {
        tl_header first = tl_header_of(members[0]), header = tl_header_of(members[i]);
        tl_label label = tl_label_of(members[0], first);
        if ((!label || label != tl_label_of(members[i], header)) && may_join(c, first) && may_join(c, header))
            merge(c, members[0], members[i]);
    }
}

/* Fills a new region with small objects that have no label, note or spilled count, and are not freed. Returns
 * how many it took before memory ran out. */
static size_t add_plain_objects(tl_collector *c, tl_label label, tl_object *const *objects, size_t count) {
    tl_header counts = 0;
    size_t added = 0;
    for (; added < count && TL_LIKELY(tl_label_prepare(c, objects[added], 0)); added++) {
        tl_object *object = objects[added];
        tl_header header = tl_header_of(object);
        counts += header & TL_COUNT_MASK;
        *tl_label_place(object, 0) = label;
        tl_set_header(object, header | TL_LABELLED);
    }
    tl_region *region = tl_region_at(c, label);
    memcpy((void *)region->members, (const void *)objects, added * sizeof(void *));
    region->size = (uint32_t)added;
    region->count = (int64_t)(counts / TL_ONE);
    return added;
}

/* One that cannot pay for itself takes more memory than its members. So it is made only from spare credit,
 * and pays in advance, or a growing heap would make any number. */
static bool affords_tiny_region(tl_collector *c, const tl_object *member, size_t count) {
    if (c->regions.credit < MOST_CREDIT / 4 * 3)
        return false;
    tl_regions_earn(c, tl_region_worth(count));
    return pay_for_label(c, member);
}

static bool affords_region(tl_collector *c, tl_object *const *members, size_t count) {
    if (tl_region_worth(count) < 0)
        return affords_tiny_region(c, members[0], count);
    /* A heap that only grows frees nothing to pay for its merges. And with no credit, a program that comes to
     * make many regions is tried again. */
    tl_regions_earn(c, (int64_t)count * TL_MEMBER_CREDIT / 64);
    return c->regions.credit > 0;
}

void tl_region_form(tl_collector *c, tl_object *const *members, size_t count, size_t edges) {
    if (!affords_region(c, members, count))
        return;
    tl_header any = tl_any_bits(members, count);
    if (any & TL_LABELLED) {
        merge_one_by_one(c, members, count);
        return;
    }
    tl_label label = is_too_large(c, any) ? 0 : tl_region_create(c, count);
    if (!label)
        return;
    size_t added =
        any & (TL_NOTED | TL_SPILLED | TL_FREED | TL_LARGE) ? 0 : add_plain_objects(c, label, members, count);
    for (; added < count && tl_label_prepare(c, members[added], tl_header_of(members[added])); added++)
        add_object(c, label, members[added]);
    /* No decrement on a member can have been applied yet, so every one of the edges is still in
     * the counts. */
    if (added == count)
        tl_region_at(c, label)->count -= (int64_t)edges;
    else
        tl_region_scatter(c, label);
    if (tl_region_worth(count) >= 0 && !(any & TL_LARGE))
        refund_labels(c, tl_block_of(members[0]));
}
