/* Frees what is on the work list, a slice at a time. */
#include "collector/burst.h"
#include "collector/delay.h"
#include "collector/dropping.h"
#include "collector/note_table.h"
#include "collector/search.h"

/* With no more than this on the work list, there are too few misses to overlap. */
#define NARROW 6

/* What a slice has freed. */
typedef struct frees {
    size_t objects, bytes, uncounted, swept;
} frees;

void tl_free_cell(tl_collector *c, tl_object *object, tl_header header) {
    if (TL_UNLIKELY(tl_is_pending_source(c, object))) /* SOURCES STAY */
        tl_limbo_add(c, object);
    else
        tl_space_free(c->heap->space, object, header);
}

TL_INLINE void note_cause(const tl_collector *c, tl_header header, frees *freed) {
    bool doomed = header & TL_DOOMED;
    freed->uncounted += doomed;
    bool white_is_dead = !c->search.shading & !c->marking.gave_up;
    freed->swept += !doomed & tl_is_white(c, header) & white_is_dead; /* A sweep found its holder. */
}

/* The object's edges are gone. */
static void finish_free(tl_collector *c, tl_object *object, tl_header header, frees *freed) {
    freed->objects++;
    freed->bytes += tl_object_bytes(object, header);
    note_cause(c, header, freed);
    header |= TL_FREED;
    if (TL_UNLIKELY(header & TL_LABELLED && TL_RULE(REGION_KEEP))) {
        tl_set_header(object, header);
        tl_region_member_freed(c, tl_label_of(object, header));
    } else {
        tl_set_header(object, header & ~TL_LABELLED);
        tl_free_cell(c, object, header);
    }
}

static size_t continue_large(tl_collector *c, tl_dropping *p, frees *freed) {
    tl_reclaim *reclaim = &c->reclaim;
    tl_object *object = reclaim->cursor.object;
    size_t work = 0;
    tl_dropping_aim(p, object, tl_header_of(object));
    if (reclaim->chore == TL_FREE_LARGE) {
        reclaim->exposed |=
            !tl_may_cycle(c->types, tl_header_of(object)) && !tl_is_leaf(c->types, tl_header_of(object));
        if (tl_scan_slice(c->types, &reclaim->cursor, &work, tl_drop_edge, p))
            finish_free(c, object, tl_header_of(object), freed);
    } else if (tl_scan_slice(c->types, &reclaim->cursor, &work, tl_clear_edge, p)) {
        tl_unpin(c, object);
    }
    return work + TL_AHEAD;
}

/* Takes objects with this chore off the top of the stack, and fetches them. Returns how many. */
TL_INLINE size_t take_burst(tl_reclaim *reclaim, tl_chore chore, tl_object **objects, size_t most) {
    const uintptr_t *top = reclaim->stack.items + reclaim->stack.count;
    size_t count = 0;
    for (most = tl_min(most, reclaim->stack.count); count < most && (*--top & TL_CHORE_MASK) == chore;
         count++) {
        objects[count] = (tl_object *)(*top - chore);
        tl_prefetch_start(objects[count]);
    }
    reclaim->stack.count -= count;
    return count;
}

static size_t recheck_burst(tl_collector *c) {
    tl_object *objects[TL_NOTES_FETCHED] = {0};
    size_t count =
        take_burst(&c->reclaim, TL_RECHECK, objects, tl_min(TL_NOTES_FETCHED, 1 + TL_SLICE / TL_AHEAD));
    tl_reclaim_recheck(c, objects, count);
    return count * TL_AHEAD;
}

/* Any chore but the freeing of a small object, and any that is half done. */
static __attribute__((noinline)) size_t do_chore(tl_collector *c, frees *freed) {
    tl_reclaim *reclaim = &c->reclaim;
    if (!reclaim->cursor.object) {
        uintptr_t item = reclaim->stack.items[reclaim->stack.count - 1];
        if ((item & TL_CHORE_MASK) == TL_RECHECK)
            return recheck_burst(c);
        reclaim->stack.count--;
        reclaim->cursor = (tl_cursor){(tl_object *)(item & ~(uintptr_t)TL_CHORE_MASK), 0};
        reclaim->chore = item & TL_CHORE_MASK;
    }
    tl_dropping p = tl_dropping_open(c);
    size_t work = continue_large(c, &p, freed);
    tl_dropping_flush(&p);
    return work;
}

static TL_COLD void put_back(tl_collector *c, tl_object *const *objects, size_t count) {
    while (count--)
        c->reclaim.overflowed |= !tl_reclaim_push(c, objects[count], TL_FREE);
}

/* What UNUSUAL_BITS are in the header of an object that needs only its cell freed. */
#define UNUSUAL_BITS (TL_DOOMED | TL_LABELLED | TL_MARK)
#define NO_SUCH_BITS TL_TYPE_MASK

