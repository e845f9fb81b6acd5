#include "gaps.h"

#include <time.h>

#define STEPS (1u << GAP_STEP_BITS)

uint64_t now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

static unsigned bucket_of(uint64_t ns) {
    if (ns < STEPS)
        return (unsigned)ns;
    unsigned shift = 63 - (unsigned)__builtin_clzll(ns) - GAP_STEP_BITS;
    unsigned bucket = shift * STEPS + (unsigned)(ns >> shift);
    return bucket < GAP_BUCKETS ? bucket : GAP_BUCKETS - 1;
}

static uint64_t bucket_start(unsigned bucket) {
    return bucket < STEPS ? bucket : (uint64_t)(STEPS + bucket % STEPS) << (bucket / STEPS - 1);
}

void gaps_add(gaps *histogram, uint64_t ns) {
    histogram->counts[bucket_of(ns)]++;
    if (ns > histogram->worst_ns)
        histogram->worst_ns = ns;
}

void gaps_merge(gaps *into, const gaps *from) {
    for (unsigned i = 0; i < GAP_BUCKETS; i++)
        into->counts[i] += from->counts[i];
    if (from->worst_ns > into->worst_ns)
        into->worst_ns = from->worst_ns;
}

uint64_t gaps_percentile(const gaps *histogram, double fraction) {
    uint64_t total = 0, seen = 0;
    for (unsigned i = 0; i < GAP_BUCKETS; i++)
        total += histogram->counts[i];
    for (unsigned i = 0; i < GAP_BUCKETS; i++) {
        seen += histogram->counts[i];
        if ((double)seen >= fraction * (double)total && bucket_start(i + 1) <= histogram->worst_ns)
            return bucket_start(i + 1) - 1;
    }
    return histogram->worst_ns;
}
