/* The collector's shares of work, with its thread played by the test. */
#include "barriers/pace.h"
#include "collector/pacing.h"
#include "collector/regions.h"
#include "runtime/checkers.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

/* Edges to an immortal object are work to free, and add no pressure. */
static void drop_arrays(size_t slots, size_t bytes) {
    for (size_t made = 0; made < bytes; made += (slots + 1) * sizeof(tally_slot)) {
        tally_slot *array = stage_array(slots);
        tally_fill(stage.a.m, array, array, stage.hub, slots);
        tally_publish(stage.a.m, array);
    }
}

/* Each epoch is due before the last one's freeing has begun, as when mutators outrun the collector. */
START_TEST(freeing_keeps_up_when_it_has_only_its_share) {
    static const size_t slots[] = {1, 4, 30, 500};
    stage_open((tally_config){0});
    uint64_t early = 0;
    for (uint64_t epoch = 1; epoch <= 24; epoch++) {
        drop_arrays(slots[_i], TL_MIB / 2);
        epoch_ask();
        epoch_apply();
        while (stage.c->pacing.free_quota > 0 && tl_reclaim_busy(stage.c))
            stage.c->pacing.free_quota -= (int64_t)tl_reclaim_step(stage.c);
        if (epoch == 4)
            early = stage_stat("live_bytes");
    }
    ck_assert_uint_le(stage_stat("live_bytes"), early + early / 4);
    stage_close();
}
END_TEST

START_TEST(many_roots_put_an_epoch_off_but_not_past_the_limit) {
    enum { ROOTS = 100000 };
    static void *roots[ROOTS];
    uint64_t limit = _i ? 16 * TL_MIB : 1024 * TL_MIB;
    stage_open_paced((tally_config){.heap_limit = limit});
    tally_frame frame;
    tally_roots_push(stage.a.m, &frame, roots, ROOTS);
    for (size_t i = 0; i < ROOTS; i++)
        roots[i] = stage_node();
    stage_collect();
    uint64_t room = stage.heap->pace->epoch_at - stage.c->pacing.epoch_pressure;
    ck_assert(_i ? room <= limit / 32 : room > 2 * stage.heap->options.epoch_bytes);
    tally_roots_pop(stage.a.m, &frame);
    stage_close();
}
END_TEST

enum { MANY_ROOTS = 400000 };

static void visit_many_times(void *root, tally_root_fn *visit, void *context) {
    for (size_t i = 0; i < MANY_ROOTS; i++)
        visit(root, context);
}

static uint64_t stopped_at;

static uint64_t stopped_clock(void) {
    return stopped_at;
}

/* They are a thread's or globals, and hold an object or nothing. */
START_TEST(reading_many_roots_leaves_time_for_other_work) {
    stage_open((tally_config){0});
    stage.heap->options.heap_limit = UINT64_MAX;
    void *root = stage.a.roots[0] = _i & 1 ? stage_node() : NULL;
    tally_publish(stage.a.m, root);
    tally_scanner scanner;
    if (_i & 2)
        ck_assert(tally_globals_add(stage.heap, visit_many_times, (void *)&root));
    else
        tally_scanner_push(stage.a.m, &scanner, visit_many_times, (void *)&root);
    run_epochs(2);
    ck_assert_uint_ge(stage.heap->pace->epoch_at - stage.c->pacing.epoch_pressure,
                      stage.heap->options.epoch_bytes + 16 * (uint64_t)MANY_ROOTS);
    ck_assert_int_gt(stage.c->pacing.free_quota, MANY_ROOTS);
    ck_assert_int_gt(stage.c->pacing.search_quota, MANY_ROOTS / 4);

    stage.c->pacing.unsettled = 1;
    tl_test.now = stopped_clock;
    stopped_at = stage.c->epochs.began;
    ck_assert_uint_le(tl_pacing_timeout(stage.c), TL_TIMER_NS);
    stopped_at += TL_TIMER_NS + TL_MS;
    ck_assert(!tl_pacing_epoch_due(stage.c));
    stopped_at += 2 * TL_TIMER_NS;
    ck_assert(tl_pacing_epoch_due(stage.c));
    stage_close();
}
END_TEST

