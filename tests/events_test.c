/* The log, the timeline, the stats file and the callback, driven without a collector. */
#include "runtime/events.h"
#include "runtime/text.h"
#include "tests/support/bare.h"
#include "tests/support/scratch.h"
#include "tests/support/suite.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define AWKWARD "a\"b\\c\nd\x01\xff\xc3\xa9\xed\xa0\x80"

static struct {
    size_t events, warnings;
    tally_event last;
    char message[512], warning[512];
} seen;

static void note(const tally_event *event, void *data) {
    (void)data;
    seen.events++;
    seen.last = *event;
    snprintf(seen.message, sizeof seen.message, "%s", event->message);
    if (event->kind == TALLY_EVENT_WARNING) {
        seen.warnings++;
        memcpy(seen.warning, seen.message, sizeof seen.warning);
    }
}

static void add_epochs(tally_heap *heap, int count) {
    for (int i = 0; i < count; i++)
        tl_event(heap, TALLY_EVENT_EPOCH, TL_TRACK_COLLECTOR, tl_now(), "number %d", i);
}

START_TEST(nothing_is_kept_if_nobody_listens) {
    tally_heap *heap = bare_create((tally_config){0});
    ck_assert_ptr_null(heap->events);
    add_epochs(heap, 1);
    tl_events_span(heap, "span", 0, 0, 1);
    tl_warn(heap, "unheard");
    tl_events_deliver(heap);
    ck_assert_uint_eq(tally_stat(heap, "warnings"), 1);
    bare_destroy(heap);
}
END_TEST

START_TEST(events_wait_in_a_bounded_queue) {
    tally_heap *heap = bare_create((tally_config){.on_event = note});
    heap->counters.heap_bytes = 4096;
    heap->created -= 9 * TL_MS;
    tl_event(heap, TALLY_EVENT_TRIAL, TL_TRACK_CYCLES, heap->created + 2 * TL_MS, "%s", "first");
    ck_assert_uint_eq(seen.events, 0);
    tl_events_deliver(heap);
    ck_assert_str_eq(seen.message, "first");
    ck_assert(seen.last.kind == TALLY_EVENT_TRIAL && seen.last.heap_bytes == 4096);
    ck_assert(seen.last.start_ns == 2 * TL_MS && seen.last.duration_ns >= 7 * TL_MS);

    add_epochs(heap, 1000);
    tl_warn(heap, "still heard");
    uint64_t dropped = tally_stat(heap, "dropped_events");
    bare_destroy(heap);
    ck_assert_str_eq(seen.message, "still heard");
    ck_assert(dropped > 0 && seen.events + dropped == 1002);
}
END_TEST

static void *chatter(void *heap) {
    for (int i = 0; i < 500; i++) {
        add_epochs(heap, 1);
        tl_events_span(heap, "handshake", TL_TRACK_MUTATORS, tl_now(), tl_now());
        tl_events_deliver(heap);
    }
    return NULL;
}

START_TEST(threads_share_the_outputs) {
    tally_heap *heap = bare_create((tally_config){.on_event = note, .timeline = "trace"});
    pthread_t threads[4];
    for (int i = 0; i < 4; i++)
        ck_assert_int_eq(pthread_create(&threads[i], NULL, chatter, heap), 0);
    for (int i = 0; i < 4; i++)
        pthread_join(threads[i], NULL);
    uint64_t dropped = tally_stat(heap, "dropped_events");
    bare_destroy(heap);
    ck_assert_uint_eq(seen.events + dropped, 2000);
    scratch_assert_json("trace", "json.filter(e => e.ph == 'X').length == 4000");
}
END_TEST

