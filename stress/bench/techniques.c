/* What each of Tally's techniques is worth: the same work with it off and on, as Markdown tables. */
#include "report.h"

#include <math.h>

#define SLIDES "TALLY_NURSERY=0 TALLY_REGIONS=off TALLY_MARKING=off TALLY_EPOCH_BYTES=1"

/* One technique can hide what another saves. A row that holds the first off shows the second alone. */
static const struct technique {
    const char *name, *variable;
    workload_id workload;
    const char *held;
} techniques[] = {
    {"Regions", "TALLY_REGIONS", WORKLOAD_rings, ""},
    {"Colours", "TALLY_COLORS", WORKLOAD_satellites, ""},
    {"Colours", "TALLY_COLORS", WORKLOAD_satellites, "TALLY_MARKING=off"},
    {"Colours", "TALLY_COLORS", WORKLOAD_splay, ""},
    {"Acyclic types", "TALLY_ACYCLIC", WORKLOAD_orders, ""},
    {"Immortal objects", "TALLY_IMMORTAL", WORKLOAD_instances, ""},
    {"Immortal objects", "TALLY_IMMORTAL", WORKLOAD_instances, "TALLY_REGIONS=off"},
    {"Marking", "TALLY_MARKING", WORKLOAD_graph, ""},
};

static request on_tally(const plan *p, workload_id workload) {
    return (request){.workload = workload, .backend = ON_TALLY, .mutators = 1, .scale = p->scale};
}

static void measure_switch(const plan *p, series pair[2], request base, const char *variable,
                           const char *held) {
    for (size_t on = 0; on < 2; on++) {
        pair[on] = (series){.asked = base};
        snprintf(pair[on].asked.settings, sizeof base.settings, "%s=%s %s", variable, on ? "on" : "off",
                 held);
    }
    series_measure((series *[]){&pair[0], &pair[1]}, 2, p->runs);
}

static void print_switch(const struct technique *t, const series pair[2]) {
    printf("| %s | %s%s%s |", t->name, workload_names[t->workload], *t->held ? ", with " : "", t->held);
    printf(" %.0f | %.0f |", VISITS(&pair[0]), VISITS(&pair[1]));
    printf(" %.0f | %.0f |", MEDIAN(&pair[0], collector_ns) / 1e6, MEDIAN(&pair[1], collector_ns) / 1e6);
    printf(" %.0f | %.0f |", MEDIAN(&pair[0], wall_ns) / 1e6, MEDIAN(&pair[1], wall_ns) / 1e6);
    printf(" %.0f | %.0f |\n", MEDIAN(&pair[0], peak_rss_bytes) / MIB,
           MEDIAN(&pair[1], peak_rss_bytes) / MIB);
}

static void print_region_share(const series *rings) {
    double by_region = MEDIAN(rings, freed_by_region), by_trial = MEDIAN(rings, freed_by_trial);
    double by_marking = MEDIAN(rings, freed_by_marking);
    printf("\n### How published rings die\n\n| By region | By trial | By marking | Share by region |\n");
    printf("|--:|--:|--:|--:|\n| %.0f | %.0f | %.0f | %.1f%% |\n", by_region, by_trial, by_marking,
           100 * by_region / fmax(by_region + by_trial + by_marking, 1));
}

static void print_switches(const plan *p) {
    static series pairs[COUNT_OF(techniques)][2];
    printf("### Each technique, off and on\n\nVisits are those of trials and of marking.\n\n"
           "| Technique | Workload | Visits, off | on | Collector ms, off | on | Wall ms, off | on | RSS "
           "MiB, off "
           "| on |\n|---|---|--:|--:|--:|--:|--:|--:|--:|--:|\n");
    for (size_t i = 0; i < COUNT_OF(techniques); i++) {
        const struct technique *t = &techniques[i];
        measure_switch(p, pairs[i], on_tally(p, t->workload), t->variable, t->held);
        print_switch(t, pairs[i]);
    }
    print_region_share(&pairs[0][1]);
}

static void print_graph_growth(const plan *p) {
    printf("\n### The graph as it grows\n\n| Nodes | Visits | Visits a node | Wall s | RSS MiB | Boehm's RSS "
           "MiB | "
           "RSS over Boehm's |\n|--:|--:|--:|--:|--:|--:|--:|\n");
    for (unsigned times = 1; times <= 10; times *= 10) {
        series tally = {.asked = on_tally(p, WORKLOAD_graph)};
        tally.asked.scale *= times;
        series boehm = tally;
        boehm.asked.backend = ON_BOEHM;
        series_measure((series *[]){&tally, &boehm}, 2, times == 1 ? p->runs : 1);
        double nodes = 1e6 * tally.asked.scale;
        double ours = MEDIAN(&tally, peak_rss_bytes) / MIB, theirs = MEDIAN(&boehm, peak_rss_bytes) / MIB;
        printf("| %.0f | %.0f | %.2f | %.2f | %.0f | %.0f | %.2f |\n", nodes, VISITS(&tally),
               VISITS(&tally) / nodes, MEDIAN(&tally, wall_ns) / 1e9, ours, theirs, ours / theirs);
    }
}

static void print_quicksort(const plan *p) {
    static const unsigned queue_sizes[] = {0, 1, 2, 5, 10, 20, 50};
    static const unsigned cycle_lengths[] = {0, 2, 5, 10};
    printf("\n### Quicksort on cyclic lists\n\nTrial visits to sort the list 0 to 9, followed by an endless "
           "cycle of "
           "its last few numbers, with\n`%s`.\n\n| Cycle | Colours |",
           SLIDES);
    for (size_t q = 0; q < COUNT_OF(queue_sizes); q++)
        printf(" %s%u |", q ? "" : "Queue of ", queue_sizes[q]);
    printf("\n|--:|---|--:|--:|--:|--:|--:|--:|--:|\n");
    for (size_t c = 0; c < COUNT_OF(cycle_lengths); c++) {
        double visits[2][COUNT_OF(queue_sizes)];
        for (size_t q = 0; q < COUNT_OF(queue_sizes); q++) {
            char held[128];
            snprintf(held, sizeof held, SLIDES " TALLY_DELETION_QUEUE=%u", queue_sizes[q]);
            request base = on_tally(p, WORKLOAD_quicksort);
            base.variant = cycle_lengths[c];
            series pair[2];
            measure_switch(p, pair, base, "TALLY_COLORS", held);
            for (size_t on = 0; on < 2; on++)
                visits[on][q] = MEDIAN(&pair[on], trial_visits);
        }
        for (size_t on = 0; on < 2; on++) {
            printf("| %u | %s |", cycle_lengths[c], on ? "on" : "off");
            for (size_t q = 0; q < COUNT_OF(queue_sizes); q++)
                printf(" %.0f |", visits[on][q]);
            printf("\n");
        }
    }
}

void print_techniques(const plan *p) {
    printf("One mutator at scale %g. Medians; runs of each: %u, but one of the larger graph.\n\n", p->scale,
           p->runs);
    print_switches(p);
    print_graph_growth(p);
    print_quicksort(p);
}
