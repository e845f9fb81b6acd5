/* How regions shrink and die. */
#include "collector/counts.h"
#include "collector/delay.h"
#include "collector/dropping.h"
#include "collector/search.h"

/* A region's members mostly lie together, so the first few stand for all in fetching their blocks. */
#define FETCHED_BLOCKS 4

/* A split reads every member, so it waits for deletions that are some share of them. */
static bool wants_split(const tl_collector *c, const tl_region *region) {
    return region->deletions > 1 + region->size / 4 || (region->deletions && c->regions.credit <= 0);
}

static bool wants_tidying(const tl_region *region) {
    return 2 * (uint64_t)region->freed >= region->size;
}

void tl_region_decrement(tl_collector *c, tl_label label, tl_label from) {
    tl_region *region = tl_region_at(c, label);
    if (from == label) {
        /* A split may have read this edge and taken it off already. */
        if (!TL_RULE(SPLIT_KEEP) && tl_region_is_provisional(c, region))
            region->count--;
        tl_region_set_deletions(c, region, region->deletions + (region->deletions < UINT32_MAX));
        if (wants_split(c, region))
            tl_region_list(c, &c->regions.later, label);
    } else if (--region->count <= 0) {
        tl_region_list(c, &c->regions.now, label);
    }
}

void tl_region_member_freed(tl_collector *c, tl_label label) {
    tl_region *region = tl_region_at(c, label);
    region->freed++;
    tl_regions_earn(c, -TL_MEMBER_CREDIT);
    if (wants_tidying(region) || c->regions.credit <= 0)
        tl_region_list(c, &c->regions.now, label);
}

void tl_regions_epoch_done(tl_collector *c) {
    tl_regions *regions = &c->regions;
    if (!regions->later)
        return;
    tl_region_at(c, regions->last_of_later)->next = regions->now;
    regions->now = regions->later;
    regions->later = 0;
}

static bool has_pending_source(const tl_collector *c, const tl_region *region) {
    bool pending = tl_has_unkept_sources(c) && TL_RULE(UNKEPT_WAIT);
    for (uint32_t i = 0; c->epochs.pending_sources && i < region->size; i++)
        pending |= tl_is_pending_source(c, region->members[i]);
    return pending;
}

/* The list on which a dead region must wait, or NULL. `any` has the bits of its members' headers. It waits
 * one epoch for decrements from inside, and to the end of a search that has hold of a member: freeing comes
 * before searching, so a look at many such regions in each epoch would leave the search no time. */
static tl_label *place_to_wait(tl_collector *c, tl_region *region, tl_header any) {
    if (any & (TL_MEMBER | TL_PINNED))
        return tl_search_running(c) ? &c->regions.held : &c->regions.later;
    bool waits = !region->waited && has_pending_source(c, region) && TL_RULE(REGION_WAIT);
    region->waited = true;
    return waits ? &c->regions.later : NULL;
}

/* Only a fellow member can be freed already. With no branch on that, the misses on other objects overlap. */
TL_INLINE void drop_if_outside(tally_slot *slot, void *context) {
    tl_dropping *p = context;
    tl_object *child = tl_slot_object(&p->c->tags, slot);
    if (!child)
        return;
    tl_dropping_make_room(p);
    *p->next = (tl_dropped){child, p->key, 0};
    p->next += (tl_header_of(child) & (TL_FREED | TL_LABELLED)) != (TL_FREED | TL_LABELLED);
}

/* Until the edges are flushed they are counted, as those of any dead object that is not yet freed. */
static void drop_edges_out(tl_collector *c, tl_object *const *members, size_t count) {
    tl_dropping p = tl_dropping_open(c);
    for (size_t i = 0; i < count; i++) {
        tl_header header = tl_header_of(members[i]);
        if (TL_UNLIKELY(!tl_may_cycle(c->types, header)))
            c->reclaim.exposed = true;
        p.key = tl_key_of_loss(members[i]);
        size_t work = 0;
        TL_SCAN_HOT(c->types, members[i], header, &work, drop_if_outside, p);
    }
    tl_dropping_close(&p);
}

/* Moves the members that are not freed to the front, and returns how many they are. */
static size_t sort_out_freed(tl_object **members, size_t count) {
    size_t live = 0;
    for (size_t i = 0; i < count; i++) {
        tl_object *object = members[i];
        if (!(tl_header_of(object) & TL_FREED)) {
            members[i] = members[live];
            members[live++] = object;
        }
    }
    return live;
}

/* Returns how many a search had found dead already. */
static size_t mark_freed(tl_collector *c, tl_object *const *members, size_t count) {
    size_t doomed = 0;
    for (size_t i = 0; i < count; i++) {
        tl_header header = tl_header_of(members[i]);
        if (TL_UNLIKELY(header & (TL_SPILLED | TL_QUEUED | TL_DOOMED))) {
            if (header & TL_SPILLED)
                tl_count_forget(c, members[i]);
            doomed += (header & TL_DOOMED) != 0;
            header = tl_unsuspect(c, header);
        }
        tl_set_header(members[i], header | TL_FREED);
    }
    return doomed;
}

/* Returns the bytes of the objects. */
static size_t free_cells(tl_space *space, tl_object *const *members, size_t count, tl_header any) {
    if (!(any & TL_LARGE) && !space->checked)
        return tl_space_free_each(space, members, count);
    size_t bytes = 0;
    for (size_t i = 0; i < count; i++) {
        bytes += tl_object_bytes(members[i], tl_header_of(members[i]));
        tl_space_free(space, members[i], tl_header_of(members[i]));
    }
    return bytes;
}

