/* The region table: entries, their arrays of members, and the members' labels. */
#include "collector/regions.h"

/* Regions come and go at a high rate, so this many bytes of small arrays are kept for reuse. */
#define SPARE_BYTES (2 * TL_MIB)

/* Capacities go up by fours, and past the last class that is kept, by doubling. */
#define STEP 4

static size_t capacity_for(size_t members) {
    size_t capacity = (tl_max(members, 1) + STEP - 1) / STEP * STEP;
    return capacity / STEP < TL_SPARE_CLASSES ? capacity : TL_BIT(64 - __builtin_clzll(members - 1));
}

static tl_object **take_array(tl_collector *c, size_t capacity) {
    size_t class = capacity / STEP;
    if (class >= TL_SPARE_CLASSES || !c->regions.spare[class])
        return tl_malloc(&c->heap->memory, capacity * sizeof(void *));
    void **array = c->regions.spare[class];
    c->regions.spare[class] = array[0];
    if (array[0])
        tally_fast_prefetch_to_write((uintptr_t)array[0]);
    c->regions.spare_bytes -= capacity * sizeof(void *);
    return (tl_object **)array;
}

static void give_array(tl_collector *c, tl_region *region) {
    size_t class = region->capacity / STEP;
    void **array = (void **)region->members;
    if (!array || class >= TL_SPARE_CLASSES || c->regions.spare_bytes >= SPARE_BYTES) {
        tl_free(&c->heap->memory, (void *)array);
        return;
    }
    array[0] = c->regions.spare[class];
    c->regions.spare[class] = (void *)array;
    c->regions.spare_bytes += region->capacity * sizeof(void *);
}

bool tl_region_reserve(tl_collector *c, tl_region *region, size_t members) {
    if (members <= region->capacity)
        return true;
    size_t capacity = capacity_for(tl_max(members, region->capacity + region->capacity / 2));
    tl_object **array = capacity < INT32_MAX ? take_array(c, capacity) : NULL;
    if (!array)
        return false;
    if (region->size)
        memcpy((void *)array, (void *)region->members, region->size * sizeof(void *));
    give_array(c, region);
    region->members = array;
    region->capacity = (uint32_t)capacity;
    return true;
}

/* Makes room for one more entry. */
static bool grow_table(tl_collector *c) {
    tl_regions *regions = &c->regions;
    size_t count = regions->table.count;
    return count < INT32_MAX && TL_RESERVE(&c->heap->memory, regions->table, count + 1) &&
           (count / 64 < regions->dirty_bits.count || TL_PUSH(&c->heap->memory, regions->dirty_bits, 0));
}

tl_label tl_region_create(tl_collector *c, size_t members) {
    tl_regions *regions = &c->regions;
    tl_region region = {0};
    if (!(regions->unused || grow_table(c)) || !tl_region_reserve(c, &region, members))
        return 0;
    tl_label label = regions->unused;
    if (label)
        regions->unused = tl_region_at(c, label)->next;
    else
        label = (tl_label)regions->table.count++;
    *tl_region_at(c, label) = region;
    tl_region_prefetch(tl_region_at(c, regions->unused));
    regions->live++;
    return label;
}

void tl_region_dissolve(tl_collector *c, tl_label label) {
    tl_region *region = tl_region_at(c, label);
    c->regions.live -= region->members != NULL;
    give_array(c, region);
    tl_region_set_deletions(c, region, 0);
    *region = (tl_region){.listed = region->listed, .next = region->next};
    /* An entry that is on a list comes back here when its turn comes. */
    if (!region->listed) {
        region->next = c->regions.unused;
        c->regions.unused = label;
    }
}

void tl_region_set_deletions(tl_collector *c, tl_region *region, uint32_t deletions) {
    if (!deletions != !region->deletions) {
        size_t label = (size_t)(region - c->regions.table.items);
        c->regions.dirty_bits.items[label / 64] ^= TL_BIT(label % 64);
        c->regions.dirty += deletions ? 1 : SIZE_MAX;
    }
    region->deletions = deletions;
}

