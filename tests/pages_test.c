/* Who faults huge pages in, with the collector thread played by the test, on a made-up clock. */
#include "runtime/pages.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"
#include "threads/blocks.h"

#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

static uint64_t clock_ns, fault_ns;
static tally_type buffer_type;

/* The ranges for which huge pages are asked. */
static struct { uintptr_t start, end; } advised[256];
static size_t advised_count;

/* This takes the place of libc's, so the tests hold whether or not the kernel has huge pages. */
int madvise(void *addr, size_t len, int advice) {
    if (advice == MADV_HUGEPAGE) {
        REQUIRE(advised_count < TL_COUNT_OF(advised));
        advised[advised_count].start = (uintptr_t)addr;
        advised[advised_count++].end = (uintptr_t)addr + len;
    }
    return (int)syscall(SYS_madvise, addr, len, advice);
}

static bool is_advised(const void *address) {
    for (size_t i = 0; i < advised_count; i++)
        if ((uintptr_t)address >= advised[i].start && (uintptr_t)address < advised[i].end)
            return true;
    return false;
}

static bool is_resident(const void *address) {
    unsigned char resident = 0;
    REQUIRE(!mincore((void *)((uintptr_t)address & ~((uintptr_t)getpagesize() - 1)), 1, &resident));
    return resident & 1;
}

static uint64_t now(void) {
    return clock_ns;
}

static void take_time(const char *point) {
    if (!strcmp(point, "fault a huge page in"))
        clock_ns += fault_ns;
}

static void open_with(tally_switch huge_pages) {
    advised_count = 0;
    stage_open((tally_config){.huge_pages = huge_pages});
    clock_ns = tl_now();
    fault_ns = 200 * TL_US;
    tl_test.now = now;
    tl_test.yield = take_time;
    buffer_type = tally_type_register(stage.heap, &(tally_type_spec){.name = "buffer"});
}

static void open_heap(void) {
    open_with(TALLY_ON);
}

static tl_block *take_block(void) {
    tl_block *block = tl_blocks_take(stage_mutator(), 1);
    REQUIRE(block);
    return block;
}

/* Takes blocks until the mutator has had to map a chunk. */
static tl_chunk *outrun(void) {
    const tl_chunk *newest = stage.heap->space->chunks;
    while (stage.heap->space->chunks == newest)
        take_block();
    return stage.heap->space->chunks;
}

/* Takes blocks until the collector thread is asked for a chunk, and has it add one. */
static tl_chunk *supply(void) {
    const tl_chunk *newest;
    do {
        take_block();
        newest = stage.heap->space->chunks;
        if (stage.heap->pace->wants_chunk)
            tl_blocks_grow_ahead(stage.heap);
    } while (stage.heap->space->chunks == newest);
    return stage.heap->space->chunks;
}

static void supply_many(size_t chunks) {
    while (chunks--)
        supply();
}

/* The chunks that a mutator may keep small, after the heap's first, before any is supplied. */
enum { FIRST_SMALL = 4 };

START_TEST(a_mutator_that_is_never_supplied_soon_takes_huge_faults) {
    fault_ns = _i ? 3 * TL_MS : 200 * TL_US;
    ck_assert(!is_advised(stage.heap->space->chunks));
    for (int i = 0; i < FIRST_SMALL; i++)
        ck_assert(!is_advised(outrun()));
    for (int i = 0; i < 3; i++)
        ck_assert(is_advised(outrun()));
}
END_TEST

START_TEST(while_faults_are_slow_it_keeps_two_chunks_small_for_each_that_was_supplied) {
    for (int i = 0; i < FIRST_SMALL; i++)
        outrun();
    fault_ns = 3 * TL_MS;
    supply_many(5);
    for (int i = 0; i < 2 * 5; i++)
        ck_assert(!is_advised(outrun()));
    ck_assert(is_advised(outrun()));
}
END_TEST

START_TEST(it_takes_huge_faults_only_after_a_run_of_quick_ones) {
    supply_many(10);
    ck_assert(is_advised(outrun()));
    fault_ns = 3 * TL_MS;
    supply();
    fault_ns = 200 * TL_US;
    supply_many(2);
    ck_assert(!is_advised(outrun()));
    supply_many(8);
    ck_assert(is_advised(outrun()));
}
END_TEST

static const tl_chunk *mapped_meanwhile;

static void outrun_meanwhile(void) {
    clock_ns += fault_ns;
    mapped_meanwhile = outrun();
}

START_TEST(a_fault_that_is_still_under_way_counts_if_it_is_overdue) {
    supply_many(10);
    fault_ns = _i ? 900 * TL_US : 100 * TL_US;
    interrupt_at("fault a huge page in", outrun_meanwhile);
    supply();
    ck_assert(is_advised(mapped_meanwhile) == !_i);
}
END_TEST

START_TEST(supplied_blocks_are_resident_and_go_before_untouched_ones) {
    const tl_chunk *small = outrun(), *supplied = supply();
    ck_assert_uint_gt(small->empty, TL_CHUNK_BLOCKS / 2);
    ck_assert(is_advised(supplied));
    for (size_t i = 1; i < TL_CHUNK_BLOCKS; i++) {
        const tl_block *block = take_block();
        ck_assert_ptr_eq(tl_chunk_of(block), supplied);
        ck_assert(is_resident(tl_block_map(block) + TL_BLOCK_BYTES - 1));
    }
    ck_assert_ptr_eq(tl_chunk_of(take_block()), small);
}
END_TEST

