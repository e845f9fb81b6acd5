/* External bytes, and how memory goes back to the system. */
#include "tests/support/embedder.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>

START_TEST(a_charge_lasts_until_it_is_taken_back_or_its_object_dies) {
    vm_open(vm_mode(_i));
    vm.roots[0] = new_ring(vm.m, 2);
    vm.roots[1] = tally_alloc(vm.m, vm.bytes, 8);
    ck_assert(tally_charge(vm.m, vm.roots[0], 1000) && tally_charge(vm.m, vm.roots[0], 500));
    ck_assert(tally_charge(vm.m, vm.roots[1], INT64_C(1) << 40));
    tally_collect(vm.m);
    ck_assert_uint_eq(vm_stat("external_bytes"), (UINT64_C(1) << 40) + 1500);
    ck_assert(tally_charge(vm.m, vm.roots[0], -300));
    vm.roots[1] = NULL;
    tally_collect(vm.m);
    ck_assert_uint_eq(vm_stat("external_bytes"), 1200);
    assert_all_freed();
    ck_assert_uint_eq(vm_stat("external_bytes"), 0);
}
END_TEST

START_TEST(taking_back_too_much_leaves_other_charges_alone) {
    vm_open(vm_mode(0));
    for (size_t i = 0; i < 2; i++)
        ck_assert(tally_charge(vm.m, vm.roots[i] = new_node(vm.m, i), 100));
    ck_assert(tally_charge(vm.m, vm.roots[0], -5000));
    tally_collect(vm.m);
    ck_assert_uint_eq(vm_stat("external_bytes"), 100);
}
END_TEST

enum { BUFFERS = 1000 };
#define BUFFER_BYTES (24 * MIB)

START_TEST(big_buffers_through_a_short_queue_do_not_pile_up) {
    vm_open(vm_mode(0));
    tally_slot *queue = vm.roots[0] = new_array(vm.m, 2);
    for (size_t i = 0; i < BUFFERS; i++) {
        char *buffer = tally_alloc(vm.m, vm.bytes, BUFFER_BYTES);
        require(buffer && !buffer[BUFFER_BYTES - 1]);
        buffer[BUFFER_BYTES - 1] = 1;
        tally_store(vm.m, queue, &queue[i % 2], buffer);
    }
    ck_assert_uint_lt(vm_stat("peak_heap_bytes"), 256 * MIB);
    ck_assert_uint_lt(process_status("VmHWM") * KIB, 256 * MIB);
}
END_TEST

/* Chunks, and large objects with and without huge pages. The first spikes bring the tables to their size. */
START_TEST(spikes_leave_no_address_space_behind) {
    const size_t sizes[] = {4000, 900 * KIB, 3 * MIB, 24 * MIB};
    vm_open(vm_mode(0));
    size_t count = 48 * MIB / sizes[_i], before = 0;
    for (int spike = 0; spike < 12; spike++) {
        tally_slot *table = vm.roots[0] = new_array(vm.m, count);
        for (size_t i = 0; i < count; i++)
            tally_store(vm.m, table, &table[i], tally_alloc(vm.m, vm.bytes, sizes[_i]));
        vm.roots[0] = NULL;
        tally_trim(vm.m);
        before = spike == 3 ? process_status("VmSize") : before;
    }
    ck_assert_uint_lt(process_status("VmSize"), before + 16 * MIB / KIB);
}
END_TEST

/* A buffer is outstanding until its finalizer has run. In odd runs its owner is on a cycle. */
START_TEST(external_buffers_through_a_short_queue_do_not_pile_up) {
    vm_open(vm_mode(0));
    tally_slot *queue = vm.roots[0] = new_array(vm.m, 2);
    static size_t released;
    size_t most = 0;
    for (size_t made = 1; made <= BUFFERS; made++) {
        node *owner = _i ? new_ring(vm.m, 2) : new_node(vm.m, 0);
        require(tally_charge(vm.m, owner, BUFFER_BYTES));
        require(tally_finalizer_add(vm.m, owner, count_finalizer, &released));
        tally_store(vm.m, queue, &queue[made % 2], owner);
        most = made - released > most ? made - released : most;
        tally_finalizers_run(vm.m, SIZE_MAX);
    }
    ck_assert_uint_lt(most * BUFFER_BYTES, 256 * MIB);
}
END_TEST

