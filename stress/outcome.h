/* What one scenario has done so far. It lies in memory that the scenario's process shares with its
 * supervisor, so that it outlasts a crash. */
#ifndef STRESS_OUTCOME_H
#define STRESS_OUTCOME_H

#include "stress/base.h"

#include <stdatomic.h>

#define SUMMED_COUNTERS 12

/* The collector's counters that are summed over the rounds, to show which paths a run reached. */
extern const char *const summed_counter_names[SUMMED_COUNTERS];

typedef enum verdict { PASSED, SKIPPED, FAILED } verdict;

typedef struct outcome {
    /* The supervisor reads these at any time. */
    _Atomic uint64_t checked, heartbeat, round;

    /* And these once the scenario has ended. */
    _Atomic uint64_t items; /* Of the scenario's own unit. */
    uint64_t rounds, audits, exact_audits, peak_heap_bytes, peak_log_bytes;
    uint64_t counters[SUMMED_COUNTERS];
    double seconds;
    verdict verdict;
    const char *_Atomic stage; /* A string literal, which a fork leaves at the same address. */
    char plan[400];
    char message[800];
} outcome;

/* Of the scenario that is running. */
extern outcome *current;

/* Called, if set, before a failure ends the process. */
extern void (*outcome_last_words)(void);

/* Records a failure, and ends the process. Any thread may call it. */
__attribute__((noreturn, format(printf, 1, 2))) void fail(const char *format, ...);

#define EXPECT(condition, ...) (__builtin_expect(!!(condition), 1) ? (void)0 : fail(__VA_ARGS__))

/* Zeroed memory for the harness itself. Never NULL. */
__attribute__((returns_nonnull)) void *must_allocate(size_t count, size_t size);

/* Adds to the checked operations, and tells the supervisor that there is no hang. */
static inline void outcome_progress(uint64_t checked) {
    atomic_fetch_add_explicit(&current->checked, checked, memory_order_relaxed);
    atomic_fetch_add_explicit(&current->heartbeat, 1, memory_order_relaxed);
}

static inline void outcome_count_item(void) {
    atomic_fetch_add_explicit(&current->items, 1, memory_order_relaxed);
}

#endif
