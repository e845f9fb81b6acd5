/* Address space that goes back in pieces. */
#include "runtime/mappings.h"
#include "runtime/memory.h"
#include "runtime/testing.h"
#include "tests/support/bare.h"
#include "tests/support/embedder.h"

#include <malloc.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

enum { PAGES = 64 };

static size_t page;

static bool is_mapped(char *at) {
    unsigned char resident;
    return !mincore(at, page, &resident);
}

/* One mapping, cut at random. It says which pages start a piece, and which pieces have gone. */
typedef struct cutting {
    char *start;
    bool begins[PAGES + 1], gone[PAGES];
} cutting;

static tl_mappings mappings;

static void cut(cutting *c, uint64_t *seed) {
    *c = (cutting){.start = tl_mappings_add(&mappings, PAGES * page, page)};
    require(c->start);
    memset(c->start, 1, PAGES * page);
    uint64_t rarity = 1 + bare_random(seed, 8);
    for (size_t i = 0; i <= PAGES; i++)
        c->begins[i] = i % PAGES == 0 || !bare_random(seed, rarity);
}

/* Returns how many pages went. */
static size_t remove_piece(cutting *c, size_t first) {
    size_t count = 0;
    while (c->begins[first] && !c->gone[first + count]) {
        c->gone[first + count++] = true;
        if (c->begins[first + count])
            break;
    }
    require(!count || tl_mappings_remove(&mappings, c->start + first * page, count * page));
    return count;
}

static bool keeps_just_what_it_must(const cutting *c) {
    bool right = true;
    for (size_t i = 0; i < PAGES; i++) {
        char *at = c->start + i * page;
        bool is_in_front = i + 1 < PAGES && !c->gone[i + 1];
        right &= is_mapped(at) == (!c->gone[i] || is_in_front);
        right &= c->gone[i] ? !is_in_front || !*at : *at == 1;
        right &= tl_piece_starts_mapping(&mappings, at) == (!i && !c->gone[i]);
    }
    return right;
}

START_TEST(only_the_page_in_front_of_a_piece_outlasts_its_own) {
    for (uint64_t first = 0; first < 100; first++) {
        uint64_t seed = first;
        cutting c;
        cut(&c, &seed);
        for (size_t left = PAGES; left;) {
            size_t went = remove_piece(&c, bare_random(&seed, PAGES));
            left -= went;
            if (went && !keeps_just_what_it_must(&c))
                ck_abort_msg("with the seed %d, and %zu pages left", (int)first, left);
        }
    }
    tl_mappings_destroy(&mappings);
}
END_TEST

START_TEST(a_piece_may_be_far_from_both_ends_of_its_mapping) {
    const size_t third = 1024 * MIB;
    char *start = tl_mappings_add(&mappings, 3 * third, page);
    ck_assert_ptr_nonnull(start);
    ck_assert(tl_mappings_remove(&mappings, start + third, third));
    ck_assert(!is_mapped(start + third) && is_mapped(start + 2 * third - page));
    ck_assert(tl_mappings_remove(&mappings, start + 2 * third, third));
    ck_assert(tl_mappings_remove(&mappings, start, third));
    ck_assert(!is_mapped(start + third - page) && !is_mapped(start + 2 * third - page));
    tl_mappings_destroy(&mappings);
}
END_TEST

enum { RACES = 3000 };

static struct {
    pthread_barrier_t barrier;
    char *start;
} race;

/* Each of two threads takes every other pair of pages. */
static void remove_half(size_t side) {
    pthread_barrier_wait(&race.barrier);
    for (size_t i = 2 * side; i < PAGES; i += 4)
        require(tl_mappings_remove(&mappings, race.start + i * page, 2 * page));
    pthread_barrier_wait(&race.barrier);
}

static void *remove_second_halves(void *unused) {
    for (int i = 0; i < RACES; i++)
        remove_half(1);
    return unused;
}

