/* A histogram of the gaps between a mutator's batches of work. Buckets are a sixteenth of an octave wide. */
#ifndef BENCH_GAPS_H
#define BENCH_GAPS_H

#include <stdint.h>

#define GAP_STEP_BITS 4
#define GAP_BUCKETS (40 << GAP_STEP_BITS)

typedef struct gaps {
    uint64_t counts[GAP_BUCKETS];
    uint64_t worst_ns;
} gaps;

uint64_t now_ns(void);
void gaps_add(gaps *histogram, uint64_t ns);
void gaps_merge(gaps *into, const gaps *from);

/* A time that `fraction` of the gaps did not exceed. */
uint64_t gaps_percentile(const gaps *histogram, double fraction);

#endif