START_TEST(the_timer_starts_no_epoch_while_a_collection_waits_for_freeing) {
    stage_open_with_nodes(100);
    stage_settle();
    stage.a.roots[0] = NULL;
    while (!tl_reclaim_busy(stage.c)) {
        epoch_ask();
        epoch_apply();
    }
    stage.c->pacing.free_quota = 0;
    stage.c->pacing.unsettled = 1;
    tl_test.now = stopped_clock;
    stopped_at = stage.c->epochs.began + 2 * TL_TIMER_NS;
    ck_assert(tl_pacing_epoch_due(stage.c));
    stage.c->collection.stage = TL_STAGE_DRAIN;
    ck_assert(!tl_pacing_epoch_due(stage.c));
    stage_close();
}
END_TEST

START_TEST(only_regions_that_pay_go_on_being_made) {
    size_t size = _i ? 8 : 2, objects = 400000;
    stage_open_paced((tally_config){0});
    for (size_t made = 0; made < objects; made += size)
        set(&stage.a, stage.hub, 0, stage_ring(size));
    ck_assert_uint_eq(stage_collect(), size);
    if (_i)
        ck_assert_uint_gt(stage_stat("freed_by_region"), objects / 10 * 9);
    else
        ck_assert_uint_lt(stage_stat("freed_by_region"), objects / 2);
    stage_close();
}
END_TEST

START_TEST(a_growing_heap_makes_few_regions_that_cannot_pay) {
    enum { PAIRS = 100000 };
    stage_open_paced((tally_config){0});
    tally_slot *table = stage.a.roots[0] = stage_array(PAIRS);
    for (size_t i = 0; i < PAIRS; i++)
        tally_store(stage.a.m, table, &table[i], stage_ring(2));
    ck_assert_uint_eq(stage_collect(), 2 * PAIRS + 1);
    size_t tiny = stage.c->regions.live;
    ck_assert_uint_gt(tiny, 1000);
    ck_assert_uint_lt(tiny, PAIRS / 16);

    set(&stage.a, stage.hub, 0, stage_ring(8));
    stage_collect();
    ck_assert_uint_eq(stage.c->regions.live, tiny + 1);
    stage_close();
}
END_TEST

START_TEST(a_trial_leaves_room_for_one_like_it_until_a_trim) {
    enum { NODES = 30000 };
    stage_open_paced((tally_config){.regions = TALLY_OFF});
    set(&stage.a, stage.hub, 0, stage_ring(NODES));
    stage_collect();
    set(&stage.a, stage.hub, 0, NULL);
    ck_assert_uint_eq(stage_collect(), 0);
    ck_assert_uint_ge(stage.c->trial.members.capacity, NODES);
    tl_trim_all(stage.c);
    ck_assert_uint_lt(stage.c->trial.members.capacity, NODES / 4);
    stage_close();
}
END_TEST

/* Some rings gain a node once they are shared, which takes a merge. */
START_TEST(a_heap_that_only_grows_keeps_its_credit_for_regions) {
    enum { RINGS = 120000, SIZE = 32, MERGES_EVERY = 256 };
    stage_open_paced((tally_config){.nursery = 4 * TL_MIB}); /* So that few rings are published unfinished. */
    tally_slot *table = stage.a.roots[0] = stage_array(RINGS);
    stage.c->regions.credit = 4096 * TL_MEMBER_CREDIT;
    for (size_t i = 0; i < RINGS; i++) {
        tally_store(stage.a.m, table, &table[i], stage_ring(SIZE));
        if (i % MERGES_EVERY == 0) {
            node *added = stage_node(), *ring = tally_load(&table[i]);
            set(&stage.a, added, 0, get(ring, 0));
            set(&stage.a, ring, 0, added);
        }
        REQUIRE(stage.c->regions.credit > 0);
    }
    ck_assert_uint_ge(stage_stat("region_merges"), RINGS / MERGES_EVERY / 2);
    stage_close();
}
END_TEST

/* A list in which each node has a second edge in, and loses its first. So each is a suspect, and none is
 * dead. */
static void grow_suspects(size_t count) {
    for (size_t i = 0; i < count; i++) {
        node *fresh = stage_node();
        set(&stage.a, stage.hub, 1, fresh);
        set(&stage.a, fresh, 0, get(stage.hub, 0));
        set(&stage.a, stage.hub, 0, fresh);
    }
}

static uint64_t visits(void) {
    return stage_stat("trial_visits") + stage_stat("marking_visits");
}

