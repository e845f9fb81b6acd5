/* Regions, after Pereira and Aycock: sets of objects with one count of the references from outside. When that
 * reaches zero the region is freed, cycles included, with no search. Objects keep their own counts too. One
 * in no region is as a region of one.
 *
 * NEVER TOO LOW. A region's count is never below the true number of counted references from outside it,
 * unless it is provisional. Too high only leaves the work to a split or a trial. So an edge may go uncounted
 * only while both its ends carry the same label, and every change of labels but a merge recounts. */
#ifndef TL_REGIONS_H
#define TL_REGIONS_H

#include "collector/collector.h"

/* How many members of a region are fetched ahead of its forming, and of its freeing. */
#define TL_FETCHED_MEMBERS 64

/* For an object that is labelled, or prepared to be. */
TL_INLINE tl_label *tl_label_place(const tl_object *object, tl_header header) {
    if (TL_UNLIKELY(header & TL_LARGE))
        return &tl_large_of(object)->label;
    const tl_block *block = tl_block_of(object);
    return &block->labels[(uintptr_t)tl_map_byte(block, object) % TL_BLOCK_BYTES];
}

TL_INLINE tl_label tl_label_of(const tl_object *object, tl_header header) {
    return TL_LIKELY(!(header & TL_LABELLED)) ? 0 : *tl_label_place(object, header);
}

/* Valid until the next region is made. */
TL_INLINE tl_region *tl_region_at(const tl_collector *c, tl_label label) {
    return &c->regions.table.items[label];
}

TL_INLINE void tl_region_prefetch(const tl_region *region) {
    tally_fast_prefetch_to_write((uintptr_t)region);
    tally_fast_prefetch_to_write((uintptr_t)&region->settles);
}

TL_INLINE bool tl_region_is_provisional(const tl_collector *c, const tl_region *region) {
    return c->epochs.applied < region->settles;
}

/* Fetches the headers of some objects, and returns all the bits that any has. */
TL_INLINE tl_header tl_any_bits(tl_object *const *objects, size_t count) {
    for (size_t i = 0; i < count; i++)
        tl_prefetch_header(objects[i]);
    tl_header any = 0;
    for (size_t i = 0; i < count; i++)
        any |= tl_header_of(objects[i]);
    return any;
}

/* ---- region_table.c ---- */

bool tl_regions_init(tl_collector *c);
void tl_regions_destroy(tl_collector *c);
void tl_regions_shrink(tl_collector *c);

/* An empty region with room for `members`, or 0 if there is no memory. */
tl_label tl_region_create(tl_collector *c, size_t members);
bool tl_region_reserve(tl_collector *c, tl_region *region, size_t members);

/* Gives up the region's members, which must have no further use for its label. */
void tl_region_dissolve(tl_collector *c, tl_label label);

bool tl_labels_create(tl_collector *c, tl_block *block);

/* Makes sure that the object can be given a label. */
TL_INLINE bool tl_label_prepare(tl_collector *c, const tl_object *object, tl_header header) {
    return header & TL_LARGE || tl_block_of(object)->labels || tl_labels_create(c, tl_block_of(object));
}

/* Adds a prepared object to a region with room for it. The region's count is the caller's to keep. */
TL_INLINE void tl_region_admit(tl_collector *c, tl_label label, tl_object *object) {
    tl_region *region = tl_region_at(c, label);
    tl_header header = tl_header_of(object);
    tl_label *place = tl_label_place(object, header);
    if (!(header & TL_LABELLED))
        tl_set_header(object, header | TL_LABELLED);
    region->freed += (header & TL_FREED) != 0;
    region->spoiled |= (header & TL_NOTED) != 0;
    region->members[region->size++] = object;
    *place = label;
}

void tl_region_set_deletions(tl_collector *c, tl_region *region, uint32_t deletions);

/* Moves the sweep down past the next region with deletions, and returns that. It looks at up to 64 entries,
 * and returns 0 if it finds none. */
tl_label tl_regions_next_dirty(tl_collector *c);

/* Puts the region on one of the lists `now`, `later` and `held`, unless it is on one. */
void tl_region_list(tl_collector *c, tl_label *list, tl_label label);

/* An object's block, its label and its region are a chain of misses. This overlaps those of small objects. */
void tl_regions_prefetch(const tl_collector *c, tl_object *const *labelled, size_t count);

/* ---- merges.c ---- */

/* A batch from publication, with the number of edges among its members. */
void tl_region_form(tl_collector *c, tl_object *const *members, size_t count, size_t edges);

/* With no cap, as in the paper, every edge merges. With one, two kinds of batch are left apart: one that is
 * hung on an object, and most often dies without it, and one that only roots lead to, whose edges to older
 * objects close no cycle. `flags` are those of the edge's log entry. */
TL_INLINE bool tl_region_may_merge(const tl_collector *c, const tl_object *source, unsigned flags) {
    return !(flags & (TL_EDGE_COUNTED | TL_EDGE_FRESH)) || tl_is_uncapped(&c->heap->options) ||
           tl_header_of(source) & TL_LABELLED;
}

/* A new edge, which the target's own count has. With TL_EDGE_COUNTED, it has had it since the target
 * was published. */
void tl_region_edge(tl_collector *c, tl_object *source, tl_object *target, unsigned flags);

/* Regions pay their way. Each object freed by region earns much credit, and updates earn a little. Merges,
 * splits, updates on members, and members that die in other ways spend it. With none left no region is made,
 * and one that is disturbed is dissolved. */
void tl_regions_earn(tl_collector *c, int64_t credit);
#define TL_MEMBER_CREDIT INT64_C(512) /* What it costs to put one object in a region, or to split it out. */

/* The credit for freeing one. Its entry and its array are misses of their own, so with under three members it
 * costs more than a search. */
TL_INLINE int64_t tl_region_worth(size_t members) {
    return 4 * ((int64_t)members - 3) * TL_MEMBER_CREDIT;
}

/* ---- regions.c ---- */

void tl_region_decrement(tl_collector *c, tl_label label, tl_label from);
void tl_region_member_freed(tl_collector *c, tl_label label);
void tl_regions_epoch_done(tl_collector *c);

/* Has every region with deletions split. */
void tl_regions_split_all(tl_collector *c);
bool tl_regions_busy(const tl_collector *c);

/* Only while no object waits to be freed, since those still have edges. */
size_t tl_regions_step(tl_collector *c);

/* ---- splits.c ---- */

size_t tl_region_split(tl_collector *c, tl_label label);

/* A split in which each member is a part of its own. */
size_t tl_region_scatter(tl_collector *c, tl_label label);

#endif
