/* Nursery sizes, placement and NUMA nodes, on machines that hwloc makes up. */
#include "tests/support/bare.h"
#include "tests/support/scratch.h"
#include "tests/support/suite.h"
#include "threads/topology.h"

#include <linux/capability.h>
#include <linux/mempolicy.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#define TWO_SOCKETS "pack:2 [numa] l3:2 l2:2(size=524288) core:1 pu:1"

static tally_heap *heap;
static tl_topology *topology;

/* These two take the place of libc's, so that a made-up machine may have more CPUs than this one. */
static uint64_t affinity = 1;

int sched_getaffinity(pid_t pid, size_t size, cpu_set_t *set) {
    (void)pid;
    memset(set, 0, size);
    memcpy(set, &affinity, sizeof affinity);
    return 0;
}

int sched_setaffinity(pid_t pid, size_t size, const cpu_set_t *set) {
    (void)pid, (void)size;
    memcpy(&affinity, set, sizeof affinity);
    return 0;
}

static void load(const char *machine, uint64_t allowed) {
    if (machine)
        setenv("HWLOC_SYNTHETIC", machine, true);
    setenv("HWLOC_THISSYSTEM", "1", true);
    heap = bare_create((tally_config){0});
    affinity = allowed;
    topology = tl_topology_load(heap);
    ck_assert_ptr_nonnull(topology);
    ck_assert_uint_eq(affinity, allowed);
}

static void unload(void) {
    tl_topology_destroy(heap, topology);
    if (heap)
        bare_destroy(heap);
}

static uint64_t place(int cpu) {
    tl_topology_place(topology, cpu);
    return affinity;
}

static const struct {
    const char *machine;
    size_t kib;
} nurseries[] = {
    {TWO_SOCKETS, 512},
    {"l2:1(size=2097152) core:4 pu:1", 512},
    {"l2:2(size=786432) core:1 pu:2", 768},
    {"l2:2(size=65536) core:1 pu:1", 256},
    {"l2:1(size=532676608) core:2 pu:1", 1024},
    {"core:2 pu:1", 0},
};

START_TEST(the_nursery_is_one_cores_share_of_l2) {
    load(nurseries[_i].machine, 0x3);
    ck_assert_uint_eq(tl_topology_nursery(topology), nurseries[_i].kib * TL_KIB);
}
END_TEST

START_TEST(the_collector_follows_the_mutator) {
    load(TWO_SOCKETS, 0xFF);
    ck_assert_uint_eq(place(0), 0x03);
    ck_assert_uint_eq(place(7), 0xC0);
    ck_assert_uint_eq(place(-1), 0xC0);
    ck_assert_uint_eq(place(500), 0xFF);
}
END_TEST

START_TEST(the_collector_keeps_two_allowed_cpus) {
    load(TWO_SOCKETS, 0x1D);
    ck_assert_uint_eq(place(2), 0x0C); /* The cache has two. */
    ck_assert_uint_eq(place(0), 0x0D); /* Only the node has. */
    ck_assert_uint_eq(place(4), 0x1D); /* Neither has. */
}
END_TEST

START_TEST(affinity_is_never_widened) {
    load(TWO_SOCKETS, 0xFF);
    ck_assert_uint_eq(place(0), 0x03);
    affinity = 0x10; /* As taskset would, later. */
    for (int cpu = 0; cpu < 8; cpu++)
        ck_assert_uint_eq(place(cpu), 0x10);
}
END_TEST

START_TEST(cpus_map_to_nodes) {
    load(TWO_SOCKETS, 0xFF);
    for (int cpu = -1; cpu < 10; cpu++)
        ck_assert_uint_eq(tl_topology_node(topology, cpu), cpu >= 4 && cpu < 8);
}
END_TEST

