/* The index of large objects, on made-up ones in a row of equal places. */
#include "runtime/large_index.h"
#include "tests/support/bare.h"
#include "tests/support/suite.h"

#include <stdlib.h>
#include <sys/mman.h>

enum { PLACES = 200, ROOM = 64, STRIDE = sizeof(tl_large) + ROOM, MOVES = 3000, SEEDS = 8 };

static tl_large *place(char *row, size_t stride, size_t number) {
    return (tl_large *)(void *)(row + number * stride);
}

static tl_large *find_by_trying_all(char *row, const bool *present, const char *word) {
    for (size_t i = 0; i < PLACES; i++) {
        tl_large *large = place(row, STRIDE, i);
        const char *start = (const char *)tl_large_object(large);
        if (present[i] && word >= start - TL_REACH_BEFORE && word <= start + large->bytes)
            return large;
    }
    return NULL;
}

START_TEST(it_finds_what_trying_every_object_finds) {
    uint64_t random = (uint64_t)_i;
    char *row = calloc(PLACES + 1, STRIDE);
    bool present[PLACES] = {0};
    tl_large *index = NULL;
    for (size_t move = 0; move < MOVES; move++) {
        size_t number = bare_random(&random, PLACES);
        tl_large *large = place(row, STRIDE, number);
        if (present[number]) {
            tl_large_index_remove(&index, large);
        } else {
            large->bytes = 8 + 8 * bare_random(&random, ROOM / 8);
            tl_large_index_add(&index, large);
        }
        present[number] = !present[number];
        const char *start = (const char *)tl_large_object(large);
        const char *words[] = {start - TL_REACH_BEFORE - 1, start - TL_REACH_BEFORE, start + large->bytes,
                               start + large->bytes + 1, row + bare_random(&random, (size_t)PLACES * STRIDE)};
        for (size_t i = 0; i < TL_COUNT_OF(words); i++)
            if (tl_large_index_find(index, words[i]) != find_by_trying_all(row, present, words[i]))
                ck_abort_msg("with the seed %d, word %zu of move %zu finds the wrong object", _i, i, move);
    }
    for (size_t i = 0; i < PLACES; i++)
        if (present[i])
            tl_large_index_remove(&index, place(row, STRIDE, i));
    ck_assert_ptr_null(index);
    free(row);
}
END_TEST

static size_t height(const tl_large *index) {
    return index ? 1 + tl_max(height(index->lower), height(index->higher)) : 0;
}

/* Multiplying by the golden ratio maps the first two, which are Fibonacci numbers, almost to zero. */
static const size_t strides[] = {46368, 8 * (size_t)17711, 8192, 10240};

START_TEST(it_stays_shallow_at_any_stride) {
    enum { COUNT = 1024, MOST_HEIGHT = 40 };
    size_t stride = strides[_i];
    char *row = mmap(NULL, COUNT * stride, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    ck_assert(row != MAP_FAILED);
    tl_large *index = NULL;
    for (size_t i = 0; i < COUNT; i++)
        tl_large_index_add(&index, place(row, stride, i));
    ck_assert_uint_le(height(index), MOST_HEIGHT);
    for (size_t i = 0; i < COUNT; i += 2)
        tl_large_index_remove(&index, place(row, stride, i));
    ck_assert_uint_le(height(index), MOST_HEIGHT);
    munmap(row, COUNT * stride);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("large index");
    TCase *tests = tcase_create("large index");
    tcase_add_loop_test(tests, it_finds_what_trying_every_object_finds, 0, SEEDS);
    tcase_add_loop_test(tests, it_stays_shallow_at_any_stride, 0, TL_COUNT_OF(strides));
    suite_add_tcase(suite, tests);
    return suite;
}
