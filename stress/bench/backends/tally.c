#include "workload.h"

#include <stdio.h>

static tally_heap *heap;
static tally_type types[MAX_SHAPES], leaf;

static void print_warning(const tally_event *event, void *data) {
    (void)data;
    if (event->kind == TALLY_EVENT_WARNING)
        fprintf(stderr, "tally-bench: warning: %s\n", event->message);
}

static tally_type register_shape(const shape *s) {
    tally_type_spec spec = {.name = s->name, .slots = s->slots, .holds = s->holds, .immortal = s->immortal};
    tally_error error;
    tally_type type = tally_type_try_register(heap, &spec, &error);
    if (!type)
        quit(1, "%s", error.message);
    return type;
}

void start_on_tally(const workload *work) {
    tally_error error;
    heap = tally_heap_create(&(tally_config){.on_event = print_warning}, &error);
    if (!heap)
        quit(error.status == TALLY_ERROR_INVALID ? EXIT_WRONG_CALL : 1, "%s", error.message);
    leaf = register_shape(&(shape){.name = "leaf"});
    for (size_t i = 0; i < MAX_SHAPES && work->shapes[i].name; i++)
        types[i] = register_shape(&work->shapes[i]);
}

void stop_on_tally(void) {
    tally_heap_destroy(heap);
}

void attach_on_tally(worker *w) {
    w->heap = heap;
    w->m = allocated(tally_attach(heap));
    w->leaf = leaf;
    for (size_t i = 0; i < MAX_SHAPES; i++)
        w->types[i] = types[i];
}

void detach_on_tally(worker *w) {
    tally_detach(w->m);
}

void read_counters_on_tally(result *out) {
    for (size_t i = FIGURE_epochs; i < FIGURE_COUNT; i++) {
        out->figures[i] = tally_stat(heap, figure_names[i]);
        if (out->figures[i] == UINT64_MAX)
            quit(1, "Tally has no counter named %s", figure_names[i]);
    }
}
