/* Publishes random private graphs, and then audits every count and anchor. Verify mode is off, since it
 * keeps stores from the short ways of publishing. */
#include "collector/world.h"
#include "tests/support/bare.h"
#include "tests/support/large.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

enum { HOLDERS = 8, MOST_FRESH = 48, WIDE_SLOTS = 200, ROUNDS = 150 };

typedef struct entry {
    tally_slot *object;
    size_t first, end, step; /* Its slots. */
} entry;

/* On both sides of what a row's room takes, as slots and as bytes. */
static const size_t spaced_counts[] = {1, 2, 3, 15, 16, TL_MOST_COPIED, TL_MOST_COPIED + 1};

static uint64_t seed;
static tally_type leaf_type, odd_types[2], mapped_types[TL_COUNT_OF(spaced_counts)], visited_type;

static size_t below(size_t bound) {
    return bare_random(&seed, bound);
}

/* Backwards, which a visitor may do. */
static void visit_spaced(void *object, size_t bytes, tally_slot_fn *visit, void *context) {
    size_t count = *(size_t *)object;
    REQUIRE(2 * count * sizeof(tally_slot) <= bytes);
    while (count--)
        visit((tally_slot *)object + 2 * count + 1, context);
}

/* An odd type has a number and then two slots. A spaced one has a number before each slot. */
static void register_types(void) {
    size_t offsets[TL_MOST_COPIED + 1];
    for (size_t i = 0; i < TL_COUNT_OF(offsets); i++)
        offsets[i] = (2 * i + 1) * sizeof(tally_slot);
    for (size_t i = 0; i < TL_COUNT_OF(mapped_types); i++)
        mapped_types[i] = tally_type_register(
            stage.heap, &(tally_type_spec){.offsets = offsets, .offset_count = spaced_counts[i]});
    visited_type = tally_type_register(stage.heap, &(tally_type_spec){.visitor = visit_spaced});
    odd_types[0] = tally_type_register(stage.heap, &(tally_type_spec){.slots = 2, .slots_offset = 8});
    odd_types[1] = tally_type_register(
        stage.heap, &(tally_type_spec){.offsets = (const size_t[]){16, 8}, .offset_count = 2});
    leaf_type = tally_type_register(stage.heap, &(tally_type_spec){.name = "leaf"});
}

/* Makes one object in a few too large for a block. */
static size_t padding(void) {
    return below(16) ? 0 : TL_SMALL_BYTES;
}

static entry make_spaced(void) {
    size_t which = below(below(4) ? 3 : TL_COUNT_OF(spaced_counts)), count = spaced_counts[which];
    size_t *words = tally_alloc(stage.a.m, below(2) ? visited_type : mapped_types[which],
                                2 * count * sizeof *words + padding());
    for (size_t i = 0; i < count; i++)
        words[2 * i] = count; /* A crash, if it is taken for a reference. */
    return (entry){(void *)words, 1, 2 * count, 2};
}

static entry make_any(void) {
    size_t kind = below(18);
    if (kind < 5)
        return (entry){tally_alloc(stage.a.m, leaf_type, 8 + 8 * below(4) + padding()), 0, 0, 1};
    if (kind < 7) {
        uint64_t *words = tally_alloc(stage.a.m, odd_types[kind - 5], 3 * sizeof *words + padding());
        words[0] = 64; /* As in make_spaced. */
        return (entry){(void *)words, 1, 3, 1};
    }
    if (kind < 11)
        return make_spaced();
    if (kind < 16)
        return (entry){stage_node()->slots, 0, NODE_SLOTS, 1};
    size_t count = 1 + below(kind == 16 ? 8 : WIDE_SLOTS) + padding() / sizeof(tally_slot);
    return (entry){stage_array(count), 0, count, 1};
}

/* What a new object may point at: its fellows and itself, and each kind of object that is shared. */
static void *any_target(const entry *fresh, size_t count, node *holder, const tally_slot *holders) {
    switch (below(10)) {
    case 0:
        return NULL;
    case 1:
        return holder;
    case 2:
        return get(holder, 0); /* Which the store will overwrite. */
    case 3:
        return tally_load(&holders[below(HOLDERS)]);
    case 4:
        return stage.hub;
    default:
        return fresh[below(count)].object;
    }
}

