/* A conservative host whose compiler keeps arrays off the thread's stack: in ASan's fake frames, or on
 * SafeStack's second stack. They are roots all the same. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <tally.h>

#define NOINLINE __attribute__((noinline))
#define require(condition) ((condition) ? (void)0 : fail(#condition))

enum { DEPTH = 20, EACH = 50 };

typedef struct locals {
    uint64_t *numbers[EACH];
    struct locals *caller, *callee; /* A scan that follows these must not go round for ever. */
} locals;

static tally_heap *heap;
static tally_type number;

static void fail(const char *condition) {
    fprintf(stderr, "'%s' is false\n", condition);
    exit(1);
}

static bool is_on_stack(const void *address) {
    pthread_attr_t attributes;
    void *low = NULL;
    size_t bytes = 0;
    require(!pthread_getattr_np(pthread_self(), &attributes));
    require(!pthread_attr_getstack(&attributes, &low, &bytes));
    pthread_attr_destroy(&attributes);
    return (uintptr_t)address - (uintptr_t)low < bytes;
}

static void in_a_thread(void *(*body)(void *)) {
    pthread_t thread;
    require(!pthread_create(&thread, NULL, body, NULL) && !pthread_join(thread, NULL));
}

static void *collect(void *unused) {
    tally_mutator *m = tally_attach(heap);
    require(m);
    tally_collect(m);
    tally_detach(m);
    return unused;
}

static NOINLINE void fill(tally_mutator *m, locals *frame) {
    require(!is_on_stack(frame));
    for (size_t i = 0; i < EACH; i++) {
        require(frame->numbers[i] = tally_alloc(m, number, sizeof(uint64_t)));
        *frame->numbers[i] = i;
    }
}

/* Returns the objects that were live under the deepest frame. */
static NOINLINE uint64_t descend(tally_mutator *m, locals *caller, int depth, bool blocks) {
    if (!depth) {
        if (blocks) {
            tally_blocking_begin(m);
            in_a_thread(collect);
            tally_blocking_end(m);
        } else {
            tally_collect(m);
        }
        return tally_stat(heap, "live_objects");
    }
    locals frame = {.caller = caller};
    fill(m, &frame);
    caller->callee = &frame;
    uint64_t live = descend(m, &frame, depth - 1, blocks);
    caller->callee = NULL;
    require(live == (uint64_t)DEPTH * EACH);
    for (size_t i = 0; i < EACH; i++)
        require(*frame.numbers[i] == i);
    return live;
}

static tally_mutator *open_heap(void) {
    heap = tally_heap_create(&(tally_config){.conservative = TALLY_ON}, NULL);
    require(heap);
    number = tally_type_register(heap, &(tally_type_spec){.name = "number"});
    tally_mutator *m = tally_attach(heap);
    require(m);
    return m;
}

static void *hold_numbers(void *unused) {
    for (int blocks = 0; blocks < 2; blocks++) {
        descend(open_heap(), &(locals){0}, DEPTH, blocks);
        tally_heap_destroy(heap);
    }
    return unused;
}

static void hold_numbers_while_ending(void *m) {
    descend(m, &(locals){0}, DEPTH, false);
    tally_detach(m);
    /* An attach that could not scan them is refused. */
    tally_mutator *again = tally_attach(heap);
    if (again)
        descend(again, &(locals){0}, DEPTH, false);
    tally_heap_destroy(heap);
}

static void *end_attached(void *unused) {
    pthread_key_t key;
    require(!pthread_key_create(&key, hold_numbers_while_ending) && !pthread_setspecific(key, open_heap()));
    return unused;
}

static tally_mutator *server;
static locals *volatile served;
static volatile long input;

static NOINLINE void fill_served(locals *frame) {
    fill(server, frame->caller = served);
}

/* Overwrites what earlier calls left on the stack. */
static NOINLINE __attribute__((no_sanitize("address"))) void wipe_stack(void) {
    volatile uintptr_t words[4096];
    for (size_t i = 0; i < sizeof words / sizeof *words; i++)
        words[i] = 0;
}

static NOINLINE void step(long a, long b, long c, long d, long e, long f) {
    static int steps;
    input = a + b + c + d + e + f;
    locals frame = {0};
    fill_served(&frame);
    wipe_stack();
    tally_collect(server);
    require(tally_stat(heap, "live_objects") >= EACH);
    if (++steps == 3)
        exit(0);
}

/* It never returns, and its loop needs every register. So only the frame of `step` need point at its own. */
static NOINLINE void serve(void) {
    locals frame = {0};
    served = &frame;
    for (;;) {
        long a = input, b = input, c = input, d = input, e = input, f = input;
        step(a, b, c, d, e, f);
        step(f, e, d, c, b, a);
    }
}

int main(void) {
    hold_numbers(NULL);
    in_a_thread(hold_numbers);
    in_a_thread(end_attached);
    server = open_heap();
    serve();
}
