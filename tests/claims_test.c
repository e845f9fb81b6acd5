/* Who gets the room that a collection frees, when several threads want it. */
#include "barriers/pace.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

#define LIMIT (64 * TL_MIB)

static bool (*real_work)(tally_heap *heap);
static uint64_t claimed;

static void open_with(bool (*work)(tally_heap *heap)) {
    stage_open_paced((tally_config){.heap_limit = LIMIT});
    real_work = stage.heap->pace->work;
    stage.heap->pace->work = work;
}

static void *take(const player *who, size_t mib) {
    return tally_alloc(who->m, stage.array_type, mib * TL_MIB);
}

static uint32_t *claims_on(size_t bytes) {
    return &stage.heap->pace->awaited_cells[tl_class_for(stage.heap->space, bytes)];
}

static bool work_with_no_new_claim(tally_heap *heap) {
    ck_assert_uint_eq(heap->pace->awaited_bytes, claimed);
    return real_work(heap);
}

/* Another thread is taken to be waiting for a collection, with a request that only just fits. */
START_TEST(an_allocation_leaves_room_for_one_that_waits_and_claims_none) {
    open_with(work_with_no_new_claim);
    stage.heap->pace->awaited_bytes = claimed = (_i ? 60 : 30) * TL_MIB;
    ck_assert(take(&stage.a, 6));
    ck_assert_uint_eq(stage_stat("collections"), _i != 0);
    stage_close();
}
END_TEST

START_TEST(one_that_needs_only_free_cells_waits_only_if_they_are_claimed) {
    enum { OBJECTS = 400000 };
    open_with(work_with_no_new_claim);
    tally_slot *table = stage.a.roots[0] = stage_array(OBJECTS);
    for (size_t i = 0; i < OBJECTS; i++)
        tally_store(stage.a.m, table, &table[i], stage_node());
    for (size_t i = 0; i < OBJECTS; i++)
        tally_store(stage.a.m, table, &table[i], i % 4 ? NULL : tally_load(&table[i]));
    tally_collect(stage.a.m);
    stage.heap->pace->awaited_bytes = claimed = LIMIT;
    *claims_on(sizeof(node)) = (uint32_t)_i;
    for (size_t i = 0; i < OBJECTS / 8 && stage_stat("collections") == 1; i++)
        ck_assert(stage_node());
    ck_assert_uint_eq(stage_stat("collections"), 1 + (unsigned)_i);
    stage_close();
}
END_TEST

static bool work_and_note_claims(tally_heap *heap) {
    claimed |= *claims_on(sizeof(node));
    return real_work(heap);
}

START_TEST(a_small_request_claims_the_cells_of_its_size_while_it_waits) {
    open_with(work_and_note_claims);
    stage.a.roots[0] = take(&stage.a, 63);
    for (node *next; (next = stage_node()); stage.a.roots[1] = next)
        set(&stage.a, next, 0, stage.a.roots[1]);
    ck_assert_uint_eq(claimed, 1);
    ck_assert_uint_eq(*claims_on(sizeof(node)), 0);
    stage_close();
}
END_TEST

START_TEST(a_big_request_that_cannot_fit_claims_nothing) {
    open_with(work_with_no_new_claim);
    stage.a.roots[0] = take(&stage.a, 32);
    ck_assert_ptr_null(take(&stage.a, 40));
    stage_close();
}
END_TEST

static size_t rival_objects, objects_that_waited;

/* `b` fills much of the heap with garbage just before each collection ends. It leaves room that is claimed,
 * but for its first few objects, for which it is taken to have waited too. */
static bool work_beside_a_rival(tally_heap *heap) {
    if (!tl_inner(stage.b.m)->blocked)
        return false;
    uint64_t awaited = heap->pace->awaited_bytes;
    if (stage.c->collection.stage == TL_STAGE_END && (!awaited || rival_objects < objects_that_waited) &&
        stage_stat("heap_bytes") < LIMIT / 4) {
        heap->pace->awaited_bytes = 0;
        tally_blocking_end(stage.b.m);
        ck_assert(take(&stage.b, 24));
        tally_blocking_begin(stage.b.m);
        heap->pace->awaited_bytes = awaited;
        rival_objects++;
    }
    tl_collector_lock(stage.c);
    bool worked = tl_collector_step(stage.c);
    tl_collector_unlock(stage.c);
    return worked;
}

START_TEST(garbage_that_is_newer_than_a_collection_does_not_refuse_a_big_request) {
    open_with(work_beside_a_rival);
    objects_that_waited = _i ? 10 : 0;
    ck_assert(take(&stage.a, 24));
    ck_assert(take(&stage.a, 48));
    ck_assert_uint_ge(rival_objects, _i ? 10 : 1);
    stage_close();
}
END_TEST

static tally_handle *cache;

/* While `a` is on its way into this, `b` runs out of memory too, and drops the cache. */
static bool shed_in_turn(tally_mutator *m, size_t bytes, void *data) {
    (void)bytes, (void)data;
    if (m == stage.a.m) {
        tally_blocking_begin(m);
        tally_blocking_end(stage.b.m);
        ck_assert(take(&stage.b, 30));
        tally_blocking_begin(stage.b.m);
        tally_blocking_end(m);
    }
    tally_handle *dropped = cache;
    cache = NULL;
    if (dropped)
        tally_handle_destroy(m, dropped);
    return dropped;
}

START_TEST(a_cache_that_another_thread_has_just_dropped_is_room_too) {
    stage_open_paced((tally_config){.heap_limit = LIMIT, .on_out_of_memory = shed_in_turn});
    cache = tally_handle_create(stage.a.m, take(&stage.a, 56));
    ck_assert(take(&stage.a, 9));
    ck_assert_ptr_null(cache);
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("claims");
    TCase *tests = tcase_create("claims");
    tcase_set_tags(tests, "heavy");
    tcase_add_loop_test(tests, an_allocation_leaves_room_for_one_that_waits_and_claims_none, 0, 2);
    tcase_add_loop_test(tests, one_that_needs_only_free_cells_waits_only_if_they_are_claimed, 0, 2);
    tcase_add_test(tests, a_small_request_claims_the_cells_of_its_size_while_it_waits);
    tcase_add_test(tests, a_big_request_that_cannot_fit_claims_nothing);
    tcase_add_loop_test(tests, garbage_that_is_newer_than_a_collection_does_not_refuse_a_big_request, 0, 2);
    tcase_add_test(tests, a_cache_that_another_thread_has_just_dropped_is_room_too);
    suite_add_tcase(suite, tests);
    return suite;
}
