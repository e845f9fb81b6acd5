/* What a workload is written against. The build names the back end, whose header gives these inline:
 *
 *   alloc(w, shape, bytes)    A zeroed object that begins with slots. A safepoint.
 *   alloc_leaf(w, bytes)      An object with no slots, perhaps not zeroed. A safepoint.
 *   load, store               For slots that no other thread is using.
 *   load_shared, replace      For slots that threads race on. `replace` disposes of the old value once no
 *                             thread can be using it, which is after each has called `quiesce`.
 *   keep, unkeep, safepoint   Roots and polls.
 *   release(object, bytes)    Frees by hand. Code that only serves it goes under `if (BY_HAND)`.
 *
 * Each costs nothing on a back end that has no need of it. */
#ifndef BENCH_WORKLOAD_H
#define BENCH_WORKLOAD_H

#include "bench.h"

#define INLINE static inline __attribute__((always_inline, unused))
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)

#define JOIN_NOW(a, b) a##b
#define JOIN(a, b) JOIN_NOW(a, b)
#define ON_BACKEND(name) JOIN(name##_on_, BACKEND)

#define MAX_SHAPES 6
#define ALL_SLOTS SIZE_MAX

typedef struct shape {
    const char *name;
    size_t slots;
    const char *const *holds; /* As in tally_type_spec. Only experiments declare these two. */
    bool immortal;
} shape;

typedef struct worker worker;
typedef void dispose_fn(void *object);

/* The clock covers `setup` and `run`. The checksum is the sum of what `run` and `finish` return, and must not
 * depend on how threads interleave. */
typedef struct workload {
    shape shapes[MAX_SHAPES];
    unsigned batch;                           /* Ticks in a timed batch, for some 10 microseconds of work. */
    void *(*setup)(worker *w);                /* On the first mutator. Its result stays alive to the end. */
    uint64_t (*run)(worker *w, void *shared); /* On every mutator. */
    uint64_t (*finish)(worker *w, void *shared); /* On the first, alone. Checks what is left, and frees it. */
} workload;

/* The part of a worker that is the same on every back end. */
typedef struct task {
    unsigned ticks_left, batch;
    unsigned index, mutators, variant;
    double scale;
    uint64_t random;
    uint64_t batch_start_ns;
    gaps *gaps;
} task;

#include BACKEND_HEADER

/* Each back end's source file defines these. */
void ON_BACKEND(start)(const workload *work);
void ON_BACKEND(stop)(void);
void ON_BACKEND(attach)(worker *w);
void ON_BACKEND(detach)(worker *w);
void ON_BACKEND(read_counters)(result *out);

/* Counts one small operation. The clock is read once a batch, which costs well under 1% of the time. */
INLINE void tick(worker *w) {
    task *t = &w->task;
    if (UNLIKELY(--t->ticks_left == 0)) {
        uint64_t now = now_ns();
        gaps_add(t->gaps, now - t->batch_start_ns);
        t->batch_start_ns = now;
        t->ticks_left = t->batch;
    }
}

/* A scaled amount, and no less than `least`. */
INLINE size_t scaled(const worker *w, size_t amount, size_t least) {
    size_t wanted = (size_t)((double)amount * w->task.scale);
    return wanted > least ? wanted : least;
}

/* This mutator's part of a scaled amount. */
INLINE size_t share(const worker *w, size_t amount, size_t least) {
    return (scaled(w, amount, least * w->task.mutators) + w->task.index) / w->task.mutators;
}

INLINE uint64_t scramble(uint64_t word) {
    __uint128_t product = (__uint128_t)word * (word ^ UINT64_C(0xD6E8FEB86659FD93));
    return (uint64_t)(product >> 64) ^ (uint64_t)product;
}

INLINE size_t random_below(worker *w, size_t bound) {
    w->task.random += UINT64_C(0x9E3779B97F4A7C15);
    return (size_t)(((__uint128_t)scramble(w->task.random) * bound) >> 64);
}

INLINE void expect(bool condition, const char *what) {
    if (UNLIKELY(!condition))
        quit(1, "corrupt heap: %s", what);
}

/* Frees a table by hand, with all that it holds. */
INLINE void release_table(slot *table, size_t count, dispose_fn *dispose) {
    if (BY_HAND) {
        for (size_t i = 0; i < count; i++)
            dispose(load(&table[i]));
        release(table, count * sizeof(slot));
    }
}

#endif
