/* What was asked for, what was measured, and the ways to show it. */
#ifndef BENCH_REPORT_H
#define BENCH_REPORT_H

#include "series.h"

#include <stdio.h>

#define MAX_MUTATOR_COUNTS 8
#define MAX_ROWS (WORKLOAD_COUNT * MAX_MUTATOR_COUNTS)

/* The choices are sets: bit i stands for workload i, back end i, or i + 1 mutators. */
typedef struct plan {
    uint64_t workloads, backends, mutators;
    unsigned runs;
    double scale;
} plan;

/* One workload, with one number of mutators, on each back end. */
typedef struct row {
    workload_id workload;
    unsigned mutators;
    series on[BACKEND_COUNT];
} row;

struct target {
    const char *kind, *unit;
    char subject[48];
    double value, limit; /* It is met if the value is at most the limit. */
};

typedef struct report {
    plan plan;
    size_t row_count, target_count;
    row rows[MAX_ROWS];
    struct target targets[8 * MAX_ROWS];
} report;

static inline bool chosen(uint64_t set, size_t member) {
    return set >> member & 1;
}

/* Tally's median over another back end's. */
static inline double ratio(const row *r, backend_id other, figure_id figure) {
    return series_median(&r->on[ON_TALLY], figure) / series_median(&r->on[other], figure);
}

/* targets.c: adds the targets that the rows decide, and those that need runs of their own. */
void judge_rows(report *r);
void judge_extra(report *r);

/* report.c */
void print_tables(const report *r);
void print_json(const report *r);

/* plot.c: percentiles of the gaps, as SVG. */
void print_plot(const report *r, FILE *file);

/* techniques.c: measures what each technique is worth, and prints Markdown. */
void print_techniques(const plan *p);

#endif