static void open_without_credit(void) {
    stage_open_paced((tally_config){.regions = TALLY_OFF, .deletion_queue = 1024 * TL_MIB});
}

START_TEST(a_heap_may_grow_back_to_a_size_that_was_all_in_use) {
    enum { NODES = 400000 };
    open_without_credit();
    grow_suspects(NODES);
    uint64_t first = visits();
    ck_assert_uint_gt(first, NODES / 2);
    tally_fill(stage.a.m, stage.hub, stage.hub->slots, NULL, NODE_SLOTS);
    ck_assert_uint_eq(stage_collect(), 0);
    grow_suspects(NODES / 2);
    ck_assert_uint_eq(visits(), first);
    stage_close();
}
END_TEST

/* Each epoch publishes more than is ever in use, and frees as much. The queue's head is always a suspect. */
START_TEST(what_comes_and_goes_with_each_epoch_is_not_taken_for_growth) {
    enum { HEAD, TAIL, LENGTH = 5000, MESSAGES = 1000000 };
    open_without_credit();
    stage.c->pacing.credit = -MESSAGES;
    node *queue = stage.a.roots[0] = stage_node(), *first = stage_node();
    tally_fill(stage.a.m, queue, queue->slots, first, 2);
    for (size_t i = 0; i < MESSAGES; i++) {
        node *last = tally_alloc(stage.a.m, stage.node_type, 128);
        set(&stage.a, get(queue, TAIL), 0, last);
        set(&stage.a, queue, TAIL, last);
        if (i >= LENGTH)
            set(&stage.a, queue, HEAD, get(get(queue, HEAD), 0));
    }
    ck_assert_uint_lt(visits(), MESSAGES / 8);
    ck_assert_uint_eq(stage_collect(), LENGTH + 2);
    stage_close();
}
END_TEST

static void drop_ring(size_t size) {
    tally_publish(stage.a.m, stage_ring(size));
    stage_settle();
}

/* What is dropped during a marking outlives it. What is kept is many objects, or one table. */
START_TEST(dead_cycles_earn_no_room_for_more) {
    const size_t kept = 50000, kept_bytes = kept * (sizeof(node) + sizeof(tl_header));
    stage_open((tally_config){.trials = TALLY_OFF, .regions = TALLY_OFF, .growth = 100});
    set(&stage.a, stage.hub, 0, _i ? (void *)stage_array(kept_bytes / sizeof(tally_slot)) : stage_ring(kept));
    drop_ring(kept);
    search_begin();
    run_epochs(1);
    drop_ring(4 * kept);
    search_finish();
    ck_assert_uint_gt(stage.c->pacing.allowance, kept_bytes);
    ck_assert_uint_lt(stage.c->pacing.allowance, 2 * kept_bytes);
    ck_assert_uint_eq(stage_collect(), _i ? 1 : kept);
    stage_close();
}
END_TEST

/* Each takes two searches to free, and is still there when the first ends. */
START_TEST(what_only_finalizers_keep_earns_no_room_for_more) {
    enum { RINGS = 200, SIZE = 1000 };
    stage_open((tally_config){
        .trials = _i ? TALLY_OFF : TALLY_ON, .marking = _i ? TALLY_ON : TALLY_OFF, .regions = TALLY_OFF});
    for (int i = 0; i < RINGS; i++)
        REQUIRE(tally_finalizer_add(stage.a.m, stage_ring(SIZE), finalize_nothing, NULL));
    stage_settle();
    stage.heap->options.epoch_bytes = 64 * TL_KIB;
    search_begin();
    search_finish();
    ck_assert_uint_eq(stage_stat("finalizers_queued"), RINGS);
    ck_assert_uint_lt(stage.c->pacing.baseline + stage.c->pacing.allowance, stage_stat("live_bytes") / 8);
    stage_close();
}
END_TEST

START_TEST(a_trickle_of_stores_hides_no_dead_cycle) {
    stage_open((tally_config){.regions = TALLY_OFF, .idle_ms = 200});
    set(&stage.a, stage.hub, 0, stage_ring(1000));
    stage_collect();
    set(&stage.a, stage.hub, 0, NULL);
    for (int i = 0; i < 4; i++) {
        set(&stage.a, stage.hub, 1, stage_node());
        run_epochs(1);
    }
    ck_assert(!tl_pacing_search_due(stage.c));
    for (uint64_t end = tl_now() + 200 * TL_MS; tl_now() < end;)
        continue;
    ck_assert(stage.c->pacing.unsettled && tl_pacing_search_due(stage.c));
    tl_pacing_search_skipped(stage.c);
    ck_assert(!tl_pacing_search_due(stage.c));
    stage_close();
}
END_TEST

