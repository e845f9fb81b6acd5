/* Reports of many roots, which retire a slice at a time. */
#include "collector/delay.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

enum { SLICE = 8, EACH = 5 * SLICE + 3, HOLDERS = 3, ALL = HOLDERS * EACH };

/* A row for each thread, and one for the globals. */
static void *roots[HOLDERS][EACH];
static tally_frame frames[2];

static void scan_row(void *data, tally_root_fn *visit, void *context) {
    void **row = data;
    for (size_t i = 0; i < EACH; i++)
        visit(&row[i], context);
}

/* Each root holds a ring of this size, or with 0 a lone node. */
static void open_with_roots(tally_config config, size_t ring) {
    stage_open(config);
    memset((void *)roots, 0, sizeof roots);
    tally_roots_push(stage.a.m, &frames[0], roots[0], EACH);
    tally_roots_push(stage.b.m, &frames[1], roots[1], EACH);
    ck_assert(tally_globals_add(stage.heap, scan_row, (void *)roots[2]));
    for (size_t i = 0; i < ALL; i++) {
        node *object = ring ? stage_ring(ring) : stage_node();
        tally_publish(stage.a.m, object);
        roots[i / EACH][i % EACH] = object;
    }
    stage_settle();
    tl_test.slice = SLICE;
}

static void close_with_roots(void) {
    tl_test.slice = 0;
    tally_globals_remove(stage.heap, scan_row, (void *)roots[2]);
    tally_roots_pop(stage.a.m, &frames[0]);
    tally_roots_pop(stage.b.m, &frames[1]);
    ck_assert_uint_eq(stage_collect(), 0);
    stage_close();
}

static void reach_retiring(void) {
    epoch_ask();
    epoch_answer(&stage.a);
    epoch_answer(&stage.b);
    while (stage.c->epochs.phase == TL_ASKING)
        ck_assert(tl_epoch_step(stage.c));
}

static size_t waiting_decrements(void) {
    return tl_delayed_of(stage.c, stage.heap->registry->epoch)->decrements.count;
}

START_TEST(each_root_retires_once_and_no_step_retires_more_than_a_slice) {
    open_with_roots((tally_config){0}, 0);
    reach_retiring();
    ck_assert_uint_eq(waiting_decrements(), 0);
    while (stage.c->epochs.phase == TL_RETIRING) {
        size_t before = waiting_decrements();
        ck_assert(tl_epoch_step(stage.c));
        ck_assert_uint_le(waiting_decrements() - before, SLICE);
    }
    ck_assert_uint_eq(waiting_decrements(), ALL);
    epoch_finish();
    close_with_roots();
}
END_TEST

START_TEST(roots_that_stay_make_no_suspects) {
    open_with_roots((tally_config){.regions = TALLY_OFF}, 2);
    stage_collect();
    uint64_t suspects = stage_stat("suspects");
    stage_settle();
    ck_assert_uint_eq(stage_stat("suspects"), suspects);
    close_with_roots();
}
END_TEST

/* A thread with no log buffer applies the new reports while the old ones are part retired. */
START_TEST(new_reports_may_be_applied_between_any_two_slices) {
    static const tally_config configs[] = {{0}, {.regions = TALLY_OFF}, {.colors = TALLY_OFF}};
    for (size_t slices = 0; slices <= ALL / SLICE; slices++) {
        size_t ring = (size_t)_i % 2 * 3, size = tl_max(ring, 1);
        open_with_roots(configs[_i / 2], ring);
        /* Of each three roots one stays, one passes to the next holder, and one is dropped. */
        for (size_t i = 0; i + 2 < EACH; i += 3) {
            void *first = roots[0][i + 1];
            for (size_t holder = 0; holder < HOLDERS; holder++) {
                roots[holder][i + 1] = holder + 1 < HOLDERS ? roots[holder + 1][i + 1] : first;
                roots[holder][i + 2] = NULL;
            }
        }
        reach_retiring();
        for (size_t i = 0; i < slices; i++)
            tl_epoch_step(stage.c);
        ck_assert(stage.c->epochs.phase == TL_RETIRING);
        ck_assert(tl_epoch_apply_early(stage.c, TL_STALLED));
        epoch_finish();
        ck_assert_uint_eq(stage_collect(), size * (ALL - EACH / 3 * HOLDERS));
        for (size_t i = 0; i < ALL; i++)
            if (roots[i / EACH][i % EACH])
                require_whole(roots[i / EACH][i % EACH]);
        close_with_roots();
    }
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("reports");
    TCase *tests = tcase_create("reports");
    tcase_add_test(tests, each_root_retires_once_and_no_step_retires_more_than_a_slice);
    tcase_add_test(tests, roots_that_stay_make_no_suspects);
    tcase_add_loop_test(tests, new_reports_may_be_applied_between_any_two_slices, 0, 6);
    suite_add_tcase(suite, tests);
    return suite;
}
