#include "threads/handshake.h"

#include "barriers/log.h"
#include "barriers/pace.h"
#include "barriers/verify.h"
#include "runtime/checkers.h"
#include "runtime/events.h"
#include "runtime/testing.h"
#include "threads/conservative.h"
#include "threads/nursery.h"
#include "threads/sizing.h"
#include "threads/throttle.h"

#include <time.h>

static uint64_t epoch_of(uint64_t state) {
    return state >> TL_EPOCH_SHIFT;
}

static uint64_t thread_cpu_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (uint64_t)now.tv_sec * 1000 * TL_MS + (uint64_t)now.tv_nsec;
}

void tl_paused(tl_mutator *m, const char *what, uint64_t start) {
    uint64_t end = tl_now();
    tl_counters_pause(&m->heap->counters, end - start);
    if (what)
        tl_events_span(m->heap, what, m->track, start, end);
}

/* Hands over all that the thread did before now, and its roots. */
static void answer(tl_mutator *m, uint64_t state) {
    tally_heap *heap = m->heap;
    uint64_t cpu = thread_cpu_ns();
    m->fast.epoch = epoch_of(state) - 1;
    m->puts_off = false;
    if (!(state & TL_DETACHED)) {
        tl_nursery_empty(m, m->served || TL_READ(heap->pace->tight) ? TL_GIVE_ALL : TL_GIVE_FULL);
        tl_nursery_report(m);
    }
    m->fast.epoch++;
    tl_set_mark(m, state & TL_MARKS ? TL_MARK : 0);
    tl_counters_raise(&heap->counters.max_handshake_ns, thread_cpu_ns() - cpu);
}

static void answer_for_itself(tl_mutator *m, uint64_t state) {
    uint64_t start = tl_now();
    tl_stack_copy(m);
    answer(m, state);
    tl_host_release(m->heap);
    TL_YIELD("acknowledge");
    __atomic_and_fetch(&m->state, ~(uint64_t)TL_ASKED, __ATOMIC_RELEASE); /* Pairs with tl_handshake_serve. */
    /* Acquires the other threads' acknowledgements, so that the ring carries them all. */
    if (!__atomic_sub_fetch(&m->heap->registry->unanswered, 1, __ATOMIC_ACQ_REL))
        tl_pace_ring(m->heap, false);
    tl_paused(m, "handshake", start);
}

/* See ASKED AGAIN. Until it answers, a thread's releases are slow. */
static bool puts_answer_off(tl_mutator *m) {
    bool already = m->puts_off;
    m->puts_off = TL_READ(m->heap->registry->patient) &&
                  TL_PUTS_OFF_OR(!m->late_releases.count && tl_nursery_is_heavy(m) &&
                                 (already || tl_nursery_fills_within(m, TL_PATIENCE_NS)));
    TL_YIELD("put an answer off");
    if (m->puts_off && !already) /* If a helping mutator asked, the collector thread has no timer for this. */
        tl_pace_ring(m->heap, true);
    return m->puts_off;
}

static void enter_blocked(tl_mutator *m, uint64_t flags) {
    tally_heap *heap = m->heap;
    m->blocked = true;
    tl_host_release(heap);
    tl_pace_leave_cpu(m);
    TL_SUB(heap->pace->running, 1);
    TL_YIELD("block");
    /* Releases the mutator to serve(). After a detach, the collector may free it from here on. */
    uint64_t state = __atomic_fetch_or(&m->state, TL_BLOCKED | flags, __ATOMIC_ACQ_REL);
    if (state & TL_ASKED) /* It lags no more. If another does, the collector says so again. */
        __atomic_add_fetch(&heap->pace->dodges, 1, __ATOMIC_RELEASE); /* Pairs with gather in epoch.c. */
    if (state & TL_ASKED || tl_pace_work_due(heap->pace))
        tl_pace_ring(heap, state & TL_ASKED);
}