static void *nothing_new(node *holder, const tally_slot *holders) {
    return below(2) ? NULL : below(2) ? holder : tally_load(&holders[below(HOLDERS)]);
}

static void publish_a_graph(const tally_slot *holders) {
    void *roots[MOST_FRESH] = {0};
    entry fresh[MOST_FRESH];
    size_t count = 1 + below(below(2) ? 4 : MOST_FRESH);
    node *holder = tally_load(&holders[below(HOLDERS)]);
    tally_frame frame;
    tally_roots_push(stage.a.m, &frame, roots, count);
    for (size_t i = 0; i < count; i++) {
        fresh[i] = make_any();
        roots[i] = fresh[i].object;
    }
    bool is_list = !below(3); /* Then few edges lead further than the next object. */
    for (const entry *at = fresh; at < fresh + count; at++) {
        if (is_list && at->end && below(8)) {
            for (size_t i = at->first; i < at->end; i += at->step)
                tally_store(stage.a.m, at->object, &at->object[i], nothing_new(holder, holders));
            const entry *next = at + 1;
            while (next + 1 < fresh + count && !next->end)
                next++;
            tally_store(stage.a.m, at->object, &at->object[at->first],
                        next < fresh + count ? next->object : NULL);
            continue;
        }
        void *popular = below(4) ? NULL : fresh[below(count)].object; /* A wide array fills its count. */
        for (size_t i = at->first; i < at->end; i += at->step)
            tally_store(stage.a.m, at->object, &at->object[i],
                        popular ? popular : any_target(fresh, count, holder, holders));
    }
    if (!below(8))
        tally_publish(stage.a.m, roots[0]);
    if (below(4)) /* An exchange publishes by another way. */
        set(&stage.a, holder, 0, roots[0]);
    else
        tally_exchange(stage.a.m, holder, &holder->slots[0], roots[0]);
    set(&stage.a, holder, 1, roots[below(count)]);
    tally_roots_pop(stage.a.m, &frame);
}

static void reach(tl_map *seen, tl_object *object);

static void reach_slot(tally_slot *slot, void *seen) {
    reach(seen, tally_load(slot));
}

static void reach(tl_map *seen, tl_object *object) {
    if (!object || tl_map_find(seen, object))
        return;
    require_whole(object);
    REQUIRE(tl_map_insert(&stage.heap->memory, seen, object));
    tl_scan(stage.c->types, object, tl_header_of(object), reach_slot, seen);
}

/* But for the hub. */
static size_t reachable(void) {
    tl_map seen = {0};
    reach(&seen, (tl_object *)stage.hub);
    size_t count = seen.count - 1;
    tl_map_discard(&stage.heap->memory, &seen);
    return count;
}

static void audit(void) {
    tally_blocking_begin(stage.a.m);
    REQUIRE(tl_world_hold(stage.c, true, TL_FOREVER));
    tl_audit(stage.c);
    tl_world_release(stage.c);
    tally_blocking_end(stage.a.m);
}

static const tally_config modes[] = {
    {0},
    {.regions = TALLY_OFF},
    {.region_cap = 4},
    {.region_cap = TALLY_ZERO},
    {.colors = TALLY_OFF},
    {.epoch_bytes = 4 * TL_KIB, .deletion_queue = TALLY_ZERO},
    {.epoch_bytes = 4 * TL_KIB, .trials = TALLY_OFF, .barrier = TALLY_STEELE},
};

