/* The words through which mutators and the collector signal each other. Pressure is bytes published, logged
 * or charged: a measure of the work that the collector will have. collector/pacing.c sets the levels, and
 * threads/throttle.c obeys them. */
#ifndef TL_PACE_H
#define TL_PACE_H

#include "barriers/mutator.h"

#include <sched.h>

typedef enum tl_sleep { TL_AWAKE, TL_NAPPING, TL_DORMANT /* With no timer for an epoch set. */ } tl_sleep;

typedef struct tl_pace {
    /* Fixed. The calls lead up to the collector. */
    bool (*work)(tally_heap *heap);    /* Does one slice of its work, unless another thread is at it. */
    void (*apply_logs)(tl_mutator *m); /* Applies a few buffers ahead of their epoch, to free them. */
    void (*revive)(tally_heap *heap);  /* Starts its thread again, after fork. */
    uint64_t granule;                  /* How much pressure a mutator gathers before it reports. */

    /* The collector's. */
    _Alignas(TL_LINE) uint64_t epoch_at; /* The pressure at which an epoch is due. */
    uint64_t slow_at, stop_at; /* Where mutators start to wait, and where they wait until relieved. */
    uint64_t slack;            /* How far slow_at is ahead of the work that is done. */
    uint64_t collections_begun, collections_done;
    uint64_t surviving_bytes; /* At least this much outlived the last of those. */
    uint64_t excuse;          /* See tl_pace_excused. */
    uint32_t progress;        /* A futex, raised when any of those changes. */
    uint32_t idle_bell;       /* The bell when the collector last found nothing to do. */
    bool threadless;          /* It has no thread, so mutators do all its work. */
    bool needs_revival;
    bool tight;     /* Memory is short: nurseries give their blocks back. */
    size_t nursery; /* The default size. */
    struct tl_topology *topology;

    /* Everyone's. */
    _Alignas(TL_LINE) uint64_t pressure;
    uint64_t collections_wanted;
    uint32_t bell;          /* A futex, raised when the collector may have work. */
    uint32_t sleep;         /* A tl_sleep. */
    uint32_t active;        /* A mutator has done something since the last epoch began. */
    uint32_t running;       /* Mutators that are not blocked. */
    uint32_t stacked;       /* How many of those were last seen on a CPU that another had already. */
    uint32_t waiters;       /* On `progress`. */
    uint32_t offers;        /* Times that a mutator offered to help. */
    int last_cpu;           /* Where a mutator last ran. */
    bool near_limit;        /* The embedder has been told. */
    bool wants_chunk;       /* Empty blocks are running out. */
    bool starved;           /* A log buffer could not be allocated. */
    uint64_t trim_until;    /* Collections up to this one end with a trim. */
    uint64_t awaited_bytes; /* What the allocations need that are waiting for a collection. */
    uint64_t sheddings;     /* Raised as each call of on_out_of_memory begins, and as it returns. */
    uint64_t unpaid;        /* The debt of threads that have detached. */
    uint64_t dodges;        /* Times that a thread blocked while it owed an answer. */

    uint32_t awaited_cells[TL_CLASSES]; /* How many of the allocations that wait are of each size class. */

    /* The running mutators that were last seen on each CPU. Any further CPUs share these entries. */
    _Alignas(TL_LINE) uint32_t on_cpu[CPU_SETSIZE];
} tl_pace;

TL_INLINE uint32_t *tl_pace_on_cpu(tl_pace *pace, int cpu) {
    return &pace->on_cpu[(size_t)cpu % TL_COUNT_OF(pace->on_cpu)];
}

/* Whether the collector thread would have to take a CPU from a mutator. Then the mutators do its work. Their
 * number does not settle it: a kernel may leave threads that often sleep on one CPU, while another is idle.
 */
TL_INLINE bool tl_pace_crowded(const tally_heap *heap) {
    const tl_pace *pace = heap->pace;
    return TL_READ(pace->threadless) ||
           (heap->options.helping && TL_READ(pace->running) >= heap->options.cpus + TL_READ(pace->stacked));
}

/* Whether a running thread is late for a handshake. The collector reads `dodges` before it looks for blocked
 * threads to serve, and its excuse is one more than that. So a thread that blocks after the look ends the
 * excuse, even one that is not yet written. */
TL_INLINE bool tl_pace_excused(const tl_pace *pace) {
    return TL_READ(pace->excuse) == TL_READ(pace->dodges) + 1;
}

TL_INLINE bool tl_pace_work_due(const tl_pace *pace) {
    return TL_READ(pace->bell) != TL_READ(pace->idle_bell);
}

TL_INLINE bool tl_pace_collection_wanted(const tl_pace *pace) {
    return TL_READ(pace->collections_wanted) > TL_READ(pace->collections_done);
}

/* Says that there is work. The thread sleeps on if mutators will do it, unless the call is urgent. */
void tl_pace_ring(tally_heap *heap, bool urgent);

/* Says that an epoch should follow in due course. */
void tl_pace_nudge(tally_heap *heap);

/* Returns the CPU that the thread is on, and tells the collector. */
int tl_pace_note_cpu(tl_mutator *m);

/* For a thread that is about to block. */
void tl_pace_leave_cpu(tl_mutator *m);

/* Adds the mutator's pressure to the heap's, and has it check its pace at its next safepoint if need be. */
void tl_pace_report(tl_mutator *m);

TL_INLINE bool tl_pace_has_granule(const tl_mutator *m) {
    return m->unreported >= m->granule;
}

TL_INLINE void tl_pace_check(tl_mutator *m) {
    if (TL_UNLIKELY(tl_pace_has_granule(m)))
        tl_pace_report(m);
}

TL_INLINE void tl_pace_add(tl_mutator *m, uint64_t bytes) {
    m->unreported += bytes;
    tl_pace_check(m);
}

/* Asks for a full collection. It is over when collections_done reaches the result. */
uint64_t tl_pace_request(tally_heap *heap);

/* Has the next full collection to begin give all free memory back. */
void tl_pace_request_trim(tally_heap *heap);

/* Read `progress`, test the condition, and then wait with what was read. */
void tl_pace_await(tl_pace *pace, uint32_t progress, uint64_t timeout_ns);
void tl_pace_announce(tl_pace *pace);

#endif
