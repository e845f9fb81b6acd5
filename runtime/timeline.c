#include "runtime/timeline.h"

#include "runtime/text.h"

#include <inttypes.h>

/* In microseconds. Printed from integers, as the host's locale may have a decimal comma. */
static void put_time(tl_output *file, const char *key, uint64_t ns) {
    tl_output_format(file, ",\"%s\":%" PRIu64 ".%03" PRIu64, key, ns / TL_US, ns % TL_US);
}

/* A file holds one heap, so the process is always 1. Readers keep thread 0 for the idle task. */
static void open_record(tl_output *file, char phase, const char *name, uint64_t track, uint64_t time) {
    tl_output_begin_record(file);
    tl_output_format(file, ",\n{\"ph\":\"%c\",\"pid\":1,\"tid\":%" PRIu64 ",\"name\":", phase, track + 1);
    tl_text_json(file, name);
    put_time(file, "ts", time);
}

static void close_record(tl_output *file, const char *key, const char *text) {
    if (text) {
        tl_output_format(file, ",\"args\":{\"%s\":", key);
        tl_text_json(file, text);
        tl_output_text(file, "}");
    }
    tl_output_text(file, "}");
}

void tl_timeline_begin(tl_output *file) {
    tl_output_text(file, "[\n{\"ph\":\"M\",\"pid\":1,\"tid\":1,\"name\":\"process_name\",\"ts\":0");
    close_record(file, "name", "Tally");
}

void tl_timeline_end(tl_output *file) {
    tl_output_text(file, "\n]\n");
}

void tl_timeline_name(tl_output *file, uint64_t track, const char *name) {
    open_record(file, 'M', "thread_name", track, 0);
    close_record(file, "name", name);
}

void tl_timeline_span(tl_output *file, const char *name, uint64_t track, uint64_t start, uint64_t duration,
                      const char *message) {
    open_record(file, 'X', name, track, start);
    put_time(file, "dur", duration);
    close_record(file, "message", message);
}

void tl_timeline_instant(tl_output *file, const char *name, uint64_t time, const char *message) {
    open_record(file, 'i', name, 0, time);
    tl_output_text(file, ",\"s\":\"p\"");
    close_record(file, "message", message);
}

void tl_timeline_heap(tl_output *file, uint64_t time, uint64_t bytes) {
    open_record(file, 'C', "heap", 0, time);
    tl_output_format(file, ",\"args\":{\"bytes\":%" PRIu64 "}}", bytes);
}
