/* NO LOST WAKE-UP. A sleeper writes that it sleeps and then reads the signal. A waker writes the signal and
 * then reads whether anyone sleeps. Each needs its write before its read, which is why these are seq_cst. The
 * sleeper's half is sleep_until_rung in collector/service.c, and tl_pace_await. */
#include "barriers/pace.h"

#include "runtime/testing.h"

void tl_pace_ring(tally_heap *heap, bool urgent) {
    tl_pace *pace = heap->pace;
    __atomic_add_fetch(&pace->bell, 1, __ATOMIC_SEQ_CST);
    tl_sleep sleep = __atomic_load_n(&pace->sleep, __ATOMIC_SEQ_CST);
    if (sleep == TL_DORMANT || (sleep == TL_NAPPING && (urgent || !tl_pace_crowded(heap))))
        tl_futex_wake(&pace->bell);
    if (TL_UNLIKELY(TL_READ(pace->needs_revival)))
        pace->revive(heap);
}

void tl_pace_nudge(tally_heap *heap) {
    tl_pace *pace = heap->pace;
    /* If this sees a flag that is about to be cleared, the handshake that follows the clearing covers it. */
    if (TL_READ(pace->active))
        return;
    __atomic_store_n(&pace->active, 1, __ATOMIC_SEQ_CST);
    if (__atomic_load_n(&pace->sleep, __ATOMIC_SEQ_CST) == TL_DORMANT || TL_READ(pace->needs_revival))
        tl_pace_ring(heap, true);
}

void tl_pace_leave_cpu(tl_mutator *m) {
    if (m->on_cpu && TL_SUB(*m->on_cpu, 1))
        TL_SUB(m->heap->pace->stacked, 1);
    m->on_cpu = NULL;
}

static void move_to_cpu(tl_mutator *m, uint32_t *on_cpu) {
    tl_pace *pace = m->heap->pace;
    tl_pace_leave_cpu(m);
    m->on_cpu = on_cpu;
    if (TL_ADD(*on_cpu, 1) == 1)
        return;
    TL_ADD(pace->stacked, 1);
    if (tl_pace_work_due(pace)) /* It may have been left to the mutators, which now will not do it. */
        tl_pace_ring(m->heap, false);
}

int tl_pace_note_cpu(tl_mutator *m) {
    tl_pace *pace = m->heap->pace;
    int cpu = TL_CPU_OR(sched_getcpu());
    if (m->served || cpu < 0)
        return cpu;
    if (TL_READ(pace->last_cpu) != cpu)
        TL_WRITE(pace->last_cpu, cpu);
    uint32_t *on_cpu = tl_pace_on_cpu(pace, cpu);
    if (m->on_cpu != on_cpu)
        move_to_cpu(m, on_cpu);
    return cpu;
}

void tl_pace_report(tl_mutator *m) {
    tally_heap *heap = m->heap;
    tl_pace *pace = heap->pace;
    uint64_t bytes = m->unreported;
    uint64_t pressure = __atomic_add_fetch(&pace->pressure, bytes, __ATOMIC_SEQ_CST);
    uint64_t epoch_at = __atomic_load_n(&pace->epoch_at, __ATOMIC_SEQ_CST); /* Pairs with tl_pacing_epoch. */
    m->unreported = 0;
    tl_pace_note_cpu(m);
    if (pressure >= epoch_at && pressure - bytes < epoch_at)
        tl_pace_ring(heap, false);
    if (pressure > TL_READ(pace->slow_at) || (tl_pace_crowded(heap) && tl_pace_work_due(pace))) {
        m->debt += bytes;
        tl_raise_poll(m);
    }
}

uint64_t tl_pace_request(tally_heap *heap) {
    tl_pace *pace = heap->pace;
    /* A read-modify-write, so that it cannot see a collection as not begun once its first epoch has. */
    uint64_t ticket = __atomic_fetch_add(&pace->collections_begun, 0, __ATOMIC_ACQ_REL) + 1;
    tl_counters_raise(&pace->collections_wanted, ticket);
    tl_pace_ring(heap, true);
    return ticket;
}

void tl_pace_request_trim(tally_heap *heap) {
    tl_counters_raise(&heap->pace->trim_until, TL_READ(heap->pace->collections_begun) + 1);
}

void tl_pace_await(tl_pace *pace, uint32_t progress, uint64_t timeout_ns) {
    if (TL_WAITED())
        return;
    __atomic_add_fetch(&pace->waiters, 1, __ATOMIC_SEQ_CST);
    tl_futex_wait(&pace->progress, progress, timeout_ns);
    TL_SUB(pace->waiters, 1);
}

void tl_pace_announce(tl_pace *pace) {
    __atomic_add_fetch(&pace->progress, 1, __ATOMIC_SEQ_CST);
    if (__atomic_load_n(&pace->waiters, __ATOMIC_SEQ_CST))
        tl_futex_wake(&pace->progress);
}
