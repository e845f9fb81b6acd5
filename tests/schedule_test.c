/* The real collector and mutators, under the seeded scheduler. docs/testing.md says how to replay a seed. */
#include "runtime/checkers.h"
#include "tests/support/scheduler_world.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

typedef struct batch {
    uint64_t first, count;
    const char *stall;
} batch;

/* What a child process leaves behind, even if it aborts. */
static struct progress {
    uint64_t seed;
    scheduler_trace trace;
} * progress;

static void share_progress(void) {
    progress = mmap(NULL, sizeof *progress, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    ck_assert_ptr_ne(progress, MAP_FAILED);
}

static void unshare_progress(void) {
    munmap(progress, sizeof *progress);
}

static uint64_t number_from(const char *name, uint64_t otherwise) {
    const char *text = getenv(name);
    if (!text || !*text)
        return otherwise;
    char *end;
    errno = 0;
    uint64_t number = strtoull(text, &end, 10);
    ck_assert_msg(*text >= '0' && *text <= '9' && !*end && !errno, "%s is '%s', but takes a whole number",
                  name, text);
    return number;
}

static void run_batch(const void *context) {
    const batch *b = context;
    progress->trace = (scheduler_trace){0};
    for (uint64_t i = 0; i < b->count; i++) {
        progress->seed = b->first + i;
        world_run(progress->seed, b->stall, &progress->trace);
    }
}

static void assert_passes(batch b) {
    outcome result = run_apart(TL_RULE_NONE, run_batch, &b);
    ck_assert_msg(result.passed,
                  "%s\nTo replay: CK_RUN_CASE=seeds SCHEDULE_SEED=%" PRIu64
                  " SCHEDULE_STALL='%s' schedule_test",
                  result.said, progress->seed, b.stall ? b.stall : "");
}

START_TEST(every_seed_passes) {
    uint64_t usual = tl_checker_present() ? 40 : 200;
    batch b = {number_from("SCHEDULE_SEED", 0),
               number_from("SCHEDULE_SEEDS", getenv("SCHEDULE_SEED") ? 1 : usual), getenv("SCHEDULE_STALL")};
    /* One seed stays in this process, for a debugger. */
    if (b.count == 1)
        run_batch(&b);
    else
        assert_passes(b);
    ck_assert_uint_gt(progress->trace.turns, 0);
}
END_TEST

/* The second run of each seed follows other seeds, so all that malloc gives it is elsewhere. */
START_TEST(a_seed_replays_exactly) {
    enum { SEEDS = 16 };
    uint64_t digests[SEEDS];
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        assert_passes((batch){seed, 1, NULL});
        digests[seed] = progress->trace.digest;
        ck_assert(!seed || digests[seed] != digests[seed - 1]);
    }
    for (uint64_t seed = SEEDS; seed--;) {
        run_batch(&(batch){seed, 1, NULL});
        ck_assert_uint_eq(progress->trace.digest, digests[seed]);
    }
}
END_TEST

static const char *const points[] = {"acknowledge",    "between a store and its entry",
                                     "block",          "clear",
                                     "collector step", "commit",
                                     "condemn",        "hand over a buffer",
                                     "publish",        "read a grey object",
                                     "read a member",  "split",
                                     "stamp",          "unblock",
                                     "veto",           "between calls",
                                     "between steps",  "put an answer off",
                                     "ask again",      "excuse the others"};

START_TEST(the_others_go_on_while_one_is_stalled) {
    const scheduler_trace *trace = &progress->trace;
    size_t stalls = 0, work = 0;
    for (uint64_t seed = 0; stalls < 4 || !work; seed++) {
        ck_assert_msg(seed < 1000, "\"%s\": %zu stalls, with %zu moves meanwhile", points[_i], stalls, work);
        assert_passes((batch){seed, 1, points[_i]});
        stalls += trace->stalls;
        work += trace->work_in_stalls;
    }
}
END_TEST

START_TEST(each_yield_point_is_stalled) {
    assert_passes((batch){0, 16, NULL});
    for (size_t i = 0; i < progress->trace.point_count; i++) {
        bool listed = false;
        for (size_t j = 0; j < TL_COUNT_OF(points); j++)
            listed |= !strcmp(points[j], progress->trace.points[i]);
        ck_assert_msg(listed, "add \"%s\" to the points", progress->trace.points[i]);
    }
}
END_TEST

static const tl_rule found_soon[] = {TL_RULE_DELAY,        TL_RULE_ROOTS,          TL_RULE_SHADE,
                                     TL_RULE_VALIDATE,     TL_RULE_RESCAN,         TL_RULE_REPEAT,
                                     TL_RULE_SPLIT_INSIDE, TL_RULE_SPLIT_VALIDATE, TL_RULE_REGION_WAIT,
                                     TL_RULE_WEAK_STAMP,   TL_RULE_UNKEPT_INSIDE};
static const tl_rule found_late[] = {TL_RULE_INNER, TL_RULE_SPLIT_KEEP, TL_RULE_REGION_KEEP,
                                     TL_RULE_WEAK_VETO, TL_RULE_UNKEPT_WAIT};

/* Runs seeds until one loses an object, and checks that the same seed passes with the rule. */
static void find_removed(tl_rule rule) {
    enum { MOST_SEEDS = 50000 };
    for (uint64_t seed = 0; seed < MOST_SEEDS; seed = progress->seed + 1) {
        outcome result = run_apart(rule, run_batch, &(batch){seed, MOST_SEEDS - seed, NULL});
        if (lost_an_object(&result)) {
            assert_passes((batch){progress->seed, 1, NULL});
            return;
        }
    }
    ck_abort_msg("no seed lost an object without rule %d", rule);
}

START_TEST(a_removed_rule_is_found) {
    find_removed(found_soon[_i]);
}
END_TEST

START_TEST(a_rarely_needed_rule_is_found) {
    find_removed(found_late[_i]);
}
END_TEST

static TCase *add_case(Suite *suite, const char *name) {
    TCase *tests = tcase_create(name);
    tcase_set_tags(tests,
                   "fork"); /* Left out under ThreadSanitizer, which has nothing to see in one thread. */
    tcase_add_checked_fixture(tests, share_progress, unshare_progress);
    suite_add_tcase(suite, tests);
    return tests;
}

Suite *test_suite(void) {
    Suite *suite = suite_create("schedule");
    TCase *seeds = add_case(suite, "seeds"), *replay = add_case(suite, "replay");
    TCase *stalls = add_case(suite, "stalls"), *rules = add_case(suite, "rules");
    tcase_set_timeout(seeds, 0); /* There may be millions, and each has its own bound on turns. */
    tcase_add_test(seeds, every_seed_passes);
    tcase_add_test(replay, a_seed_replays_exactly);
    tcase_add_loop_test(stalls, the_others_go_on_while_one_is_stalled, 0, TL_COUNT_OF(points));
    tcase_add_test(stalls, each_yield_point_is_stalled);
    tcase_set_tags(rules, "fork heavy");
    tcase_add_loop_test(rules, a_removed_rule_is_found, 0, TL_COUNT_OF(found_soon));
    const char *chosen = getenv("CK_RUN_CASE");
    if (chosen && !strcmp(chosen, "rare")) {
        TCase *rare = add_case(suite, "rare");
        tcase_set_timeout(rare, 0);
        tcase_add_loop_test(rare, a_rarely_needed_rule_is_found, 0, TL_COUNT_OF(found_late));
    }
    return suite;
}
