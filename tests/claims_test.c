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

START_TEST(a_big_request_that_cannot_fit_claims_nothing) {
    open_with(work_with_no_new_claim);
    stage.a.roots[0] = take(&stage.a, 32);
    ck_assert_ptr_null(take(&stage.a, 40));
    stage_close();
}
END_TEST

static size_t rival_objects;

/* Unless the room is claimed, `b` fills much of it with garbage just before each collection ends. */
static bool work_beside_a_rival(tally_heap *heap) {
    if (!tl_inner(stage.b.m)->blocked)
        return false;
    if (stage.c->collection.stage == TL_STAGE_END && !heap->pace->awaited_bytes &&
        stage_stat("heap_bytes") < LIMIT / 4) {
        tally_blocking_end(stage.b.m);
        ck_assert(take(&stage.b, 24));
        tally_blocking_begin(stage.b.m);
        rival_objects++;
    }
    tl_collector_lock(stage.c);
    bool worked = tl_collector_step(stage.c);
    tl_collector_unlock(stage.c);
    return worked;
}

START_TEST(garbage_that_is_newer_than_a_collection_does_not_refuse_a_big_request) {
    open_with(work_beside_a_rival);
    ck_assert(take(&stage.a, 24));
    ck_assert(take(&stage.a, 48));
    ck_assert_uint_gt(rival_objects, 0);
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("claims");
    TCase *tests = tcase_create("claims");
    tcase_set_tags(tests, "heavy");
    tcase_add_loop_test(tests, an_allocation_leaves_room_for_one_that_waits_and_claims_none, 0, 2);
    tcase_add_test(tests, a_big_request_that_cannot_fit_claims_nothing);
    tcase_add_test(tests, garbage_that_is_newer_than_a_collection_does_not_refuse_a_big_request);
    suite_add_tcase(suite, tests);
    return suite;
}