/* A weak read logs nothing, so a heap at rest has no other reason to search again. */
START_TEST(a_search_that_a_weak_read_overturns_is_due_again) {
    stage_open((tally_config){.regions = TALLY_OFF, .trials = _i ? TALLY_OFF : TALLY_ON});
    stage.a.roots[0] = stage_ring(2);
    tally_weak *weak = stage.b.roots[0] = tally_weak_create(stage.a.m, stage.a.roots[0]);
    tally_publish(stage.a.m, weak);
    stage_settle();
    stage.a.roots[0] = NULL;
    stage_settle();
    stage.c->pacing.unsearched = false; /* As each round begins. */
    search_begin();
    while (tl_search_running(stage.c)) {
        run_epochs(1);
        ck_assert(tally_weak_get(stage.a.m, weak));
        search_advance();
    }
    stage_settle();
    ck_assert_uint_eq(stage_stat("weak_cleared"), 0);
    while (tl_now() < stage.c->pacing.rest_until)
        continue;
    ck_assert(tl_pacing_search_due(stage.c));
    stage_close();
}
END_TEST

/* The edge is deleted in the epoch before the search begins, so its decrement comes too late for it. */
START_TEST(so_is_one_that_began_while_a_decrement_waited) {
    stage_open((tally_config){.regions = TALLY_OFF});
    set(&stage.a, stage.hub, 0, stage_ring(2));
    ck_assert_uint_eq(stage_collect(), 2);
    set(&stage.a, stage.hub, 0, NULL);
    run_epochs(1);
    stage.c->pacing.unsearched = false; /* As each round begins. */
    stage_settle();
    while (tl_now() < stage.c->pacing.rest_until)
        continue;
    ck_assert(tl_pacing_search_due(stage.c));
    stage_close();
}
END_TEST

START_TEST(a_large_heap_is_not_searched_for_slight_growth) {
    enum { BALLAST = 512, CYCLES = 1024 };
    open_without_credit();
    tally_type leaf = tally_type_register(stage.heap, &(tally_type_spec){.name = "leaf"});
    tally_slot *table = stage.a.roots[0] = stage_array(BALLAST);
    for (size_t i = 0; i < BALLAST; i++)
        tally_store(stage.a.m, table, &table[i], tally_alloc(stage.a.m, leaf, TL_MIB));
    stage_collect();
    uint64_t before = stage_stat("trials");
    for (int i = 0; i < CYCLES; i++) {
        node *looped = tally_alloc(stage.a.m, stage.node_type, TL_MIB / 4);
        set(&stage.a, looped, 0, looped);
        tally_publish(stage.a.m, looped);
    }
    ck_assert_uint_le(stage_stat("trials") - before, CYCLES / 32);
    ck_assert_uint_gt(stage_stat("freed_by_trial"), CYCLES / 2);
    stage_close();
}
END_TEST

/* Each is one object, so few are dead beside the work of finding them, or beside the living. */
START_TEST(large_dead_cycles_do_not_pile_up) {
    enum { SLOTS = 8192, ARRAYS = 32768 };
    open_without_credit();
    uint64_t early = 0;
    for (int i = 0; i < ARRAYS; i++) {
        early = i == ARRAYS / 2 ? stage_stat("peak_heap_bytes") : early;
        tally_slot *array = stage_array(SLOTS);
        tally_store(stage.a.m, array, array, array);
        if (_i) {
            tally_fill(stage.a.m, stage.hub, stage.hub->slots, NULL, NODE_SLOTS);
            grow_suspects(100);
        }
    }
    ck_assert_uint_le(stage_stat("peak_heap_bytes"), tl_min(early + early / 8, 64 * TL_MIB));
    stage_close();
}
END_TEST

/* What a search must do before the next epoch. It closes the stage. */
static int64_t share_of_a_search(void) {
    search_begin();
    tl_pace_add(stage_mutator(), TL_MIB);
    epoch_ask();
    epoch_apply();
    int64_t share = stage.c->pacing.search_share;
    search_finish();
    stage_close();
    return share;
}

