/* Which of the blocks that have survivors in them a nursery gets, and how much room may lie unused in those.
 */
#include "tests/support/scheduler.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"
#include "threads/blocks.h"
#include "threads/nursery.h"

enum { SIZE_CLASS = 5 };

static tl_block *take(bool choosy) {
    stage_mutator()->choosy = choosy;
    return tl_blocks_take(stage_mutator(), SIZE_CLASS);
}

/* The lists go by the counts alone, so the block needs no objects. */
static void give(tl_block *block, unsigned free_eighths) {
    block->published = block->freed + block->cells * (TL_EIGHTHS - free_eighths) / TL_EIGHTHS;
    block->next_owned = NULL;
    tl_space_give(stage.heap->space, block);
}

static void keep(node *made) {
    set(&stage.a, made, 0, stage.a.roots[0]);
    stage.a.roots[0] = made;
}

static size_t hole_bytes(void) {
    size_t eighths = 0;
    for (const tl_chunk *chunk = stage.heap->space->chunks; chunk; chunk = chunk->next)
        for (size_t i = 1; i < TL_CHUNK_BLOCKS; i++)
            eighths += chunk->blocks[i].state == TL_BLOCK_PARTIAL ? chunk->blocks[i].room : 0;
    REQUIRE(eighths == stage.heap->space->holes);
    return eighths * TL_BLOCK_BYTES / TL_EIGHTHS;
}

START_TEST(the_emptiest_block_is_reused_first) {
    static const unsigned eighths[] = {3, 6, 1, 2, 5, 7, 4};
    stage_open_paced((tally_config){0});
    tl_block *blocks[TL_EIGHTHS];
    for (size_t i = 1; i < TL_EIGHTHS; i++)
        blocks[i] = take(false);
    for (size_t i = 0; i < TL_COUNT_OF(eighths); i++)
        give(blocks[eighths[i]], eighths[i]);
    for (size_t i = TL_EIGHTHS - 1; i >= 2; i--) {
        if (i < 6)
            ck_assert_uint_eq(tl_block_used(take(true)), 0);
        ck_assert_ptr_eq(take(i >= 6), blocks[i]);
    }
    ck_assert_ptr_ne(take(false), blocks[1]);
    ck_assert_uint_eq(hole_bytes(), 0);
    stage_close();
}
END_TEST

START_TEST(a_block_moves_up_as_its_cells_are_freed) {
    stage_open_paced((tally_config){0});
    tl_block *rising = take(false), *other = take(false);
    give(other, 4);
    give(rising, 2);
    for (size_t i = 0; i <= rising->cells / 2U; i++)
        tl_block_count_freed(stage.heap->space, rising);
    tl_space_file(stage.heap->space);
    ck_assert_ptr_eq(take(true), rising);
    stage_close();
}
END_TEST

START_TEST(a_choosy_thread_takes_a_vacant_block_before_an_empty_one) {
    stage_open_paced((tally_config){0});
    tl_block *vacant = take(false);
    give(take(false), 3);
    give(vacant, TL_EIGHTHS);
    ck_assert_ptr_eq(take(true), vacant);
    stage_close();
}
END_TEST

START_TEST(a_choosy_thread_leaves_only_so_many_holes) {
    stage_open_paced((tally_config){.heap_limit = _i ? 64 * TL_MIB : 0});
    size_t most = _i ? 4 * TL_MIB : 16 * TL_MIB, blocks = 0;
    for (tl_block *block; !tl_block_used(block = take(true)); blocks++) {
        REQUIRE(hole_bytes() < most);
        give(block, 4);
    }
    ck_assert_uint_eq(blocks, 2 * most / TL_BLOCK_BYTES);
    stage_close();
}
END_TEST

/* Holes are no use to a large object, so they must fill up before the limit is near. */
START_TEST(no_thread_passes_over_a_block_once_a_quarter_of_the_limit_is_in_use) {
    stage_open_paced((tally_config){.heap_limit = 64 * TL_MIB});
    tl_block *block = take(false);
    give(block, 4);
    ck_assert_ptr_ne(take(true), block);
    REQUIRE(tl_space_charge(stage.heap->space, 16 * TL_MIB));
    ck_assert_ptr_eq(take(true), block);
    stage_close();
}
END_TEST

