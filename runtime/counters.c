#include "runtime/counters.h"

#include "runtime/events.h"
#include "runtime/guest.h"
#include "runtime/heap.h"
#include "runtime/output.h"

#include <inttypes.h>
#include <stdio.h>

static const struct {
    const char *name, *help;
    size_t offset;
} table[] = {
#define X(name, help) {#name, help, offsetof(tl_counters, name)},
    TL_COUNTERS(X)
#undef X
};

static uint64_t value_at(tally_heap *heap, size_t index) {
    const uint64_t *counter = (const void *)((const char *)&heap->counters + table[index].offset);
    return TL_ACQUIRE(*counter); /* Who sees `collections` rise also sees what that collection counted. */
}

uint64_t tally_stat(tally_heap *heap, const char *name) {
    for (size_t i = 0; name && i < TL_COUNT_OF(table); i++)
        if (strcmp(name, table[i].name) == 0)
            return value_at(heap, i);
    return UINT64_MAX;
}

bool tally_describe_stat(tally_heap *heap, size_t index, tally_description *description) {
    if (index >= TL_COUNT_OF(table))
        return false;
    *description = (tally_description){.name = table[index].name, .help = table[index].help};
    snprintf(description->value, sizeof description->value, "%" PRIu64, value_at(heap, index));
    return true;
}

uint64_t tally_pause_count(tally_heap *heap, unsigned bucket) {
    return bucket < TL_PAUSE_BUCKETS ? TL_READ(heap->counters.pause_buckets[bucket]) : 0;
}

void tl_counters_raise(uint64_t *peak, uint64_t value) {
    uint64_t seen = TL_READ(*peak);
    while (seen < value && !TL_CAS(*peak, &seen, value)) {
    }
}

void tl_counters_pause(tl_counters *counters, uint64_t ns) {
    TL_ADD(counters->pauses, 1);
    TL_ADD(counters->pause_ns, ns);
    TL_ADD(counters->pause_buckets[63 - __builtin_clzll(ns | 1)], 1);
    tl_counters_raise(&counters->max_pause_ns, ns);
}

/* Returns 0 or an errno value. */
static int write_json(tally_heap *heap, const char *path) {
    tl_output *file = tl_output_open(path, TL_OUTPUT_IN_TURN);
    if (!file)
        return errno;
    for (size_t i = 0; i < TL_COUNT_OF(table); i++)
        tl_output_format(file, "%c\n  \"%s\": %" PRIu64, i ? ',' : '{', table[i].name, value_at(heap, i));
    tl_output_text(file, "\n}\n");
    return tl_output_close(file);
}

void tl_counters_write(tally_heap *heap) {
    const char *path = heap->options.stats;
    int failure = *path ? write_json(heap, heap->options.stats_from_root) : 0;
    if (failure)
        tl_warn(heap, "TALLY_STATS: cannot write '%.300s': %s", path, TL_STRERROR(failure));
}