/* After an epoch in which two threads ran. */
static int64_t search_share(tally_switch trials, unsigned cpus) {
    stage_open((tally_config){.regions = TALLY_OFF, .trials = trials});
    stage.heap->options.cpus = cpus;
    grow_suspects(100);
    stage_settle();
    return share_of_a_search();
}

START_TEST(marking_is_hurried_less_when_the_collector_has_a_cpu) {
    ck_assert_int_lt(search_share(TALLY_OFF, 3), search_share(TALLY_OFF, 2));
    ck_assert_int_eq(search_share(TALLY_ON, 3), search_share(TALLY_ON, 2));
}
END_TEST

/* For a marking, once a heap of 64 MiB has grown by this much. */
static int64_t marking_share_after(size_t grown) {
    stage_open((tally_config){.regions = TALLY_OFF, .trials = TALLY_OFF});
    stage.a.roots[0] = stage_array(8 * TL_MIB);
    stage_settle();
    stage.c->pacing.baseline = stage_stat("live_bytes") - grown;
    return share_of_a_search();
}

START_TEST(marking_is_hurried_only_by_growth_that_is_large_beside_the_heap) {
    int64_t usual = marking_share_after(0);
    ck_assert_int_eq(marking_share_after(4 * TL_MIB), usual);
    ck_assert_int_gt(marking_share_after(32 * TL_MIB), 4 * usual);
}
END_TEST

START_TEST(trials_that_keep_giving_way_are_tried_less_often) {
    enum { NODES = 100000, SEARCHES = 36 };
    open_without_credit();
    node *ring = stage_ring(NODES);
    set(&stage.a, stage.hub, 0, ring);
    uint64_t before = 0;
    for (int i = 0; i <= SEARCHES; i++) {
        ring = get(stage.hub, 0);
        set(&stage.a, stage.hub, 0, get(ring, 0)); /* The whole ring now hangs from a suspect. */
        ck_assert_uint_eq(stage_collect(), NODES);
        before = i ? before : stage_stat("trials");
    }
    ck_assert_uint_le(stage_stat("trials") - before, 3);
    stage_close();
}
END_TEST

START_TEST(a_trial_finds_the_suspects_that_were_left_for_a_marking) {
    stage_open((tally_config){.regions = TALLY_OFF});
    node *ring = stage_ring(3);
    set(&stage.a, stage.hub, 0, ring);
    stage_settle();
    stage.c->trial.skips = 1;
    set(&stage.a, stage.hub, 0, NULL);
    stage_settle();
    ck_assert_uint_eq(stage.c->suspects.count, 1);
    ck_assert_ptr_null(stage.c->suspects.blocks);
    tl_trim_all(stage.c);
    stage.c->trial.skips = 0;
    ck_assert_uint_eq(stage_collect(), 0);
    ck_assert_uint_eq(stage_stat("freed_by_trial"), 3);
    stage_close();
}
END_TEST

static bool (*real_work)(tally_heap *heap);

/* A collector that gets a CPU only when a mutator gives one up. */
static bool work_while_a_waits(tally_heap *heap) {
    return stage_mutator()->blocked && real_work(heap);
}

static void open_with_a_starved_collector(void) {
    stage_open_paced((tally_config){0});
    real_work = stage.heap->pace->work;
    stage.heap->pace->work = work_while_a_waits;
}

/* Allocation is its only safepoint. */
static void charge_heavily(void) {
    for (int i = 0; i < 8; i++)
        ck_assert(tally_charge(stage.a.m, stage_node(), 24 * TL_MIB));
}

START_TEST(the_allocation_after_a_large_charge_is_a_safepoint) {
    open_with_a_starved_collector();
    for (int i = 0; i < 8; i++) {
        node *charged = stage_node();
        uint64_t waited = stage_stat("wait_ns");
        ck_assert(tally_charge(stage.a.m, charged, 24 * TL_MIB));
        stage_node();
        ck_assert_uint_gt(stage_stat("wait_ns"), waited);
    }
    stage_close();
}
END_TEST

START_TEST(a_thread_that_attaches_pays_for_one_that_detached) {
    stage_open_paced((tally_config){.helping = TALLY_OFF});
    tl_pace *pace = stage.heap->pace;
    pace->threadless = false; /* So no one does the work. */
    tally_mutator *brief = tally_attach(stage.heap);
    tl_pace_add(tl_inner(brief), pace->slow_at - pace->pressure + (pace->stop_at - pace->slow_at) / 4);
    tally_detach(brief);
    ck_assert_uint_eq(stage_stat("wait_ns"), 0);
    tally_detach(tally_attach(stage.heap));
    ck_assert_uint_gt(stage_stat("wait_ns"), 0);
    stage_close();
}
END_TEST

