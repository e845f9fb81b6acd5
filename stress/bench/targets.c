/* Tally's performance targets. One whose figures were not all measured is left out. */
#include "report.h"

#include <math.h>

#define OF_BOEHM "times Boehm's"

enum { SLEEPERS = 1000, GROWTH = 10, TINY_RUNS = 21 };

#define X(name, limit, shape) limit,
static const double time_limits[WORKLOAD_COUNT] = {WORKLOADS(X)};
#undef X

static void add(report *r, const char *kind, const char *subject, unsigned mutators, double value,
                double limit, const char *unit) {
    if (isnan(value) || isnan(limit))
        return;
    struct target *t = &r->targets[r->target_count++];
    *t = (struct target){.kind = kind, .unit = unit, .value = value, .limit = limit};
    snprintf(t->subject, sizeof t->subject, "%s, %u mutator%s", subject, mutators, mutators == 1 ? "" : "s");
}

static void judge_row(report *r, const row *at) {
    const char *name = workload_names[at->workload];
    const series *tally = &at->on[ON_TALLY];
    bool main_workload = at->workload < (workload_id)MAIN_WORKLOADS;
    unsigned mutators = at->mutators;

    add(r, "time", name, mutators, ratio(at, ON_BOEHM, FIGURE_wall_ns), time_limits[at->workload], OF_BOEHM);
    if (at->workload == WORKLOAD_cache || at->workload == WORKLOAD_graph)
        add(r, "worst gap", name, mutators, ratio(at, ON_BOEHM, FIGURE_worst_gap_ns),
            mutators == 1 ? 1.0 / 50 : 1.0 / 10, OF_BOEHM);
    if (main_workload)
        add(r, "handshake", name, mutators, MEDIAN(tally, max_handshake_ns) / 1e6, 1, "ms of CPU");
    if (main_workload && at->workload != WORKLOAD_graph)
        add(r, "memory", name, mutators, MEDIAN(tally, peak_rss_bytes) / MIB,
            1.35 * MEDIAN(&at->on[ON_MANUAL], peak_rss_bytes) / MIB + 32, "MiB; 1.35 times manual, plus 32");
    else
        add(r, "memory", name, mutators, ratio(at, ON_BOEHM, FIGURE_peak_rss_bytes), 1.5, OF_BOEHM);
}

/* The geometric mean of Tally over Boehm on the main workloads, or NaN if one is missing. */
static double mean_ratio(const row *rows, size_t count, unsigned mutators, figure_id figure) {
    double logs = 0;
    unsigned found = 0;
    for (const row *at = rows; at < rows + count; at++) {
        if (at->mutators == mutators && at->workload < (workload_id)MAIN_WORKLOADS) {
            logs += log(ratio(at, ON_BOEHM, figure));
            found++;
        }
    }
    return found == MAIN_WORKLOADS ? exp(logs / found) : NAN;
}

void judge_rows(report *r) {
    for (size_t i = 0; i < r->row_count; i++)
        if (r->rows[i].mutators <= 2)
            judge_row(r, &r->rows[i]);
    for (unsigned mutators = 1; mutators <= 2; mutators++)
        add(r, "CPU", "geometric mean", mutators, mean_ratio(r->rows, r->row_count, mutators, FIGURE_cpu_ns),
            0.7, OF_BOEHM);
}

static request alone(const report *r, workload_id workload, backend_id backend) {
    return (request){.workload = workload, .backend = backend, .mutators = 1, .scale = r->plan.scale};
}

static void judge_small_programs(report *r) {
    series tiny = {.asked = alone(r, WORKLOAD_tiny, ON_TALLY)};
    series_measure((series *[]){&tiny}, 1, TINY_RUNS);
    add(r, "create, destroy", "tiny", 1, MEDIAN(&tiny, create_destroy_ns) / 1e6, 2, "ms");
    add(r, "memory", "tiny", 1, MEDIAN(&tiny, peak_rss_bytes) / MIB, 8, "MiB");
}

static void judge_growth_and_sleepers(report *r, workload_id workload) {
    const char *name = workload_names[workload];
    series base = {.asked = alone(r, workload, ON_TALLY)}, crowded = base, large = base;
    crowded.asked.sleepers = SLEEPERS;
    large.asked.scale *= GROWTH;
    series_measure((series *[]){&base, &crowded}, 2, r->plan.runs);
    series_measure((series *[]){&large}, 1, 1);

    add(r, "blocked threads", name, 1, MEDIAN(&crowded, wall_ns) / MEDIAN(&base, wall_ns), 1.1,
        "times the time with none");
    add(r, "10x: visits", name, 1, VISITS(&large) / 1e6, 12 * VISITS(&base) / 1e6,
        "million; 12 times as many");
    add(r, "10x: memory", name, 1, MEDIAN(&large, peak_rss_bytes) / MEDIAN(&base, peak_rss_bytes), 11,
        "times as much");
    add(r, "10x: handshake", name, 1, MEDIAN(&large, max_handshake_ns) / 1e6, 1, "ms of CPU");
}

static void judge_one_cpu(report *r) {
    static row rows[MAIN_WORKLOADS];
    for (workload_id w = 0; w < (workload_id)MAIN_WORKLOADS; w++) {
        row *at = &rows[w];
        *at = (row){.workload = w, .mutators = 1};
        for (backend_id b = ON_TALLY; b <= ON_BOEHM; b++) {
            at->on[b].asked = alone(r, w, b);
            at->on[b].asked.one_cpu = true;
        }
        series_measure((series *[]){&at->on[ON_TALLY], &at->on[ON_BOEHM]}, 2, r->plan.runs);
    }
    add(r, "one CPU", "geometric mean", 1, mean_ratio(rows, MAIN_WORKLOADS, 1, FIGURE_wall_ns), 1, OF_BOEHM);
}

void judge_extra(report *r) {
    const uint64_t main_workloads = (1u << MAIN_WORKLOADS) - 1;
    judge_small_programs(r);
    for (workload_id w = 0; w < (workload_id)MAIN_WORKLOADS; w++)
        if (chosen(r->plan.workloads, w))
            judge_growth_and_sleepers(r, w);
    if (chosen(r->plan.backends, ON_BOEHM) && (r->plan.workloads & main_workloads) == main_workloads)
        judge_one_cpu(r);
}