static uint64_t resident(void) {
    return process_status("VmRSS") * KIB;
}

/* Small objects in rings, and large ones. Returns the size to which the process should fall afterwards. */
static uint64_t spike(void) {
    enum { PARTS = 400 };
    uint64_t before = resident();
    tally_slot *parts = vm.roots[0] = new_array(vm.m, PARTS);
    for (size_t i = 0; i < PARTS; i++)
        tally_store(vm.m, parts, &parts[i],
                    i % 2 ? new_ring(vm.m, 5000) : memset(tally_alloc(vm.m, vm.bytes, MIB / 4), 1, MIB / 4));
    uint64_t grown = resident() - before;
    ck_assert_uint_gt(grown, 80 * MIB);
    vm.roots[0] = NULL;
    return before + grown / 5;
}

START_TEST(trimming_gives_a_spike_back_at_once) {
    vm_open((tally_config){.idle_ms = 3600000});
    vm.roots[1] = new_ring(vm.m, 100);
    for (int round = 0; round < 2; round++) {
        uint64_t goal = spike();
        tally_trim(vm.m);
        ck_assert_uint_lt(resident(), goal);
    }
    ck_assert_uint_gt(vm_stat("trimmed_bytes"), 60 * MIB);
    ck_assert(is_ring(vm.roots[1], 100));
}
END_TEST

START_TEST(a_spike_goes_back_by_itself_once_the_program_is_idle) {
    vm_open((tally_config){0});
    uint64_t goal = spike();
    tally_blocking_begin(vm.m);
    double began = seconds_now();
    await(NULL, resident() < goal || seconds_now() - began > 10);
    ck_assert_uint_lt(resident(), goal);
}
END_TEST

START_TEST(or_has_only_a_trickle_of_work) {
    vm_open((tally_config){.idle_ms = 3600000});
    uint64_t goal = spike();
    await(vm.m, (tally_collect(vm.m), resident() < goal + 30 * MIB));
}
END_TEST

/* Each handshake meets a late release, which calls for another epoch. So the heap never rests. */
static bool is_back_after_a_retain(uint64_t goal) {
    tally_retain(vm.m, vm.roots[0]);
    bool back = resident() < goal;
    tally_release(vm.m, vm.roots[0]);
    tally_poll(vm.m);
    return back;
}

START_TEST(the_table_of_retains_goes_back_while_a_thread_keeps_retaining) {
    enum { OBJECTS = 1500000 };
    vm_open((tally_config){.idle_ms = 300});
    tally_publish(vm.m, vm.roots[0] = new_node(vm.m, 0));
    uint64_t before = resident();
    tally_slot *table = vm.roots[1] = new_array(vm.m, OBJECTS);
    for (size_t i = 0; i < OBJECTS; i++) {
        tally_store(vm.m, table, &table[i], new_node(vm.m, i));
        tally_retain(vm.m, tally_load(&table[i]));
    }
    tally_collect(vm.m);
    for (size_t i = 0; i < OBJECTS; i++)
        tally_release(vm.m, tally_load(&table[i]));
    vm.roots[1] = NULL;
    await(NULL, is_back_after_a_retain(before + 48 * MIB));
}
END_TEST

/* No freed string has room for the next. */
START_TEST(a_string_that_grows_by_copying_keeps_near_the_limit) {
    vm_open((tally_config){.heap_limit = 48 * MIB});
    uint64_t before = resident();
    for (size_t bytes = 0; bytes < 8 * MIB;) {
        bytes += 16 * KIB;
        require(vm.roots[0] = tally_alloc(vm.m, vm.bytes, bytes));
        memset(vm.roots[0], 1, bytes);
    }
    ck_assert_uint_lt(process_status("VmHWM") * KIB, before + 80 * MIB);
}
END_TEST