START_TEST(neighbours_may_go_at_once) {
    pthread_barrier_init(&race.barrier, NULL, 2);
    pthread_t other;
    ck_assert_int_eq(pthread_create(&other, NULL, remove_second_halves, NULL), 0);
    for (int round = 0; round < RACES; round++) {
        require(race.start = tl_mappings_add(&mappings, PAGES * page, page));
        remove_half(0);
        for (size_t i = 0; i < PAGES; i++)
            require(!is_mapped(race.start + i * page));
    }
    pthread_join(other, NULL);
    tl_mappings_destroy(&mappings);
}
END_TEST

enum { ROOTS = 64 };

typedef struct tenant {
    tally_heap *heap;
    tally_mutator *m;
    tally_type bytes;
    tally_frame frame;
    void *roots[ROOTS];
} tenant;

static void move_in(tenant *t) {
    require(t->heap = tally_heap_create(&(tally_config){.environment = TALLY_OFF}, NULL));
    t->bytes = tally_type_register(t->heap, &(tally_type_spec){.name = "bytes"});
    require(t->m = tally_attach(t->heap));
    tally_roots_push(t->m, &t->frame, t->roots, ROOTS);
    tally_blocking_begin(t->m);
}

/* The kernel gives one heap the holes that the other has left in its mappings. */
START_TEST(two_heaps_may_take_turns_at_the_same_addresses) {
    static tenant tenants[2];
    move_in(&tenants[0]);
    move_in(&tenants[1]);
    uint64_t seed = (uint64_t)_i;
    for (int round = 0; round < 2000; round++) {
        tenant *t = &tenants[bare_random(&seed, 2)];
        tally_blocking_end(t->m);
        for (uint64_t left = bare_random(&seed, 30); left; left--) {
            size_t bytes = 9000 + bare_random(&seed, bare_random(&seed, 4) ? 40000 : 400000);
            require(t->roots[bare_random(&seed, ROOTS)] = tally_alloc(t->m, t->bytes, bytes));
        }
        (bare_random(&seed, 4) ? tally_collect : tally_trim)(t->m);
        tally_blocking_begin(t->m);
    }
    for (size_t i = 0; i < COUNT_OF(tenants); i++) {
        ck_assert_uint_le(tally_stat(tenants[i].heap, "live_objects"), ROOTS);
        tally_heap_destroy(tenants[i].heap);
    }
}
END_TEST

static size_t kernel_mappings(void) {
    FILE *file = fopen("/proc/self/maps", "r");
    require(file);
    size_t lines = 0;
    for (int c; (c = getc(file)) != EOF;)
        lines += c == '\n';
    fclose(file);
    return lines;
}

/* Every other allocation goes: from shared mappings, and then from mappings of their own. The test writes one
 * page of each. */
START_TEST(many_holes_leave_the_process_mappings_to_spare) {
    enum { COUNT = 100000 };
    static char *all[COUNT];
    size_t bytes = _i ? 140 * KIB : 16 * KIB, mapped = process_status("VmSize");
    ck_assert_int_eq(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0), 0);
    tl_memory memory;
    ck_assert(tl_memory_init(&memory, NULL));
    for (size_t i = 0; i < COUNT; i++) {
        require(all[i] = tl_malloc(&memory, bytes));
        *all[i] = 1;
    }
    size_t resident = process_status("VmRSS"), total = tl_memory_mapped(&memory);
    for (size_t i = 0; i < COUNT; i += 2)
        tl_free(&memory, all[i]);
    tl_memory_purge(&memory);
    ck_assert_uint_lt(kernel_mappings(), 20000);
    ck_assert_uint_lt(process_status("VmRSS"), resident / 4 * 3);
    ck_assert_uint_lt(tl_memory_mapped(&memory), total / 4 * 3);
    for (size_t i = 0; i < COUNT; i += 2)
        require((all[i] = tl_calloc(&memory, bytes)) && !*all[i] && *all[i + 1] == 1);
    ck_assert_uint_gt(tl_memory_mapped(&memory), total / 16 * 15);
    tl_memory_destroy(&memory);
    ck_assert_uint_lt(process_status("VmSize"), mapped + 128 * KIB);
}
END_TEST