START_TEST(a_thread_is_choosy_only_while_its_roots_keep_much) {
    stage_open_paced((tally_config){.nursery = TL_MIB});
    for (int round = 0; round < 4; round++) {
        size_t nodes = round % 2 ? 1000 : 12000;
        stage.a.roots[0] = NULL;
        stage_collect();
        for (size_t i = 0; i < nodes; i++)
            keep(stage_node());
        tl_nursery_empty(stage_mutator(), TL_GIVE_FULL);
        ck_assert_int_eq(stage_mutator()->choosy, !(round % 2));
    }
    stage_close();
}
END_TEST

START_TEST(a_choosy_thread_gives_up_blocks_that_are_half_full) {
    stage_open_paced((tally_config){.nursery = TL_MIB});
    const tl_block *middle = NULL;
    for (size_t i = 0; i < (_i ? 20000 : 5000); i++) {
        node *made = stage_node();
        middle = i == 2500 ? tl_block_of(made) : middle;
        if (i % 3)
            keep(made);
    }
    tl_nursery_empty(stage_mutator(), TL_GIVE_FULL);
    ck_assert_int_eq(middle->state, _i ? TL_BLOCK_PARTIAL : TL_BLOCK_OWNED);
    stage_close();
}
END_TEST

/* Choosy or not, a thread goes on with a block that no other would be offered. */
START_TEST(a_heap_that_only_grows_fills_its_blocks) {
    enum { NODES = 1500000 };
    stage_open_paced((tally_config){.heap_limit = 64 * TL_MIB, .nursery = TL_MIB});
    for (size_t kept = 0; kept < NODES;) {
        node *made = stage_node();
        if (scheduler_below(10) < 3) {
            keep(made);
            kept++;
        }
    }
    ck_assert(stage_mutator()->choosy);
    ck_assert_uint_lt(stage_stat("heap_bytes"), NODES * (sizeof(node) + sizeof(tl_header)) / 100 * 123);
    stage_close();
}
END_TEST

/* Objects die at random, so blocks pass through every list. */
START_TEST(the_count_of_holes_follows_the_blocks) {
    enum { KEPT = 20000 };
    stage_open_paced((tally_config){.epoch_bytes = 64 * TL_KIB});
    tally_slot *table = stage.a.roots[0] = stage_array(KEPT);
    size_t most = 0;
    for (size_t i = 0; i < 10 * (size_t)KEPT; i++) {
        stage_mutator()->choosy = i / KEPT % 2;
        tally_store(stage.a.m, table, &table[scheduler_below(KEPT)], stage_node());
        most = i % 1000 ? most : tl_max(most, hole_bytes());
    }
    ck_assert_uint_gt(most, 0);
    stage.a.roots[0] = NULL;
    ck_assert_uint_eq(stage_collect(), 0);
    ck_assert_uint_le(hole_bytes(), TL_BLOCK_BYTES); /* The hub's. */
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("holes");
    TCase *tests = tcase_create("holes");
    tcase_add_test(tests, the_emptiest_block_is_reused_first);
    tcase_add_loop_test(tests, a_choosy_thread_leaves_only_so_many_holes, 0, 2);
    tcase_add_test(tests, a_thread_is_choosy_only_while_its_roots_keep_much);
    tcase_add_test(tests, a_block_moves_up_as_its_cells_are_freed);
    tcase_add_test(tests, a_choosy_thread_takes_a_vacant_block_before_an_empty_one);
    tcase_add_loop_test(tests, a_choosy_thread_gives_up_blocks_that_are_half_full, 0, 2);
    tcase_add_test(tests, no_thread_passes_over_a_block_once_a_quarter_of_the_limit_is_in_use);
    tcase_add_test(tests, the_count_of_holes_follows_the_blocks);
    suite_add_tcase(suite, tests);
    tests = tcase_create("long runs");
    tcase_set_tags(tests, "heavy");
    tcase_add_test(tests, a_heap_that_only_grows_fills_its_blocks);
    suite_add_tcase(suite, tests);
    return suite;
}
