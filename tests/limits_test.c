/* Limits on memory and CPUs, read from made-up cgroup trees. */
#include "runtime/limits.h"
#include "tests/support/scratch.h"
#include "tests/support/suite.h"

#include <sched.h>

#define V2_MOUNT "30 20 0:26 / /cg rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"

static void describe_process(const char *groups, const char *mounts) {
    scratch_write("proc/self/cgroup", groups);
    scratch_write("proc/self/mountinfo", mounts);
}

static tl_limits machine(void) {
    return tl_limits_read("./nowhere");
}

/* 0 stands for no limit. */
static void expect(uint64_t memory, unsigned cpus) {
    tl_limits limits = tl_limits_read(".");
    ck_assert_uint_eq(limits.memory, memory ? memory : machine().memory);
    ck_assert_int_eq(limits.memory_is_limited, memory != 0);
    ck_assert_uint_eq(limits.cpus, cpus ? tl_min(cpus, machine().cpus) : machine().cpus);
}

START_TEST(v2_takes_the_least_of_all_ancestors) {
    describe_process("0::/pod/job\n", "22 1 8:1 / / rw - ext4 /dev/root rw\n" V2_MOUNT);
    scratch_write("cg/pod/job/memory.max", "max\n");
    scratch_write("cg/pod/job/cpu.max", "max 100000\n");
    scratch_write("cg/pod/other/memory.max", "4096\n");
    scratch_write("memory.max", "4096\n");
    expect(0, 0);
    scratch_write("cg/pod/job/memory.max", "67108864\n");
    scratch_write("cg/pod/job/cpu.max", "100001 100000\n");
    expect(64 * TL_MIB, 2);
    scratch_write("cg/pod/memory.max", "33554432\n");
    scratch_write("cg/pod/cpu.max", "5000 100000\n");
    expect(32 * TL_MIB, 1);
}
END_TEST

START_TEST(v2_in_a_namespace) {
    describe_process("0::/\n", V2_MOUNT);
    scratch_write("cg/memory.max", "67108864\n");
    scratch_write("cg/cpu.max", "100000 100000\n");
    expect(64 * TL_MIB, 1);
}
END_TEST

START_TEST(v1_beside_v2_in_a_container) {
    describe_process(
        "5:cpuset:/x\n4:cpu,cpuacct:/docker/a:b\n3:memory:/docker/a:b/job\n0::/\n",
        "31 20 0:27 / /set rw - cgroup cgroup rw,cpuset\n"
        "32 20 0:28 /docker/a:b /cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
        "33 20 0:29 /docker/a /decoy rw - cgroup cgroup rw,memory\n"
        "34 20 0:29 /docker/a:b /my\\040memory rw master:9 - cgroup cgroup rw,memory\n" V2_MOUNT);
    scratch_write("set/cpu.cfs_quota_us", "1\n");
    scratch_write("set/cpu.cfs_period_us", "100000\n");
    scratch_write("decoy/memory.limit_in_bytes", "4096\n");
    scratch_write("cpu/cpu.cfs_quota_us", "-1\n");
    scratch_write("cpu/cpu.cfs_period_us", "100000\n");
    scratch_write("my memory/memory.limit_in_bytes", "9223372036854771712\n");
    expect(0, 0);
    scratch_write("cpu/cpu.cfs_quota_us", "50000\n");
    scratch_write("my memory/job/memory.limit_in_bytes", "67108864\n");
    expect(64 * TL_MIB, 1);
}
END_TEST

START_TEST(what_cannot_be_read_sets_no_limit) {
    expect(0, 0);
    describe_process("junk\n\n0:\n0::/job", "\n - cgroup\n1 2 - cgroup2 a b\n" V2_MOUNT);
    scratch_write("cg/job/memory.max", "");
    scratch_write("cg/job/cpu.max", "50000 0\n");
    scratch_write("cg/memory.max", "99999999999999999999999\n");
    scratch_write("cg/cpu.max", "50000\n");
    expect(0, 0);
}
END_TEST

START_TEST(affinity_counts) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET((size_t)sched_getcpu(), &one);
    ck_assert_int_eq(sched_setaffinity(0, sizeof one, &one), 0);
    ck_assert_uint_eq(machine().cpus, 1);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("limits");
    TCase *tests = scratch_case(suite, "limits");
    tcase_add_test(tests, v2_takes_the_least_of_all_ancestors);
    tcase_add_test(tests, v2_in_a_namespace);
    tcase_add_test(tests, v1_beside_v2_in_a_container);
    tcase_add_test(tests, what_cannot_be_read_sets_no_limit);
    tcase_add_test(tests, affinity_counts);
    return suite;
}
