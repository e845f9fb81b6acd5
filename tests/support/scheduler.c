#include "tests/support/scheduler.h"

#include <stdio.h>
#include <stdlib.h>
#include <ucontext.h>

#if __has_include(<valgrind/valgrind.h>)
#include <valgrind/valgrind.h>
#else
#define VALGRIND_STACK_REGISTER(start, end) 0
#define VALGRIND_STACK_DEREGISTER(id) ((void)(id))
#endif

#define STACK_BYTES (256 * TL_KIB)
#define MOST_TURNS 2000000
#define STALL_TURNS 2000

/* ASan must be told of each change of stack. */
#define WEAK __attribute__((weak))
void __sanitizer_start_switch_fiber(void **fake_stack, const void *bottom, size_t bytes) WEAK;
void __sanitizer_finish_switch_fiber(void *fake_stack, const void **old_bottom, size_t *old_bytes) WEAK;

typedef struct coroutine {
    ucontext_t context;
    const void *stack;
    size_t stack_bytes;
    void *fake_stack;
    unsigned valgrind;
    unsigned weight;
    size_t stalled_until;
    bool finished;
} coroutine;

/* The caller of scheduler_run, after the actors. */
#define HOST SCHEDULER_ACTORS

static struct {
    uint64_t random, clock;
    coroutine all[SCHEDULER_ACTORS + 1];
    unsigned count, current, previous;
    unsigned stickiness; /* An actor gives way at one point in this many. */
    unsigned stall_odds; /* Against the next stall, as a power of two. */
    size_t turn, stall_end;
    void (*act)(unsigned actor);
    void (*check)(void);
    const char *stall;
    scheduler_trace *trace;
} the;

static uint64_t now(void) {
    return the.clock += 5 * TL_US;
}

/* Actors move about, so that they sometimes share a CPU. */
static int cpu(void) {
    return (int)((the.clock / TL_MS >> the.current) % 2);
}

void scheduler_seed(uint64_t seed) {
    the.random = seed;
    the.clock = 1000 * TL_MS;
    tl_test.now = now;
    tl_test.cpu = cpu;
}

unsigned scheduler_below(unsigned bound) {
    uint64_t mixed = the.random += UINT64_C(0x9E3779B97F4A7C15);
    mixed = (mixed ^ mixed >> 30) * UINT64_C(0xBF58476D1CE4E5B9);
    mixed = (mixed ^ mixed >> 27) * UINT64_C(0x94D049BB133111EB);
    return (unsigned)((mixed >> 32) * bound >> 32);
}

bool scheduler_one_in(unsigned count) {
    return !scheduler_below(count);
}

unsigned scheduler_actor(void) {
    return the.current;
}

static void arrive(void) {
    coroutine *from = &the.all[the.previous];
    if (__sanitizer_finish_switch_fiber)
        __sanitizer_finish_switch_fiber(the.all[the.current].fake_stack, &from->stack, &from->stack_bytes);
}

static void switch_to(unsigned next) {
    coroutine *from = &the.all[the.current], *to = &the.all[next];
    if (from == to)
        return;
    the.previous = the.current;
    the.current = next;
    if (__sanitizer_start_switch_fiber)
        __sanitizer_start_switch_fiber(from->finished ? NULL : &from->fake_stack, to->stack, to->stack_bytes);
    swapcontext(&from->context, &to->context);
    arrive();
}

/* Races need one actor to fall far behind another, which even chances would seldom allow. */
static void change_speeds(void) {
    the.stickiness = 1U << scheduler_below(4);
    for (unsigned i = 0; i < the.count; i++)
        the.all[i].weight = 1U << 2 * scheduler_below(4);
}

/* Draws one of the actors that can run. If there is none, takes any that has not finished. */
static unsigned draw(bool waits) {
    unsigned chosen = HOST, total = 0;
    for (unsigned i = 0; i < the.count; i++) {
        const coroutine *actor = &the.all[i];
        if (actor->finished)
            continue;
        bool can_run = actor->stalled_until <= the.turn && !(waits && i == the.current);
        unsigned weight = !can_run ? 0 : waits ? 1 : actor->weight;
        total += weight;
        if (!total || scheduler_below(total) < weight)
            chosen = i;
    }
    return chosen;
}

static void take_turn(const char *point) {
    scheduler_trace *trace = the.trace;
    if (++the.turn > MOST_TURNS) {
        fprintf(stderr, "no progress: actor %u is at \"%s\" after %d turns\n", the.current, point,
                MOST_TURNS);
        abort();
    }
    trace->turns++;
    trace->digest = (trace->digest ^ (strlen(point) << 16 | (size_t)point[0] << 8 | the.current)) *
                    UINT64_C(0x100000001B3);
    the.check();
    if (scheduler_one_in(64))
        change_speeds();
}

static void note_point(const char *point) {
    scheduler_trace *trace = the.trace;
    for (size_t i = 0; i < trace->point_count; i++)
        if (trace->points[i] == point)
            return;
    if (trace->point_count < SCHEDULER_POINTS)
        trace->points[trace->point_count++] = point;
}

void scheduler_yield(const char *point) {
    take_turn(point);
    note_point(point);
    bool stalls = the.stall && the.turn >= the.stall_end && !strcmp(point, the.stall) &&
                  scheduler_one_in(1U << the.stall_odds);
    if (stalls) {
        the.all[the.current].stalled_until = the.stall_end = the.turn + STALL_TURNS;
        the.stall_odds += the.stall_odds < 24 ? 3 : 0;
        the.trace->stalls++;
    }
    if (stalls || scheduler_one_in(the.stickiness))
        switch_to(draw(false));
}

void scheduler_wait(void) {
    take_turn("wait");
    the.clock += scheduler_one_in(32) ? 20 * TL_MS : 50 * TL_US;
    switch_to(draw(true));
}

void scheduler_count_work(void) {
    the.trace->work_in_stalls += the.turn < the.stall_end;
}

static void enter(void) {
    arrive();
    the.act(the.current);
    the.all[the.current].finished = true;
    switch_to(draw(true));
}

static void prepare(coroutine *actor, char *stack) {
    *actor = (coroutine){.stack = stack, .stack_bytes = STACK_BYTES};
    actor->valgrind = VALGRIND_STACK_REGISTER(stack, stack + STACK_BYTES);
    getcontext(&actor->context);
    actor->context.uc_stack = (stack_t){.ss_sp = stack, .ss_size = STACK_BYTES};
    makecontext(&actor->context, enter, 0);
}

void scheduler_run(unsigned actors, void (*act)(unsigned actor), void (*check)(void), const char *stall,
                   scheduler_trace *trace) {
    char *stacks = malloc(actors * STACK_BYTES);
    if (!stacks)
        abort();
    the.count = actors;
    the.current = HOST;
    the.turn = the.stall_end = 0;
    the.stall_odds = 1;
    the.act = act;
    the.check = check;
    the.stall = stall;
    the.trace = trace;
    for (unsigned i = 0; i < actors; i++)
        prepare(&the.all[i], stacks + i * STACK_BYTES);
    change_speeds();

    tl_test.yield = scheduler_yield;
    tl_test.wait = scheduler_wait;
    switch_to(draw(false));
    tl_test.yield = NULL;
    tl_test.wait = NULL;

    for (unsigned i = 0; i < actors; i++)
        VALGRIND_STACK_DEREGISTER(the.all[i].valgrind);
    free(stacks);
}