START_TEST(the_memory_of_brief_threads_goes_back_while_the_heap_is_busy) {
    stage_open((tally_config){0});
    for (int i = 0; i < 100; i++)
        tally_detach(tally_attach(stage.heap));
    stage_settle();
    tl_registry *registry = stage.heap->registry;
    ck_assert_uint_eq(registry->spare_count, tl_checker_present() ? 0 : 100);
    tl_registry_trim(stage.heap, false);
    tally_detach(tally_attach(stage.heap));
    stage_settle();
    tl_registry_trim(stage.heap, false);
    ck_assert_uint_eq(registry->spare_count, tl_checker_present() ? 0 : 1);
    stage_close();
}
END_TEST

START_TEST(a_thread_far_ahead_pays_for_a_burst_in_many_waits) {
    stage_open_paced((tally_config){.helping = TALLY_OFF});
    tl_pace *pace = stage.heap->pace;
    pace->threadless = false; /* So no one does the work. */
    uint64_t quarter = (pace->stop_at - pace->slow_at) / 4;
    tl_pace_add(stage_mutator(), pace->slow_at - pace->pressure + (_i ? 3 : 1) * quarter);
    for (int i = 0; i < 8; i++) {
        uint64_t waited = stage_stat("wait_ns");
        tally_poll_slow(stage.a.m);
        ck_assert_int_eq(stage_stat("wait_ns") > waited, _i || !i);
    }
    stage_close();
}
END_TEST

START_TEST(a_thread_whose_emptyings_publish_much_goes_further_without_a_wait) {
    static const struct {
        size_t loss, beyond_slack;
        bool waits;
    } cases[] = {{0, TL_MIB, true},
                 {TL_MIB, 2 * TL_MIB, false},
                 {TL_MIB, 3 * TL_MIB, true},
                 {4 * TL_MIB, 4 * TL_MIB, false},
                 {4 * TL_MIB, 5 * TL_MIB, true}};
    stage_open_paced((tally_config){.helping = TALLY_OFF});
    stage_mutator()->sizing.loss_when_full = cases[_i].loss;
    tl_pace *pace = stage.heap->pace;
    pace->threadless = false; /* So no one does the work. */
    tl_pace_add(stage_mutator(),
                pace->slow_at - pace->pressure + cases[_i].beyond_slack - stage_mutator()->unreported);
    tally_poll_slow(stage.a.m);
    ck_assert_int_eq(stage_stat("wait_ns") > 0, cases[_i].waits);
    stage_close();
}
END_TEST

/* `a` answers with two stores and a root, and then hands over a store of the next epoch. `b` has not
 * answered.
 */
START_TEST(a_collector_that_is_behind_applies_increments_while_it_waits_for_answers) {
    stage_open((tally_config){0});
    node *old = stage_node();
    set(&stage.a, stage.hub, 0, old);
    stage_settle();
    uint64_t before = stage_stat("logged_updates");
    stage.a.roots[0] = old;
    set(&stage.a, stage.hub, 1, old);
    set(&stage.a, stage.hub, 0, NULL);
    epoch_ask();
    epoch_answer(&stage.a);
    set(&stage.a, stage.hub, 2, old);
    tl_log_flush(stage_mutator());

    tl_pace *pace = stage.heap->pace;
    uint64_t pressure = pace->pressure;
    pace->pressure = pace->slow_at + (unsigned)_i;
    while (tl_collector_step(stage.c))
        REQUIRE(stage.c->epochs.phase == TL_ASKING);
    ck_assert_uint_eq(stage_stat("logged_updates") - before, _i ? 2 : 0);
    ck_assert_uint_eq(tl_header_count(tl_header_of((tl_object *)old)), _i ? 2 : 1);

    pace->pressure = pressure;
    epoch_finish();
    ck_assert_uint_eq(stage_collect(), 1);
    stage_close();
}
END_TEST

static void open_with_b_not_answering(void) {
    open_with_a_starved_collector();
    tally_blocking_end(stage.b.m);
    epoch_ask();
    epoch_answer(&stage.a);
}

