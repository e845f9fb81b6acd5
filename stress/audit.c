#include "stress/audit.h"

#include "stress/boxes.h"
#include "stress/census.h"
#include "stress/scenarios/scenario.h"

#include <inttypes.h>

#define LATE "garbage outlived tally_collect: "

struct audit {
    worker *w;
    census reached, weak_boxes;
    size_t scanned;
    uint64_t library_objects; /* Weak references and fibers. */
    uint64_t unfinalized;
    bool exact; /* No garbage may be left. */
};

/* ---- Collecting -------------------------------------------------------------------------------------- */

/* With no stack to scan, a conservative heap is exact. The first collection to end may have begun earlier. */
static void collect_detached(worker *lead) {
    tally_heap *heap = lead->world->heap;
    worker_detach(lead);
    for (uint64_t awaited = tally_collect_async(heap); tally_stat(heap, "collections") < awaited;)
        sleep_ns(MILLISECOND / 10);
    worker_attach(lead, NULL);
}

/* Returns whether all garbage must now be gone. */
static bool collect(worker *lead) {
    world *wd = lead->world;
    bool detach = wd->conservative && wd->over;
    do {
        if (detach)
            collect_detached(lead);
        else
            tally_collect(lead->m);
        worker_report(lead);
    } while (tally_finalizers_run(lead->m, SIZE_MAX));
    return !wd->cycles_stay && (detach || !wd->conservative);
}

/* ---- Searching the shadow graph ---------------------------------------------------------------------- */

static void reach(audit *a, node *n) {
    if (n)
        census_add(&a->reached, n);
}

void audit_root(audit *a, memo root, const char *where) {
    reach(a, memo_recall(a->w, root, where));
}

static void reach_hand(audit *a, const worker *owner) {
    for (size_t place = 0; owner && place < HAND_PLACES; place++)
        audit_root(a, owner->hand[place], "a root");
}

static void reach_roots(audit *a) {
    world *wd = a->w->world;
    audit_root(a, wd->board.known, "a handle");
    audit_root(a, wd->shelf.known, "a handle");
    reach_hand(a, wd->lead);
    for (size_t i = 0; i < wd->plan.threads; i++)
        reach_hand(a, wd->workers[i]);
    if (wd->scenario->roots)
        wd->scenario->roots(a, wd);
}

static void scan(audit *a, node *n) {
    if (n->kind == WEAK_BOX) {
        a->library_objects++;
        census_add(&a->weak_boxes, n);
    } else if (n->kind == FIBER_BOX) {
        a->library_objects += 2; /* The fiber, and the record of its roots. */
        node_unbox(a->w, n);
        for (size_t i = 0; i < FIBER_ROOTS; i++)
            audit_root(a, ((fiber_record *)node_raw(n))->known[i], "a parked fiber");
    } else {
        a->unfinalized += n->kind == FINALIZABLE && !((final_record *)node_raw(n))->runs;
        uint32_t with_seal = n->slots + (n->layout == RACY);
        for (uint32_t i = 0; i < with_seal; i++)
            reach(a, node_get(a->w, n, i));
    }
}

static void search(audit *a) {
    reach_roots(a);
    while (a->scanned < a->reached.count) {
        while (a->scanned < a->reached.count)
            scan(a, a->reached.members[a->scanned++]);
        for (size_t i = 0; i < a->weak_boxes.count; i++) {
            weak_record *record = node_raw(a->weak_boxes.members[i]);
            if (census_has(&a->reached, record->target))
                audit_root(a, record->value, "an ephemeron with a live key");
        }
        worker_report(a->w);
    }
}

/* ---- Comparing --------------------------------------------------------------------------------------- */

static void compare_count(audit *a, uint64_t live) {
    world *wd = a->w->world;
    uint64_t reachable = a->reached.count + a->library_objects;
    EXPECT(live >= reachable,
           "an object was freed while reachable: %" PRIu64 " are reachable, but %" PRIu64 " live", reachable,
           live);
    EXPECT(!a->exact || live == reachable, LATE "%" PRIu64 " objects are reachable, but %" PRIu64 " live",
           reachable, live);
    EXPECT(!a->exact || reachable || !tally_stat(wd->heap, "live_bytes"),
           "no object is live, but live_bytes is %" PRIu64, tally_stat(wd->heap, "live_bytes"));
}

static void compare_finalizers(audit *a) {
    uint64_t waiting = a->w->world->finalizers_added - a->w->world->finalizers_ran;
    EXPECT(a->exact ? waiting == a->unfinalized : waiting >= a->unfinalized,
           "%" PRIu64 " finalizers have yet to run, but %" PRIu64 " reachable objects have one", waiting,
           a->unfinalized);
}

static void compare_weak(audit *a, tally_weak *weak, memo target) {
    void *found = value_decode(a->w->plan->encoding, tally_weak_get(a->w->m, weak));
    if (census_has(&a->reached, target)) {
        /* A finalizer may bring an object back after its weak references were cleared. */
        EXPECT(found == target.node || (!found && a->w->world->finalizers_ran),
               "a weak reference gives %p for node %#" PRIx64 " at %p, which is reachable", found,
               target.serial, (void *)target.node);
    } else {
        EXPECT(!found || !a->exact, LATE "a weak reference still gives node %#" PRIx64 " at %p",
               target.serial, found);
    }
    a->w->checked++;
}

/* Witnesses show a leak even if the counters hide it. Each audit hears those that the last one chose. */
static void hear_witnesses(audit *a) {
    world *wd = a->w->world;
    a->library_objects += wd->witness_count;
    while (wd->witness_count) {
        witness *next = &wd->witnesses[--wd->witness_count];
        compare_weak(a, tally_handle_get(next->weak), next->target);
        tally_handle_destroy(a->w->m, next->weak);
    }
}

static void choose_witnesses(audit *a) {
    worker *w = a->w;
    world *wd = w->world;
    size_t count = a->reached.count < WITNESSES ? a->reached.count : WITNESSES;
    for (size_t i = 0; i < count; i++) {
        node *n = a->reached.members[i * a->reached.count / count];
        void *weak = world_expect_memory(wd, tally_weak_create(w->m, node_value(w, n)));
        wd->witnesses[i] = (witness){memo_of(n), world_expect_memory(wd, tally_handle_create(w->m, weak))};
    }
    wd->witness_count = count;
}

void audit_heap(worker *lead) {
    audit a = {.w = lead, .exact = collect(lead)};
    uint64_t live = tally_stat(lead->world->heap, "live_objects");
    search(&a);
    compare_finalizers(&a);
    for (size_t i = 0; i < a.weak_boxes.count; i++) {
        node *box = a.weak_boxes.members[i];
        compare_weak(&a, node_unbox(lead, box), ((weak_record *)node_raw(box))->target);
    }
    hear_witnesses(&a);
    compare_count(&a, live);
    if (lead->plan->witnesses && !lead->world->over)
        choose_witnesses(&a);

    current->audits++;
    current->exact_audits += a.exact;
    worker_report(lead);
    census_free(&a.reached);
    census_free(&a.weak_boxes);
}
