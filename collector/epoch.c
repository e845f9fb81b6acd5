/* One epoch:
 *
 *   1. Ask each mutator for a handshake. Answer for those that are blocked.
 *   2. When all have answered, retire their old roots, count their new ones, and apply the increments that
 *      they logged.
 *   3. Apply the decrements of the epoch before.
 *
 * Freeing and searching go on between epochs and during step 1, and never during the other two. Increments
 * are safe at any time, so a collector that is behind starts on them during step 1. */
#include "collector/delay.h"
#include "collector/holds.h"
#include "collector/pacing.h"
#include "collector/regions.h"
#include "collector/search.h"
#include "runtime/events.h"

#include <inttypes.h>
#include <sched.h>

#define EARLY_BUFFERS 8

uint64_t tl_epochs_want(tl_collector *c, unsigned count) {
    uint64_t last = c->heap->registry->epoch + count;
    c->epochs.wanted = tl_max(c->epochs.wanted, last);
    return last;
}

void tl_epoch_begin(tl_collector *c) {
    c->epochs.phase = TL_ASKING;
    c->epochs.began = tl_now();
    tl_pacing_epoch(c);
    bool marks = tl_marking_epoch_begins(c);
    tl_handshake_ask(c->heap, c->marking.black, marks);
}

/* Moves what is in the queue to the collector's list. Returns false if it could not reach the queue's end. */
static bool take_buffers(tl_collector *c) {
    bool more;
    for (tl_buffer *buffer; (buffer = tl_logs_take(c->heap->logs, &more));) {
        /* Roots go first, so that they keep their anchors. */
        if (buffer->kind == TL_BUFFER_ROOTS)
            tl_list_push_front(&c->epochs.buffers, &buffer->link);
        else
            tl_list_push_back(&c->epochs.buffers, &buffer->link);
    }
    return !more;
}

/* Applies the oldest buffer of those up to `epoch`, if there is one. */
static bool apply_next(tl_collector *c, uint64_t epoch, bool reports_too) {
    TL_LIST_EACH (link, &c->epochs.buffers) {
        tl_buffer *buffer = TL_CONTAINER(link, tl_buffer, link);
        if (buffer->epoch > epoch || (buffer->kind != TL_BUFFER_ENTRIES && !reports_too))
            continue;
        tl_list_remove(link);
        TL_BUMP(c, published_objects, buffer->objects);
        TL_BUMP(c, live_objects, buffer->objects);
        TL_BUMP(c, live_bytes, buffer->bytes);
        c->collection.newer_bytes += buffer->bytes;
        if (buffer->kind == TL_BUFFER_ENTRIES)
            tl_apply_entries(c, buffer);
        else
            tl_apply_report(c, buffer);
        tl_logs_recycle(c->heap, buffer);
        return true;
    }
    return false;
}

/* Reports wait while a handshake may yet end, since the ones that they replace have not let go of their
 * anchors. */
bool tl_epoch_apply_early(tl_collector *c, tl_haste haste) {
    bool stalled = haste == TL_STALLED;
    uint64_t epoch = stalled ? UINT64_MAX : c->heap->registry->epoch;
    size_t applied = 0;
    take_buffers(c);
    c->epochs.haste = haste;
    while (applied < (stalled ? EARLY_BUFFERS : 1) && apply_next(c, epoch, stalled))
        applied++;
    c->epochs.haste = TL_ON_TIME;
    return applied;
}

static bool gather(tl_collector *c) {
    uint64_t dodges = TL_ACQUIRE(c->heap->pace->dodges); /* Pairs with enter_blocked. */
    if (tl_handshake_serve(c->heap))
        return true;
    if (!tl_list_empty(&c->heap->registry->asked)) {
        tl_pacing_watch_handshake(c, dodges);
        return false;
    }
    tl_pacing_handshake_done(c);
    /* A thread that has answered may be half way through queueing a later buffer, ahead of one that is
     * needed. */
    if (!take_buffers(c)) {
        sched_yield();
        return true;
    }
    c->epochs.retired = &c->heap->registry->answered;
    c->epochs.phase = TL_RETIRING;
    return true;
}

static void end(tl_collector *c) {
    tl_epochs *epochs = &c->epochs;
    epochs->phase = TL_BETWEEN;
    epochs->done = epochs->applied;
    const tl_delayed *delayed = tl_delayed_of(c, epochs->done);
    epochs->pending_sources = delayed->has_sources ? delayed->sources : NULL;
    tl_limbo_end(c);
    tl_holds_epoch_done(c);
    tl_regions_epoch_done(c);
    tl_pacing_epoch_done(c);
    tl_trim_excess(c);
    TL_BUMP(c, epochs, 1);
    tl_event(c->heap, TALLY_EVENT_EPOCH, TL_TRACK_COLLECTOR, epochs->began,
             "epoch %" PRIu64 " applied %" PRIu64 " updates and %zu roots; %zu suspects wait", epochs->done,
             epochs->entries, epochs->roots, c->suspects.count);
    epochs->entries = 0;
    epochs->cramped = false;
    epochs->changed = tl_delayed_of(c, epochs->done + 1)->decrements.count; /* Late releases. */
}

bool tl_epoch_step(tl_collector *c) {
    tl_epochs *epochs = &c->epochs;
    uint64_t epoch = c->heap->registry->epoch;
    switch (epochs->phase) {
    case TL_ASKING:
        return gather(c);
    case TL_RETIRING:
        if (!tl_reports_retire(c)) {
            tl_reports_scan_globals(c);
            epochs->phase = TL_INCREMENTING;
        }
        return true;
    case TL_INCREMENTING:
        if (!apply_next(c, epoch, true)) {
            tl_reports_install(c);
            epochs->applied = epoch;
            epochs->phase = TL_DECREMENTING;
        }
        return true;
    case TL_DECREMENTING:
        if (!tl_delayed_step(c, TL_RULE(DELAY) ? epoch - 1 : epoch))
            end(c);
        return true;
    default:
        return false;
    }
}

void tl_epochs_discard(tl_collector *c) {
    take_buffers(c);
    while (!tl_list_empty(&c->epochs.buffers)) {
        tl_buffer *buffer = TL_CONTAINER(c->epochs.buffers.next, tl_buffer, link);
        tl_list_remove(&buffer->link);
        if (buffer->kind == TL_BUFFER_ENTRIES)
            tl_discard_entries(c, buffer);
        tl_logs_recycle(c->heap, buffer);
    }
}