static void free_region(tl_collector *c, tl_label label, tl_header any) {
    tl_object **members = tl_region_at(c, label)->members;
    size_t size = tl_region_at(c, label)->size, live = any & TL_FREED ? sort_out_freed(members, size) : size;
    size_t doomed = mark_freed(c, members, live);
    drop_edges_out(c, members, live);
    size_t bytes = free_cells(c->heap->space, members, live, any);
    free_cells(c->heap->space, members + live, size - live, any);
    tl_region_dissolve(c, label);
    tl_regions_earn(c, tl_region_worth(live - doomed));
    TL_BUMP(c, live_objects, -live);
    TL_BUMP(c, live_bytes, -bytes);
    TL_BUMP(c, freed_by_region, live - doomed);
}

/* Lets go of the freed members, but for those that SOURCES STAY holds. */
static void tidy(tl_collector *c, tl_region *region) {
    uint32_t kept = 0;
    for (uint32_t i = 0; i < region->size; i++) {
        tl_object *object = region->members[i];
        tl_header header = tl_header_of(object);
        if (header & TL_FREED && !tl_is_pending_source(c, object)) {
            tl_space_free(c->heap->space, object, header);
            region->freed--;
        } else {
            region->members[kept++] = object;
        }
    }
    region->size = kept;
}

static size_t attend(tl_collector *c, tl_label label) {
    tl_region *region = tl_region_at(c, label);
    size_t work = 3 * (size_t)region->size + 1;
    if (tl_region_is_provisional(c, region) && TL_RULE(SPLIT_VALIDATE)) {
        tl_region_list(c, &c->regions.later, label);
        return 1;
    }
    if (region->size && region->count <= 0 && !region->spoiled) {
        tl_header any = tl_any_bits(region->members, region->size);
        tl_label *list = place_to_wait(c, region, any);
        if (list)
            tl_region_list(c, list, label);
        else
            free_region(c, label, any);
        return work;
    }
    region->waited = false;
    if (c->regions.credit <= 0)
        return tl_region_scatter(c, label);
    if (wants_split(c, region))
        return tl_region_split(c, label);
    if (wants_tidying(region))
        tidy(c, region);
    if (!region->size)
        tl_region_dissolve(c, label);
    else if (wants_tidying(region))
        tl_region_list(c, &c->regions.later, label);
    return work;
}

void tl_regions_split_all(tl_collector *c) {
    c->regions.sweep = c->regions.dirty ? c->regions.table.count - 1 : 0;
}

static bool is_let_go(const tl_collector *c) {
    return c->regions.held && !tl_search_running(c);
}

bool tl_regions_busy(const tl_collector *c) {
    return c->regions.now || c->regions.sweep || is_let_go(c);
}

/* Places in the list `now`, ahead of the region whose turn it is. They only guide prefetching, so it does no
 * harm that the list changes under them. */
typedef struct scouts {
    tl_label array, members, blocks;
} scouts;

/* An entry, its array, its members and their blocks are a chain of misses, and so is the list. Each scout
 * fetches one link of that chain, a turn ahead of the next, so the misses overlap the work on other regions.
 */
static void advance_scouts(const tl_collector *c, scouts *s) {
    const tl_region *region = tl_region_at(c, s->blocks);
    for (size_t i = 0; i < tl_min(region->size, FETCHED_BLOCKS); i++)
        tally_fast_prefetch_to_write((uintptr_t)tl_block_of(region->members[i]));
    region = tl_region_at(c, s->blocks = s->members);
    for (size_t i = 0; i < tl_min(region->size, TL_FETCHED_MEMBERS); i++)
        tl_prefetch_start(region->members[i]);
    region = tl_region_at(c, s->members = s->array);
    for (size_t i = 0; i < tl_min(region->size, TL_FETCHED_MEMBERS); i += TL_LINE / sizeof(void *))
        __builtin_prefetch((const void *)&region->members[i]);
    tl_region_prefetch(tl_region_at(c, s->array = region->next));
}

static size_t attend_first(tl_collector *c, scouts *ahead) {
    tl_label label = c->regions.now;
    tl_region *region = tl_region_at(c, label);
    if (region->next && !ahead->array && !ahead->members) {
        ahead->array = region->next;
        advance_scouts(c, ahead);
        advance_scouts(c, ahead);
    }
    advance_scouts(c, ahead);
    c->regions.now = region->next;
    region->listed = false;
    return attend(c, label);
}

static size_t split_next_dirty(tl_collector *c) {
    tl_label label = tl_regions_next_dirty(c);
    if (!label || tl_region_at(c, label)->count <= 0)
        return 1;
    return c->regions.credit > 0 ? tl_region_split(c, label) : tl_region_scatter(c, label);
}

size_t tl_regions_step(tl_collector *c) {
    size_t work = 1;
    scouts ahead = {0};
    while (work < TL_SLICE && tl_regions_busy(c) && !c->reclaim.stack.count && !c->reclaim.overflowed) {
        if (!c->regions.now && is_let_go(c)) {
            c->regions.now = c->regions.held;
            c->regions.held = 0;
        }
        work += c->regions.now ? attend_first(c, &ahead) : split_next_dirty(c);
        if (!c->regions.now) /* The next of a chain of regions may be waiting for these edges. */
            tl_reclaim_flush(c);
    }
    tl_reclaim_flush(c);
    return work;
}
