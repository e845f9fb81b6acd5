/* Repeated runs of one request, and their medians. */
#ifndef BENCH_SERIES_H
#define BENCH_SERIES_H

#include "bench.h"

#define MAX_RUNS 99

typedef struct series {
    request asked;
    unsigned runs; /* 0: not measured. */
    uint64_t checksum;
    uint64_t samples[FIGURE_COUNT][MAX_RUNS];
    gaps gaps; /* Of all the runs. */
} series;

void series_add(series *s, const result *run);

/* Runs the series in turn, `runs` times over, and quits if two runs of the same work disagree. */
void series_measure(series *const *group, size_t count, unsigned runs);

/* NaN if the series was not measured, which carries through to whatever is worked out from it. */
double series_median(const series *s, figure_id figure);

#define MEDIAN(s, name) series_median(s, FIGURE_##name)
#define VISITS(s) (MEDIAN(s, trial_visits) + MEDIAN(s, marking_visits))

#endif