START_TEST(any_private_graph_is_published_with_exact_counts) {
    seed = (uint64_t)_i;
    stage_open_paced(modes[(size_t)_i % TL_COUNT_OF(modes)]);
    register_types();
    skip_first_large(stage.a.m);
    tally_slot *holders = stage_array(HOLDERS);
    set(&stage.a, stage.hub, 0, holders);
    for (size_t i = 0; i < HOLDERS; i++)
        tally_store(stage.a.m, holders, &holders[i], stage_node());

    for (int round = 1; round <= ROUNDS; round++) {
        publish_a_graph(holders);
        if (below(10) && round < ROUNDS)
            continue;
        size_t live = stage_collect(), wanted = reachable();
        ck_assert_msg(live == wanted, "seed %d, round %d: %zu live, %zu reachable", _i, round, live, wanted);
        audit();
    }
    set(&stage.a, stage.hub, 0, NULL);
    ck_assert_msg(stage_collect() == 0, "seed %d: garbage is left", _i);
    stage_close();
}
END_TEST

/* Alone, as the first of a batch, and further into one. */
START_TEST(an_object_put_before_another_takes_over_its_anchor) {
    enum { LENGTH = 500 };
    stage_open_paced((tally_config){.epoch_bytes = 4 * TL_KIB});
    for (int i = 0; i < LENGTH; i++) {
        node *first = stage.a.roots[0] = stage_node(), *second = _i ? stage_node() : NULL;
        set(&stage.a, first, 1, second);
        set(&stage.a, _i == 2 ? second : first, 0, get(stage.hub, 0));
        set(&stage.a, stage.hub, 0, first);
        stage.a.roots[0] = NULL;
    }
    ck_assert_uint_eq(stage_collect(), _i ? 2 * LENGTH : LENGTH);
    /* A handshake may find the new object in its root, and so publish it before its store. */
    ck_assert_uint_le(stage_stat("suspects"), 2 * stage_stat("epochs"));
    ck_assert_uint_lt(2 * stage_stat("epochs"), LENGTH / 4);
    stage_close();
}
END_TEST

/* A list whose last cell leads back into it, or nowhere. */
START_TEST(a_list_is_a_region_only_if_it_loops) {
    enum { LENGTH = 10 };
    stage_open_paced((tally_config){0});
    node *last = stage.a.roots[0] = stage_node();
    for (int i = 1; i < LENGTH; i++) {
        node *first = stage_node();
        set(&stage.a, first, 0, stage.a.roots[0]);
        stage.a.roots[0] = first;
        if (_i && i == LENGTH / 2)
            set(&stage.a, last, 0, first);
    }
    set(&stage.a, stage.hub, 0, stage.a.roots[0]);
    ck_assert_uint_eq(stage_collect(), LENGTH);
    ck_assert_int_eq(!!(tl_header_of((tl_object *)last) & TL_LABELLED), _i);
    stage_close();
}
END_TEST

/* Each slot of the new object takes an entry, and the store itself one more. */
START_TEST(a_flat_object_fits_its_entries_wherever_the_log_ends) {
    stage_open_paced((tally_config){0});
    node *shared = stage.a.roots[0] = stage_node();
    tally_publish(stage.a.m, shared);
    for (size_t room = 0; room <= NODE_SLOTS + 2; room++) {
        node *fresh = stage_node();
        for (size_t i = 0; i < NODE_SLOTS; i++)
            set(&stage.a, fresh, i, shared);
        do
            set(&stage.a, stage.hub, 1, get(stage.hub, 1) ? NULL : shared);
        while (stage.a.m->log_end - stage.a.m->log_next != (ptrdiff_t)room * TL_ENTRY_WORDS);
        set(&stage.a, stage.hub, 0, fresh);
        ck_assert(stage.a.m->log_next <= stage.a.m->log_end);
    }
    ck_assert_uint_eq(stage_collect(), 2);
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("publication");
    TCase *tests = tcase_create("publication");
    tcase_add_loop_test(tests, any_private_graph_is_published_with_exact_counts, 0, 8 * TL_COUNT_OF(modes));
    tcase_add_loop_test(tests, an_object_put_before_another_takes_over_its_anchor, 0, 3);
    tcase_add_loop_test(tests, a_list_is_a_region_only_if_it_loops, 0, 2);
    tcase_add_test(tests, a_flat_object_fits_its_entries_wherever_the_log_ends);
    suite_add_tcase(suite, tests);
    return suite;
}
