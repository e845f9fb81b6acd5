#include "stress/rounds.h"

#include "stress/arguments.h"
#include "stress/audit.h"
#include "stress/scenarios/scenario.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define GLANCE_NS (MILLISECOND / 5)
#define AMPLE_HEAP (64 * MIB) /* No scenario's least_heap counts for more. */
#define LONGEST_NAP_NS (50 * MILLISECOND)

/* ---- A worker's side --------------------------------------------------------------------------------- */

/* Returns false once the round is over. */
static bool stand_still(worker *w) {
    world *wd = w->world;
    worker_report(w);
    tally_blocking_begin(w->m);
    pthread_mutex_lock(&wd->lock);
    if (++wd->halted == wd->plan.threads)
        pthread_cond_signal(&wd->all_halted);
    for (uint32_t seen = wd->resumptions; seen == wd->resumptions;)
        pthread_cond_wait(&wd->resumed, &wd->lock);
    bool over = wd->over;
    pthread_mutex_unlock(&wd->lock);
    tally_blocking_end(w->m);
    return !over;
}

static void *work(void *argument) {
    worker *w = argument;
    void *volatile stack_roots[HAND_PLACES] = {0};
    worker_attach(w, stack_roots);
    do {
        while (!atomic_load_explicit(&w->world->halt, memory_order_relaxed))
            worker_move(w, w->world->scenario->moves);
    } while (stand_still(w));
    worker_detach(w);
    return NULL;
}

/* ---- The lead's side --------------------------------------------------------------------------------- */

void rounds_await_moves(world *wd) {
    uint64_t before[MAX_THREADS];
    uint32_t threads = wd->plan.threads;
    for (uint32_t i = 0; i < threads; i++)
        before[i] = wd->workers[i]->moves;
    /* Only time in which others moved counts. If none does, the supervisor reports a hang. */
    uint64_t starved_ns = 0, heartbeat = current->heartbeat;
    for (uint32_t i = 0; i < threads; i++) {
        while (wd->workers[i]->moves == before[i]) {
            sleep_ns(GLANCE_NS);
            starved_ns += heartbeat == current->heartbeat ? 0 : GLANCE_NS;
            heartbeat = current->heartbeat;
            EXPECT((double)starved_ns < wd->args->timeout * SECOND,
                   "worker %u made no progress for %g s, while others did", i, wd->args->timeout);
        }
    }
}

/* Lets the workers run until the deadline, and then halts them. */
static void let_run(worker *lead, uint64_t deadline) {
    world *wd = lead->world;
    if (wd->scenario->interfere)
        wd->scenario->interfere(lead);
    tally_blocking_begin(lead->m);
    uint64_t async_ns = wd->plan.async_ns, nap = async_ns ? async_ns : LONGEST_NAP_NS;
    for (uint64_t now = now_ns(); now < deadline; now = now_ns()) {
        sleep_ns(nap < deadline - now ? nap : deadline - now);
        if (async_ns)
            tally_collect_async(wd->heap);
    }
    rounds_await_moves(wd);

    pthread_mutex_lock(&wd->lock);
    wd->halt = true;
    while (wd->halted < wd->plan.threads)
        pthread_cond_wait(&wd->all_halted, &wd->lock);
    pthread_mutex_unlock(&wd->lock);
    tally_blocking_end(lead->m);
}

static void resume(world *wd, bool over) {
    pthread_mutex_lock(&wd->lock);
    wd->halt = false;
    wd->halted = 0;
    wd->over = over;
    wd->resumptions++;
    pthread_cond_broadcast(&wd->resumed);
    pthread_mutex_unlock(&wd->lock);
}

static void open_table(worker *lead, table *t, node_spec spec) {
    t->known = memo_of(node_new(lead, spec));
    t->handle = world_expect_memory(lead->world, tally_handle_create(lead->m, t->known.node));
}