static void leave_blocked(tl_mutator *m) {
    uint64_t state = TL_ACQUIRE(m->state); /* Pairs with the end of serve(). */
    for (;;) {
        TL_YIELD("unblock");
        if (state & TL_SERVING) {
            if (!TL_WAITED()) {
                pthread_mutex_lock(&m->serving);
                pthread_mutex_unlock(&m->serving);
            }
            state = TL_ACQUIRE(m->state);
        } else if (TL_CAS(m->state, &state, state & ~(uint64_t)(TL_BLOCKED | TL_STANDING))) {
            break;
        }
    }
    /* A standing report has answered every epoch that passed it over. */
    m->fast.epoch = epoch_of(state) - (state & TL_ASKED ? 1 : 0);
    if (state & TL_ASKED) /* It may have cleared the flag, and then blocked instead of answering. */
        tl_raise_poll(m);
    m->blocked = false;
    TL_ADD(m->heap->pace->running, 1);
    tl_host_acquire(m->heap);
}

void tl_enter_blocking(tl_mutator *m) {
    tl_stack_copy(m);
    enter_blocked(m, 0);
}

void tl_block_forever(tl_mutator *m) {
    enter_blocked(m, TL_DETACHED);
}

void tl_leave_blocking(tl_mutator *m) {
    uint32_t *held = &m->heap->registry->held;
    for (;;) {
        while (TL_ACQUIRE(*held)) /* Pairs with tl_world_release. */
            if (!TL_WAITED())
                tl_futex_wait(held, 1, TL_FOREVER);
        leave_blocked(m);
        /* If the holder's handshake passed this thread over, the exchange above has seen that it holds. */
        if (!TL_ACQUIRE(*held))
            return;
        enter_blocked(m, 0);
    }
}

void tl_safepoint(tl_mutator *m) {
    /* An exchange, so that the flag is clear before the state is read. Pairs with tl_raise_poll. */
    if (TL_READ(m->fast.poll))
        (void)__atomic_exchange_n(&m->fast.poll, 0, __ATOMIC_ACQ_REL);
    uint64_t state = TL_ACQUIRE(m->state);
    if (state & TL_ASKED) {
        if (TL_ACQUIRE(m->heap->registry->held)) {
            tl_enter_blocking(m);
            tl_leave_blocking(m);
        } else if (!puts_answer_off(m)) {
            answer_for_itself(m, state);
        }
    }
    tl_throttle(m);
    tl_events_deliver(m->heap);
}

void tally_poll_slow(tally_mutator *m) {
    tl_verify_running(tl_inner(m), "tally_poll");
    tl_safepoint(tl_inner(m));
}

void tally_blocking_begin(tally_mutator *mutator) {
    tl_mutator *m = tl_inner(mutator);
    tl_verify_running(m, "tally_blocking_begin");
    tl_enter_blocking(m);
    tl_pace_nudge(m->heap); /* It may have dropped roots, and may never run again. */
}

void tally_blocking_end(tally_mutator *mutator) {
    tl_mutator *m = tl_inner(mutator);
    if (!m->blocked)
        tl_abort("tally_blocking_end was called without tally_blocking_begin");
    tl_leave_blocking(m);
    tally_poll(mutator);
}

static void ask(tl_registry *registry, tl_mutator *m, uint64_t begun, bool everyone) {
    uint64_t state = TL_READ(m->state), next;
    bool counted = false;
    do {
        bool asked = everyone || !(state & TL_STANDING) || state & TL_DETACHED;
        if (asked && !counted) /* Before it can answer. A thread that is asked once stays so. */
            TL_ADD(registry->unanswered, 1);
        counted |= asked;
        next = begun | (state & (TL_BLOCKED | TL_DETACHED)) | (counted ? TL_ASKED : TL_STANDING);
    } while (!TL_CAS(m->state, &state, next));
    if (counted) {
        tl_list_push_back(&registry->asked, &m->epoch_link);
        tl_raise_poll(m);
    }
}

