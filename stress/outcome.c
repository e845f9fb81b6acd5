#include "stress/outcome.h"

#include "stress/arguments.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

const char *const summed_counter_names[SUMMED_COUNTERS] = {
    "epochs",         "collections",     "trials",         "markings",
    "region_merges",  "region_splits",   "logged_updates", "published_objects",
    "freed_by_count", "freed_by_region", "freed_by_trial", "freed_by_marking"};

outcome *current;
void (*outcome_last_words)(void);

void fail(const char *format, ...) {
    /* One fault often trips several threads. The first has the best account. */
    static atomic_flag stopping = ATOMIC_FLAG_INIT;
    while (atomic_flag_test_and_set(&stopping))
        pause();

    va_list rest;
    va_start(rest, format);
    vsnprintf(current->message, sizeof current->message, format, rest);
    va_end(rest);
    current->verdict = FAILED;
    if (outcome_last_words)
        outcome_last_words();
    _exit(EXIT_FOUND_FAILURE);
}

void *must_allocate(size_t count, size_t size) {
    void *memory = calloc(count, size);
    EXPECT(memory, "the harness has no memory for its own records");
    return memory;
}