/* With _i set, the host has a policy of its own, which must stand. */
START_TEST(chunks_prefer_their_node) {
    unsigned long first_node = 1;
    bool has_numa = syscall(SYS_set_mempolicy, _i ? MPOL_INTERLEAVE : MPOL_DEFAULT, _i ? &first_node : NULL,
                            _i ? 64 : 0) == 0;
    load(TWO_SOCKETS, 0xFF);
    char *chunk = mmap(NULL, TL_MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    ck_assert_ptr_ne(chunk, MAP_FAILED);
    tl_topology_bind(topology, chunk, TL_MIB, 9);
    tl_topology_bind(topology, chunk, TL_MIB, 0);
    memset(chunk, 1, TL_MIB);
    int policy = MPOL_DEFAULT;
    if (has_numa) {
        ck_assert_int_eq(syscall(SYS_get_mempolicy, &policy, NULL, 0, chunk, MPOL_F_ADDR), 0);
        ck_assert(_i ? policy == MPOL_DEFAULT : policy != MPOL_DEFAULT && policy != MPOL_BIND);
    } else {
        fputs("This system has no memory policies, so the chunk's was not checked.\n", stderr);
    }
    munmap(chunk, TL_MIB);
}
END_TEST

START_TEST(the_real_machine_loads) {
    load(NULL, 0x1);
    size_t nursery = tl_topology_nursery(topology);
    ck_assert(nursery ? nursery >= 256 * TL_KIB && nursery <= TL_MIB : sysconf(_SC_LEVEL2_CACHE_SIZE) <= 0);
    ck_assert_uint_eq(place(0), 0x1);
}
END_TEST

START_TEST(an_empty_sys_describes_nothing) {
    ck_assert(!tl_topology_is_described("."));
    for (long cpu = 0; cpu < sysconf(_SC_NPROCESSORS_CONF); cpu++) {
        char path[64];
        snprintf(path, sizeof path, "devices/system/cpu/cpu%ld/topology/core_id", cpu);
        scratch_write(path, "0");
    }
    ck_assert(tl_topology_is_described("."));
}
END_TEST

START_TEST(no_topology_changes_nothing) {
    tl_topology_bind(NULL, NULL, 0, 0);
    ck_assert(place(1) == 1 && !tl_topology_nursery(NULL) && !tl_topology_node(NULL, 1));
}
END_TEST

START_TEST(a_limit_on_locked_memory_is_a_lack_of_memory) {
    /* CAP_IPC_LOCK would lift the limit. */
    struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {0};
    ck_assert(!syscall(SYS_capset, &(struct __user_cap_header_struct){.version = _LINUX_CAPABILITY_VERSION_3},
                       none));
    ck_assert(!setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){64 * TL_KIB, 64 * TL_KIB}));
    ck_assert(tl_topology_has_memory());
    bool lacks = !mlockall(MCL_FUTURE) && !tl_topology_has_memory();
    munlockall();
    ck_assert(lacks);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("topology");
    TCase *tests = tcase_create("topology");
    tcase_add_checked_fixture(tests, NULL, unload);
    tcase_add_loop_test(tests, the_nursery_is_one_cores_share_of_l2, 0, TL_COUNT_OF(nurseries));
    tcase_add_test(tests, the_collector_follows_the_mutator);
    tcase_add_test(tests, the_collector_keeps_two_allowed_cpus);
    tcase_add_test(tests, affinity_is_never_widened);
    tcase_add_test(tests, cpus_map_to_nodes);
    tcase_add_loop_test(tests, chunks_prefer_their_node, 0, 2);
    tcase_add_test(tests, the_real_machine_loads);
    tcase_add_test(tests, no_topology_changes_nothing);
    suite_add_tcase(suite, tests);
    tests = tcase_create("locked");
    tcase_set_tags(tests, "heavy"); /* Sanitizers ignore mlockall. */
    tcase_add_test(tests, a_limit_on_locked_memory_is_a_lack_of_memory);
    suite_add_tcase(suite, tests);
    tcase_add_test(scratch_case(suite, "files"), an_empty_sys_describes_nothing);
    return suite;
}
