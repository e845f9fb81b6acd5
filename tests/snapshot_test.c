/* Snapshots that fail, and those taken beside other threads. tests/snapshot/ checks what one holds. */
#include "runtime/testing.h"
#include "tests/support/bare.h"
#include "tests/support/embedder.h"
#include "tests/support/scratch.h"

#include <sys/resource.h>

/* The arrays agree with the counts, each edge leads to a node, and the ring is reachable. */
static const char well_formed[] =
    "const {nodes, edges, snapshot} = json, seen = new Set([0]), first = [0];"
    "for (let i = 4; i < nodes.length; i += 6) first.push(first.at(-1) + nodes[i]);"
    "for (const n of seen) for (let e = first[n]; e < first[n + 1]; e++) seen.add(edges[3 * e + 2] / 6);"
    "nodes.length == 6 * snapshot.node_count && edges.length == 3 * snapshot.edge_count &&"
    "first.at(-1) == snapshot.edge_count && [...seen].every(n => n in first) && seen.size > 1000";

static void assert_heap_runs_on(void) {
    make_garbage(vm.m, 100);
    ck_assert(tally_snapshot(vm.m, "good.heapsnapshot", NULL));
    ck_assert_uint_eq(vm_stat("live_objects"), 2000);
    ck_assert(is_ring(vm.roots[0], 2000));
    scratch_assert_json("good.heapsnapshot", well_formed);
    vm_close();
}

static void assert_refused(const char *path, tally_status status, const char *cause) {
    tally_error error;
    ck_assert(!tally_snapshot(vm.m, path, NULL));
    ck_assert(!tally_snapshot(vm.m, path, &error));
    ck_assert_int_eq(error.status, status);
    assert_contains(error.message, cause);
}

START_TEST(a_file_that_cannot_be_written_gives_an_error) {
    vm_open(vm_mode(0));
    vm.roots[0] = new_ring(vm.m, 2000);
    assert_refused(NULL, TALLY_ERROR_INVALID, "needs a path");
    assert_refused("", TALLY_ERROR_INVALID, "needs a path");
    assert_refused("no\nfolder/x", TALLY_ERROR_SYSTEM, "'no\\nfolder/x': No such file or directory");
    assert_refused(".", TALLY_ERROR_SYSTEM, "Is a directory");
    assert_refused("/dev/full", TALLY_ERROR_SYSTEM, "No space left on device");
    struct rlimit before;
    getrlimit(RLIMIT_FSIZE, &before);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){20000, before.rlim_max});
    assert_refused("big.heapsnapshot", TALLY_ERROR_SYSTEM, "File too large");
    setrlimit(RLIMIT_FSIZE, &before);
    assert_heap_runs_on();
}
END_TEST

static bool starving;

static bool starve(const char *what) {
    (void)what;
    return shared_get(starving);
}

START_TEST(no_memory_gives_an_error) {
    tl_test.fault = starve;
    vm_open(vm_mode(0));
    vm.roots[0] = new_ring(vm.m, 2000);
    tally_collect(vm.m);
    shared_set(starving, true);
    assert_refused("starved.heapsnapshot", TALLY_ERROR_MEMORY, "no memory for the snapshot 'starved.");
    shared_set(starving, false);
    assert_heap_runs_on();
}
END_TEST

static void change_and_snapshot(tally_mutator *m, void *path) {
    node *ring = vm.roots[0];
    for (int round = 0; round < 5; round++) {
        for (int i = 0; i < 1000; i++)
            tally_store(m, ring, &ring->other, tally_ephemeron_create(m, ring, new_ring(m, 3)));
        require(tally_snapshot(m, path, NULL));
    }
}

START_TEST(threads_may_take_snapshots_while_others_change_the_heap) {
    vm_open(vm_mode(_i));
    tally_publish(vm.m, vm.roots[0] = new_ring(vm.m, 2000));
    char *paths[] = {"a.heapsnapshot", "b.heapsnapshot"};
    worker workers[2];
    for (size_t i = 0; i < 2; i++)
        worker_start(&workers[i], change_and_snapshot, paths[i]);
    for (size_t i = 0; i < 2; i++) {
        worker_join(&workers[i]);
        tally_blocking_begin(vm.m);
        scratch_assert_json(paths[i], well_formed);
        tally_blocking_end(vm.m);
    }
    assert_all_freed();
    vm_close();
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("snapshot");
    TCase *tests = scratch_case(suite, "snapshot");
    tcase_add_test(tests, a_file_that_cannot_be_written_gives_an_error);
    tcase_add_test(tests, no_memory_gives_an_error);
    tcase_add_loop_test(tests, threads_may_take_snapshots_while_others_change_the_heap, 0, 2);
    return suite;
}