START_TEST(awkward_names_stay_text) {
    scratch_write("log", "kept\n");
    tally_heap *heap = bare_create((tally_config){.log = "log", .timeline = "trace"});
    tl_events_name_track(heap, TL_TRACK_MUTATORS, AWKWARD);
    tl_events_span(heap, "handshake", TL_TRACK_MUTATORS, heap->created + 1005, heap->created + 3050);
    tl_warn(heap, "thread %s", AWKWARD);
    const char *log = scratch_read("log");
    assert_contains(log, "kept\n[tally ");
    assert_contains(log, "] warning: thread a\"b\\c\\nd\\x01\\xff\xc3\xa9\\xed\\xa0\\x80\n");
    bare_destroy(heap);
    scratch_assert_json("trace", "const span = json.find(e => e.name == 'handshake');"
                                 "const track = json.find(e => e.ph == 'M' && e.tid == span.tid);"
                                 "span.ts == 1.005 && span.dur == 2.045 && json.some(e => e.ph == 'i') &&"
                                 "track.args.name == 'a\"b\\\\c\\nd\\x01\\ufffd\\xe9\\ufffd\\ufffd\\ufffd'");
}
END_TEST

START_TEST(random_bytes_stay_text) {
    static const char edges[] = "\"\\\n\x7f"
                                "a\x80\x8f\x90\x9f\xa0\xbf\xc0\xc2\xe0\xed\xef\xf0\xf4\xf5\xff";
    tl_output *file = tl_output_open("strings", TL_OUTPUT_REPLACE);
    ck_assert_ptr_nonnull(file);
    for (uint64_t first = 0; first < 5000; first++) {
        uint64_t seed = first;
        char text[9] = "", line[12];
        for (size_t i = 0; i < sizeof text - 1; i++)
            text[i] = edges[bare_random(&seed, sizeof edges)];
        tl_text_format(line, sizeof line, "%s", text);
        tl_output_text(file, first ? ",[" : "[[");
        tl_text_json(file, text);
        tl_output_text(file, ",");
        tl_text_json(file, line);
        tl_output_text(file, "]");
    }
    tl_output_text(file, "]");
    ck_assert_int_eq(tl_output_close(file), 0);
    scratch_assert_json("strings", "const seed = json.findIndex(([text, line]) => /[\\n\\ufffd]/.test(line));"
                                   "seed < 0 ? json.length == 5000 : console.error('seed', seed)");
}
END_TEST

START_TEST(counters_reach_the_stats_file) {
    scratch_write("stats", "what an earlier run left");
    tally_heap *heap = bare_create((tally_config){.stats = "stats"});
    const uint64_t pauses[] = {0, 1, 1023, 1024, 2047};
    for (size_t i = 0; i < TL_COUNT_OF(pauses); i++)
        tl_counters_pause(&heap->counters, pauses[i]);
    ck_assert(tally_pause_count(heap, 0) == 2 && tally_pause_count(heap, 9) == 1);
    ck_assert(tally_pause_count(heap, 10) == 2 && tally_pause_count(heap, 64) == 0);
    ck_assert(tally_stat(heap, "pause") == UINT64_MAX && tally_stat(heap, NULL) == UINT64_MAX);
    size_t count = 0;
    for (tally_description stat; tally_describe_stat(heap, count, &stat); count++)
        ck_assert_uint_eq(strtoull(stat.value, NULL, 10), tally_stat(heap, stat.name));
    bare_destroy(heap);
    char check[200];
    snprintf(check, sizeof check,
             "Object.keys(json).length == %zu && json.pauses == 5 && "
             "json.pause_ns == 4095 && json.max_pause_ns == 2047",
             count);
    scratch_assert_json("stats", check);
}
END_TEST

START_TEST(the_stats_file_stays_where_the_heap_was_created) {
    tally_heap *heap = bare_create((tally_config){.stats = "stats"});
    ck_assert(!mkdir("elsewhere", 0700) && !chdir("elsewhere"));
    bare_destroy(heap);
    ck_assert(!chdir("..") && !rmdir("elsewhere"));
    scratch_assert_json("stats", "json.pauses == 0");
}
END_TEST

