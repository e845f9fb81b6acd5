/* How cells are found: by allocation among survivors, and by an object's address. */
#include "tests/support/scheduler.h"
#include "tests/support/stepping.h"
#include "tests/support/suite.h"
#include "threads/blocks.h"
#include "threads/nursery.h"

START_TEST(every_cell_of_every_size_has_its_own_byte_in_the_map) {
    stage_open((tally_config){0});
    const tl_space *space = stage.heap->space;
    for (unsigned size_class = 1; size_class <= tl_class_for(space, TL_SMALL_BYTES); size_class++) {
        const tl_block *block = tl_blocks_take(stage_mutator(), size_class);
        for (size_t i = 0; i < block->cells; i++) {
            const tl_object *object = tl_block_object(block, i);
            REQUIRE(tl_map_byte(block, object) == tl_block_map(block) + i);
            REQUIRE(tl_mapper_byte(&block->own_mapper, object) == tl_block_map(block) + i);
        }
    }
    stage_close();
}
END_TEST

enum { KEPT = 6000 };

/* One object in sixteen replaces a kept one. Each is filled with its number, so an overlap shows. */
START_TEST(allocation_among_survivors_overlaps_none_and_keeps_within_its_limits) {
    static const size_t sizes[] = {1, 3, 7, 16, 31};
    size_t words = sizes[_i / 2];
    stage_open_paced((tally_config){.nursery = _i % 2 ? 80 * TL_KIB : 512 * TL_KIB});
    const tl_mutator *m = stage_mutator();
    tally_type leaf = tally_type_register(stage.heap, &(tally_type_spec){.name = "leaf"});
    tally_slot *table = stage.a.roots[0] = stage_array(KEPT);
    static uint64_t numbers[KEPT];
    for (uint64_t number = 1; number <= 1000000 / words; number++) {
        uint64_t *object = tally_alloc(stage.a.m, leaf, words * sizeof *object);
        const tl_block *block = tl_block_of(object);
        REQUIRE(tl_cell_index(block, object) < tl_min(block->cursor, block->cells));
        REQUIRE(m->offered_cells <= m->batch.capacity); /* ROOM TO PUBLISH */
        REQUIRE(m->offered_bytes <= m->nursery_bytes + block->cell_bytes);
        REQUIRE(!object[0] && !object[words - 1]);
        object[0] = object[words - 1] = number;
        if (scheduler_one_in(16)) {
            size_t place = scheduler_below(KEPT);
            const uint64_t *old = tally_load(&table[place]);
            REQUIRE(!old || (old[0] == numbers[place] && old[words - 1] == numbers[place]));
            numbers[place] = number;
            tally_store(stage.a.m, table, &table[place], object);
        }
    }
    stage_close();
}
END_TEST

/* Private objects are in no map, so a cell that was offered twice would be overwritten unseen. */
START_TEST(no_cell_is_offered_twice_when_the_limits_move) {
    enum { NODES = 4000 };
    stage_open_paced((tally_config){.nursery = TL_MIB});
    tl_mutator *m = stage_mutator();
    for (int pass = 0; pass < 3; pass++) {
        for (size_t i = 0; i < NODES; i++) {
            node *made = stage_node();
            if (!pass && i % 16 == 0) {
                set(&stage.a, made, 0, stage.a.roots[0]);
                stage.a.roots[0] = made;
            }
        }
        tl_nursery_empty(m, TL_GIVE_FULL);
    }
    size_t capacity = m->batch.capacity, span_bytes = m->span_bytes;
    m->batch.capacity = _i ? 200 : capacity;
    m->span_bytes = _i ? span_bytes : 512; /* Which cuts a span short. */
    for (uintptr_t i = 0; i < NODES / 2; i++) {
        node *made = stage_node();
        REQUIRE(m->offered_cells <= m->batch.capacity);
        m->span_bytes = span_bytes;
        for (const node *at = i < 100 ? stage.a.roots[1] : NULL; at; at = get(at, 0))
            REQUIRE(at != made);
        set(&stage.a, made, 0, stage.a.roots[1]);
        stage.a.roots[1] = made;
    }
    stage.a.roots[0] = NULL;
    ck_assert_uint_eq(stage_collect(), NODES / 2);
    stage_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("spans");
    TCase *tests = tcase_create("maps");
    tcase_add_test(tests, every_cell_of_every_size_has_its_own_byte_in_the_map);
    suite_add_tcase(suite, tests);
    tests = tcase_create("spans");
    tcase_set_tags(tests, "heavy"); /* Under a memory checker, allocation takes another path. */
    tcase_add_loop_test(tests, allocation_among_survivors_overlaps_none_and_keeps_within_its_limits, 0, 10);
    tcase_add_loop_test(tests, no_cell_is_offered_twice_when_the_limits_move, 0, 2);
    suite_add_tcase(suite, tests);
    return suite;
}
