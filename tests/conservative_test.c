/*
 * A stack may keep stale words, so these tests make their objects on a thread that then ends, and the main
 * thread is not attached. Even a stack that never saw an object may point at it: an int stored over the low
 * half of an old pointer makes an address just past a multiple of 4 GiB, where a large object may lie.
 */
#include "runtime/space.h"
#include "runtime/testing.h"
#include "tests/support/bare.h"
#include "tests/support/embedder.h"
#include "tests/support/large.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#define NOINLINE __attribute__((noinline))

static void open_conservatively(tally_config config) {
    config.conservative = TALLY_ON;
    vm_open(config);
    vm_detach();
}

static void run_conservatively(int mode, void (*body)(tally_mutator *m, void *data), void *data) {
    open_conservatively(vm_mode(mode));
    worker_run(body, data);
    ck_assert_uint_eq(vm_live(), 0);
}

/* Overwrites what earlier calls left below the caller's frame. */
static NOINLINE void wipe_stack(void) {
    volatile uintptr_t words[4096];
    for (size_t i = 0; i < COUNT_OF(words); i++)
        words[i] = 0;
}

static void build_without_frames(tally_mutator *m, void *unused) {
    (void)unused;
    node *list = NULL;
    for (size_t id = 50000; id--;) {
        node *fresh = new_node(m, id);
        tally_store(m, fresh, &fresh->next, list);
        list = fresh;
        new_node(m, UINT64_MAX);
    }
    tally_collect(m);
    make_garbage(m, 5000);
    require(is_chain(list, 50000));
}

START_TEST(local_variables_are_roots) {
    run_conservatively(_i, build_without_frames, NULL);
}
END_TEST

static NOINLINE char *point_into(tally_mutator *m, size_t bytes, size_t offset, bool shared, size_t *deaths) {
    char *object = tally_alloc(m, vm.bytes, bytes);
    memset(object, 'x', bytes);
    if (shared)
        require(tally_finalizer_add(m, object, count_finalizer, deaths));
    return object + offset;
}

static void hold_by_interior_pointers(tally_mutator *m, void *unused) {
    (void)unused;
    static size_t deaths;
    const size_t sizes[] = {5 * MIB, 8, 24, 248, 1000, 8152, 9000};
    char *volatile inside[COUNT_OF(sizes)][4];
    skip_first_large(m);
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        for (size_t j = 0; j < 4; j++)
            inside[i][j] = point_into(m, sizes[i], j % 2 ? sizes[i] - 1 : sizes[i] / 2, j / 2, &deaths);
    wipe_stack();
    tally_collect(m);
    require(vm_stat("live_objects") == 4 * COUNT_OF(sizes));
    require(tally_finalizers_run(m, SIZE_MAX) == 0);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        for (size_t j = 0; j < 4; j++) {
            require(tally_alloc(m, vm.bytes, sizes[i]));
            require(*inside[i][j] == 'x');
        }
    }
}

START_TEST(an_interior_pointer_keeps_an_object_of_any_size) {
    open_conservatively(vm_mode(_i));
    worker_run(hold_by_interior_pointers, NULL);
    vm_live();
    ck_assert_uint_eq(tally_finalizers_run(tally_attach(vm.heap), SIZE_MAX), 14);
}
END_TEST

static NOINLINE char *point_past(tally_mutator *m, size_t bytes) {
    return (char *)tally_alloc(m, vm.bytes, bytes) + bytes;
}

/* A compiler may keep only the end of an array that a loop walks. There are enough to fill two blocks. */
static void hold_by_end_pointers(tally_mutator *m, void *size) {
    char *volatile ends[2 * TL_BLOCK_BYTES / 16] = {0};
    size_t bytes = *(size_t *)size, count = 2 * TL_BLOCK_BYTES / (bytes + sizeof(tl_header));
    for (size_t i = 0; i < count; i++)
        ends[i] = point_past(m, bytes);
    wipe_stack();
    tally_collect(m);
    require(vm_stat("live_objects") == count && ends[0]);
}

