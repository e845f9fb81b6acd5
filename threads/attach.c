/* Attaching and detaching, and the roots that belong to no thread. */
#include "barriers/log.h"
#include "barriers/pace.h"
#include "barriers/roots.h"
#include "runtime/checkers.h"
#include "runtime/events.h"
#include "threads/conservative.h"
#include "threads/exit.h"
#include "threads/handshake.h"
#include "threads/nursery.h"
#include "threads/throttle.h"

#include <stdio.h>
#include <unistd.h>

bool tl_registry_create(tally_heap *heap) {
    tl_registry *registry = heap->registry = tl_calloc(&heap->memory, sizeof *registry);
    if (!registry)
        return false;
    pthread_mutex_init(&registry->lock, NULL);
    pthread_mutex_init(&registry->globals_lock, NULL);
    tl_list_init(&registry->mutators);
    tl_list_init(&registry->spares);
    tl_list_init(&registry->asked);
    tl_list_init(&registry->answered);
    registry->tracks = TL_TRACK_MUTATORS;
    return true;
}

/* What only a thread that runs needs. */
static void free_tools(tl_mutator *m) {
    tl_memory *memory = &m->heap->memory;
    TL_DISCARD(memory, m->batch);
    TL_DISCARD(memory, m->born);
    TL_DISCARD(memory, m->words);
    tl_map_discard(memory, &m->holds);
    tl_map_discard(memory, &m->late_releases);
}

static tl_mutator *take_spare(tl_registry *registry) {
    pthread_mutex_lock(&registry->lock);
    tl_mutator *m =
        tl_list_empty(&registry->spares) ? NULL : TL_CONTAINER(registry->spares.next, tl_mutator, link);
    if (m) {
        tl_list_remove(&m->link);
        registry->fewest_spares = tl_min(registry->fewest_spares, --registry->spare_count);
    }
    pthread_mutex_unlock(&registry->lock);
    return m;
}

static tl_mutator *allocate(tally_heap *heap) {
    if (!tl_memory_prepare_thread(&heap->memory))
        return NULL;
    tl_mutator *m = take_spare(heap->registry);
    return m ? memset(m, 0, sizeof *m) : tl_calloc(&heap->memory, sizeof *m);
}

/* A memory checker should see the use of a mutator that has detached. */
static void give_back(tl_mutator *m) {
    tl_registry *registry = m->heap->registry;
    if (tl_checker_present()) {
        tl_free(&m->heap->memory, m);
        return;
    }
    pthread_mutex_lock(&registry->lock);
    tl_list_push_front(&registry->spares, &m->link);
    registry->spare_count++;
    pthread_mutex_unlock(&registry->lock);
}

void tl_registry_trim(tally_heap *heap, bool all) {
    tl_registry *registry = heap->registry;
    pthread_mutex_lock(&registry->lock);
    size_t count = all ? registry->spare_count : registry->fewest_spares;
    registry->fewest_spares = registry->spare_count;
    pthread_mutex_unlock(&registry->lock);
    while (count--)
        tl_free(&heap->memory, take_spare(registry));
}

static void destroy(tl_mutator *m) {
    tl_memory *memory = &m->heap->memory;
    tl_nursery_free_large(m);
    tl_handles_return_spares(m); /* A thread that a fork left behind never detached. */
    free_tools(m);
    TL_DISCARD(memory, m->report.standing);
    TL_DISCARD(memory, m->report.fresh);
    pthread_mutex_destroy(&m->serving);
    give_back(m);
}

void tl_mutator_free(tl_mutator *m) {
    pthread_mutex_lock(&m->heap->registry->lock);
    tl_list_remove(&m->link);
    TL_SUB(m->heap->registry->mutator_count, 1);
    pthread_mutex_unlock(&m->heap->registry->lock);
    destroy(m);
}

void tl_registry_destroy(tally_heap *heap) {
    tl_registry *registry = heap->registry;
    if (!registry)
        return;
    while (!tl_list_empty(&registry->mutators))
        tl_mutator_free(TL_CONTAINER(registry->mutators.next, tl_mutator, link));
    tl_registry_trim(heap, true);
    TL_DISCARD(&heap->memory, registry->globals);
    pthread_mutex_destroy(&registry->lock);
    pthread_mutex_destroy(&registry->globals_lock);
    tl_free(&heap->memory, registry);
}

