/* The hash map that holds counts. */
#include "runtime/tables.h"
#include "runtime/testing.h"
#include "tests/support/suite.h"

static size_t refusals;

static bool refuse(const char *what) {
    (void)what;
    refusals++;
    return true;
}

static void fill(tl_memory *memory, tl_map *map, size_t first, size_t count) {
    for (size_t i = first; i < first + count; i++)
        ck_assert(tl_map_insert(memory, map, (void *)(uintptr_t)(16 * i)));
}

/* A look-up may have to walk this many entries. */
static size_t longest_run(const tl_map *map) {
    size_t longest = 0;
    for (size_t i = 0, run = 0; i < map->capacity; i++) {
        run = map->entries[i].key ? run + 1 : 0;
        longest = tl_max(longest, run);
    }
    return longest;
}

/* A thread logs its retains in its map's order, and the collector enters them in its own. In case 1, that map
 * cannot grow. */
START_TEST(filling_one_map_in_the_order_of_another_makes_no_long_run) {
    enum { CAPACITY = 1 << 15 };
    tl_memory memory;
    ck_assert(tl_memory_init(&memory, NULL));
    tl_map from = {0}, to = {0};
    fill(&memory, &from, 1, CAPACITY);
    fill(&memory, &to, 1 + CAPACITY, CAPACITY * 7 / 16);
    ck_assert_uint_eq(to.capacity, CAPACITY);
    tl_test.fault = _i ? refuse : NULL;
    size_t wanted = _i ? CAPACITY * 3 / 4 : CAPACITY / 2;
    for (size_t i = 0; to.count < wanted; i++)
        if (from.entries[i].key)
            ck_assert(tl_map_insert(&memory, &to, from.entries[i].key));
    tl_test.fault = NULL;
    ck_assert_uint_eq(to.capacity, CAPACITY);
    ck_assert_uint_lt(longest_run(&to), _i ? 400 : 80);
    tl_map_discard(&memory, &from);
    tl_map_discard(&memory, &to);
    tl_memory_destroy(&memory);
}
END_TEST

/* Each refusal costs system calls. */
START_TEST(a_map_that_cannot_grow_seldom_asks_until_a_key_would_be_lost) {
    enum { CAPACITY = 1 << 15, MOST = CAPACITY * 7 / 8 };
    tl_memory memory;
    ck_assert(tl_memory_init(&memory, NULL));
    tl_map map = {0};
    fill(&memory, &map, 1, CAPACITY / 2);
    tl_test.fault = refuse;
    fill(&memory, &map, 1, CAPACITY / 2);
    ck_assert_uint_eq(refusals, 0);
    fill(&memory, &map, 1, MOST);
    fill(&memory, &map, 1, MOST);
    ck_assert_uint_gt(refusals, 0);
    ck_assert_uint_lt(refusals, CAPACITY / 100);
    ck_assert_ptr_null(tl_map_insert(&memory, &map, &map));
    tl_test.fault = NULL;
    ck_assert_ptr_nonnull(tl_map_insert(&memory, &map, &map));
    ck_assert_uint_eq(map.count, MOST + 1);
    tl_map_discard(&memory, &map);
    tl_memory_destroy(&memory);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("tables");
    TCase *tests = tcase_create("maps");
    tcase_add_loop_test(tests, filling_one_map_in_the_order_of_another_makes_no_long_run, 0, 2);
    tcase_add_test(tests, a_map_that_cannot_grow_seldom_asks_until_a_key_would_be_lost);
    suite_add_tcase(suite, tests);
    return suite;
}