tl_label tl_regions_next_dirty(tl_collector *c) {
    size_t last = c->regions.sweep, first = last / 64 * 64;
    uint64_t bits = c->regions.dirty_bits.items[last / 64] & UINT64_MAX >> (63 - last % 64);
    size_t found = bits ? first + 63 - (size_t)__builtin_clzll(bits) : 0;
    c->regions.sweep = tl_excess(bits ? found : first, 1);
    return (tl_label)found;
}

void tl_region_list(tl_collector *c, tl_label *list, tl_label label) {
    tl_region *region = tl_region_at(c, label);
    if (region->listed)
        return;
    region->listed = true;
    if (list == &c->regions.later && !*list)
        c->regions.last_of_later = label;
    region->next = *list;
    *list = label;
}

void tl_regions_prefetch(const tl_collector *c, tl_object *const *labelled, size_t count) {
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(tl_block_of(labelled[i]));
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(tl_label_place(labelled[i], 0));
    for (size_t i = 0; i < count; i++)
        tally_fast_prefetch_to_write((uintptr_t)tl_region_at(c, *tl_label_place(labelled[i], 0)));
}

bool tl_labels_create(tl_collector *c, tl_block *block) {
    block->labels_bought = false;
    return (block->labels = tl_malloc(&c->heap->memory, block->cells * sizeof *block->labels));
}

bool tl_regions_init(tl_collector *c) {
    tl_regions_earn(c, INT32_MAX);
    return TL_PUSH(&c->heap->memory, c->regions.table, (tl_region){0});
}

static void move_entry(tl_collector *c, tl_label from, tl_label to) {
    tl_region *old = tl_region_at(c, from), *moved = tl_region_at(c, to);
    uint32_t deletions = old->deletions;
    tl_region_set_deletions(c, old, 0);
    *moved = *old;
    old->members = NULL;
    tl_region_set_deletions(c, moved, deletions);
    for (uint32_t i = 0; i < moved->size; i++)
        *tl_label_place(moved->members[i], tl_header_of(moved->members[i])) = to;
}

/* Only while no list has a region, and no edge is being dropped, since those hold labels too. */
static void compact(tl_collector *c) {
    tl_regions *regions = &c->regions;
    size_t count = regions->live + 1;
    for (tl_label hole = 1, last = (tl_label)regions->table.count; hole < count; hole++) {
        if (tl_region_at(c, hole)->members)
            continue;
        while (!tl_region_at(c, --last)->members)
            continue;
        move_entry(c, last, hole);
    }
    regions->table.count = count;
    regions->dirty_bits.count = tl_min(regions->dirty_bits.count, count / 64 + 1);
    regions->unused = 0;
    TL_SHRINK(&c->heap->memory, regions->table, 64);
    TL_SHRINK(&c->heap->memory, regions->dirty_bits, 64);
}

void tl_regions_shrink(tl_collector *c) {
    tl_regions *regions = &c->regions;
    for (size_t class = 0; class < TL_SPARE_CLASSES; class ++)
        while (regions->spare[class])
            tl_free(&c->heap->memory, (void *)take_array(c, class * STEP));
    bool is_sparse = regions->table.count > 2 * (regions->live + 1);
    if (is_sparse && !regions->later && !regions->held && !c->crippled && !tl_reclaim_busy(c))
        compact(c);
}

void tl_regions_destroy(tl_collector *c) {
    for (size_t i = 0; i < c->regions.table.count; i++)
        tl_free(&c->heap->memory, (void *)c->regions.table.items[i].members);
    TL_DISCARD(&c->heap->memory, c->regions.table);
    TL_DISCARD(&c->heap->memory, c->regions.dirty_bits);
    tl_regions_shrink(c);
}