void tl_handshake_ask(tally_heap *heap, tl_header mark, bool everyone) {
    tl_registry *registry = heap->registry;
    pthread_mutex_lock(&registry->lock);
    TL_WRITE(registry->epoch, registry->epoch + 1); /* Before any thread can answer. See RELEASES IN ORDER. */
    registry->mark = mark;
    TL_WRITE(registry->patient, !TL_READ(heap->pace->threadless)); /* Or none might come to insist. */
    uint64_t begun = registry->epoch << TL_EPOCH_SHIFT | (mark ? TL_MARKS : 0);
    /* Each blocked thread is a cache miss in each epoch, so one walk leaves hints for the next. */
    tl_mutator *behind[16] = {0};
    size_t place = 0;
    TL_LIST_EACH (link, &registry->mutators) {
        tl_mutator *m = TL_CONTAINER(link, tl_mutator, link);
        tally_fast_prefetch_to_write(m->ahead);
        if (behind[place])
            behind[place]->ahead = (uintptr_t)&m->state;
        behind[place] = m;
        place = (place + 1) % TL_COUNT_OF(behind);
        ask(registry, m, begun, everyone);
    }
    pthread_mutex_unlock(&registry->lock);
}

void tl_handshake_insist(tally_heap *heap) {
    tl_registry *registry = heap->registry;
    TL_WRITE(registry->patient, false);
    TL_LIST_EACH (link, &registry->asked) {
        tl_mutator *m = TL_CONTAINER(link, tl_mutator, epoch_link);
        TL_YIELD("ask again");
        tl_raise_poll(m);
    }
}

/* Acts for a blocked mutator, unless it has left `state`. The action leaves it with a standing report. */
static bool serve(tl_mutator *m, uint64_t state, void (*act)(tl_mutator *m, uint64_t state)) {
    pthread_mutex_lock(&m->serving);
    bool claimed = TL_CAS(m->state, &state, state | TL_SERVING); /* Pairs with enter_blocked. */
    if (claimed) {
        act(m, state);
        /* A thread that detaches while it is blocked unblocks first, so no other flag can have changed. */
        TL_RELEASE(m->state, (state & ~(uint64_t)TL_ASKED) | TL_STANDING);
    }
    pthread_mutex_unlock(&m->serving);
    return claimed;
}

static void answer_for_another(tl_mutator *m, uint64_t state) {
    tl_host_acquire(m->heap);
    m->served = true;
    answer(m, state);
    m->served = false;
    m->gone = state & TL_DETACHED;
    tl_host_release(m->heap);
    TL_SUB(m->heap->registry->unanswered, 1);
}

/* Its nursery is empty and its counts are logged, as when it attached. */
static void free_work_space(tl_mutator *m, uint64_t state) {
    (void)state;
    tl_memory *memory = &m->heap->memory;
    TL_DISCARD(memory, m->batch);
    tl_map_discard(memory, &m->holds);
    tl_map_discard(memory, &m->late_releases);
    TL_SHRINK(memory, m->report.standing, 64);
}

/* Only the collector takes a mutator off the list, so the link holds while the lock is free. */
static tl_link *next_mutator(tl_registry *registry, const tl_link *link) {
    pthread_mutex_lock(&registry->lock);
    tl_link *next = link->next;
    pthread_mutex_unlock(&registry->lock);
    return next == &registry->mutators ? NULL : next;
}

void tl_handshake_trim(tally_heap *heap) {
    for (tl_link *link = &heap->registry->mutators; (link = next_mutator(heap->registry, link));) {
        tl_mutator *m = TL_CONTAINER(link, tl_mutator, link);
        uint64_t state = TL_READ(m->state);
        if (state & TL_STANDING)
            (void)serve(m, state, free_work_space);
    }
}

bool tl_handshake_serve(tally_heap *heap) {
    tl_registry *registry = heap->registry;
    for (tl_link *link = registry->asked.next, *next; link != &registry->asked; link = next) {
        next = link->next;
        tl_mutator *m = TL_CONTAINER(link, tl_mutator, epoch_link);
        uint64_t state = TL_ACQUIRE(m->state);
        bool served = state & TL_ASKED && state & TL_BLOCKED && serve(m, state, answer_for_another);
        if (served || !(state & TL_ASKED)) {
            tl_list_remove(link);
            tl_list_push_back(&registry->answered, link);
        }
        if (served)
            return true;
    }
    return false;
}