/* Each round leaves one block of each chunk in use. */
START_TEST(trimmed_blocks_are_used_before_more_chunks_are_supplied) {
    enum { BLOCKS = 8 * TL_CHUNK_BLOCKS };
    tl_space *space = stage.heap->space;
    for (int round = 0; round < 6; round++) {
        tl_block *spare = NULL;
        for (size_t i = 0; i < BLOCKS; i++) {
            tl_block *block = take_block();
            if (stage.heap->pace->wants_chunk)
                tl_blocks_grow_ahead(stage.heap);
            if (block != &tl_chunk_of(block)->blocks[1]) {
                block->next_owned = spare;
                spare = block;
            }
        }
        tl_space_give(space, spare);
        tl_space_file(space);
        ck_assert_uint_gt(tl_space_trim(space, &(tl_trim){.blocks = SIZE_MAX}, SIZE_MAX), 0);
    }
    ck_assert_uint_le(count_chunks(space), BLOCKS / TL_CHUNK_BLOCKS + 3);
}
END_TEST

static size_t fault_table(void) {
    size_t pages = 0;
    while (tl_pages_fault_table(stage.heap->space))
        pages++;
    return pages;
}

static tally_slot *new_table(size_t bytes) {
    return stage.a.roots[0] = stage_array(bytes / sizeof(tally_slot));
}

/* The first slot in the newest table's huge page of this number. */
static tally_slot *page_of(size_t number) {
    return (tally_slot *)(advised[advised_count - 1].start + number * TL_HUGE_PAGE);
}

START_TEST(a_table_starts_small_and_is_faulted_in_unchanged) {
    tally_slot *table = new_table(9 * TL_MIB), *filled = page_of(1);
    ck_assert(!is_advised(table) && !is_advised((char *)table + TL_MIB / 2));
    tally_store(stage.a.m, table, filled, stage.hub);
    ck_assert(!is_resident(page_of(0)) && !is_resident(page_of(2)));
    ck_assert_uint_ge(fault_table(), 3);
    ck_assert(is_resident(page_of(0)) && is_resident(page_of(2)));
    for (tally_slot *slot = table; slot < table + 9 * TL_MIB / sizeof *slot; slot++)
        REQUIRE(tally_load(slot) == (slot == filled ? stage.hub : NULL));
}
END_TEST

START_TEST(most_of_a_vast_table_is_left_untouched) {
    new_table(256 * TL_MIB);
    size_t pages = fault_table();
    ck_assert(pages > 0 && pages <= 16);
    ck_assert(is_advised(page_of(pages + 1)) && !is_resident(page_of(pages + 1)));
}
END_TEST

START_TEST(a_buffer_is_never_written_to) {
    char *buffer = stage.a.roots[0] = tally_alloc(stage.a.m, buffer_type, 9 * TL_MIB);
    ck_assert(is_advised(buffer + 4 * TL_MIB));
    ck_assert_uint_eq(fault_table(), 0);
}
END_TEST

START_TEST(nor_is_a_table_that_has_been_freed) {
    new_table(16 * TL_MIB);
    ck_assert(tl_pages_fault_table(stage.heap->space));
    stage.a.roots[0] = NULL;
    ck_assert_uint_eq(stage_collect(), 0);
    ck_assert_uint_eq(fault_table(), 0);
}
END_TEST

START_TEST(the_setting_turns_all_of_it_off) {
    open_with(TALLY_OFF);
    new_table(9 * TL_MIB);
    ck_assert_uint_eq(fault_table(), 0);
    for (int i = 0; i < 3; i++)
        outrun();
    ck_assert(is_resident((char *)supply() + TL_CHUNK_BYTES - 1));
    ck_assert_uint_eq(advised_count, 0);
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("pages");
    TCase *tests = tcase_create("pages");
    tcase_set_tags(tests, "heavy"); /* A memory checker has its own allocator, which touches what it gives. */
    tcase_add_checked_fixture(tests, open_heap, stage_close);
    tcase_add_loop_test(tests, a_mutator_that_is_never_supplied_soon_takes_huge_faults, 0, 2);
    tcase_add_test(tests, while_faults_are_slow_it_keeps_two_chunks_small_for_each_that_was_supplied);
    tcase_add_test(tests, it_takes_huge_faults_only_after_a_run_of_quick_ones);
    tcase_add_loop_test(tests, a_fault_that_is_still_under_way_counts_if_it_is_overdue, 0, 2);
    tcase_add_test(tests, supplied_blocks_are_resident_and_go_before_untouched_ones);
    tcase_add_test(tests, trimmed_blocks_are_used_before_more_chunks_are_supplied);
    tcase_add_test(tests, a_table_starts_small_and_is_faulted_in_unchanged);
    tcase_add_test(tests, most_of_a_vast_table_is_left_untouched);
    tcase_add_test(tests, a_buffer_is_never_written_to);
    tcase_add_test(tests, nor_is_a_table_that_has_been_freed);
    suite_add_tcase(suite, tests);
    tests = tcase_create("anywhere");
    tcase_add_test(tests, the_setting_turns_all_of_it_off);
    suite_add_tcase(suite, tests);
    return suite;
}
