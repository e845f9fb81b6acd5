#include "collector/world.h"

#include "collector/holds.h"
#include "collector/search.h"

static bool is_ready(const tl_collector *c, uint64_t epoch, bool at_rest) {
    if (c->epochs.done < epoch || c->epochs.phase != TL_BETWEEN)
        return false;
    return !at_rest || (!tl_reclaim_busy(c) && !tl_search_pending(c));
}

/* All have answered. If a step leaves it so, a thread is half way through queueing a buffer. */
static bool is_taking_buffers(const tl_collector *c) {
    return c->epochs.phase == TL_ASKING && tl_list_empty(&c->heap->registry->asked);
}

bool tl_world_hold(tl_collector *c, bool at_rest, uint64_t timeout_ns) {
    tl_pace *pace = c->heap->pace;
    while (pthread_mutex_trylock(&c->world_lock)) {
        if (!TL_WAITED()) {
            pthread_mutex_lock(&c->world_lock);
            break;
        }
    }
    uint64_t start = tl_now();
    tl_collector_lock(c);
    TL_RELEASE(c->heap->registry->held, 1); /* The next handshake passes it on to each thread. */
    /* A thread that is served has not run since, so the logs of that epoch are its last. */
    for (uint64_t epoch = tl_epochs_want(c, 1); !is_ready(c, epoch, at_rest);) {
        uint32_t bell = TL_ACQUIRE(pace->bell);
        bool was_taking = is_taking_buffers(c);
        if (tl_collector_step(c) && !(was_taking && is_taking_buffers(c)))
            continue;
        if (tl_now() - tl_max(start, c->epochs.began) > timeout_ns) /* No thread is late until it is asked. */
            return false;
        /* A thread on its way to its safepoint may need the lock. */
        tl_collector_unlock(c);
        if (!TL_WAITED())
            tl_futex_wait(&pace->bell, bell, 200 * TL_US);
        tl_collector_lock(c);
    }
    return true;
}

void tl_world_release(tl_collector *c) {
    tl_registry *registry = c->heap->registry;
    TL_RELEASE(registry->held, 0); /* Pairs with tl_leave_blocking. */
    tl_collector_unlock(c);
    tl_futex_wake(&registry->held);
    pthread_mutex_unlock(&c->world_lock);
    if (!TL_READ(c->heap->pace->needs_revival))
        tl_pace_ring(c->heap, true);
}

static void visit_report(const tl_report *report, const char *holder, tl_root_visitor *visit, void *context) {
    for (size_t i = 0; i < report->standing.count; i++)
        visit(report->standing.items[i], 1, holder, context);
}

void tl_world_roots(tl_collector *c, tl_root_visitor *visit, void *context) {
    tl_registry *registry = c->heap->registry;
    pthread_mutex_lock(&registry->lock);
    TL_LIST_EACH (link, &registry->mutators) {
        const tl_mutator *m = TL_CONTAINER(link, tl_mutator, link);
        visit_report(&m->report, m->name, visit, context);
    }
    pthread_mutex_unlock(&registry->lock);
    visit_report(&c->epochs.globals, "(globals)", visit, context);
    for (size_t i = 0; i < c->holds.capacity; i++) {
        tl_object *object = c->holds.entries[i].key;
        uint64_t holds = tl_holds_in(&c->holds.entries[i]);
        if (holds)
            visit(object, (int64_t)holds,
                  tl_is_immortal(tl_header_of(object)) ? "(immortal objects)"
                                                       : "(handles, retains and finalizers)",
                  context);
    }
}
