/* Who does the collector's work, and in what order. It has a thread of its own, which sleeps when there is
 * none. When the mutators use every CPU, that thread could only run by taking one from them for a whole time
 * slice. So then they take turns at its work, in much shorter slices, and it steps in only if they do not. */
#include "collector/pacing.h"
#include "collector/search.h"
#include "runtime/checkers.h"
#include "runtime/events.h"
#include "runtime/guest.h"
#include "runtime/pages.h"
#include "threads/blocks.h"
#include "threads/seat.h"
#include "threads/topology.h"

#include <sched.h>
#include <signal.h>

#define HELP_NS (100 * TL_US)
#define WATCH_NS (20 * TL_MS)

/* A mutex is not fair, so between slices the thread yields this often to any that waits for the lock. */
#define COURTESY_TURNS 4

/* A heap is worth asking hwloc about once it has had this much pressure, or emptied this many nurseries. */
#define BUSY_PRESSURE (8 * TL_MIB)
#define BUSY_NURSERIES 64

static bool free_or_search(tl_collector *c) {
    tl_pacing *pacing = &c->pacing;
    bool frees = tl_reclaim_busy(c), searches = tl_search_runnable(c);
    if (frees && (!searches || pacing->free_quota > 0 || pacing->search_quota <= 0))
        pacing->free_quota -= (int64_t)tl_reclaim_step(c);
    else if (searches)
        pacing->search_quota -= (int64_t)tl_search_step(c);
    if (frees || searches)
        tl_pacing_progress(c);
    return frees || searches;
}

static bool apply_while_asking(tl_collector *c) {
    if (c->pacing.stalled)
        return tl_epoch_apply_early(c, TL_STALLED);
    return c->epochs.phase == TL_ASKING && tl_pacing_is_behind(c) && tl_epoch_apply_early(c, TL_MEANWHILE);
}

bool tl_collector_step(tl_collector *c) {
    TL_YIELD("collector step");
    if (tl_epoch_step(c))
        return true;
    bool between = c->epochs.phase == TL_BETWEEN;
    if (between && !tl_reclaim_busy(c))
        tl_pacing_retire(c);
    if (between && tl_space_wants_filing(c->heap->space))
        tl_space_file(c->heap->space);
    if (tl_collection_step(c))
        return true;
    if (between && tl_pacing_epoch_due(c)) {
        tl_epoch_begin(c);
        return true;
    }
    return free_or_search(c) || apply_while_asking(c) || tl_trimming_step(c);
}

void tl_collector_lock(tl_collector *c) {
    TL_ADD(c->lock_waiters, 1);
    while (pthread_mutex_trylock(&c->lock)) {
        if (!TL_WAITED()) {
            pthread_mutex_lock(&c->lock);
            break;
        }
    }
    TL_SUB(c->lock_waiters, 1);
}

void tl_collector_unlock(tl_collector *c) {
    pthread_mutex_unlock(&c->lock);
}

/* Steps for about HELP_NS. Returns false if the work ran out. The caller holds the lock. */
static bool work_a_while(tl_collector *c, bool *worked) {
    tl_pace *pace = c->heap->pace;
    uint64_t start = tl_now(), now = start;
    uint32_t bell;
    bool more;
    tl_host_acquire(c->heap);
    do {
        bell = __atomic_load_n(&pace->bell, __ATOMIC_SEQ_CST); /* Acquires what was rung for. */
        if ((more = tl_collector_step(c)))
            now = tl_now();
        *worked |= more;
    } while (more && now - start < HELP_NS);
    tl_host_release(c->heap);
    TL_WRITE(pace->idle_bell, more ? bell - 1 : bell);
    TL_BUMP(c, collector_ns, now - start);
    return more;
}

static bool help(tally_heap *heap) {
    tl_collector *c = heap->collector;
    bool worked = false;
    if (TL_READ(c->lock_waiters) || pthread_mutex_trylock(&c->lock))
        return false;
    work_a_while(c, &worked);
    tl_collector_unlock(c);
    /* What was done may need a timer, or may be left over when this thread stops helping. */
    if (worked && (TL_READ(heap->pace->sleep) == TL_DORMANT || !tl_pace_crowded(heap)))
        tl_pace_ring(heap, false);
    return worked;
}

static void apply_logs(tl_mutator *m) {
    tl_collector *c = m->heap->collector;
    if (!m->served)
        tl_collector_lock(c);
    bool applied = tl_epoch_apply_early(c, TL_STALLED);
    if (!m->served) {
        /* Threads that come here can keep the lock among themselves, so the epoch must move with them. */
        tl_host_acquire(m->heap);
        bool stepped = tl_epoch_step(c);
        tl_host_release(m->heap);
        tl_collector_unlock(c);
        if (stepped)
            tl_pace_ring(m->heap, false);
    }
    if (!applied && !TL_WAITED())
        sched_yield();
}

static void learn_machine(tl_collector *c, const tl_seat *seat) {
    tally_heap *heap = c->heap;
    tl_pace *pace = heap->pace;
    if (c->knows_machine || (TL_READ(pace->pressure) < BUSY_PRESSURE &&
                             TL_READ(heap->counters.nursery_collections) < BUSY_NURSERIES))
        return;
    c->knows_machine = true;
    if (!heap->options.topology || !tl_topology_has_memory() || !tl_topology_is_described("/sys"))
        return;
    tl_seat_return(seat); /* Or hwloc would take its own choice for the host's. */
    tl_fork_postpone();
    tl_topology *topology = tl_topology_load(heap);
    tl_topology_place(topology, TL_READ(pace->last_cpu));
    tl_fork_allow();
    if (tl_topology_nursery(topology))
        TL_WRITE(pace->nursery, tl_topology_nursery(topology));
    TL_RELEASE(pace->topology, topology); /* Pairs with threads/blocks.c. */
}