static void *destroy_with_stats(void *heap) {
    bare_destroy(heap);
    return NULL;
}

START_TEST(heaps_take_turns_at_one_stats_file) {
    tl_output *first = tl_output_open("stats", TL_OUTPUT_IN_TURN);
    pthread_t second;
    ck_assert(
        !pthread_create(&second, NULL, destroy_with_stats, bare_create((tally_config){.stats = "stats"})));
    for (int i = 0; i < 100000; i++)
        tl_output_text(first, "longer than the other's");
    ck_assert_int_eq(tl_output_close(first), 0);
    pthread_join(second, NULL);
    scratch_assert_json("stats", "json.pauses == 0");
}
END_TEST

/* exit flushes stdio, in a child too, and does not wait for a thread that is writing. */
START_TEST(a_timeline_has_whole_records_at_any_moment) {
    tally_heap *heap = bare_create((tally_config){.timeline = "trace"});
    fflush(NULL);
    ck_assert_str_eq(scratch_read("trace"), "");
    while (!*scratch_read("trace"))
        tl_events_span(heap, "span", 0, 0, 0);
    int fd = open("trace", O_WRONLY | O_APPEND);
    ck_assert(write(fd, "]", 1) == 1 && !close(fd));
    scratch_assert_json("trace", "json.length > 100");
    bare_destroy(heap);
}
END_TEST

START_TEST(a_log_to_stderr_follows_a_redirection) {
    int saved = dup(STDERR_FILENO), fd = open("log", O_WRONLY | O_CREAT, 0600);
    tally_heap *heap = bare_create((tally_config){.log = "stderr"});
    dup2(fd, STDERR_FILENO);
    add_epochs(heap, 1);
    bare_destroy(heap);
    ck_assert_int_eq(fcntl(STDERR_FILENO, F_GETFD), 0);
    dup2(saved, STDERR_FILENO);
    assert_contains(scratch_read("log"), "number 0");
}
END_TEST

static const char *const file_settings[] = {"TALLY_LOG", "TALLY_TIMELINE", "TALLY_STATS"};

static tally_config writing(int setting, const char *path) {
    tally_config config = {.on_event = note};
    *(setting == 0 ? &config.log : setting == 1 ? &config.timeline : &config.stats) = path;
    return config;
}

static void expect_one_warning(tally_heap *heap, int setting, int cause) {
    errno = EDOM;
    for (int i = 0; i < 500; i++)
        tl_events_span(heap, "span", 0, 0, 0);
    add_epochs(heap, 10);
    ck_assert_int_eq(errno, EDOM);
    bare_destroy(heap);
    ck_assert(seen.warnings == 1 && seen.events == 11);
    assert_contains(seen.warning, file_settings[setting]);
    assert_contains(seen.warning, strerror(cause));
}

START_TEST(a_missing_folder_is_named) {
    tally_error error = {0};
    tally_heap *heap = bare_try_create(writing(_i, "missing/file"), &error);
    ck_assert_ptr_nonnull(heap);
    expect_one_warning(heap, _i, ENOENT);
    assert_contains(seen.warning, "missing/file");
    bool opened_at_the_start = _i != 2;
    ck_assert_int_eq(error.status, opened_at_the_start ? TALLY_ERROR_SYSTEM : TALLY_OK);
    ck_assert_str_eq(error.message, opened_at_the_start ? seen.warning : "");
}
END_TEST

START_TEST(a_full_disk_gives_one_warning) {
    expect_one_warning(bare_create(writing(_i, "/dev/full")), _i, ENOSPC);
}
END_TEST

START_TEST(a_closed_pipe_gives_one_warning) {
    signal(SIGPIPE, SIG_DFL);
    ck_assert_int_eq(mkfifo("pipe", 0600), 0);
    int reader = open("pipe", O_RDONLY | O_NONBLOCK);
    tally_heap *heap = bare_create(writing(_i, "pipe"));
    close(reader);
    expect_one_warning(heap, _i, EPIPE);
    sigset_t blocked;
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    ck_assert(!sigismember(&blocked, SIGPIPE));
}
END_TEST

