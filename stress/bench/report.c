/* The report, as tables for people and as JSON. */
#include "report.h"

#include <inttypes.h>
#include <math.h>
#include <tally.h>

#define ALLOCATOR (BENCH_JEMALLOC ? "jemalloc" : "libc")

/* In the order of MEASURES. */
static const struct column {
    const char *title;
    double unit;
    int decimals;
} columns[MEASURE_COUNT] = {
    {"wall s", 1e9, 3}, {"CPU s", 1e9, 3}, {"RSS MiB", MIB, 1}, {"p99.9 ms", 1e6, 3}, {"worst ms", 1e6, 3}};

static bool met(const struct target *t) {
    return t->value <= t->limit;
}

static void print_row(const row *at) {
    for (backend_id b = 0; b < BACKEND_COUNT; b++) {
        if (!at->on[b].runs)
            continue;
        printf("%-8s %8u  %-11s", workload_names[at->workload], at->mutators, backend_names[b]);
        for (figure_id f = 0; f < (figure_id)MEASURE_COUNT; f++)
            printf(" %9.*f", columns[f].decimals, series_median(&at->on[b], f) / columns[f].unit);
        printf("  %016" PRIx64 "\n", at->on[b].checksum);
    }
    if (at->on[ON_TALLY].runs && at->on[ON_BOEHM].runs) {
        printf("%-8s %8u  %-11s", workload_names[at->workload], at->mutators, "tally/boehm");
        for (figure_id f = 0; f < (figure_id)MEASURE_COUNT; f++)
            printf(" %9.3f", ratio(at, ON_BOEHM, f));
        printf("\n");
    }
}

static void print_counters(const report *r) {
    printf("\nTally's counters; k is thousands\n%-8s %8s %7s %11s %9s %33s %19s %19s\n", "", "", "", "", "",
           "------ freed k, by -------", "-- visits k, by --", "------ ms -------");
    printf("%-8s %8s %7s %11s %9s %9s %7s %7s %7s %9s %9s %9s %9s\n", "workload", "mutators", "epochs",
           "published k", "logged k", "count", "region", "trial", "marking", "trial", "marking", "collector",
           "waiting");
    for (const row *at = r->rows; at < r->rows + r->row_count; at++) {
        const series *s = &at->on[ON_TALLY];
        printf("%-8s %8u %7.0f %11.0f %9.0f %9.0f %7.0f %7.0f %7.0f %9.0f %9.0f %9.1f %9.1f\n",
               workload_names[at->workload], at->mutators, MEDIAN(s, epochs),
               MEDIAN(s, published_objects) / 1e3, MEDIAN(s, logged_updates) / 1e3,
               MEDIAN(s, freed_by_count) / 1e3, MEDIAN(s, freed_by_region) / 1e3,
               MEDIAN(s, freed_by_trial) / 1e3, MEDIAN(s, freed_by_marking) / 1e3,
               MEDIAN(s, trial_visits) / 1e3, MEDIAN(s, marking_visits) / 1e3, MEDIAN(s, collector_ns) / 1e6,
               MEDIAN(s, wait_ns) / 1e6);
    }
}

static void print_targets(const report *r) {
    size_t count = 0;
    printf("\n%-16s %-30s %9s %9s\n", "target", "on", "measured", "at most");
    for (const struct target *t = r->targets; t < r->targets + r->target_count; t++) {
        printf("%-16s %-30s %9.3f %9.3f  %-6s  %s\n", t->kind, t->subject, t->value, t->limit,
               met(t) ? "met" : "MISSED", t->unit);
        count += met(t);
    }
    printf("%zu of %zu targets met%s\n", count, r->target_count,
           r->plan.scale == 1 ? "" : ", but they are set for scale 1");
}

void print_tables(const report *r) {
    printf("Tally %s at scale %g. Medians; runs of each: %u. The manual back end uses %s.\n\n",
           tally_version(), r->plan.scale, r->plan.runs, ALLOCATOR);
    printf("%-8s %8s  %-11s", "workload", "mutators", "back end");
    for (size_t f = 0; f < MEASURE_COUNT; f++)
        printf(" %9s", columns[f].title);
    printf("  checksum\n");
    for (size_t i = 0; i < r->row_count; i++)
        print_row(&r->rows[i]);
    if (chosen(r->plan.backends, ON_TALLY))
        print_counters(r);
    if (r->target_count)
        print_targets(r);
}

static void print_json_number(const char *before, const char *name, double value) {
    if (isfinite(value))
        printf("%s\"%s\": %.15g", before, name, value);
    else
        printf("%s\"%s\": null", before, name);
}

static void print_json_series(const series *s) {
    backend_id backend = s->asked.backend;
    printf(",\n     \"%s\": {\"checksum\": \"%016" PRIx64 "\"", backend_names[backend], s->checksum);
    for (figure_id f = 0; f < (backend == ON_TALLY ? FIGURE_COUNT : (figure_id)MEASURE_COUNT); f++)
        print_json_number(", ", figure_names[f], series_median(s, f));
    printf("}");
}

static void print_json_row(const row *at) {
    printf("\n    {\"workload\": \"%s\", \"mutators\": %u", workload_names[at->workload], at->mutators);
    for (backend_id b = 0; b < BACKEND_COUNT; b++)
        if (at->on[b].runs)
            print_json_series(&at->on[b]);
    for (backend_id b = ON_BOEHM; b < BACKEND_COUNT; b++) {
        if (!at->on[ON_TALLY].runs || !at->on[b].runs)
            continue;
        printf(",\n     \"tally_over_%s\": ", backend_names[b]);
        for (figure_id f = 0; f < (figure_id)MEASURE_COUNT; f++)
            print_json_number(f ? ", " : "{", figure_names[f], ratio(at, b, f));
        printf("}");
    }
    printf("}");
}

void print_json(const report *r) {
    printf("{\n  \"version\": \"%s\", \"runs\": %u, \"scale\": %g, \"manual_allocator\": \"%s\",\n  "
           "\"results\": [",
           tally_version(), r->plan.runs, r->plan.scale, ALLOCATOR);
    for (size_t i = 0; i < r->row_count; i++) {
        fputs(i ? "," : "", stdout);
        print_json_row(&r->rows[i]);
    }
    printf("\n  ],\n  \"targets\": [");
    for (size_t i = 0; i < r->target_count; i++) {
        const struct target *t = &r->targets[i];
        printf("%s\n    {\"target\": \"%s\", \"on\": \"%s\", \"unit\": \"%s\"", i ? "," : "", t->kind,
               t->subject, t->unit);
        print_json_number(", ", "value", t->value);
        print_json_number(", ", "limit", t->limit);
        printf(", \"met\": %s}", met(t) ? "true" : "false");
    }
    printf("\n  ]\n}\n");
}
