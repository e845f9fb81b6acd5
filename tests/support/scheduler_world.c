#include "tests/support/scheduler_world.h"

#include "collector/regions.h"
#include "runtime/checkers.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

/* Addresses decide the order of the collector's hash tables, so objects always come from here. This range is
 * free under ASan and under valgrind. */
#define FIXED_MEMORY ((char *)0x40000000)
#define FIXED_BYTES (64 * TL_MIB)

_Static_assert(WORLD_ROOTS <= SHADOW_ROOTS && WORLD_MUTATORS < SCHEDULER_ACTORS, "the world fits");

static world the;

static _Noreturn void give_up(const char *why) {
    fprintf(stderr, "%s\n", why);
    abort();
}

static tally_switch off_one_in(unsigned count) {
    return scheduler_one_in(count) ? TALLY_OFF : TALLY_ON;
}

static uint64_t one_of(uint64_t a, uint64_t b, uint64_t c) {
    const uint64_t choices[] = {a, b, c};
    return choices[scheduler_below(3)];
}

/* One draw to a statement, since C leaves the order within an initializer open. */
static tally_config choose_config(void) {
    tally_config config = {.environment = TALLY_OFF, .heap_limit = TALLY_ZERO, .huge_pages = TALLY_OFF};
    config.barrier = scheduler_one_in(2) ? TALLY_STEELE : TALLY_DIJKSTRA;
    config.nursery = one_of(TALLY_ZERO, 128, 64 * TL_KIB);
    config.epoch_bytes = one_of(256, 64 * TL_KIB, TL_MIB);
    config.region_cap = one_of(TALLY_ZERO, 3, 256);
    config.deletion_queue = one_of(TALLY_ZERO, TALLY_ZERO, 4);
    config.idle_ms = scheduler_one_in(16) ? TALLY_ZERO : 2000;
    config.regions = off_one_in(3);
    config.colors = off_one_in(4);
    config.acyclic = off_one_in(4);
    config.immortal = off_one_in(4);
    config.trials = off_one_in(3);
    config.marking = off_one_in(4);
    config.helping = off_one_in(2);
    config.verify = off_one_in(2);
    return config;
}

static void *place(size_t bytes) {
    bool is_chunk = bytes == TL_CHUNK_BYTES;
    size_t start = the.placed + -the.placed % (is_chunk ? bytes : TL_LINE);
    the.placed = start + bytes;
    if (the.placed > FIXED_BYTES)
        give_up("the scheduler's heap has outgrown its fixed addresses");
    return is_chunk ? FIXED_MEMORY + start : memset(FIXED_MEMORY + start, 0, bytes);
}

static bool is_placed(const void *memory) {
    return (uintptr_t)memory - (uintptr_t)FIXED_MEMORY < FIXED_BYTES;
}

static void fix_addresses(void) {
    static void *memory;
    if (!memory)
        memory = mmap(FIXED_MEMORY, FIXED_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory != FIXED_MEMORY)
        give_up("the scheduler's heap could not be put at its fixed addresses");
    tl_test.place = place;
    tl_test.placed = is_placed;
}

static void scan_globals(void *data, tally_root_fn *visit, void *context) {
    for (size_t i = 0; i < WORLD_EACH; i++)
        visit((void **)data + i, context);
}

static void create_heap(void) {
    static const char *const inner[] = {"loop", "leaf", NULL};
    static const tally_type_spec specs[] = {
        [SHADOW_PAIR] = {.name = "pair", .slots = 2, .slots_offset = 8},
        [SHADOW_WIDE] = {.name = "wide", .slots = SHADOW_WIDE_SLOTS, .slots_offset = 8},
        [SHADOW_BOX] = {.name = "box", .slots = 2, .slots_offset = 8, .holds = inner},
        [SHADOW_LOOP] = {.name = "loop", .slots = 2, .slots_offset = 8, .holds = inner},
        [SHADOW_LEAF] = {.name = "leaf"}};
    tally_config config = choose_config();
    tally_error error;
    tally_heap *heap = the.shadow.heap = tl_heap_create(&config, false, &error);
    if (!heap)
        give_up(error.message);
    for (size_t kind = 0; kind < TL_COUNT_OF(specs); kind++)
        the.types[kind] = tally_type_register(heap, &specs[kind]);
    tally_globals_add(heap, scan_globals, &the.shadow.values[WORLD_GLOBALS]);
    heap->options.cpus = (unsigned)one_of(1, 2, 8);
    heap->pace->threadless = scheduler_one_in(8); /* Otherwise an actor stands in for the thread. */
}

bool world_is_complete(const world *w) {
    const tally_heap *heap = w->shadow.heap;
    return (heap->options.trials || heap->options.marking) && !heap->collector->holds_unknown &&
           !heap->collector->lossy;
}

