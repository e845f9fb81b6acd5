/* What can be run, and what one run measures. */
#ifndef BENCH_BENCH_H
#define BENCH_BENCH_H

#include "gaps.h"

#include <stdbool.h>
#include <stddef.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define MAX_MUTATORS 64
#define MIB 1048576.0

enum { EXIT_WRONG_CALL = 2 };

/* Each is a file in workloads/, built on every back end. The number is the target for Tally's wall time over
 * Boehm's. The first five are the main ones, which the geometric means cover. */
#define WORKLOADS(X)                                                                                         \
    X(trees, 0.35, "Short-lived binary trees of depth 4 to 16, beside a long-lived one of depth 20")         \
    X(rings, 0.35, "Doubly linked rings of 2 to 64 nodes; one in 16 replaces one of 40,000 kept rings")      \
    X(cache, 0.45, "A million entries; each request makes 20 temporaries, and one in 4 replaces an entry")   \
    X(graph, 1.25, "One strongly connected graph of a million nodes, rewired and renewed at random")         \
    X(queue, 1.0, "Messages made by one thread and dropped by another")                                      \
    X(splay, 1.0, "A splay tree of 8,000 nodes, each with a payload of 127 objects")                         \
    X(map, 1.0, "A map of half a million keys, updated by path copying, with its last 16 versions")          \
    X(mixed, 1.0, "Sizes from 16 bytes to 1 MiB, in a mix that shifts over time")

/* Each is a file in experiments/, built on Tally alone, for one mutator. */
#define EXPERIMENTS(X) X(tiny) X(satellites) X(orders) X(instances) X(quicksort)

typedef enum workload_id {
#define X(name, ...) WORKLOAD_##name,
    WORKLOADS(X)
#undef X
#define X(name) WORKLOAD_##name,
        EXPERIMENTS(X)
#undef X
} workload_id;

enum { MAIN_WORKLOADS = WORKLOAD_queue + 1, WORKLOAD_COUNT = WORKLOAD_mixed + 1 };

typedef enum backend_id { ON_TALLY, ON_BOEHM, ON_MANUAL, BACKEND_COUNT } backend_id;

/* clang-format off */
#define COUNTERS(X) \
    X(epochs) \
    X(published_objects) \
    X(logged_updates) \
    X(freed_by_count) \
    X(freed_by_region) \
    X(freed_by_trial) \
    X(freed_by_marking) \
    X(trials) \
    X(trial_visits) \
    X(marking_visits) \
    X(collector_ns) \
    X(wait_ns) \
    X(max_pause_ns) \
    X(max_handshake_ns)
/* clang-format on */

/* Those that every back end has, and then Tally's counters. */
#define MEASURES(X) X(wall_ns) X(cpu_ns) X(peak_rss_bytes) X(p999_gap_ns) X(worst_gap_ns)
#define FIGURES(X) MEASURES(X) X(create_destroy_ns) COUNTERS(X)

typedef enum figure_id {
#define X(name) FIGURE_##name,
    FIGURES(X)
#undef X
        FIGURE_COUNT
} figure_id;

enum { MEASURE_COUNT = FIGURE_worst_gap_ns + 1 };

/* Requests and results cross a socket, so they hold no pointers. */
typedef struct request {
    workload_id workload;
    backend_id backend;
    unsigned mutators;
    double scale;      /* Multiplies both the live data and the work. */
    unsigned variant;  /* Which input, for an experiment that has several. */
    unsigned sleepers; /* Threads that stay attached and blocked throughout. */
    bool one_cpu;
    char settings[200]; /* Words such as TALLY_REGIONS=off. */
} request;

typedef struct result {
    uint64_t checksum;
    uint64_t figures[FIGURE_COUNT];
    gaps gaps;
} result;

extern const char *const workload_names[];
extern const char *const workload_shapes[WORKLOAD_COUNT];
extern const char *const backend_names[BACKEND_COUNT];
extern const char *const figure_names[FIGURE_COUNT];

/* Prints the message and exits with `status`. */
_Noreturn void quit(int status, const char *format, ...) __attribute__((format(printf, 2, 3), cold));

/* The driver, as built on each back end. A process calls one of them, once. */
void run_on_tally(const request *asked, result *out);
void run_on_boehm(const request *asked, result *out);
void run_on_manual(const request *asked, result *out);

#endif