TL_INLINE tl_header usual_bits(const tl_collector *c) {
    return c->heap->space->checked ? NO_SUCH_BITS : c->marking.black;
}

/* For objects whose headers say that they are freed. */
static void free_cells(tl_collector *c, tl_object *const *objects, size_t count, frees *freed) {
    freed->objects += count;
    freed->bytes += tl_space_free_each(c->heap->space, objects, count);
}

/* Takes off the dropped edges. Given `freed`, it frees the plain leaves that lose their last, which spares
 * them a turn on the work list, and returns how many those were. The burst may still read a leaf that had two
 * of the edges, so no cell is reused until it has ended. */
TL_INLINE size_t flush_edges(tl_collector *c, frees *freed) {
    const tl_dropped *edge = c->reclaim.dropped, *end = edge + c->reclaim.dropped_count;
    if (edge == end)
        return 0;
    c->reclaim.dropped_count = 0;
    const tl_type *types = c->types;
    const tl_dropped *lefts[TL_BURST], **left = lefts;
    tl_object *lost[TL_BURST], *leaves[TL_BURST], **leaf = leaves;
    tl_burst burst = tl_burst_begin(c, lost);
    const tl_header unusual = UNUSUAL_BITS,
                    telling = TL_BURST_BITS | unusual | TL_QUEUED | TL_SPILLED | TL_COUNT_MASK;
    const tl_header last_edge = TL_SHARED | TL_ONE | usual_bits(c);
    for (; edge < end; edge++) {
        tl_object *object = edge->object;
        tl_header header = tl_header_of(object);
        if (freed && (header & telling) == last_edge && tl_is_leaf(types, header)) {
            tl_set_header(object, header + (TL_FREED - TL_ONE));
            *leaf++ = object;
        } else if (!tl_burst_decrement(c, &burst, object, edge->key)) {
            *left++ = edge;
        }
    }
    tl_burst_end(c, &burst, lost);
    for (const tl_dropped **at = lefts; at < left; at++)
        tl_decrement(c, (*at)->object, (*at)->key, (*at)->label);
    if (freed)
        free_cells(c, leaves, (size_t)(leaf - leaves), freed);
    return (size_t)(leaf - leaves);
}

void tl_reclaim_flush(tl_collector *c) {
    flush_edges(c, NULL);
}

static __attribute__((noinline)) size_t flush_and_free_leaves(tl_collector *c, frees *freed) {
    return flush_edges(c, freed);
}

/* Frees a small object of any kind. Returns the work that it was. */
static __attribute__((noinline)) size_t free_one(tl_collector *c, tl_object *object, frees *freed) {
    tl_header header = tl_header_of(object);
    size_t work = 1;
    if (!tl_is_leaf(c->types, header)) {
        tl_dropping p = tl_dropping_open(c);
        tl_dropping_aim(&p, object, header);
        c->reclaim.exposed |= !tl_may_cycle(c->types, header);
        TL_SCAN_HOT(c->types, object, header, &work, tl_drop_edge, p);
        tl_dropping_close(&p);
    }
    finish_free(c, object, header, freed);
    return work;
}

/* Drops the edges of objects, and marks them freed, for as long as they are plain and the burst has room.
 * Returns the first that is left. */
static __attribute__((noinline)) tl_object *const *
drop_plain(tl_collector *c, tl_object *const *at, tl_object *const *end, frees *freed, size_t *work) {
    const tl_header usual = usual_bits(c);
    tl_dropped *next = c->reclaim.dropped + c->reclaim.dropped_count;
    size_t slots = 0;
    for (; at < end; at++) {
        tl_object *object = *at;
        tl_header header = tl_header_of(object);
        const tl_type *type = &c->types[tl_header_type(header)];
        tl_row row;
        if (TL_UNLIKELY(!tl_row_find(type, object, &c->reclaim.row_room, &row) ||
                        (row.count && (row.count > (size_t)(c->reclaim.dropped + TL_BURST - next) ||
                                       tl_is_pending_source(c, object)))))
            break;
        if (TL_UNLIKELY((header & UNUSUAL_BITS) != usual)) {
            if (header & TL_LABELLED || usual == NO_SUCH_BITS)
                break;
            note_cause(c, header, freed);
        }
        if (row.count) {
            if (!tl_may_cycle(c->types, header))
                c->reclaim.exposed = true;
            slots += row.count;
            const tl_anchor key = tl_key_of_loss(object);
            do {
                tl_object *child = tl_slot_object(&c->tags, row.slots++);
                if (child) {
                    tl_prefetch_header(child);
                    *next++ = (tl_dropped){child, key, 0};
                }
            } while (--row.count);
        }
        tl_set_header(object, header | TL_FREED);
    }
    c->reclaim.dropped_count = (size_t)(next - c->reclaim.dropped);
    *work += slots;
    return at;
}