static void close_table(worker *lead, table *t) {
    tally_handle_destroy(lead->m, t->handle);
    *t = (table){0};
}

static void set_up(worker *lead) {
    world *wd = lead->world;
    current->stage = "setting up";
    open_table(lead, &wd->board, (node_spec){.slots = wd->plan.board, .racy = wd->plan.racy_board});
    open_table(lead, &wd->shelf, (node_spec){.slots = wd->plan.shelf});
    if (wd->scenario->begin)
        wd->scenario->begin(lead);
    for (uint32_t i = 0; i < wd->plan.threads; i++)
        wd->workers[i] = worker_create(wd, i, wd->plan.rooting);
    tally_blocking_begin(lead->m);
    for (uint32_t i = 0; i < wd->plan.threads; i++)
        world_start_thread(&wd->workers[i]->thread, work, wd->workers[i]);
    tally_blocking_end(lead->m);
}

static void tear_down(worker *lead) {
    world *wd = lead->world;
    current->stage = "the workers were leaving";
    tally_blocking_begin(lead->m);
    for (uint32_t i = 0; i < wd->plan.threads; i++) {
        pthread_join(wd->workers[i]->thread, NULL);
        free(wd->workers[i]);
        wd->workers[i] = NULL;
    }
    tally_blocking_end(lead->m);

    current->stage = "making the scenario's last checks";
    if (wd->scenario->end)
        wd->scenario->end(lead);
    current->stage = "auditing the heap with its roots dropped";
    close_table(lead, &wd->board);
    close_table(lead, &wd->shelf);
    audit_heap(lead);
}

static void play(world *wd, uint64_t duration_ns) {
    worker *lead = wd->lead = worker_create(wd, wd->plan.threads, BY_FRAME);
    worker_attach(lead, NULL);
    set_up(lead);
    for (uint32_t left = wd->plan.audits; left; left--) {
        current->stage = "the workers were running";
        let_run(lead, now_ns() + duration_ns / wd->plan.audits);
        current->stage = "auditing the heap with the workers blocked";
        audit_heap(lead);
        resume(wd, left == 1);
    }
    tear_down(lead);
    worker_detach(lead);
    free(lead);
}

static bool lacks_heap(const world *wd) {
    uint32_t threads = wd->plan.threads;
    uint64_t least = wd->scenario->least_heap.base + threads * wd->scenario->least_heap.per_thread;
    least = least < AMPLE_HEAP ? least : AMPLE_HEAP;
    if (world_setting(wd, "heap_limit") >= least)
        return false;
    current->verdict = SKIPPED;
    snprintf(current->message, sizeof current->message,
             "it needs a heap limit of at least %" PRIu64 "K for %u thread%s", least / KIB, threads,
             threads == 1 ? "" : "s");
    return true;
}

/* Whether the variables leave the scenario nothing fair to check. */
static bool skip(const world *wd) {
    const char *reason = wd->scenario->unfit ? wd->scenario->unfit(wd) : NULL;
    if (reason) {
        current->verdict = SKIPPED;
        snprintf(current->message, sizeof current->message, "%s", reason);
    }
    return reason || lacks_heap(wd);
}

void rounds_run(const arguments *args, const scenario *s) {
    uint64_t left = (uint64_t)(args->seconds * SECOND), deadline = now_ns() + left;
    do {
        current->round = args->round ? args->round : current->rounds + 1;
        current->stage = "creating the heap";
        plan p = plan_draw(args, s, current->round);
        plan_describe(&p, current->plan, sizeof current->plan);
        world *wd = world_create(args, s, &p);
        if (!skip(wd)) {
            play(wd, p.duration_ns < left ? p.duration_ns : left);
            current->rounds++;
        }
        current->stage = "destroying the heap";
        world_destroy(wd);
        uint64_t now = now_ns();
        left = now < deadline ? deadline - now : 0;
    } while (left && current->verdict == PASSED);
    current->stage = "exiting";
}