static void check(void) {
    if (scheduler_actor() < WORLD_MUTATORS)
        world_follow_store(&the.mutators[scheduler_actor()]);
    shadow_check(&the.shadow);
}

static bool fail_some_memory(const char *what) {
    (void)what;
    return the.working && scheduler_one_in(4);
}

/* Pacing has no bearing on safety, so this upsets it at random. */
static void be_collector(void) {
    tl_collector *c = the.shadow.heap->collector;
    unsigned epochs = (unsigned)one_of(2, 8, 32), collections = (unsigned)one_of(8, 64, 1024);
    while (!the.over) {
        tl_collector_lock(c);
        if (scheduler_one_in(epochs)) {
            tl_epochs_want(c, 1);
            if (scheduler_one_in(2))
                c->pacing.free_quota = c->pacing.search_quota = 0;
        }
        if (scheduler_one_in(1024))
            tl_regions_earn(c, scheduler_one_in(2) ? INT32_MAX : INT32_MIN);
        bool worked = tl_collector_step(c);
        tl_collector_unlock(c);
        if (scheduler_one_in(collections))
            tally_collect_async(c->heap);
        if (worked)
            scheduler_yield("between steps");
        else
            scheduler_wait();
    }
}

static void expect_only_the_reachable(world_mutator *me) {
    shadow *s = &the.shadow;
    do
        tally_collect(me->m);
    while (tally_finalizers_run(me->m, SIZE_MAX));
    shadow_check(s);
    uint64_t expected = 0, live = tally_stat(s->heap, "live_objects");
    for (const shadow_node *node = s->nodes; node < s->nodes + s->count; node++) {
        if (!node->freed && node->reach != SHADOW_STRONGLY && world_is_complete(&the))
            shadow_fail(s, node, "is garbage, and outlived the last collection");
        expected += !node->freed;
    }
    if (live != expected) {
        fprintf(stderr, "live_objects is %" PRIu64 ", but %" PRIu64 " objects are left\n", live, expected);
        abort();
    }
}

static void finish(world_mutator *me) {
    world_attach(me);
    expect_only_the_reachable(me);
    for (size_t root = 0; root < WORLD_ROOTS; root++)
        if (root >= WORLD_HUB || root % WORLD_ROW == WORLD_RETAINED)
            world_keep(me, root, NULL);
    expect_only_the_reachable(me);
    world_detach(me);
    the.over = true;
}

static void be_mutator(world_mutator *me, unsigned moves) {
    world_attach(me);
    if (me == the.mutators) {
        shadow_set_root(&the.shadow, 0,
                        scheduler_one_in(2) ? world_alloc_immortal(me) : world_alloc(me, SHADOW_PAIR));
        world_keep(me, WORLD_HUB, the.shadow.roots[0]);
    }
    while (moves--) {
        scheduler_yield("between calls");
        world_move(me);
        scheduler_count_work();
    }
    world_detach(me);
    if (!--the.working)
        finish(me);
}

static void act(unsigned actor) {
    if (actor == WORLD_MUTATORS)
        be_collector();
    else
        be_mutator(&the.mutators[actor], actor == 2 && scheduler_one_in(2)
                                             ? 0
                                             : the.least_moves + scheduler_below(2 * the.least_moves));
}

void world_run(uint64_t seed, const char *stall, scheduler_trace *trace) {
    scheduler_seed(seed);
    the = (world){.working = WORLD_MUTATORS};
    for (size_t i = 0; i < WORLD_MUTATORS; i++)
        the.mutators[i] = (world_mutator){.world = &the, .row = i * WORLD_ROW};
    the.has_wide = scheduler_one_in(8);
    the.is_short_of_memory = scheduler_one_in(8);
    world_choose_moves(&the);
    fix_addresses();
    tl_test.slice = one_of(4, 16, 0);
    tl_test.puts_off = scheduler_one_in(8);
    tl_test.is_behind = scheduler_one_in(4);
    tl_test.unkeeps = scheduler_one_in(4);
    create_heap();
    if (scheduler_one_in(4)) { /* Or no trial would be large enough to give way to a marking. */
        the.shadow.heap->collector->trial.skips = UINT32_MAX;
        tl_test.gives_up = scheduler_one_in(2);
    }

    tl_test.fault = the.is_short_of_memory ? fail_some_memory : NULL;
    scheduler_run(WORLD_MUTATORS + 1, act, check, stall, trace);
    tl_test.fault = NULL;

    tally_heap_destroy(the.shadow.heap);
    tl_checker_allow(FIXED_MEMORY, the.placed);
    tl_test = (tl_test_hooks){.removed = tl_test.removed};
}