START_TEST(a_pointer_just_past_an_object_keeps_it_in_any_cell) {
    open_conservatively(vm_mode(_i));
    for (size_t bytes = 8; bytes <= TALLY_FAST_BYTES; bytes += 8) {
        worker_run(hold_by_end_pointers, &bytes);
        ck_assert_uint_eq(vm_live(), 0);
    }
}
END_TEST

static NOINLINE char *point_before(tally_mutator *m, size_t bytes, size_t distance) {
    return (char *)((uintptr_t)tally_alloc(m, vm.bytes, bytes) - distance);
}

/* For `array[i - 1]`, a compiler may keep only `array - 1`. The second collection finds them shared. */
static void hold_by_early_pointers(tally_mutator *m, void *size) {
    char *volatile early[4] = {0};
    skip_first_large(m);
    for (size_t i = 0; i < COUNT_OF(early); i++)
        early[i] = point_before(m, *(size_t *)size, 8 >> i);
    wipe_stack();
    for (int round = 0; round < 2; round++) {
        tally_collect(m);
        require(vm_stat("live_objects") == COUNT_OF(early) && early[0]);
    }
}

START_TEST(so_does_one_up_to_eight_bytes_before_it) {
    tally_config config = vm_mode(_i / 2);
    config.tags = _i % 2 ? (tally_tags){.mask = 1, .address_mask = ~(uint64_t)15} : (tally_tags){0};
    open_conservatively(config);
    size_t sizes[] = {8, 24, 248, 1000, 8152, 9000, 2 * MIB};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        worker_run(hold_by_early_pointers, &sizes[i]);
        ck_assert_uint_eq(vm_live(), 0);
    }
}
END_TEST

/* Without the last call, nothing but the disguised address would be left to find. */
static void hold_by_keep_alive(tally_mutator *m, void *unused) {
    (void)unused;
    char *object = point_past(m, 64) - 64;
    volatile uintptr_t disguised = ~(uintptr_t)object;
    wipe_stack();
    tally_collect(m);
    require(vm_stat("live_objects") == 1 && !*(char *)~disguised);
    tally_keep_alive(object);
}

START_TEST(keep_alive_holds_what_the_compiler_would_let_go) {
    run_conservatively(0, hold_by_keep_alive, NULL);
}
END_TEST

/* Room for a chunk, and for one large object that ends where the chunk starts. */
enum { ADJOINING_BYTES = 16384 - sizeof(tl_large) };
static char *adjoining_chunk;
static bool chunk_is_placed;

static void *place_adjoining(size_t bytes) {
    if (bytes == sizeof(tl_large) + ADJOINING_BYTES)
        return adjoining_chunk - bytes;
    if (bytes != TL_CHUNK_BYTES || chunk_is_placed)
        return NULL;
    chunk_is_placed = true;
    return adjoining_chunk;
}

static bool is_adjoining(const void *memory) {
    return (uintptr_t)memory - ((uintptr_t)adjoining_chunk - TL_CHUNK_BYTES) < 2 * TL_CHUNK_BYTES;
}

static void hold_by_the_start_of_a_chunk(tally_mutator *m, void *unused) {
    (void)unused;
    skip_first_large(m);
    node *volatile small = new_node(m, 1);
    char *volatile end = point_past(m, ADJOINING_BYTES);
    require(end == (char *)tl_chunk_of(small));
    wipe_stack();
    tally_collect(m);
    require(vm_stat("live_objects") == 2);
}

