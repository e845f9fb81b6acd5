/* fork. The child has only the thread that called it, so every other mutator must be between operations, and
 * no lock may be held. There the others count as detached, and the collector thread starts again when it is
 * needed.
 *
 * A thread that reaches no safepoint within stall_ms does not hang the fork. But it may have left a store
 * unlogged, so in that child no shared object is ever freed. */
#include "barriers/roots.h"
#include "collector/world.h"
#include "runtime/events.h"
#include "threads/exit.h"

static struct {
    pthread_mutex_t lock, postponed;
    tl_link collectors;
    bool registered;
} process = {.lock = PTHREAD_MUTEX_INITIALIZER,
             .postponed = PTHREAD_MUTEX_INITIALIZER,
             .collectors = {&process.collectors, &process.collectors}};

void tl_fork_postpone(void) {
    pthread_mutex_lock(&process.postponed);
}

void tl_fork_allow(void) {
    pthread_mutex_unlock(&process.postponed);
}

static tl_collector *collector_at(tl_link *link) {
    return TL_CONTAINER(link, tl_collector, process_link);
}

static void lock_or_unlock(tally_heap *heap, int (*apply)(pthread_mutex_t *)) {
    apply(&heap->registry->globals_lock);
    apply(&heap->registry->lock);
    apply(&heap->types.lock);
    apply(&heap->lifetimes->lock);
    apply(&heap->handles->lock);
    apply(&heap->logs->pool.lock);
    apply(&heap->space->lock);
}

static void block_for_fork(tl_mutator *m) {
    m->forking = !m->blocked;
    if (m->forking)
        tl_enter_blocking(m);
}

static void unblock_after_fork(tl_mutator *m) {
    if (m->forking)
        tl_leave_blocking(m);
    m->forking = false;
}

/* AddressSanitizer's allocator has no handler for fork, and a thread that is starting holds its locks. */
static void await_start(tl_collector *c) {
    while (TL_ACQUIRE(c->starting))
        tl_futex_wait(&c->starting, 1, TL_FOREVER);
}

static void before(void) {
    tl_exit_each_own(
        block_for_fork); /* First, since another thread may be forking, and waiting for this one. */
    pthread_mutex_lock(&process.lock);
    tl_fork_postpone();
    TL_LIST_EACH (link, &process.collectors) {
        tl_collector *c = collector_at(link);
        c->forked_cleanly = tl_world_hold(c, false, c->heap->options.stall_ms * TL_MS);
        await_start(c);
    }
    tl_exit_lock();
    TL_LIST_EACH (link, &process.collectors) {
        lock_or_unlock(collector_at(link)->heap, pthread_mutex_lock);
        tl_events_before_fork(collector_at(link)->heap);
    }
}

/* It was not served, so its buffer, lists and tables may be half set up, and are left to leak. It still owns
 * blocks, which a later mutator at the same address must not take for its own. */
static void abandon(tl_mutator *m) {
    m->buffer = NULL;
    m->batch = m->born = (tl_objects){0};
    m->words.items = NULL;
    m->words.count = 0;
    tl_list_init(&m->large);
    m->holds = m->late_releases = (tl_map){0};
    m->spare_handles = (tl_spare_handles){0};
    tl_space_disown(m->heap->space, m);
}

/* Its private objects are dead, but it may have logs and counts that the next epoch must take in. */
static void orphan(tl_collector *c, tl_mutator *m) {
    pthread_mutex_init(&m->serving, NULL);
    if (m->state & TL_DETACHED)
        return;
    if (!c->forked_cleanly && !(m->state & TL_STANDING))
        abandon(m);
    tl_list_remove(&m->thread_link);
    m->state |= TL_BLOCKED | TL_DETACHED;
}

static void cripple(tl_collector *c) {
    tl_logs *logs = c->heap->logs;
    c->crippled = true;
    for (size_t i = 0; i < TL_EPOCHS_IN_FLIGHT; i++)
        c->epochs.delayed[i].decrements.count = 0;
    /* A buffer may be half queued, and those that the other threads hold are lost. */
    __cds_wfcq_init(&logs->head, &logs->tail);
    logs->total = logs->unapplied = 0;
    TL_LIST_EACH (link, &c->epochs.buffers)
        logs->unapplied++;
}

/* A thread may have stopped between a change of its state and that of a total, so these are counted anew. */
static void orphan_the_others(tl_collector *c) {
    tally_heap *heap = c->heap;
    heap->counters.threads = heap->registry->unanswered = 0;
    TL_LIST_EACH (link, &heap->registry->mutators) {
        tl_mutator *m = TL_CONTAINER(link, tl_mutator, link);
        if (tl_exit_is_own(m))
            heap->counters.threads++;
        else
            orphan(c, m);
        heap->registry->unanswered += (m->state & TL_ASKED) != 0;
    }
    heap->logs->promised = heap->counters.threads;
}

static void adopt_in_child(tl_collector *c) {
    tally_heap *heap = c->heap;
    tl_pace *pace = heap->pace;
    orphan_the_others(c);
    if (!c->forked_cleanly)
        cripple(c);
    tl_finalizers_after_fork(heap);
    heap->registry->inherited = true;
    heap->registry->calls = 0;
    pace->needs_revival |= c->has_thread;
    pace->threadless = true;
    pace->running = pace->stacked = pace->waiters = pace->active = c->lock_waiters = c->starting = 0;
    memset(pace->on_cpu, 0, sizeof pace->on_cpu);
    memset(pace->awaited_cells, 0, sizeof pace->awaited_cells);
    pace->excuse = pace->awaited_bytes = 0;
    pace->sleep = TL_AWAKE;
    c->has_thread = false;

    c->pacing.unsettled = 2;
}

static void after(bool in_child) {
    TL_LIST_EACH (link, &process.collectors) {
        tl_collector *c = collector_at(link);
        if (in_child)
            adopt_in_child(c);
        tl_events_after_fork(c->heap, in_child);
        lock_or_unlock(c->heap, pthread_mutex_unlock);
    }
    if (in_child)
        tl_exit_after_fork_in_child();
    tl_exit_unlock();
    TL_LIST_EACH (link, &process.collectors) {
        tl_collector *c = collector_at(link);
        if (in_child && !c->forked_cleanly)
            tl_warn(c->heap,
                    "a thread reached no safepoint before a fork, so this child can free no shared object");
        tl_world_release(c);
    }
    tl_fork_allow();
    pthread_mutex_unlock(&process.lock);
    tl_exit_each_own(unblock_after_fork);
}

static void after_in_parent(void) {
    after(false);
}

static void after_in_child(void) {
    tl_memory_after_fork_in_child();
    after(true);
}

bool tl_fork_watch(tl_collector *c) {
    pthread_mutex_lock(&process.lock);
    /* The C library drops the handlers if this one is unloaded. */
    process.registered = process.registered || !pthread_atfork(before, after_in_parent, after_in_child);
    bool watched = process.registered;
    if (watched)
        tl_list_push_back(&process.collectors, &c->process_link);
    pthread_mutex_unlock(&process.lock);
    return watched;
}

void tl_fork_forget(tl_collector *c) {
    pthread_mutex_lock(&process.lock);
    tl_list_remove(&c->process_link);
    pthread_mutex_unlock(&process.lock);
}
