/* The collector's shares of work, with its thread played by the test. */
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
        epoch_answer(&stage.a);
        epoch_answer(&stage.b);
        while (stage.c->epochs.phase != TL_BETWEEN)
            tl_epoch_step(stage.c);
        while (stage.c->pacing.free_quota > 0 && tl_reclaim_busy(stage.c))
            stage.c->pacing.free_quota -= (int64_t)tl_reclaim_step(stage.c);
        if (epoch == 4)
            early = stage_stat("live_bytes");
    }
    ck_assert_uint_le(stage_stat("live_bytes"), early + early / 4);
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

Suite *test_suite(void) {
    Suite *suite = suite_create("pacing");
    TCase *tests = tcase_create("shares");
    tcase_set_tags(tests, "heavy");
    tcase_add_loop_test(tests, freeing_keeps_up_when_it_has_only_its_share, 0, 4);
    tcase_add_loop_test(tests, only_regions_that_pay_go_on_being_made, 0, 2);
    suite_add_tcase(suite, tests);
    return suite;
}