START_TEST(so_does_one_past_a_large_object_that_ends_at_a_chunk) {
    char *room = mmap(NULL, 3 * TL_CHUNK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    ck_assert(room != MAP_FAILED);
    adjoining_chunk = (char *)tl_chunk_of(room + 2 * TL_CHUNK_BYTES - 1);
    tl_test.place = place_adjoining;
    tl_test.placed = is_adjoining;
    run_conservatively(0, hold_by_the_start_of_a_chunk, NULL);
    tl_test.place = NULL;
}
END_TEST

/* Each is all the bits that a reference has beside its address. */
static const uint64_t tags[] = {
    UINT64_C(0xFFFC) << 48,
    UINT64_C(1) << 63 | 7,
    15,
#ifdef __x86_64__
    UINT64_C(1) << 47,
#endif
};

static NOINLINE uintptr_t tag_a_number(tally_mutator *m, uint64_t number, uint64_t tag) {
    uint64_t *object = tally_alloc(m, vm.bytes, 16);
    *object = number;
    return (uintptr_t)object | tag;
}

static void hold_by_tagged_values(tally_mutator *m, void *data) {
    uint64_t tag = *(uint64_t *)data;
    volatile uintptr_t values[100] = {0};
    for (size_t i = 0; i < COUNT_OF(values); i++)
        values[i] = tag_a_number(m, i, tag);
    wipe_stack();
    tally_collect(m);
    require(vm_stat("live_objects") == COUNT_OF(values));
    for (size_t i = 0; i < COUNT_OF(values); i++)
        require(*(uint64_t *)(values[i] ^ tag) == i);
}

START_TEST(a_tagged_value_is_a_root) {
    uint64_t tag = tags[_i / VM_MODES];
    tally_config config = vm_mode(_i % VM_MODES);
    config.tags = (tally_tags){.mask = tag, .match = tag, .address_mask = ~tag};
    open_conservatively(config);
    worker_run(hold_by_tagged_values, &tag);
    ck_assert_uint_eq(vm_live(), 0);
}
END_TEST

enum { TABLES = 90, TABLE_SLOTS = 1100 };

/* Of each three tables the first holds the second. The stack points into both of those, or only the first. */
static NOINLINE void make_tables(tally_mutator *m, tally_slot *volatile *ends, bool shared) {
    for (size_t i = 0; i < TABLES; i += 3) {
        tally_slot *first = new_array(m, TABLE_SLOTS), *second = new_array(m, TABLE_SLOTS);
        tally_store(m, first, first, second);
        tally_store(m, second, second, new_node(m, i));
        tally_slot *third = new_array(m, TABLE_SLOTS);
        if (shared) {
            tally_publish(m, first);
            tally_publish(m, third);
        }
        ends[i] = first + TABLE_SLOTS;
        ends[i + 1] = i % 2 ? second + i : NULL;
    }
}

static void hold_tables_by_their_ends(tally_mutator *m, void *shared) {
    tally_slot *volatile ends[TABLES] = {0};
    skip_first_large(m);
    make_tables(m, ends, *(bool *)shared);
    wipe_stack();
    tally_collect(m);
    /* A stray word may keep a few more. */
    require(vm_stat("live_objects") >= TABLES && vm_stat("live_objects") < TABLES + TABLES / 6);
    for (size_t i = 0; i < TABLES; i += 3)
        require(is_node(tally_load(tally_load(ends[i] - TABLE_SLOTS)), i));
}

START_TEST(among_many_large_objects_it_keeps_those_that_are_pointed_into) {
    bool shared = _i % 2;
    run_conservatively(_i / 2, hold_tables_by_their_ends, &shared);
}
END_TEST

enum { DEEP = 5000 };

/* Far more words than are applied together. */
static void hold_in_a_deep_frame(tally_mutator *m, void *unused) {
    (void)unused;
    node *volatile held[DEEP] = {0};
    for (size_t i = 0; i < DEEP; i++)
        held[i] = i % 7 ? new_node(m, i) : NULL;
    tally_collect(m);
    require(vm_stat("live_objects") == DEEP - (DEEP + 6) / 7);
    make_garbage(m, DEEP);
    for (size_t i = 0; i < DEEP; i++)
        require(!held[i] || is_node(held[i], i));
}

START_TEST(every_word_of_a_deep_stack_is_a_root) {
    run_conservatively(_i, hold_in_a_deep_frame, NULL);
}
END_TEST

static NOINLINE void collect_a_megabyte_down(void) {
    node *volatile held[MIB / sizeof(void *)];
    held[0] = new_node(vm.m, 1);
    tally_collect(vm.m);
    require(vm_stat("live_objects") == 1 && is_node(held[0], 1));
}

START_TEST(the_main_stack_may_grow_past_the_limit_that_it_attached_under) {
    struct rlimit usual;
    ck_assert(!getrlimit(RLIMIT_STACK, &usual));
    ck_assert(!setrlimit(RLIMIT_STACK, &(struct rlimit){MIB / 2, usual.rlim_max}));
    vm_open((tally_config){.conservative = TALLY_ON});
    ck_assert(!setrlimit(RLIMIT_STACK, &usual));
    collect_a_megabyte_down();
}
END_TEST

static NOINLINE void split_the_stack(void) {
    uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE), here = (uintptr_t)__builtin_frame_address(0);
    require(!madvise((void *)(here - here % page), page, MADV_DONTDUMP));
}