static void close_with_a_slowed(void) {
    charge_heavily();
    ck_assert_uint_gt(stage_stat("wait_ns"), 0);
    ck_assert_uint_le(stage_stat("external_bytes"), 72 * TL_MIB);
    stage_close();
}

/* The late thread answers, or blocks instead. */
START_TEST(mutators_are_slowed_again_as_soon_as_a_late_thread_is_not) {
    open_with_b_not_answering();
    while (!stage.c->pacing.stalled)
        tl_epoch_step(stage.c);
    charge_heavily();
    ck_assert_uint_eq(stage_stat("wait_ns"), 0);

    if (_i)
        epoch_answer(&stage.b);
    tally_blocking_begin(stage.b.m);
    close_with_a_slowed();
}
END_TEST

static void block_the_late_thread(void) {
    tally_blocking_begin(stage.b.m);
}

START_TEST(one_that_blocks_just_as_it_is_found_late_excuses_nobody) {
    open_with_b_not_answering();
    interrupt_at("excuse the others", block_the_late_thread);
    while (!stage.c->pacing.stalled)
        tl_epoch_step(stage.c);
    close_with_a_slowed();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("pacing");
    TCase *tests = tcase_create("shares");
    tcase_set_tags(tests, "heavy");
    tcase_add_loop_test(tests, freeing_keeps_up_when_it_has_only_its_share, 0, 4);
    tcase_add_loop_test(tests, many_roots_put_an_epoch_off_but_not_past_the_limit, 0, 2);
    tcase_add_loop_test(tests, reading_many_roots_leaves_time_for_other_work, 0, 4);
    tcase_add_test(tests, the_timer_starts_no_epoch_while_a_collection_waits_for_freeing);
    tcase_add_loop_test(tests, only_regions_that_pay_go_on_being_made, 0, 2);
    tcase_add_loop_test(tests, mutators_are_slowed_again_as_soon_as_a_late_thread_is_not, 0, 2);
    tcase_add_test(tests, one_that_blocks_just_as_it_is_found_late_excuses_nobody);
    tcase_add_test(tests, the_allocation_after_a_large_charge_is_a_safepoint);
    tcase_add_test(tests, a_heap_may_grow_back_to_a_size_that_was_all_in_use);
    tcase_add_test(tests, what_comes_and_goes_with_each_epoch_is_not_taken_for_growth);
    tcase_add_loop_test(tests, large_dead_cycles_do_not_pile_up, 0, 2);
    tcase_add_test(tests, a_heap_that_only_grows_keeps_its_credit_for_regions);
    tcase_add_loop_test(tests, dead_cycles_earn_no_room_for_more, 0, 2);
    tcase_add_loop_test(tests, what_only_finalizers_keep_earns_no_room_for_more, 0, 2);
    tcase_add_test(tests, a_trickle_of_stores_hides_no_dead_cycle);
    tcase_add_test(tests, the_memory_of_brief_threads_goes_back_while_the_heap_is_busy);
    tcase_add_test(tests, a_thread_that_attaches_pays_for_one_that_detached);
    tcase_add_loop_test(tests, a_search_that_a_weak_read_overturns_is_due_again, 0, 2);
    tcase_add_test(tests, so_is_one_that_began_while_a_decrement_waited);
    tcase_add_test(tests, a_large_heap_is_not_searched_for_slight_growth);
    tcase_add_test(tests, marking_is_hurried_less_when_the_collector_has_a_cpu);
    tcase_add_test(tests, marking_is_hurried_only_by_growth_that_is_large_beside_the_heap);
    tcase_add_test(tests, trials_that_keep_giving_way_are_tried_less_often);
    tcase_add_loop_test(tests, a_thread_far_ahead_pays_for_a_burst_in_many_waits, 0, 2);
    tcase_add_loop_test(tests, a_thread_whose_emptyings_publish_much_goes_further_without_a_wait, 0, 5);
    tcase_add_loop_test(tests, a_collector_that_is_behind_applies_increments_while_it_waits_for_answers, 0,
                        2);
    tcase_add_test(tests, a_growing_heap_makes_few_regions_that_cannot_pay);
    tcase_add_test(tests, a_trial_leaves_room_for_one_like_it_until_a_trim);
    tcase_add_test(tests, a_trial_finds_the_suspects_that_were_left_for_a_marking);
    suite_add_tcase(suite, tests);
    return suite;
}