/* Its allocations leave an end of some pages in each pool. */
static void burst(tl_memory *memory) {
    enum { COUNT = 3000, BYTES = 100000 };
    static void *all[COUNT];
    for (size_t i = 0; i < COUNT; i++)
        require(all[i] = tl_malloc(memory, BYTES));
    for (size_t i = 0; i < COUNT; i++)
        tl_free(memory, all[i]);
}

static uint64_t clock_ns = 1;

static uint64_t made_up_clock(void) {
    return clock_ns;
}

/* The heap is trimmed after each, or they come a minute apart. */
START_TEST(bursts_of_small_allocations_leave_only_a_few_ends_behind) {
    tl_test.now = made_up_clock;
    tl_memory memory;
    ck_assert(tl_memory_init(&memory, NULL));
    size_t mapped = process_status("VmSize"), count = kernel_mappings();
    for (int round = 0; round < 20; round++) {
        burst(&memory);
        clock_ns += _i ? 60000 * TL_MS : 0;
        (_i ? tl_memory_decay : tl_memory_purge)(&memory);
        ck_assert_uint_lt(kernel_mappings(), count + 64);
        ck_assert_uint_lt(process_status("VmSize"), mapped + 48 * KIB);
    }
    burst(&memory);
    tl_memory_decay(&memory); /* So soon after, it keeps its pages for the next. */
    ck_assert_uint_gt(tl_memory_mapped(&memory), 48 * MIB);
    tl_memory_destroy(&memory);
}
END_TEST

static size_t allocated(void) {
    struct mallinfo2 now = mallinfo2();
    return now.uordblks + now.hblkhd;
}

/* The mappings are neighbours, so even the last piece of one would leave a hole. */
START_TEST(and_so_does_an_end_that_leaves_pieces_in_any_order) {
    enum { COUNT = 150000 };
    static char *all[COUNT];
    size_t before = kernel_mappings(), allocated_before = allocated();
    for (size_t i = 0; i < COUNT; i++)
        require(all[i] = tl_mappings_add(&mappings, 4 * page, page));
    ck_assert(tl_piece_should_stay(&mappings, all[0] + 2 * page, 2 * page));
    for (size_t odd = 0; odd < 2; odd++) {
        for (size_t i = odd; i < COUNT; i += 2)
            tl_mappings_abandon(&mappings, all[i], 4 * page);
        ck_assert_uint_lt(kernel_mappings(), 20000);
    }
    ck_assert_uint_lt(allocated(), allocated_before + 64 * KIB); /* malloc may take a lock. */
    tl_mappings_destroy(&mappings);
    ck_assert_uint_lt(kernel_mappings(), before + 10);
    for (size_t i = 0; i < COUNT; i += 1000)
        ck_assert(!is_mapped(all[i]));
}
END_TEST

Suite *test_suite(void) {
    page = (size_t)sysconf(_SC_PAGESIZE);
    Suite *suite = suite_create("mappings");
    TCase *tests = vm_case(suite, "pieces", "heavy");
    tcase_add_test(tests, only_the_page_in_front_of_a_piece_outlasts_its_own);
    tcase_add_test(tests, a_piece_may_be_far_from_both_ends_of_its_mapping);
    tcase_add_test(tests, neighbours_may_go_at_once);
    tcase_add_loop_test(tests, two_heaps_may_take_turns_at_the_same_addresses, 0, 3);
    if (TALLY_JEMALLOC) {
        tcase_add_loop_test(tests, many_holes_leave_the_process_mappings_to_spare, 0, 2);
        tcase_add_loop_test(tests, bursts_of_small_allocations_leave_only_a_few_ends_behind, 0, 2);
    }
    tcase_add_test(tests, and_so_does_an_end_that_leaves_pieces_in_any_order);
    return suite;
}