static void name_after_thread(tl_mutator *m) {
    char own[16] = "", name[sizeof m->name];
    (void)pthread_getname_np(pthread_self(), own, sizeof own);
    (void)snprintf(name, sizeof name, "%s (tid %d)", own, (int)gettid());
    tally_set_thread_name(&m->fast, name);
}

tally_mutator *tally_attach(tally_heap *heap) {
    tl_registry *registry = heap->registry;
    tl_mutator *m = allocate(heap);
    if (!m)
        return NULL;
    m->heap = heap;
    m->types = heap->types.table;
    m->granule = heap->pace->granule;
    m->fast.tags = heap->options.tags;
    m->fast.last_asked = &registry->epoch;
    tl_filter_reset(m);
    pthread_mutex_init(&m->serving, NULL);
    tl_list_init(&m->thread_link);
    tl_list_init(&m->large);
    if (!tl_stack_prepare(m) || !tl_exit_watch(m) || !tl_logs_join(heap)) {
        tl_exit_forget(m);
        destroy(m);
        tl_events_deliver(heap);
        return NULL;
    }
    /* It has no roots yet, so an empty report stands for the epoch under way. */
    pthread_mutex_lock(&registry->lock);
    m->state = registry->epoch << TL_EPOCH_SHIFT | TL_BLOCKED | TL_STANDING;
    tl_set_mark(m, registry->mark);
    m->track = registry->tracks++;
    tl_list_push_back(&registry->mutators, &m->link);
    TL_ADD(registry->mutator_count, 1);
    pthread_mutex_unlock(&registry->lock);
    TL_ADD(heap->counters.threads, 1);
    name_after_thread(m);
    tl_throttle_arrival(m);
    tl_leave_blocking(m);
    return &m->fast;
}

void tally_detach(tally_mutator *mutator) {
    tl_mutator *m = tl_inner(mutator);
    if (!m)
        return;
    tally_heap *heap = m->heap;
    if (m->blocked)
        tl_leave_blocking(m);
    tl_exit_forget(m);
    m->fast.frames = NULL;
    m->words.count = 0;
    tl_nursery_empty(m, TL_GIVE_ALL);
    tl_log_flush(m);
    tl_logs_leave(heap);
    tl_handles_return_spares(m);
    free_tools(m);
    m->unreported += sizeof *m;
    tl_pace_report(m);
    TL_ADD(heap->pace->unpaid, m->debt);
    TL_SUB(heap->counters.threads, 1);
    tl_block_forever(m);
    tl_pace_nudge(heap);
}

void tally_set_thread_name(tally_mutator *mutator, const char *name) {
    tl_mutator *m = tl_inner(mutator);
    name = name ? name : "";
    pthread_mutex_lock(&m->heap->registry->lock);
    (void)snprintf(m->name, sizeof m->name, "%s", name);
    pthread_mutex_unlock(&m->heap->registry->lock);
    tl_events_name_track(m->heap, m->track, name);
}

bool tally_globals_add(tally_heap *heap, tally_scan_fn *scan, void *data) {
    tl_registry *registry = heap->registry;
    pthread_mutex_lock(&registry->globals_lock);
    bool added = TL_PUSH(&heap->memory, registry->globals, ((tl_globals){scan, data}));
    pthread_mutex_unlock(&registry->globals_lock);
    return added;
}

void tally_globals_remove(tally_heap *heap, tally_scan_fn *scan, void *data) {
    tl_registry *registry = heap->registry;
    pthread_mutex_lock(&registry->globals_lock);
    for (size_t i = registry->globals.count; i--;) { /* The newest is the likeliest. */
        tl_globals *entry = &registry->globals.items[i];
        if (entry->scan == scan && entry->data == data) {
            *entry = registry->globals.items[--registry->globals.count];
            break;
        }
    }
    pthread_mutex_unlock(&registry->globals_lock);
    tl_pace_nudge(heap);
}
