/* Rings with finalizers. The hands and the board hold only rings that have never been dead. A finalizer may
 * bring its ring back, onto the shelf. */
#include "stress/audit.h"
#include "stress/boxes.h"
#include "stress/scenarios/shapes.h"

#include <inttypes.h>

#define DEAD_RINGS 1000

static unsigned runs_of(node *n) {
    return ((final_record *)node_raw(n))->runs;
}

static node *record_run(worker *w, void *object, void *serial) {
    node *n = ring_check(w, memo_recall(w, (memo){object, (uintptr_t)serial}, "the queue of finalizers"));
    EXPECT(!((final_record *)node_raw(n))->runs++, "the finalizer of node %#" PRIx64 " ran twice", n->serial);
    w->world->finalizers_ran++;
    outcome_count_item();
    return n;
}

static void finalize_quietly(tally_mutator *m, void *object, void *serial) {
    EXPECT(this_worker && this_worker->m == m, "a finalizer ran on a thread that did not ask for it");
    record_run(this_worker, object, serial);
}

static void finalize_and_revive(tally_mutator *m, void *object, void *serial) {
    finalize_quietly(m, object, serial);
    if (this_worker->world->shelf.handle)
        ring_check(this_worker, table_put(this_worker, &this_worker->world->shelf, object));
}

/* Passes safepoints, through which only the library keeps the object. */
static void finalize_busily(tally_mutator *m, void *object, void *serial) {
    worker *w = this_worker;
    ring_new(w, 4, (node_spec){0});
    EXPECT(!tally_finalizers_run(m, 1), "a finalizer ran inside another");
    if (!w->world->halt && w != w->world->lead && one_in(&w->dice, 500))
        tally_collect(m);
    else if (w != w->world->lead)
        worker_hesitate(w);
    finalize_quietly(m, object, serial);
}

/* The first member gets `first`, and the others a quiet finalizer. */
static node *new_ring(worker *w, uint32_t size, tally_finalizer *first) {
    node *n = ring_new(w, size, (node_spec){.raw_bytes = sizeof(final_record), .kind = FINALIZABLE});
    uint32_t members = size ? size : 1;
    node *start = n;
    for (uint32_t i = 0; i < members; i++, n = node_get(w, n, NEXT))
        EXPECT(tally_finalizer_add(w->m, n, i ? finalize_quietly : first, (void *)(uintptr_t)n->serial),
               "no memory to add a finalizer");
    w->world->finalizers_added += members;
    return start;
}

static void run_some(worker *w, size_t most) {
    size_t ran = tally_finalizers_run(w->m, most);
    EXPECT(ran <= most, "%zu finalizers ran, though at most %zu were asked for", ran, most);
}

/* Runs more finalizers than it adds, so that the queue stays short. */
static void move_new(worker *w) {
    uint32_t size = roll(&w->dice, w->plan->most_slots + 1);
    tally_finalizer *first = one_in(&w->dice, 8)   ? finalize_and_revive
                             : one_in(&w->dice, 8) ? finalize_busily
                                                   : finalize_quietly;
    hold(w, any_place(w), new_ring(w, size, first));
    run_some(w, 2 * (size_t)size + 2);
}

static void move_run(worker *w) {
    run_some(w, roll(&w->dice, 8));
}

static void move_check_living(worker *w) {
    uint32_t place = any_place(w);
    node *n = hold(w, place, ring_any_member(w, ring_check(w, held(w, place))));
    EXPECT(!n || !runs_of(n), "the finalizer of node %#" PRIx64 " ran while a root held it", n->serial);
}

static void move_check_revived(worker *w) {
    table *shelf = &w->world->shelf;
    hold(w, SPARE, one_in(&w->dice, 4) ? table_put(w, shelf, NULL) : table_get(w, shelf));
    worker_hesitate(w);
    ring_check(w, held(w, SPARE));
    hold(w, SPARE, NULL);
}

/* Many rings die at once, and one comes back. The audit shows that it is whole, and that the rest
 * are gone. */
static void begin(worker *lead) {
    for (uint32_t i = 0; i < DEAD_RINGS; i++)
        new_ring(lead, 3, i == DEAD_RINGS / 2 ? finalize_and_revive : finalize_quietly);
    audit_heap(lead);
}

const scenario finalizers_scenario = {
    .name = "finalizers",
    .summary = "Dead rings whose finalizers allocate, collect, and bring some of them back",
    .least_heap = {.base = MIB, .per_thread = 256 * KIB},
    .unit = "finalizers",
    .begin = begin,
    .moves = {move_new, move_run, move_check_living, move_check_revived, BOARD_MOVES},
};