START_TEST(a_limit_on_file_size_gives_one_warning) {
    scratch_write("log", "");
    ck_assert_int_eq(truncate("log", TL_MIB), 0);
    ck_assert_int_eq(setrlimit(RLIMIT_FSIZE, &(struct rlimit){TL_MIB, TL_MIB}), 0);
    expect_one_warning(bare_create(writing(0, "log")), 0, EFBIG);
}
END_TEST

START_TEST(a_descriptor_that_the_host_has_reused_is_left_alone) {
    int own = open("host", O_WRONLY | O_CREAT, 0600), number = dup(own);
    close(number);
    tally_heap *heap = bare_create(writing(_i, "file"));
    ck_assert_int_ge(fcntl(number, F_GETFD), 0);
    ck_assert_int_eq(dup2(own, number), number);
    expect_one_warning(heap, _i, EBADF);
    ck_assert_int_eq(write(number, "own", 3), 3);
    ck_assert_str_eq(scratch_read("host"), "own");
}
END_TEST

START_TEST(a_second_heap_leaves_the_timeline_alone) {
    tally_heap *first = bare_create((tally_config){.timeline = "trace"});
    add_epochs(first, 2);
    tally_heap *second = bare_create(writing(1, "trace"));
    add_epochs(second, 5);
    bare_destroy(second);
    bare_destroy(first);
    assert_contains(seen.warning, "another heap");
    scratch_assert_json("trace", "json.filter(e => e.name == 'epoch').length == 2");
}
END_TEST

START_TEST(a_child_leaves_its_parents_files_alone) {
    tally_heap *heap = bare_create((tally_config){.log = "log", .timeline = "trace", .stats = "stats"});
    tl_events_span(heap, "buffered", 0, 0, 0);
    tl_events_before_fork(heap);
    pid_t child = fork();
    tl_events_after_fork(heap, child == 0);
    if (child == 0) {
        add_epochs(heap, 1);
        bare_destroy(heap);
        fflush(NULL);
        _exit(0);
    }
    int status;
    ck_assert(waitpid(child, &status, 0) == child && status == 0);
    ck_assert(access("stats", F_OK) != 0 && !*scratch_read("log"));
    bare_destroy(heap);
    scratch_assert_json("trace", "json.filter(e => e.ph == 'X').length == 1");
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("events");
    TCase *tests = scratch_case(suite, "events");
    tcase_add_test(tests, nothing_is_kept_if_nobody_listens);
    tcase_add_test(tests, events_wait_in_a_bounded_queue);
    tcase_add_test(tests, threads_share_the_outputs);
    tcase_add_test(tests, awkward_names_stay_text);
    tcase_add_test(tests, random_bytes_stay_text);
    tcase_add_test(tests, counters_reach_the_stats_file);
    tcase_add_test(tests, the_stats_file_stays_where_the_heap_was_created);
    tcase_add_test(tests, heaps_take_turns_at_one_stats_file);
    tcase_add_test(tests, a_timeline_has_whole_records_at_any_moment);
    tcase_add_test(tests, a_log_to_stderr_follows_a_redirection);
    tcase_add_loop_test(tests, a_missing_folder_is_named, 0, 3);
    tcase_add_loop_test(tests, a_full_disk_gives_one_warning, 0, 3);
    tcase_add_loop_test(tests, a_closed_pipe_gives_one_warning, 0, 2);
    tcase_add_test(tests, a_limit_on_file_size_gives_one_warning);
    tcase_add_loop_test(tests, a_descriptor_that_the_host_has_reused_is_left_alone, 0, 2);
    tcase_add_test(tests, a_second_heap_leaves_the_timeline_alone);
    tcase_add_test(tests, a_child_leaves_its_parents_files_alone);
    return suite;
}
