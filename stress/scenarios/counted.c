/* A runtime that scans no stacks: every root is a retain, and any thread may release it. */
#include "stress/scenarios/mail.h"
#include "stress/scenarios/shapes.h"

static void move_trade(worker *w) {
    uint32_t place = any_place(w);
    if (held(w, place) && one_in(&w->dice, 2)) {
        mail_send(w, w->world->state, held(w, place), false);
        hold(w, place, NULL);
    } else {
        hold(w, place, mail_receive(w, w->world->state));
    }
}

/* Holds more nodes than a thread's cache of counts has room for, or one node very many times. */
static void move_hoard(worker *w) {
    enum { MOST = 1500 };
    if (!one_in(&w->dice, 200))
        return;
    memo hoard[MOST];
    uint32_t count = one_in(&w->dice, 4) ? 1 : roll(&w->dice, MOST), times = count == 1 ? 70000 : 2;
    for (uint32_t i = 0; i < count; i++) {
        node *n = one_in(&w->dice, 2) ? any_held(w) : node_new(w, (node_spec){.slots = 1});
        hoard[i] = memo_of(n);
        for (uint32_t k = 0; k < times; k++)
            tally_retain(w->m, node_value(w, n));
    }
    worker_dawdle(w);
    for (uint32_t i = 0; i < count; i++) {
        void *value = node_value(w, memo_recall(w, hoard[i], "a retain"));
        for (uint32_t k = 1; k < times; k++)
            tally_release(w->m, value);
    }
    worker_dawdle(w);
    for (uint32_t i = 0; i < count; i++)
        tally_release(w->m, node_value(w, memo_recall(w, hoard[i], "the last of several retains")));
}

static void adjust(plan *p) {
    p->rooting = BY_RETAIN;
}

const scenario counted_scenario = {
    .name = "counted",
    .summary = "Roots kept by tally_retain alone, in great numbers, and released by other threads",
    .least_heap = {.base = MIB, .per_thread = 256 * KIB},
    .adjust = adjust,
    .begin = mail_begin,
    .end = mail_end,
    .roots = mail_roots,
    .moves = {SURGERY_MOVES, move_trade, move_hoard},
};