START_TEST(and_past_a_split_in_its_mapping) {
    split_the_stack();
    vm_open((tally_config){.conservative = TALLY_ON});
    collect_a_megabyte_down();
}
END_TEST

static void leave_a_handle(tally_mutator *m, void *handle) {
    *(tally_handle **)handle = tally_handle_create(m, tally_alloc(m, vm.bytes, 5 * MIB));
}

START_TEST(a_stray_word_keeps_garbage_until_its_thread_detaches) {
    tally_handle *handle = NULL;
    open_conservatively(vm_mode(_i));
    worker_run(leave_a_handle, &handle);
    vm.m = tally_attach(vm.heap);
    char *volatile word = (char *)tally_handle_get(handle) + 4 * MIB + 5;
    tally_handle_destroy(vm.m, handle);
    ck_assert_uint_eq(vm_live(), 1);
    vm_detach();
    ck_assert_uint_eq(vm_live(), 0);
    ck_assert_ptr_nonnull(word);
}
END_TEST

/* Leaves dead objects, and returns the address of one in a form that is no pointer. */
static NOINLINE uintptr_t hide_a_dead_object(tally_mutator *m) {
    uintptr_t hidden = 0;
    for (size_t i = 0; i < 20; i++)
        hidden = ~(uintptr_t)tally_alloc(m, vm.bytes, 16);
    return hidden;
}

static void point_ahead_of_allocation(tally_mutator *m, void *charges) {
    volatile uintptr_t word = hide_a_dead_object(m);
    wipe_stack();
    tally_collect(m);
    void *volatile first = tally_alloc(m, vm.bytes, 16);
    word = ~word;
    if (*(int *)charges) /* Which withholds the cell from the inline path. */
        require(tally_charge(m, first, 64 * MIB));
    tally_collect(m);
    require(first && vm_stat("live_objects") == 1);
}

/* The cell still has the header, and the slots, of the object that died in it. */
START_TEST(a_cell_that_is_offered_but_not_taken_is_no_object) {
    run_conservatively(0, point_ahead_of_allocation, &_i);
}
END_TEST

static _Thread_local void *volatile thread_local_word;

static NOINLINE void point_from_thread_local(tally_mutator *m) {
    thread_local_word = tally_alloc(m, vm.bytes, 16);
}

static void keep_in_thread_local(tally_mutator *m, void *unused) {
    (void)unused;
    point_from_thread_local(m);
    wipe_stack();
    tally_collect(m);
    require(vm_stat("live_objects") == 0);
}

START_TEST(thread_local_variables_are_no_roots) {
    run_conservatively(0, keep_in_thread_local, NULL);
}
END_TEST

enum { STALE = 600 };
static uintptr_t stale[STALE];

/* Private and shared, small and large. Each points at the one before, so following a dead one is fatal. */
static void leave_dead_objects(tally_mutator *m, void *unused) {
    (void)unused;
    tally_slot *last = NULL;
    for (size_t i = 0; i < STALE; i++) {
        tally_slot *array = new_array(m, i % 50 ? 1 + i % 40 : 3000);
        tally_store(m, array, array, i % 4 ? last : NULL);
        if (i % 7 == 0)
            tally_publish(m, array);
        stale[i] = (uintptr_t)(last = array);
    }
}

