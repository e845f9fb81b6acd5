#include "threads/throttle.h"

#include "barriers/log.h"
#include "barriers/pace.h"
#include "runtime/events.h"
#include "threads/handshake.h"
#include "threads/sizing.h"

/* Between slow_at and stop_at, the wait for each buffer's worth of pressure grows from nothing to this, as a
 * cube. So the pace levels off in many short waits, however slow the collector is, and only a burst reaches
 * the long one. */
#define LONGEST_SHORT_WAIT (6 * TL_MS)
#define WAIT_UNIT (32 * TL_KIB)
#define RECHECK_NS TL_MS

/* Each sight of a free CPU lets a thread pass over this many chances to help, up to a limit. */
#define RESPITE_EACH 3
#define MOST_RESPITE 64

static bool help(tally_heap *heap) {
    TL_ADD(heap->pace->offers, 1);
    return heap->pace->work(heap);
}

/* One round of a wait by a blocked thread. `progress` was read before the condition was tested. */
static void wait_once(tally_heap *heap, uint32_t progress, uint64_t timeout_ns) {
    tl_pace *pace = heap->pace;
    if (!TL_READ(pace->threadless))
        tl_pace_await(pace, progress, timeout_ns);
    else if (!help(heap))
        tl_pace_await(pace, progress, tl_min(timeout_ns, RECHECK_NS));
}

/* Waiting cannot help while a thread does not poll. That ends with its answer, and not when the collector
 * sees it, which on a busy machine can be a time slice later: long enough to take gigabytes. The heap's limit
 * bounds the objects that pile up meanwhile, and this bounds the logs and the mutators that have detached. */
static bool is_excused(const tally_heap *heap) {
    if (!tl_pace_excused(heap->pace) || !TL_READ(heap->registry->unanswered))
        return false;
    size_t detached = tl_excess(TL_READ(heap->registry->mutator_count), TL_READ(heap->counters.threads));
    return !tl_logs_are_too_large(heap, detached * sizeof(tl_mutator));
}

/* What a thread is judged by. It is a copy, since the collector may use the mutator while the thread waits.
 * See ONE ACTOR. */
typedef struct account {
    uint64_t debt;
    size_t burst;
} account;

/* The heap's pressure, as it counts against a thread. One whose emptyings publish much may go that much
 * further, or it would wait after each, even if the collector keeps up. */
static uint64_t pressure_on(const tl_pace *pace, account a) {
    return tl_excess(TL_READ(pace->pressure), tl_min(a.burst, TL_READ(pace->slack)));
}

/* How long the thread should make way for this much pressure. TL_FOREVER: until the collector catches up. */
static uint64_t penalty(const tally_heap *heap, account a) {
    const tl_pace *pace = heap->pace;
    uint64_t pressure = pressure_on(pace, a), slow_at = TL_READ(pace->slow_at),
             stop_at = TL_READ(pace->stop_at);
    if (pressure <= slow_at || !a.debt || is_excused(heap))
        return 0;
    if (pressure >= stop_at)
        return TL_FOREVER;
    double behind = (double)(pressure - slow_at) / (double)(stop_at - slow_at);
    uint64_t each = (uint64_t)(behind * behind * behind * LONGEST_SHORT_WAIT);
    return tl_min(each * a.debt / WAIT_UNIT, tl_max(each, LONGEST_SHORT_WAIT / 4));
}

static bool is_far_ahead(const tl_pace *pace, account a) {
    return pressure_on(pace, a) > TL_READ(pace->slow_at) / 2 + TL_READ(pace->stop_at) / 2;
}

/* For a thread that is blocked. */
static void pay(tl_mutator *m, account a, uint64_t start) {
    tl_pace *pace = m->heap->pace;
    for (;;) {
        uint32_t progress = TL_ACQUIRE(pace->progress); /* Pairs with tl_pace_announce. */
        uint64_t owed = tl_excess(penalty(m->heap, a), tl_now() - start);
        if (!owed)
            break;
        if (owed > LONGEST_SHORT_WAIT) /* A warning may say why this is taking so long. */
            tl_events_deliver(m->heap);
        /* Its CPU is free now, and the collector thread may be asleep, or waiting for a CPU elsewhere. */
        if (!m->heap->options.helping || !help(m->heap))
            wait_once(m->heap, progress, tl_min(owed, RECHECK_NS));
    }
    TL_ADD(m->heap->counters.wait_ns, tl_now() - start);
    tl_event(m->heap, TALLY_EVENT_WAIT, m->track, start, "a thread waited for the collector to catch up");
}

static void make_way(tl_mutator *m, account a, uint64_t start) {
    tl_enter_blocking(m);
    pay(m, a, start);
    tl_leave_blocking(m);
    tl_pace_note_cpu(m);
}

/* A thread that often sees a CPU free is one that the others wait for, as a producer is. Its help would hold
 * them all up, and the collector thread will soon have that CPU again. That is too uncertain for a
 * collection, which a thread is waiting for. */
static bool should_help(tl_mutator *m) {
    const tl_pace *pace = m->heap->pace;
    if (!tl_pace_crowded(m->heap)) {
        m->respite = (unsigned)tl_min(m->respite + RESPITE_EACH, MOST_RESPITE);
        return false;
    }
    if (m->respite && !TL_READ(pace->threadless) && !tl_pace_collection_wanted(pace)) {
        m->respite--;
        return false;
    }
    return tl_pace_work_due(pace);
}

void tl_throttle(tl_mutator *m) {
    tally_heap *heap = m->heap;
    tl_pace *pace = heap->pace;
    account a = {m->debt, tl_nursery_burst(m)};
    m->debt = 0;
    if (TL_UNLIKELY(TL_READ(pace->starved))) {
        TL_WRITE(pace->starved, false);
        tl_pace_request(heap);
    }
    bool helps = should_help(m);
    if (!helps && !penalty(heap, a))
        return;
    uint64_t start = tl_now();
    bool helped = helps && help(heap);
    bool waits = penalty(heap, a) > tl_now() - start;
    if (waits)
        make_way(m, a, start);
    /* One wait cannot pay for a burst, such as a nursery's. Forgiving each would lead on to the long wait. */
    if (waits && is_far_ahead(pace, a))
        m->debt += tl_excess(a.debt, WAIT_UNIT);
    if (helped || waits)
        tl_paused(m, waits ? NULL : "help", start);
}

void tl_throttle_arrival(tl_mutator *m) {
    account a = {.debt = __atomic_exchange_n(&m->heap->pace->unpaid, 0, __ATOMIC_RELAXED)};
    if (!penalty(m->heap, a))
        return;
    uint64_t start = tl_now();
    pay(m, a, start);
    tl_paused(m, NULL, start);
}

void tl_collect(tl_mutator *m) {
    tl_pace *pace = m->heap->pace;
    tl_enter_blocking(m);
    for (uint64_t ticket = tl_pace_request(m->heap);;) {
        uint32_t progress = TL_ACQUIRE(pace->progress); /* Pairs with tl_pace_announce. */
        if (TL_ACQUIRE(pace->collections_done) >= ticket)
            break;
        tl_events_deliver(m->heap); /* A warning may say why this is taking so long. */
        wait_once(m->heap, progress, TL_FOREVER);
    }
    tl_leave_blocking(m);
    tl_events_deliver(m->heap);
}
