#include "series.h"

#include "process.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <unistd.h>

/* Keeps each figure's samples in order. */
void series_add(series *s, const result *run) {
    for (size_t figure = 0; figure < FIGURE_COUNT; figure++) {
        uint64_t *samples = s->samples[figure];
        unsigned at = s->runs;
        for (; at && samples[at - 1] > run->figures[figure]; at--)
            samples[at] = samples[at - 1];
        samples[at] = run->figures[figure];
    }
    gaps_merge(&s->gaps, &run->gaps);
    s->checksum = run->checksum;
    s->runs++;
}

double series_median(const series *s, figure_id figure) {
    if (!s->runs)
        return NAN;
    uint64_t low = s->samples[figure][(s->runs - 1) / 2], high = s->samples[figure][s->runs / 2];
    return ((double)low + (double)high) / 2;
}

static void check_agreement(const series *earlier, const request *asked, uint64_t checksum) {
    const request *other = &earlier->asked;
    bool same_work = other->workload == asked->workload && other->mutators == asked->mutators &&
                     other->scale == asked->scale && other->variant == asked->variant;
    if (earlier->runs && same_work && earlier->checksum != checksum)
        quit(1,
             "the checksums of %s (mutators %u, scale %g) differ: %016" PRIx64 " on %s, %016" PRIx64 " on %s",
             workload_names[asked->workload], asked->mutators, asked->scale, earlier->checksum,
             backend_names[other->backend], checksum, backend_names[asked->backend]);
}

void series_measure(series *const *group, size_t count, unsigned runs) {
    bool watched = isatty(STDERR_FILENO);
    for (unsigned round = 0; round < runs; round++) {
        for (size_t turn = 0; turn < count; turn++) {
            series *s = group[(round + turn) % count]; /* Nobody always goes first. */
            if (watched)
                fprintf(stderr, "%s on %s, mutators %u: run %u of %u", workload_names[s->asked.workload],
                        backend_names[s->asked.backend], s->asked.mutators, round + 1, runs);
            result run;
            run_in_child(&s->asked, &run);
            if (watched)
                fputs("\r\033[K", stderr);
            for (size_t i = 0; i < count; i++)
                check_agreement(group[i], &s->asked, run.checksum);
            series_add(s, &run);
        }
    }
}