static void collect_over_stale_words(tally_mutator *m, void *seed) {
    uint64_t random = (uint64_t) * (int *)seed;
    volatile uintptr_t words[3 * STALE];
    for (size_t i = 0; i < STALE; i++) {
        words[3 * i] = stale[i];
        words[3 * i + 1] = stale[i] - 64 * KIB + bare_random(&random, 128 * KIB);
        words[3 * i + 2] = (stale[i] & ~(4 * MIB - 1)) + bare_random(&random, 4 * MIB);
    }
    for (int round = 0; round < 4; round++) {
        tally_collect(m);
        node *ring = new_ring(m, 100);
        leave_dead_objects(m, NULL);
        make_garbage(m, 1000);
        tally_trim(m);
        require(is_ring(ring, 100));
    }
    (void)words[0];
}

START_TEST(stale_and_wild_pointers_do_no_harm) {
    run_conservatively(_i, leave_dead_objects, NULL);
    worker_run(collect_over_stale_words, &_i);
    ck_assert_uint_eq(vm_live(), 0);
}
END_TEST

static int stage;

static void hold_while_blocked(tally_mutator *m, void *unused) {
    (void)unused;
    node *ring = new_ring(m, 7);
    tally_blocking_begin(m);
    shared_set(stage, 1);
    await(NULL, shared_get(stage) == 2);
    tally_blocking_end(m);
    require(is_ring(ring, 7));
}

START_TEST(the_stack_and_registers_of_a_blocked_thread_are_roots) {
    open_conservatively((tally_config){.verify = TALLY_ON});
    worker w;
    worker_start(&w, hold_while_blocked, NULL);
    await(NULL, shared_get(stage) == 1);
    ck_assert_uint_eq(vm_live(), 7);
    shared_set(stage, 2);
    worker_join(&w);
    ck_assert_uint_eq(vm_live(), 0);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("conservative");
    TCase *tests = vm_case(suite, "stacks", NULL);
    tcase_add_loop_test(tests, local_variables_are_roots, 0, VM_MODES);
    tcase_add_loop_test(tests, an_interior_pointer_keeps_an_object_of_any_size, 0, VM_MODES);
    tcase_add_loop_test(tests, a_pointer_just_past_an_object_keeps_it_in_any_cell, 0, VM_MODES);
    tcase_add_loop_test(tests, so_does_one_up_to_eight_bytes_before_it, 0, 2 * VM_MODES);
    tcase_add_test(tests, keep_alive_holds_what_the_compiler_would_let_go);
    tcase_add_test(tests, so_does_one_past_a_large_object_that_ends_at_a_chunk);
    tcase_add_loop_test(tests, a_tagged_value_is_a_root, 0, COUNT_OF(tags) * VM_MODES);
    tcase_add_loop_test(tests, among_many_large_objects_it_keeps_those_that_are_pointed_into, 0,
                        2 * VM_MODES);
    tcase_add_loop_test(tests, every_word_of_a_deep_stack_is_a_root, 0, VM_MODES);
    tcase_add_loop_test(tests, a_stray_word_keeps_garbage_until_its_thread_detaches, 0, VM_MODES);
    tcase_add_loop_test(tests, stale_and_wild_pointers_do_no_harm, 0, VM_MODES);
    tcase_add_test(tests, the_stack_and_registers_of_a_blocked_thread_are_roots);
    tcase_add_loop_test(tests, a_cell_that_is_offered_but_not_taken_is_no_object, 0, 2);
    tcase_add_test(tests, the_main_stack_may_grow_past_the_limit_that_it_attached_under);
    tcase_add_test(tests, and_past_a_split_in_its_mapping);
    tcase_add_test(tests, thread_local_variables_are_no_roots);
    return suite;
}
