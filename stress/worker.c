#include "stress/worker.h"

#include <sched.h>
#include <stdio.h>

#define MOVES_PER_REPORT 64
#define LONGEST_DAWDLE_NS 200000

_Thread_local worker *this_worker;

worker *worker_create(world *wd, uint32_t index, rooting r) {
    uint64_t number = ++wd->workers_made;
    worker *w = must_allocate(1, sizeof *w);
    *w = (worker){.world = wd,
                  .plan = &wd->plan,
                  .index = index,
                  .dice = {mix(wd->plan.dice.state + number)},
                  .last_serial = number << 36,
                  .rooting = r == BY_C_STACK && !wd->conservative ? BY_FRAME : r};
    return w;
}

/* ---- The hand ---------------------------------------------------------------------------------------- */

static void scan_hand(void *data, tally_root_fn *visit, void *context) {
    worker *w = data;
    for (size_t place = 0; place < HAND_PLACES; place++)
        visit(&w->roots[place], context);
}

void worker_attach(worker *w, void *volatile *stack_roots) {
    this_worker = w;
    w->stack_roots = stack_roots;
    w->m = world_expect_memory(w->world, tally_attach(w->world->heap));
    char name[32];
    snprintf(name, sizeof name, "worker %u", w->index);
    tally_set_thread_name(w->m, w == w->world->lead ? LEAD_NAME : name);

    if (w->rooting == BY_FRAME)
        tally_roots_push(w->m, &w->scanner.frame, w->roots, HAND_PLACES);
    else if (w->rooting == BY_SCANNER)
        tally_scanner_push(w->m, &w->scanner, scan_hand, w);
    else if (w->rooting == BY_GLOBAL)
        EXPECT(tally_globals_add(w->world->heap, scan_hand, w), "no memory to add global roots");
}

void worker_detach(worker *w) {
    for (uint32_t place = 0; place < HAND_PLACES; place++)
        hold(w, place, NULL);
    if (w->rooting == BY_FRAME || w->rooting == BY_SCANNER)
        tally_roots_pop(w->m, &w->scanner.frame);
    else if (w->rooting == BY_GLOBAL)
        tally_globals_remove(w->world->heap, scan_hand, w);
    tally_detach(w->m);
    w->stack_roots = NULL;
    worker_report(w);
}

node *held(worker *w, uint32_t place) {
    return memo_recall(w, w->hand[place], "a root");
}

static void root_by_handle(worker *w, void **root, node *old, node *n) {
    tally_handle *handle = *root;
    *root = n ? world_expect_memory(w->world, tally_handle_create(w->m, n)) : NULL;
    if (handle) {
        EXPECT(tally_handle_get(handle) == old, "the handle of %p gives another object", (void *)old);
        tally_handle_destroy(w->m, handle);
    }
}

node *hold(worker *w, uint32_t place, node *n) {
    node *old = held(w, place);
    void *value = node_value(w, n), **root = &w->roots[place];
    w->hand[place] = memo_of(n);
    switch (w->rooting) {
    case BY_RETAIN:
        tally_retain(w->m, value);
        tally_release(w->m, *root);
        *root = value;
        break;
    case BY_HANDLE:
        root_by_handle(w, root, old, n);
        break;
    case BY_GLOBAL:
        tally_publish(w->m, value);
        __atomic_store_n(root, value, __ATOMIC_RELEASE); /* Pairs with the collector's read of the root. */
        break;
    case BY_C_STACK: /* A pointer to any byte of the node must do. */
        w->stack_roots[place] = n ? (char *)n + roll(&w->dice, (uint32_t)sizeof *n + 8 * n->slots) : NULL;
        break;
    default:
        *root = value;
    }
    return n;
}

/* ---- Moves and timing -------------------------------------------------------------------------------- */

void worker_report(worker *w) {
    outcome_progress(w->checked);
    w->checked = 0;
}

void worker_sleep(worker *w, uint64_t ns) {
    tally_blocking_begin(w->m);
    if (ns)
        sleep_ns(ns);
    tally_blocking_end(w->m);
}

/* Lets the collector take a few steps while this thread's roots and slots stay as they are. */
static void await_epochs(worker *w, uint64_t epochs, uint64_t deadline) {
    uint64_t last = tally_stat(w->world->heap, "epochs") + epochs;
    while (tally_stat(w->world->heap, "epochs") < last && now_ns() < deadline) {
        sched_yield();
        tally_poll(w->m);
    }
}

void worker_dawdle(worker *w) {
    uint64_t ns = roll(&w->dice, LONGEST_DAWDLE_NS);
    switch (roll(&w->dice, 6)) {
    case 0:
        worker_sleep(w, 0);
        break;
    case 1:
        worker_sleep(w, ns);
        break;
    case 2: /* These two answer a handshake late, after the others have answered and moved on. */
        sched_yield();
        break;
    case 3:
        spin_ns(ns / 8);
        break;
    default:
        await_epochs(w, 1 + roll(&w->dice, 3), now_ns() + ns);
    }
}

void worker_hesitate(worker *w) {
    if (one_in(&w->dice, w->plan->poll_odds))
        tally_poll(w->m);
    if (one_in(&w->dice, w->plan->dawdle_odds))
        worker_dawdle(w);
}

static move_fn *choose(worker *w, move_fn *const *moves) {
    const uint8_t *weights = w->plan->weights;
    uint32_t sum = 0, i = 0;
    for (size_t count = 0; count < MAX_MOVES && moves[count]; count++)
        sum += weights[count];
    for (uint32_t left = roll(&w->dice, sum); left >= weights[i]; i++)
        left -= weights[i];
    return moves[i];
}

void worker_move(worker *w, move_fn *const *moves) {
    choose(w, moves)(w);
    worker_hesitate(w);
    if (one_in(&w->dice, w->plan->collect_odds))
        (one_in(&w->dice, 8) ? tally_trim : tally_collect)(w->m);

    uint64_t count = atomic_load_explicit(&w->moves, memory_order_relaxed);
    atomic_store_explicit(&w->moves, count + 1, memory_order_relaxed);
    if (count % MOVES_PER_REPORT == 0)
        worker_report(w);
}
