/* What an operator sees of a running heap, with nothing but TALLY_* variables. */
#include "tests/support/bare.h"
#include "tests/support/scratch.h"
#include "tests/support/suite.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static struct {
    pthread_t thread;
    size_t epochs, warnings, elsewhere;
} seen;

static void note(const tally_event *event, void *data) {
    (void)data;
    seen.elsewhere += !pthread_equal(pthread_self(), seen.thread);
    seen.epochs += event->kind == TALLY_EVENT_EPOCH;
    seen.warnings += event->kind == TALLY_EVENT_WARNING;
}

/* Makes shared cycles and drops them. One object is left alive. */
static void run_heap(void) {
    seen.thread = pthread_self();
    tally_heap *heap = tally_heap_create(&(tally_config){.on_event = note, .epoch_bytes = 64 * TL_KIB}, NULL);
    ck_assert_ptr_nonnull(heap);
    tally_type type = tally_type_register(heap, &(tally_type_spec){.name = "cell", .slots = 1});
    tally_mutator *m = tally_attach(heap);
    tally_set_thread_name(m, "a\"\n\xff");
    tally_slot *holder = tally_handle_get(tally_handle_create(m, tally_alloc(m, type, sizeof *holder)));
    for (int i = 0; i < 20000; i++) {
        tally_slot *cell = tally_alloc(m, type, sizeof *cell);
        tally_store(m, cell, cell, cell);
        tally_store(m, holder, holder, cell);
    }
    tally_store(m, holder, holder, NULL);
    tally_collect(m);
    tally_trim(m);
    ck_assert_uint_eq(tally_stat(heap, "live_objects"), 1);
    tally_detach(m);
    tally_heap_destroy(heap);
    ck_assert_uint_eq(seen.elsewhere, 0);
}

START_TEST(the_files_and_the_callback_agree) {
    setenv("TALLY_LOG", "log", true);
    setenv("TALLY_STATS", "stats", true);
    setenv("TALLY_TIMELINE", "trace", true);
    setenv("TALLY_NURSEY", "1M", true);
    run_heap();

    const char *log = scratch_read("log");
    assert_contains(log, "] warning: TALLY_NURSEY is not a setting");
    assert_contains(log, "] collect: ");
    size_t epochs = 0;
    for (const char *at = log; (at = strstr(at, "] epoch: ")); at++)
        epochs++;
    ck_assert(seen.epochs > 0 && seen.warnings == 1);

    char check[300];
    snprintf(check, sizeof check,
             "json.epochs == %zu && json.epochs - %zu <= json.dropped_events && json.live_objects == 1",
             epochs, seen.epochs);
    scratch_assert_json("stats", check);
    snprintf(check, sizeof check,
             "json.filter(e => e.name == 'epoch').length == %zu && json.some(e => e.args?.bytes > 0) &&"
             "json.some(e => e.args?.name == 'a\"\\n\\ufffd')",
             epochs);
    scratch_assert_json("trace", check);
}
END_TEST

/* Viewers drop a span that overlaps another on its track in part. */
START_TEST(spans_nest_on_named_tracks) {
    setenv("TALLY_TIMELINE", "trace", true);
    run_heap();
    scratch_assert_json("trace",
                        "const spans = json.filter(e => e.ph == 'X'), ns = us => Math.round(us * 1000);"
                        "const end = e => ns(e.ts) + ns(e.dur);"
                        "const cuts = (a, b) => a.tid == b.tid && a.ts < b.ts && ns(b.ts) < end(a) &&"
                        "                       end(a) < end(b) && !console.error(a, b);"
                        "spans.length > 0 && spans.every(a => !spans.some(b => cuts(a, b)) &&"
                        "    json.some(e => e.name == 'thread_name' && e.tid == a.tid))");
}
END_TEST

START_TEST(the_heap_runs_on_when_the_disk_is_full) {
    setenv("TALLY_LOG", "/dev/full", true);
    setenv("TALLY_STATS", "/dev/full", true);
    setenv("TALLY_TIMELINE", "/dev/full", true);
    run_heap();
    ck_assert_uint_eq(seen.warnings, 3);
}
END_TEST

START_TEST(a_standard_stream_is_written_and_not_emptied) {
    static const char *const names[] = {"stdout", "stderr", "/dev/stdout", "/dev/stderr"};
    scratch_write("stream", "earlier\n");
    int stream = _i % 2 ? STDERR_FILENO : STDOUT_FILENO, saved = dup(stream);
    ck_assert_int_eq(dup2(open("stream", O_WRONLY | O_APPEND), stream), stream);
    setenv("TALLY_LOG", names[_i], true);
    setenv("TALLY_STATS", names[_i], true);
    run_heap();
    dup2(saved, stream);
    const char *written = scratch_read("stream");
    assert_contains(written, "earlier\n");
    assert_contains(written, "] collect: ");
    assert_contains(written, "\"live_objects\": ");
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("observing");
    TCase *tests = scratch_case(suite, "observing");
    tcase_add_test(tests, the_files_and_the_callback_agree);
    tcase_add_test(tests, spans_nest_on_named_tracks);
    tcase_add_loop_test(tests, a_standard_stream_is_written_and_not_emptied, 0, 4);
    tcase_add_test(tests, the_heap_runs_on_when_the_disk_is_full);
    return suite;
}
