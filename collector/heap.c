/* Creating and destroying a heap, and the calls that ask for a collection. */
#include "barriers/roots.h"
#include "barriers/verify.h"
#include "collector/delay.h"
#include "collector/notes.h"
#include "collector/pacing.h"
#include "collector/regions.h"
#include "collector/world.h"
#include "runtime/checkers.h"
#include "runtime/events.h"
#include "runtime/guest.h"
#include "threads/exit.h"
#include "threads/throttle.h"
#include "threads/topology.h"

#include <stdlib.h>

/* With this much room, the collector's stacks make progress even if they can never grow. */
#define FIRST_STACK 4096

static bool create_collector(tally_heap *heap) {
    tl_collector *c = heap->collector = tl_calloc(&heap->memory, sizeof *c);
    if (!c)
        return false;
    c->heap = heap;
    c->types = heap->types.table;
    c->tags = heap->options.tags;
    c->colors = heap->options.colors;
    pthread_mutex_init(&c->lock, NULL);
    pthread_mutex_init(&c->world_lock, NULL);
    tl_list_init(&c->epochs.buffers);
    tl_list_init(&c->suspects.large);
    tl_list_init(&c->process_link);
    heap->pace->nursery = heap->options.nursery ? heap->options.nursery : TL_MIB;
    tl_service_connect(c);
    tl_pacing_init(c);
    return tl_delayed_init(c) && tl_regions_init(c) && tl_notes_init(c) &&
           TL_RESERVE(&heap->memory, c->reclaim.stack, FIRST_STACK) &&
           TL_RESERVE(&heap->memory, c->marking.stack, FIRST_STACK);
}

static void stop_collector(tl_collector *c) {
    tally_heap *heap = c->heap;
    tl_fork_forget(c);
    tl_exit_forget_heap(heap);
    tl_service_stop(c);
    TL_LIST_EACH (link, &heap->registry->mutators)
        tl_log_flush(TL_CONTAINER(link, tl_mutator, link));
    tl_epochs_discard(c);
}

static void destroy_collector(tl_collector *c) {
    tl_memory *memory = &c->heap->memory;
    tl_finalizers_ready(c->heap, c->search.finalizers);
    tl_fork_postpone();
    tl_topology_destroy(c->heap, c->heap->pace->topology);
    tl_fork_allow();
    tl_own_stack_unmap(&c->stack);
    tl_notes_destroy(c);
    tl_regions_destroy(c);
    tl_delayed_destroy(c);
    tl_map_discard(memory, &c->spilled);
    tl_map_discard(memory, &c->holds);
    TL_DISCARD(memory, c->epochs.globals.standing);
    TL_DISCARD(memory, c->epochs.globals.fresh);
    TL_DISCARD(memory, c->reclaim.stack);
    TL_DISCARD(memory, c->marking.stack);
    TL_DISCARD(memory, c->trial.members);
    TL_DISCARD(memory, c->trial.edges);
    TL_DISCARD(memory, c->trial.losses);
    pthread_mutex_destroy(&c->lock);
    pthread_mutex_destroy(&c->world_lock);
    tl_free(memory, c);
}

/* It takes a heap that is built only in part, as far as its events and types. */
static void dismantle(tally_heap *heap) {
    if (heap->collector)
        destroy_collector(heap->collector);
    tl_events_close(heap);
    tl_registry_destroy(heap);
    tl_lifetimes_destroy(heap);
    tl_handles_destroy(heap);
    tl_logs_destroy(heap);
    tl_space_destroy(heap);
    tl_free(&heap->memory, heap->pace);
    tl_types_destroy(heap);
}

static bool assemble(tally_heap *heap, bool with_thread, tally_error *error) {
    if (!tl_events_open(heap, error))
        return false;
    if (!tl_types_init(heap, error)) {
        tl_events_close(heap);
        return false;
    }
    bool built = tl_space_create(heap) && tl_logs_create(heap) && tl_handles_create(heap) &&
                 tl_lifetimes_create(heap) && tl_registry_create(heap) &&
                 (heap->pace = tl_calloc(&heap->memory, sizeof *heap->pace)) && create_collector(heap);
    if (!built)
        tl_fail(error, TALLY_ERROR_MEMORY, "there is no memory for a heap");
    else if (with_thread)
        built = tl_service_start(heap->collector, error);
    if (built && !tl_fork_watch(heap->collector)) {
        tl_service_stop(heap->collector);
        built = tl_fail(error, TALLY_ERROR_MEMORY, "there is no memory for the handlers that fork needs");
    }
    if (!built)
        dismantle(heap);
    return built;
}

static bool open_heap(tally_heap *heap, bool with_thread, tally_error *error) {
    if (!tl_exit_open())
        return tl_fail(error, TALLY_ERROR_SYSTEM, "the process has no thread-specific key to spare");
    if (tl_memory_init(&heap->memory, error)) {
        if (assemble(heap, with_thread, error))
            return true;
        tl_memory_destroy(&heap->memory);
    }
    tl_exit_close();
    return false;
}

tally_heap *tl_heap_create(const tally_config *config, bool with_thread, tally_error *error) {
    TL_DEFER_CANCEL();
    if (error)
        *error = (tally_error){TALLY_OK, ""};
    tally_heap *heap = aligned_alloc(TL_LINE, sizeof *heap);
    if (!heap) {
        tl_fail(error, TALLY_ERROR_MEMORY, "there is no memory for a heap");
        return NULL;
    }
    memset(heap, 0, sizeof *heap);
    if (config)
        heap->config = *config;
    heap->created = tl_now();
    tl_option_warnings warnings = {0};
    bool valid = tl_options_read(&heap->options, &heap->config, &warnings, error);
    heap->checked = heap->options.verify || tl_checker_tracks_cells();
    if (!valid || !open_heap(heap, with_thread, error)) {
        free(heap);
        return NULL;
    }
    for (size_t i = 0; i < warnings.count; i++)
        tl_warn(heap, "%s", warnings.text[i]);
    tl_events_deliver(heap);
    return heap;
}

tally_heap *tally_heap_create(const tally_config *config, tally_error *error) {
    return tl_heap_create(config, true, error);
}

void tally_heap_destroy(tally_heap *heap) {
    if (!heap)
        return;
    TL_DEFER_CANCEL();
    stop_collector(heap->collector);
    tl_counters_write(heap);
    dismantle(heap);
    tl_memory_destroy(&heap->memory);
    free(heap);
    tl_exit_close();
}

static void audit(tl_mutator *m) {
    tl_collector *c = m->heap->collector;
    uint64_t collection = TL_READ(m->heap->pace->collections_done);
    if (TL_READ(c->audited) >= collection)
        return;
    TL_WRITE(c->audited, collection);
    tl_enter_blocking(m);
    tl_world_hold(c, true, TL_FOREVER);
    tl_audit(c);
    tl_world_release(c);
    tl_leave_blocking(m);
}

void tally_collect(tally_mutator *mutator) {
    tl_mutator *m = tl_inner(mutator);
    tl_verify_running(m, "tally_collect");
    tl_collect(m);
    if (m->heap->options.verify)
        audit(m);
}

uint64_t tally_collect_async(tally_heap *heap) {
    return tl_pace_request(heap);
}

void tally_trim(tally_mutator *m) {
    tl_pace_request_trim(tl_inner(m)->heap);
    tally_collect(m);
}