/* The sleeper's half of NO LOST WAKE-UP. */
static void sleep_until_rung(tl_collector *c, uint32_t bell, uint64_t timeout_ns, bool between_epochs) {
    tl_pace *pace = c->heap->pace;
    bool dormant = timeout_ns > TL_TIMER_NS;
    __atomic_store_n(&pace->sleep, dormant ? TL_DORMANT : TL_NAPPING, __ATOMIC_SEQ_CST);
    if (dormant && between_epochs && __atomic_load_n(&pace->active, __ATOMIC_SEQ_CST))
        timeout_ns = 0;
    if (timeout_ns && !TL_ACQUIRE(c->stopping))
        tl_futex_wait(&pace->bell, bell, timeout_ns);
    TL_WRITE(pace->sleep, TL_AWAKE);
    TL_ADD(c->heap->counters.collector_wakeups, 1);
}

static void end_starting(tl_collector *c) {
    TL_RELEASE(c->starting, 0); /* Pairs with await_start in fork.c. */
    tl_futex_wake(&c->starting);
}

static void grow_ahead(tally_heap *heap) {
    if (!TL_READ(heap->pace->wants_chunk))
        return;
    tl_fork_postpone();
    tl_blocks_grow_ahead(heap);
    tl_fork_allow();
}

static void *run(void *context) {
    tl_collector *c = context;
    tl_pace *pace = c->heap->pace;
    (void)pthread_setname_np(pthread_self(), "tally");
    (void)tl_memory_prepare_thread(&c->heap->memory);
    end_starting(c);
    tl_seat seat = {0};
    for (uint32_t offers = 0; !TL_ACQUIRE(c->stopping);) {
        uint32_t bell = __atomic_load_n(&pace->bell, __ATOMIC_SEQ_CST);
        /* A mutator that woke on this CPU would wait for a whole fault. */
        bool faults = TL_READ(pace->wants_chunk) || TL_READ(c->heap->space->pages.table);
        if ((faults || TL_READ(pace->running)) && !tl_pace_crowded(c->heap))
            tl_seat_leave(&seat, pace);
        learn_machine(c, &seat);
        grow_ahead(c->heap);
        if (tl_pacing_mutators_cope(c, &offers)) {
            sleep_until_rung(c, bell, WATCH_NS, false);
            continue;
        }
        for (int turn = 0; turn < COURTESY_TURNS && TL_READ(c->lock_waiters); turn++)
            sched_yield();
        bool worked = false;
        pthread_mutex_lock(&c->lock);
        bool more =
            work_a_while(c, &worked) || (!tl_pace_crowded(c->heap) && tl_pages_fault_table(c->heap->space));
        uint64_t timeout_ns = tl_pacing_timeout(c);
        bool between = c->epochs.phase == TL_BETWEEN;
        pthread_mutex_unlock(&c->lock);
        if (!more)
            sleep_until_rung(c, bell, timeout_ns, between);
    }
    return NULL;
}

static int create_thread(tl_collector *c) {
    if (TL_FAULT("thread"))
        return EAGAIN;
    return c->heap->registry->inherited ? tl_own_stack_start(&c->stack, &c->thread, run, c)
                                        : pthread_create(&c->thread, NULL, run, c);
}

bool tl_service_start(tl_collector *c, tally_error *error) {
    TL_KEEP_ERRNO();
    /* The thread inherits a mask that blocks signals, so it never takes one that was meant for the host. A
     * fault in a visitor or a scanner must still reach the host's handler. */
    static const int faults[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP, SIGSYS};
    sigset_t all, before;
    sigfillset(&all);
    for (size_t i = 0; i < TL_COUNT_OF(faults); i++)
        sigdelset(&all, faults[i]);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    TL_WRITE(c->starting, 1);
    int failure = create_thread(c);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (failure)
        end_starting(c);
    c->has_thread = !failure;
    TL_WRITE(c->heap->pace->threadless, !c->has_thread);
    return !failure || tl_fail(error, TALLY_ERROR_SYSTEM, "the collector thread could not be started: %s",
                               TL_STRERROR(failure));
}

static void revive(tally_heap *heap) {
    tally_error error;
    if (__atomic_exchange_n(&heap->pace->needs_revival, false, __ATOMIC_ACQ_REL) &&
        !tl_service_start(heap->collector, &error))
        tl_warn(heap, "%s; the mutators will do its work", error.message);
}

void tl_service_connect(tl_collector *c) {
    tl_pace *pace = c->heap->pace;
    pace->work = help;
    pace->apply_logs = apply_logs;
    pace->revive = revive;
    pace->threadless = true;
}

void tl_service_stop(tl_collector *c) {
    TL_WRITE(c->heap->pace->needs_revival, false);
    if (!c->has_thread)
        return;
    TL_RELEASE(c->stopping, true);
    tl_pace_ring(c->heap, true);
    pthread_join(c->thread, NULL);
    c->has_thread = false;
}
