/* One pass down the rungs. A full collection promises that all that was garbage when it was asked for is
 * freed:
 *
 *   1. Settle: two epochs bring in every decrement on that garbage, and counts and regions do their part.
 *   2. Split every region that has had deletions, and wait for the parts to take effect.
 *   3. Search, from every suspect.
 *   4. Drain what that broke. Most trials stop at acyclic objects, so if one freed any, go round again.
 *      First, a trial takes up any weak references that a marking could not decide.
 *
 * When pacing asks for a search, it takes steps 2 to 4 once. */
#include "collector/pacing.h"
#include "collector/regions.h"
#include "collector/search.h"
#include "runtime/checkers.h"
#include "runtime/events.h"

#include <inttypes.h>

/* Without searches, each round of splits can expose more. Other threads could keep that going for ever. */
#define MOST_SPLIT_ROUNDS 64

static uint64_t freed_so_far(const tl_collector *c) {
    const tl_counters *counters = &c->heap->counters;
    return TL_READ(counters->freed_by_region) + TL_READ(counters->freed_by_trial) +
           TL_READ(counters->freed_by_marking) + TL_READ(counters->weak_cleared);
}

static void enter(tl_collector *c, tl_stage stage, unsigned epochs) {
    c->collection.stage = stage;
    c->collection.until = epochs ? tl_epochs_want(c, epochs) : 0;
}

static void begin_round(tl_collector *c) {
    c->collection.rounds++;
    c->collection.freed_before = freed_so_far(c);
    c->collection.tried_rest = c->collection.thorough = false;
    c->reclaim.exposed = c->marking.left_some = false;
    c->pacing.unsearched = false;
    tl_regions_split_all(c);
    enter(c, TL_STAGE_SPLIT, 0);
}

static bool begin(tl_collector *c) {
    tl_pace *pace = c->heap->pace;
    bool full = TL_ACQUIRE(pace->collections_wanted) > TL_READ(pace->collections_begun);
    if (!full && !tl_pacing_search_due(c))
        return false;
    c->collection = (tl_collection){.full = full || c->lossy, .began = tl_now()};
    if (c->collection.full) {
        __atomic_add_fetch(&pace->collections_begun, 1, __ATOMIC_ACQ_REL); /* Pairs with tl_pace_request. */
        enter(c, TL_STAGE_SETTLE, 2);
    } else {
        begin_round(c);
    }
    return true;
}

static bool needs_another_round(const tl_collector *c) {
    const tl_options *options = &c->heap->options;
    if (!c->collection.full || freed_so_far(c) == c->collection.freed_before)
        return false;
    if (!options->trials && !options->marking)
        return c->regions.dirty && c->collection.rounds < MOST_SPLIT_ROUNDS;
    return c->reclaim.exposed && c->suspects.count && !c->collection.thorough &&
           c->collection.rounds < TL_MOST_ROUNDS;
}

static void end(tl_collector *c) {
    tally_heap *heap = c->heap;
    tl_pace *pace = heap->pace;
    c->collection.stage = TL_STAGE_NONE;
    tl_space_file(heap->space);
    if (!c->collection.full)
        return;
    if (TL_READ(pace->trim_until) >= TL_READ(pace->collections_begun))
        tl_trim_all(c);
    if (TL_READ(pace->collections_wanted) <= TL_READ(pace->collections_begun)) /* Or the next may need it. */
        TL_WRITE(pace->tight, false);
    TL_WRITE(pace->surviving_bytes, tl_excess(TL_READ(heap->counters.live_bytes), c->collection.newer_bytes));
    TL_BUMP(c, collections, 1);
    tl_event(heap, TALLY_EVENT_COLLECT, TL_TRACK_COLLECTIONS, c->collection.began,
             "a full collection left %" PRIu64 " objects alive", TL_READ(heap->counters.live_objects));
    tl_host_release(heap);
    TL_RELEASE(pace->collections_done, TL_READ(pace->collections_begun)); /* Pairs with tl_collect. */
    tl_pace_announce(pace);
}

static void search(tl_collector *c) {
    bool repairs = c->lossy && c->collection.full;
    if (!((c->suspects.count || c->notes.ephemerons || repairs) && tl_search_begin(c, repairs)))
        tl_pacing_search_skipped(c);
    enter(c, TL_STAGE_DRAIN, 0);
}

static void after_drain(tl_collector *c) {
    tl_collection *collection = &c->collection;
    if (c->marking.left_some && !collection->tried_rest && !c->crippled) {
        collection->tried_rest = true;
        tl_trial_begin(c, SIZE_MAX);
    } else if (needs_another_round(c)) {
        begin_round(c);
    } else if (c->lossy && collection->full) {
        enter(c, TL_STAGE_REPAIR, 2);
    } else { /* An allocation that is waiting needs the cells that wait for decrements, too. */
        enter(c, TL_STAGE_END, TL_READ(c->heap->pace->tight) && (c->epochs.in_limbo || c->regions.later));
    }
}

bool tl_collection_step(tl_collector *c) {
    tl_collection *collection = &c->collection;
    if (collection->stage == TL_STAGE_NONE)
        return begin(c);
    if (c->epochs.done < collection->until || tl_reclaim_busy(c) || tl_search_pending(c))
        return false;
    switch (collection->stage) {
    case TL_STAGE_SETTLE:
        begin_round(c);
        break;
    case TL_STAGE_SPLIT:
        enter(c, TL_STAGE_SEARCH, c->regions.later != 0);
        break;
    case TL_STAGE_SEARCH:
        search(c);
        break;
    case TL_STAGE_DRAIN:
        after_drain(c);
        break;
    case TL_STAGE_REPAIR:
        /* The decrements that were not lost are in. But a stale word on a stack may count for a doomed
         * object. */
        if (!c->heap->options.conservative && !c->crippled)
            tl_reclaim_force(c);
        enter(c, TL_STAGE_END, 0);
        break;
    default:
        end(c);
    }
    return true;
}
