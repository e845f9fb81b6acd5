/* What goes back to the system, and in what order: empty blocks, tables, and the work space of threads. */
#include "runtime/space.h"
#include "tests/support/bare.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"

#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { CHUNKS = 4, USABLE = TL_CHUNK_BLOCKS - 1, SLICE = 64 };

static tally_heap *heap;
static tl_block *blocks[CHUNKS][USABLE]; /* In the order of the list of chunks. All are taken at first. */

static const void *refused;

/* This takes the place of libc's. Sanitizers ignore mlock, so it stands in for that too. */
int madvise(void *addr, size_t len, int advice) {
    return addr == refused ? -1 : (int)syscall(SYS_madvise, addr, len, advice);
}

static void add_chunk(tl_block **taken) {
    void *chunk = tl_chunk_map(&heap->memory);
    ck_assert_ptr_nonnull(chunk);
    tl_space_add_chunk(heap->space, chunk, 0, TL_PAGING_SMALL);
    for (size_t i = 0; i < USABLE; i++) {
        taken[i] = tl_space_take_any(heap->space, 1, heap);
        ck_assert_ptr_eq(tl_chunk_of(taken[i]), chunk);
    }
}

static void open_space(void) {
    heap = bare_create((tally_config){0});
    ck_assert(tl_space_create(heap));
    for (size_t i = CHUNKS; i--;)
        add_chunk(blocks[i]);
}

static void close_space(void) {
    tl_space_destroy(heap);
    bare_destroy(heap);
}

static void empty(size_t chunk, size_t first, size_t count) {
    for (size_t i = first; i < first + count; i++)
        tl_space_give(heap->space, blocks[chunk][i]);
    tl_space_file(heap->space);
}

static size_t slice(tl_trim *trim) {
    return tl_space_trim(heap->space, trim, SLICE) / TL_BLOCK_BYTES;
}

START_TEST(whole_chunks_go_first_and_no_more_than_was_asked_for) {
    empty(0, 0, SLICE);
    empty(1, 0, USABLE);
    empty(3, 0, USABLE);
    tl_trim trim = {.blocks = 2 * (size_t)USABLE};
    for (size_t gone = 1; gone <= 2; gone++) {
        ck_assert_uint_eq(slice(&trim), USABLE);
        ck_assert_uint_eq(count_chunks(heap->space), CHUNKS - gone);
    }
    ck_assert_uint_eq(trim.blocks, 0);
    ck_assert_uint_eq(heap->space->resident, SLICE);
}
END_TEST

/* To start from the first chunk each time would take quadratic time. */
START_TEST(a_slice_goes_on_from_where_the_last_one_stopped) {
    empty(1, 0, SLICE);
    empty(1, SLICE + 1, 1);
    empty(2, 0, 1);
    tl_trim trim = {.blocks = SIZE_MAX};
    ck_assert_uint_eq(slice(&trim), SLICE);
    empty(0, 0, 1);
    ck_assert_uint_eq(slice(&trim), 2);
    ck_assert_uint_eq(trim.blocks, 0);
    ck_assert(blocks[0][0]->resident);
    trim.blocks = SIZE_MAX;
    ck_assert_uint_eq(slice(&trim), 1);
    ck_assert_uint_eq(heap->space->resident, 0);
}
END_TEST

START_TEST(chunks_may_be_added_between_slices) {
    empty(0, 0, USABLE);
    empty(1, 0, USABLE);
    tl_trim trim = {.blocks = SIZE_MAX};
    ck_assert_uint_eq(slice(&trim), USABLE);
    tl_space_add_chunk(heap->space, tl_chunk_map(&heap->memory), 0, TL_PAGING_RESIDENT);
    ck_assert_uint_eq(tl_space_trim(heap->space, &trim, SIZE_MAX), 2 * TL_BLOCK_BYTES * USABLE);
    ck_assert_uint_eq(count_chunks(heap->space), CHUNKS - 2);
    ck_assert_uint_eq(heap->space->empties, 0);
}
END_TEST

START_TEST(locked_pages_are_not_counted_as_given_back) {
    empty(0, 0, 1);
    empty(0, 2, 3);
    refused = tl_block_map(blocks[0][0]);
    ck_assert_uint_eq(slice(&(tl_trim){.blocks = SIZE_MAX}), 3);
    ck_assert_uint_eq(heap->counters.trimmed_bytes, 3 * TL_BLOCK_BYTES);
}
END_TEST

/* The heap is never idle, nor quiet for long. */
START_TEST(tables_go_back_after_a_spike_but_not_after_each) {
    enum { OBJECTS = 100000 };
    stage_open((tally_config){.idle_ms = 3600000});
    for (int spike = 0; spike < 2; spike++) {
        tally_slot *all = stage.a.roots[0] = stage_array(OBJECTS);
        for (size_t i = 0; i < OBJECTS; i++) {
            tally_store(stage.a.m, all, &all[i], stage_node());
            tally_retain(stage.a.m, tally_load(&all[i]));
        }
        stage_settle();
        for (size_t i = 0; i < OBJECTS; i++)
            tally_release(stage.a.m, tally_load(&all[i]));
        stage.a.roots[0] = NULL;
        stage_settle();
        stage.c->pacing.last_trim = 0;
        while (tl_trimming_step(stage.c))
            continue;
        ck_assert_int_eq(stage.c->holds.capacity > OBJECTS, spike);
    }
    stage_close();
}
END_TEST

START_TEST(a_trim_takes_the_work_space_of_a_blocked_thread) {
    stage_open((tally_config){0});
    node *ring = stage.a.roots[0] = stage_ring(1000);
    tally_blocking_begin(stage.a.m);
    tl_trim_all(stage.c);
    ck_assert_uint_ge(stage_mutator()->batch.capacity, 1000); /* It still has private objects. */
    epoch_ask();
    epoch_answer(&stage.b);
    while (tl_epoch_step(stage.c))
        continue;
    tl_trim_all(stage.c);
    ck_assert_uint_eq(stage_mutator()->batch.capacity, 0);
    tally_blocking_end(stage.a.m);
    set(&stage.a, ring, 1, stage_ring(1000));
    ck_assert_uint_eq(stage_collect(), 2000);
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("trim");
    TCase *tests = tcase_create("trim");
    tcase_add_checked_fixture(tests, open_space, close_space);
    tcase_add_test(tests, whole_chunks_go_first_and_no_more_than_was_asked_for);
    tcase_add_test(tests, a_slice_goes_on_from_where_the_last_one_stopped);
    tcase_add_test(tests, chunks_may_be_added_between_slices);
    tcase_add_test(tests, locked_pages_are_not_counted_as_given_back);
    suite_add_tcase(suite, tests);
    tests = tcase_create("threads");
    tcase_add_test(tests, a_trim_takes_the_work_space_of_a_blocked_thread);
    suite_add_tcase(suite, tests);
    tests = tcase_create("tables");
    tcase_set_tags(tests, "heavy");
    tcase_add_test(tests, tables_go_back_after_a_spike_but_not_after_each);
    suite_add_tcase(suite, tests);
    return suite;
}
