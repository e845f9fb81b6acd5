/* Runs one workload on one back end in this process, and measures it. */
#include "workload.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define SLEEPER_STACK_BYTES ((size_t)256 << 10)

#define X(name, ...) extern const workload ON_BACKEND(name);
WORKLOADS(X)
#undef X
#if HAS_EXPERIMENTS
#define X(name) extern const workload ON_BACKEND(name);
EXPERIMENTS(X)
#undef X
#endif

static const workload *const workloads[] = {
#define X(name, ...) &ON_BACKEND(name),
    WORKLOADS(X)
#undef X
#if HAS_EXPERIMENTS
#define X(name) &ON_BACKEND(name),
        EXPERIMENTS(X)
#undef X
#endif
};

typedef struct mutator {
    const request *asked;
    unsigned index;
    void *shared;
    pthread_t thread;
    uint64_t checksum;
    gaps gaps;
} mutator;

/* Threads that are attached and blocked. They meet the main thread once asleep, and again to be woken. */
typedef struct sleepers {
    unsigned count;
    pthread_t *threads;
    pthread_barrier_t meeting;
} sleepers;

static uint64_t cpu_ns(void) {
    struct timespec used;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &used);
    return (uint64_t)used.tv_sec * 1000000000 + (uint64_t)used.tv_nsec;
}

/* getrusage would count the parent's memory from before the exec. */
static uint64_t peak_rss_bytes(void) {
    FILE *status = fopen("/proc/self/status", "r");
    char line[256];
    uint64_t kib = 0;
    while (status && fgets(line, sizeof line, status))
        if (strncmp(line, "VmHWM:", 6) == 0)
            kib = strtoull(line + 6, NULL, 10);
    if (!kib)
        quit(1, "cannot read VmHWM from /proc/self/status");
    fclose(status);
    return kib * 1024;
}

static void spawn(pthread_t *thread, const pthread_attr_t *attributes, void *(*body)(void *), void *data) {
    int error = pthread_create(thread, attributes, body, data);
    if (error)
        quit(1, "cannot start a thread: %s", strerror(error));
}

static void *sleep_attached(void *data) {
    sleepers *all = data;
    worker w = {0};
    ON_BACKEND(attach)(&w);
    void *held = alloc_leaf(&w, 16);
    frame roots;
    keep(&w, &roots, &held, 1);
    blocking_begin(&w);
    pthread_barrier_wait(&all->meeting);
    pthread_barrier_wait(&all->meeting);
    blocking_end(&w);
    unkeep(&w, &roots);
    release(held, 16);
    ON_BACKEND(detach)(&w);
    return NULL;
}

static void start_sleepers(sleepers *all) {
    all->threads = calloc(all->count + 1, sizeof *all->threads);
    if (!all->threads)
        quit(1, "no memory for threads");
    pthread_barrier_init(&all->meeting, NULL, all->count + 1);
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, SLEEPER_STACK_BYTES);
    for (unsigned i = 0; i < all->count; i++)
        spawn(&all->threads[i], &attributes, sleep_attached, all);
    pthread_attr_destroy(&attributes);
    pthread_barrier_wait(&all->meeting);
}

static void end_sleepers(sleepers *all) {
    pthread_barrier_wait(&all->meeting);
    for (unsigned i = 0; i < all->count; i++)
        pthread_join(all->threads[i], NULL);
    pthread_barrier_destroy(&all->meeting);
    free(all->threads);
}

static void begin_work(worker *w, mutator *self) {
    const request *asked = self->asked;
    unsigned batch = workloads[asked->workload]->batch;
    *w = (worker){.task = {.ticks_left = batch,
                           .batch = batch,
                           .index = self->index,
                           .mutators = asked->mutators,
                           .variant = asked->variant,
                           .scale = asked->scale,
                           .random = scramble(self->index + 1),
                           .gaps = &self->gaps}};
    ON_BACKEND(attach)(w);
    w->task.batch_start_ns = now_ns();
}

static void *run_other(void *data) {
    mutator *self = data;
    worker w;
    begin_work(&w, self);
    self->checksum = workloads[self->asked->workload]->run(&w, self->shared);
    ON_BACKEND(detach)(&w);
    return NULL;
}

/* Runs every mutator, with `w` as the first, and adds their checksums and gaps to `out`. */
static void run_all(worker *w, mutator *all, void *shared, result *out) {
    const request *asked = all->asked;
    for (unsigned i = 1; i < asked->mutators; i++) {
        all[i] = (mutator){.asked = asked, .index = i, .shared = shared};
        spawn(&all[i].thread, NULL, run_other, &all[i]);
    }
    w->task.batch_start_ns = now_ns();
    all->checksum = workloads[asked->workload]->run(w, shared);
    if (asked->mutators > 1) {
        blocking_begin(w);
        for (unsigned i = 1; i < asked->mutators; i++)
            pthread_join(all[i].thread, NULL);
        blocking_end(w);
    }
    for (unsigned i = 0; i < asked->mutators; i++) {
        out->checksum += all[i].checksum;
        gaps_merge(&out->gaps, &all[i].gaps);
    }
}

static void measure_work(const request *asked, result *out) {
    const workload *work = workloads[asked->workload];
    mutator *all = calloc(asked->mutators, sizeof *all);
    if (!all)
        quit(1, "no memory for threads");
    all->asked = asked;

    uint64_t wall = now_ns(), cpu = cpu_ns();
    worker w;
    begin_work(&w, all);
    void *shared = work->setup ? work->setup(&w) : NULL;
    frame roots;
    keep(&w, &roots, &shared, 1);
    publish(&w, shared);
    run_all(&w, all, shared, out);
    out->figures[FIGURE_wall_ns] += now_ns() - wall;
    out->figures[FIGURE_cpu_ns] += cpu_ns() - cpu;
    out->figures[FIGURE_peak_rss_bytes] = peak_rss_bytes();
    out->figures[FIGURE_p999_gap_ns] = gaps_percentile(&out->gaps, 0.999);
    out->figures[FIGURE_worst_gap_ns] = out->gaps.worst_ns;
    ON_BACKEND(read_counters)(out);

    if (work->finish)
        out->checksum += work->finish(&w, shared);
    unkeep(&w, &roots);
    ON_BACKEND(detach)(&w);
    free(all);
}

void ON_BACKEND(run)(const request *asked, result *out) {
    *out = (result){0};
    uint64_t wall = now_ns(), cpu = cpu_ns();
    ON_BACKEND(start)(workloads[asked->workload]);
    uint64_t create_ns = now_ns() - wall;
    out->figures[FIGURE_wall_ns] = create_ns;
    out->figures[FIGURE_cpu_ns] = cpu_ns() - cpu;

    sleepers asleep = {.count = asked->sleepers};
    start_sleepers(&asleep);
    measure_work(asked, out);
    end_sleepers(&asleep);

    wall = now_ns();
    ON_BACKEND(stop)();
    out->figures[FIGURE_create_destroy_ns] = create_ns + now_ns() - wall;
}