/* Stops after a slice of work. */
static size_t free_burst(tl_collector *c, tl_object *const *at, size_t count, frees *freed) {
    size_t work = 0;
    for (tl_object *const *end = at + count; at < end;) {
        if (TL_UNLIKELY(work >= TL_SLICE)) {
            put_back(c, at, (size_t)(end - at));
            break;
        }
        size_t plain = (size_t)(drop_plain(c, at, end, freed, &work) - at);
        free_cells(c, at, plain, freed);
        work += plain;
        at += plain;
        if (at == end)
            break;
        if (c->reclaim.dropped_count > TL_BURST / 2)
            work += flush_and_free_leaves(c, freed);
        else
            work += free_one(c, *at++, freed);
    }
    return work + flush_and_free_leaves(c, freed);
}

/* Cells that were made in turn lie at a short, even stride. */
TL_INLINE void prefetch_along(uintptr_t previous, uintptr_t address) {
    uintptr_t stride = address - previous;
    if (stride + 2 * TL_LINE <= 4 * TL_LINE)
        tally_fast_prefetch_to_write(address + 2 * TL_AHEAD * stride);
}

/* A list dies a cell at a time, and a burst for each would cost more than the cell. So while the work list is
 * narrow, one burst goes on through the objects that it kills. Their cells are not reused until it has ended.
 * Returns 0 if the first object is not a plain one. */
static __attribute__((noinline)) size_t free_chain(tl_collector *c, size_t most, frees *freed) {
    const tl_type *types = c->types;
    const tl_header usual = usual_bits(c);
    tl_object *lost[TL_BURST], *cells[TL_BURST];
    tl_burst burst = tl_burst_begin(c, lost);
    const uintptr_t *bottom = c->reclaim.stack.items;
    tl_dropped *left = c->reclaim.dropped;
    size_t work = 0, count = 0;
    uintptr_t previous = 0;
    while (work < most && (size_t)(burst.dead - bottom) - 1 < NARROW && !(burst.dead[-1] & TL_CHORE_MASK)) {
        tl_object *object = (tl_object *)burst.dead[-1];
        tl_header header = tl_header_of(object);
        tl_row row;
        if ((header & UNUSUAL_BITS) != usual ||
            !tl_row_find(&types[tl_header_type(header)], object, &c->reclaim.row_room, &row) ||
            (row.count && (work + row.count >= TL_BURST || tl_is_pending_source(c, object))))
            break;
        burst.dead--;
        cells[count++] = object;
        work++;
        if (!row.count)
            continue;
        prefetch_along(previous, (uintptr_t)object);
        previous = (uintptr_t)object;
        c->reclaim.exposed |= !tl_may_cycle(types, header);
        tl_anchor key = tl_key_of_loss(object);
        for (size_t i = 0; i < row.count; i++) {
            tl_object *child = tl_slot_object(&c->tags, &row.slots[i]);
            if (child && !tl_burst_decrement(c, &burst, child, key))
                *left++ = (tl_dropped){child, key, 0};
        }
        work += row.count;
    }
    tl_burst_end(c, &burst, lost);
    c->reclaim.dropped_count = (size_t)(left - c->reclaim.dropped);
    tl_reclaim_flush(c);

    for (size_t i = 0; i < count; i++)
        tl_set_header(cells[i], tl_header_of(cells[i]) | TL_FREED);
    free_cells(c, cells, count, freed);
    return work;
}

size_t tl_free_slice(tl_collector *c) {
    tl_reclaim *reclaim = &c->reclaim;
    frees freed = {0};
    size_t work = 0;
    while (work < TL_SLICE && (reclaim->cursor.object || reclaim->stack.count)) {
        size_t chained =
            reclaim->stack.count <= NARROW ? free_chain(c, tl_min(TL_SLICE - work, TL_BURST), &freed) : 0;
        work += chained;
        if (chained)
            continue;
        /* These go ahead of a large object that is half done, since most are what it has just let go, and are
         * still in the cache. So its slots before the cursor dangle. It has no count, and only a split would
         * read it regardless, which waits for this list to be empty. */
        tl_object *objects[TL_BURST];
        size_t count = take_burst(reclaim, TL_FREE, objects, tl_min(TL_SLICE - work, TL_BURST / 2));
        work += count ? free_burst(c, objects, count, &freed) : do_chore(c, &freed);
    }
    reclaim->cramped &= reclaim->stack.count != 0;
    TL_BUMP(c, live_objects, -freed.objects);
    TL_BUMP(c, live_bytes, -freed.bytes);
    TL_BUMP(c, freed_by_count, freed.objects - freed.uncounted - freed.swept);
    TL_BUMP(c, freed_by_marking, freed.swept);
    c->marking.dead += freed.swept;
    return work;
}
