#include "stress/world.h"

#include "stress/scenarios/scenario.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void on_event(const tally_event *event, void *data) {
    world *wd = data;
    if (event->kind != TALLY_EVENT_WARNING)
        return;
    const char *awaited = wd->scenario->awaited_warning;
    if (awaited && strstr(event->message, awaited))
        wd->awaited_warnings++;
    else if (!strstr(event->message, "TALLY_")) /* Those about variables were printed once, at the start. */
        fprintf(stderr, "tally-stress: %s: warning: %s\n", wd->scenario->name, event->message);
}

static uint64_t number_in(const char *text) {
    static const char units[] = "KMGTP";
    if (!strcmp(text, "none"))
        return UINT64_MAX;
    if (!strcmp(text, "on"))
        return 1;
    char *end;
    uint64_t number = strtoull(text, &end, 10);
    const char *unit = *end ? strchr(units, *end) : NULL;
    return unit ? number << 10 * (unit - units + 1) : number;
}

uint64_t world_setting(const world *wd, const char *name) {
    tally_description setting = {0};
    for (size_t i = 0; tally_describe_setting(wd->heap, i, &setting); i++)
        if (!strcmp(setting.name, name))
            return number_in(setting.value);
    fail("the library has no setting '%s'", name);
}

world *world_create(const arguments *args, const scenario *s, const plan *p) {
    world *wd = must_allocate(1, sizeof *wd);
    *wd = (world){.args = args,
                  .scenario = s,
                  .plan = *p,
                  .workers = must_allocate(p->threads, sizeof(worker *)),
                  .lock = PTHREAD_MUTEX_INITIALIZER,
                  .all_halted = PTHREAD_COND_INITIALIZER,
                  .resumed = PTHREAD_COND_INITIALIZER};
    wd->plan.config.on_event = on_event;
    wd->plan.config.data = wd;
    tally_error error;
    wd->heap = tally_heap_create(&wd->plan.config, &error);
    EXPECT(wd->heap, "cannot create a heap: %s", error.message);
    node_types_register(&wd->types, wd->heap);

    wd->conservative = world_setting(wd, "conservative");
    wd->cycles_stay = !s->acyclic && !world_setting(wd, "trials") && !world_setting(wd, "marking");
    return wd;
}

static void raise_peak(uint64_t *peak, uint64_t value) {
    *peak = value > *peak ? value : *peak;
}

void world_destroy(world *wd) {
    for (size_t i = 0; i < SUMMED_COUNTERS; i++)
        current->counters[i] += tally_stat(wd->heap, summed_counter_names[i]);
    raise_peak(&current->peak_heap_bytes, tally_stat(wd->heap, "peak_heap_bytes"));
    raise_peak(&current->peak_log_bytes, tally_stat(wd->heap, "peak_log_bytes"));
    tally_heap_destroy(wd->heap);
    pthread_mutex_destroy(&wd->lock);
    pthread_cond_destroy(&wd->all_halted);
    pthread_cond_destroy(&wd->resumed);
    free(wd->workers);
    free(wd->state);
    free(wd);
}

tally_type world_register(tally_heap *heap, tally_type_spec spec) {
    tally_error error;
    tally_type type = tally_type_try_register(heap, &spec, &error);
    EXPECT(type, "cannot register the type '%s': %s", spec.name, error.message);
    return type;
}

void *world_expect_memory(const world *wd, void *allocated) {
    EXPECT(allocated,
           "out of memory, with %" PRIu64 " bytes in the heap, of which %" PRIu64 " are in objects%s",
           tally_stat(wd->heap, "heap_bytes"), tally_stat(wd->heap, "live_bytes"),
           wd->cycles_stay ? "; with trials and marking off, dead cycles stay" : "");
    return allocated;
}

void world_start_thread(pthread_t *thread, void *(*run)(void *), void *argument) {
    int error = pthread_create(thread, NULL, run, argument);
    EXPECT(!error, "cannot start a thread: %s", strerror(error));
}