START_TEST(a_nursery_goes_back_by_itself_though_nothing_was_shared) {
    vm_open((tally_config){.nursery = 64 * MIB, .idle_ms = 20});
    uint64_t before = resident();
    for (size_t i = 0; i < 60 * MIB / KIB; i++)
        require(tally_alloc(vm.m, vm.bytes, KIB));
    ck_assert_uint_eq(vm_stat("published_objects"), 0);
    await(vm.m, vm_stat("trimmed_bytes") && resident() < before + 4 * MIB);
}
END_TEST

static uint64_t times_asleep(int thread) {
    char path[64];
    snprintf(path, sizeof path, "/proc/self/task/%d/status", thread);
    return proc_status(path, "voluntary_ctxt_switches");
}

/* Whether the thread is in a futex wait with no time limit, which only another thread can end. */
static bool sleeps_for_good(int thread) {
    char path[64], line[256] = "", *at = line;
    snprintf(path, sizeof path, "/proc/self/task/%d/syscall", thread);
    FILE *file = fopen(path, "r");
    require(file && fgets(line, sizeof line, file));
    fclose(file);
    unsigned long long words[5]; /* The call's number, and its first four arguments. */
    for (size_t i = 0; i < COUNT_OF(words); i++)
        words[i] = strtoull(at, &at, 0);
    return words[0] == SYS_futex && !words[4];
}

static bool stays_asleep(int thread) {
    uint64_t switches = times_asleep(thread), wakeups = vm_stat("collector_wakeups");
    int looks = 0;
    await(NULL, !sleeps_for_good(thread) || ++looks == 100);
    return looks == 100 && times_asleep(thread) == switches && vm_stat("collector_wakeups") == wakeups;
}

/* In odd runs the program's thread polls all the while, and in even ones it is blocked. */
START_TEST(a_settled_heap_never_wakes) {
    vm_open((tally_config){.idle_ms = 20});
    vm.roots[0] = new_ring(vm.m, 1000);
    vm.roots[1] = tally_ephemeron_create(vm.m, vm.roots[0], new_node(vm.m, 0));
    make_garbage(vm.m, 1000);
    int thread = collector_thread();
    if (!_i)
        tally_blocking_begin(vm.m);
    await(NULL, (_i ? tally_poll(vm.m) : (void)0, vm_stat("epochs") && stays_asleep(thread)));
    ck_assert_uint_eq(vm_stat("live_objects"), 1002);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("footprint");
    TCase *tests = vm_case(suite, "external bytes", NULL);
    tcase_add_loop_test(tests, a_charge_lasts_until_it_is_taken_back_or_its_object_dies, 0, VM_MODES);
    tcase_add_test(tests, taking_back_too_much_leaves_other_charges_alone);
    tests = vm_case(suite, "buffers", "heavy");
    tcase_add_test(tests, big_buffers_through_a_short_queue_do_not_pile_up);
    tcase_add_loop_test(tests, external_buffers_through_a_short_queue_do_not_pile_up, 0, 2);
    tests = vm_case(suite, "rest", "heavy");
    tcase_add_test(tests, trimming_gives_a_spike_back_at_once);
    tcase_add_test(tests, a_spike_goes_back_by_itself_once_the_program_is_idle);
    tcase_add_test(tests, or_has_only_a_trickle_of_work);
    tcase_add_test(tests, the_table_of_retains_goes_back_while_a_thread_keeps_retaining);
    tcase_add_test(tests, a_string_that_grows_by_copying_keeps_near_the_limit);
    tcase_add_test(tests, a_nursery_goes_back_by_itself_though_nothing_was_shared);
    tcase_add_loop_test(tests, spikes_leave_no_address_space_behind, 0, 4);
    tcase_add_loop_test(tests, a_settled_heap_never_wakes, 0, 2);
    return suite;
}
