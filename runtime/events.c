#include "runtime/events.h"

#include "runtime/guest.h"
#include "runtime/heap.h"
#include "runtime/output.h"
#include "runtime/text.h"
#include "runtime/timeline.h"

#include <inttypes.h>

#define QUEUE_LENGTH 256
#define KEPT_FOR_WARNINGS 32
#define MESSAGE_BYTES 480

typedef struct record {
    tally_event_kind kind;
    uint64_t start_ns, duration_ns, heap_bytes;
    char message[MESSAGE_BYTES];
} record;

typedef struct sink {
    tl_output *file; /* NULL if it was never asked for, or has failed. */
    const char *setting, *path;
} sink;

/* Exists only if somebody listens. The lock guards every field. */
typedef struct tl_events {
    pthread_mutex_t lock;
    sink log, timeline;
    bool tracing; /* Fixed. There was a timeline at the start. */
    bool delivering;
    size_t first;
    size_t count;   /* Also read without the lock, as a hint. */
    record queue[]; /* A ring, if there is a callback. */
} tl_events;

static const char *const kind_names[] = {
    [TALLY_EVENT_WARNING] = "warning", [TALLY_EVENT_EPOCH] = "epoch",     [TALLY_EVENT_TRIAL] = "trial",
    [TALLY_EVENT_MARKING] = "marking", [TALLY_EVENT_COLLECT] = "collect", [TALLY_EVENT_WAIT] = "wait",
    [TALLY_EVENT_TRIM] = "trim",
};

static void write_log(tl_output *file, const record *event) {
    uint64_t ms = (event->start_ns + event->duration_ns) / TL_MS, us = event->duration_ns / TL_US;
    tl_output_format(file, "[tally %" PRIu64 ".%03" PRIu64 "s] %s: %s", ms / 1000, ms % 1000,
                     kind_names[event->kind], event->message);
    if (event->kind != TALLY_EVENT_WARNING)
        tl_output_format(file, " (%" PRIu64 ".%03" PRIu64 " ms, heap %" PRIu64 " KiB)", us / 1000, us % 1000,
                         event->heap_bytes / TL_KIB);
    tl_output_text(file, "\n");
}

static void write_timeline(tl_output *file, const record *event, uint64_t track) {
    const char *name = kind_names[event->kind];
    if (event->kind == TALLY_EVENT_WARNING)
        tl_timeline_instant(file, name, event->start_ns, event->message);
    else
        tl_timeline_span(file, name, track, event->start_ns, event->duration_ns, event->message);
    tl_timeline_heap(file, event->start_ns + event->duration_ns, event->heap_bytes);
}

static void enqueue(tally_heap *heap, const record *event) {
    tl_events *events = heap->events;
    size_t room = event->kind == TALLY_EVENT_WARNING ? QUEUE_LENGTH : QUEUE_LENGTH - KEPT_FOR_WARNINGS;
    if (events->count >= room) {
        TL_ADD(heap->counters.dropped_events, 1);
        return;
    }
    events->queue[(events->first + events->count) % QUEUE_LENGTH] = *event;
    TL_WRITE(events->count, events->count + 1);
}

/* Flushes, and gives the file up if a write has failed. Returns 0, or an errno value once for each sink. */
static int flush(sink *to) {
    int failure = to->file ? tl_output_flush(to->file) : 0;
    if (!failure)
        return 0;
    tl_output_abandon(to->file);
    to->file = NULL;
    return failure;
}

/* Takes the lock, so the caller must not hold it. */
static void report(tally_heap *heap, const sink *failed, int failure) {
    if (failure)
        tl_warn(heap, "%s: cannot write '%.300s', so it ends here: %s", failed->setting, failed->path,
                TL_STRERROR(failure));
}

static void emit(tally_heap *heap, tally_event_kind kind, uint64_t track, uint64_t start, const char *format,
                 va_list arguments) {
    TL_KEEP_ERRNO();
    tl_events *events = heap->events;
    record event = {.kind = kind,
                    .start_ns = tl_excess(start, heap->created),
                    .duration_ns = kind == TALLY_EVENT_WARNING ? 0 : tl_excess(tl_now(), start),
                    .heap_bytes = TL_READ(heap->counters.heap_bytes)};
    tl_text_line(event.message, sizeof event.message, format, arguments);

    pthread_mutex_lock(&events->lock);
    if (heap->config.on_event)
        enqueue(heap, &event);
    if (events->log.file)
        write_log(events->log.file, &event);
    int log_failure = flush(&events->log);
    if (events->timeline.file)
        write_timeline(events->timeline.file, &event, track);
    int timeline_failure = flush(&events->timeline);
    pthread_mutex_unlock(&events->lock);

    report(heap, &events->log, log_failure);
    report(heap, &events->timeline, timeline_failure);
}

void tl_event(tally_heap *heap, tally_event_kind kind, uint64_t track, uint64_t start, const char *format,
              ...) {
    if (TL_LIKELY(!heap->events))
        return;
    va_list arguments;
    va_start(arguments, format);
    emit(heap, kind, track, start, format, arguments);
    va_end(arguments);
}

void tl_warn(tally_heap *heap, const char *format, ...) {
    TL_ADD(heap->counters.warnings, 1);
    if (!heap->events)
        return;
    va_list arguments;
    va_start(arguments, format);
    emit(heap, TALLY_EVENT_WARNING, TL_TRACK_COLLECTOR, tl_now(), format, arguments);
    va_end(arguments);
}

/* Returns the timeline with the lock held, or NULL if there is none. */
static tl_output *lock_timeline(tl_events *events) {
    if (TL_LIKELY(!events) || !events->tracing)
        return NULL;
    pthread_mutex_lock(&events->lock);
    if (events->timeline.file)
        return events->timeline.file;
    pthread_mutex_unlock(&events->lock);
    return NULL;
}

/* Spans are frequent, so they wait in the buffer for the next event. */
static void unlock_timeline(tally_heap *heap) {
    tl_events *events = heap->events;
    int failure = tl_output_failure(events->timeline.file) ? flush(&events->timeline) : 0;
    pthread_mutex_unlock(&events->lock);
    report(heap, &events->timeline, failure);
}

void tl_events_span(tally_heap *heap, const char *name, uint64_t track, uint64_t start, uint64_t end) {
    tl_output *file = lock_timeline(heap->events);
    if (!file)
        return;
    TL_KEEP_ERRNO();
    tl_timeline_span(file, name, track, tl_excess(start, heap->created), tl_excess(end, start), NULL);
    unlock_timeline(heap);
}

void tl_events_name_track(tally_heap *heap, uint64_t track, const char *name) {
    tl_output *file = lock_timeline(heap->events);
    if (!file)
        return;
    TL_KEEP_ERRNO();
    tl_timeline_name(file, track, name);
    unlock_timeline(heap);
}

/* Called with the lock, which it drops while the embedder runs. */
static void deliver_first(tally_heap *heap) {
    tl_events *events = heap->events;
    record next = events->queue[events->first];
    TL_WRITE(events->count, events->count - 1);
    events->first = events->count ? (events->first + 1) % QUEUE_LENGTH : 0; /* Touch few pages. */
    pthread_mutex_unlock(&events->lock);
    tally_event event = {.kind = next.kind,
                         .start_ns = next.start_ns,
                         .duration_ns = next.duration_ns,
                         .heap_bytes = next.heap_bytes,
                         .message = next.message};
    TL_KEEP_ERRNO();
    TL_DEFER_CANCEL(); /* A callback may well print, and no other thread would deliver again. */
    heap->config.on_event(&event, heap->config.data);
    pthread_mutex_lock(&events->lock);
}

void tl_events_deliver(tally_heap *heap) {
    tl_events *events = heap->events;
    if (TL_LIKELY(!events || !TL_READ(events->count)))
        return;
    pthread_mutex_lock(&events->lock);
    if (!events->delivering) {
        events->delivering = true;
        /* Only those queued by now, or a busy collector could keep this thread here for good. */
        for (size_t left = events->count; left && events->count; left--)
            deliver_first(heap);
        events->delivering = false;
    }
    pthread_mutex_unlock(&events->lock);
}

/* The heap runs on. An embedder with no callback still finds the cause in `error`. */
static void do_without(tally_heap *heap, const sink *failed, tally_error *error) {
    tally_error cause;
    tl_fail(&cause, TALLY_ERROR_SYSTEM, "%s: cannot open '%.300s': %s", failed->setting, failed->path,
            TL_STRERROR(errno));
    tl_warn(heap, "%s", cause.message);
    if (error)
        *error = cause;
}

static void open_log(tally_heap *heap, tally_error *error) {
    sink *log = &heap->events->log;
    if (!*log->path)
        return;
    log->file = tl_output_open(log->path, TL_OUTPUT_APPEND);
    if (!log->file)
        do_without(heap, log, error);
}

static void open_timeline(tally_heap *heap, tally_error *error) {
    sink *timeline = &heap->events->timeline;
    if (!*timeline->path)
        return;
    timeline->file = tl_output_open(timeline->path, TL_OUTPUT_EXCLUSIVE);
    if (!timeline->file) {
        if (errno == EWOULDBLOCK)
            tl_warn(heap, "%s: another heap is writing '%.300s', so this one has no timeline",
                    timeline->setting, timeline->path);
        else
            do_without(heap, timeline, error);
        return;
    }
    heap->events->tracing = true;
    tl_timeline_begin(timeline->file);
    tl_events_name_track(heap, TL_TRACK_COLLECTOR, "collector");
    tl_events_name_track(heap, TL_TRACK_CYCLES, "cycle search");
    tl_events_name_track(heap, TL_TRACK_COLLECTIONS, "full collections");
}

bool tl_events_open(tally_heap *heap, tally_error *error) {
    const tl_options *options = &heap->options;
    heap->events = NULL;
    if (!heap->config.on_event && !*options->log && !*options->timeline)
        return true;
    size_t queue_bytes = heap->config.on_event ? QUEUE_LENGTH * sizeof(record) : 0;
    tl_events *events = tl_malloc(&heap->memory, sizeof *events + queue_bytes);
    if (!events)
        return tl_fail(error, TALLY_ERROR_MEMORY, "no memory for the queue of events");
    *events = (tl_events){.log = {.setting = "TALLY_LOG", .path = options->log},
                          .timeline = {.setting = "TALLY_TIMELINE", .path = options->timeline}};
    pthread_mutex_init(&events->lock, NULL);
    heap->events = events;
    open_log(heap, error);
    open_timeline(heap, error);
    return true;
}

static void close_sink(tally_heap *heap, sink *to) {
    tl_output *file = to->file;
    to->file = NULL;
    if (file)
        report(heap, to, tl_output_close(file));
}

void tl_events_close(tally_heap *heap) {
    tl_events *events = heap->events;
    if (!events)
        return;
    if (events->timeline.file)
        tl_timeline_end(events->timeline.file);
    close_sink(heap, &events->timeline);
    close_sink(heap, &events->log);
    tl_events_deliver(heap);
    pthread_mutex_destroy(&events->lock);
    tl_free(&heap->memory, events);
    heap->events = NULL;
}

void tl_events_before_fork(tally_heap *heap) {
    if (heap->events)
        pthread_mutex_lock(&heap->events->lock);
}

static void disown(sink *inherited) {
    if (inherited->file)
        tl_output_abandon(inherited->file);
    inherited->file = NULL;
}

void tl_events_after_fork(tally_heap *heap, bool in_child) {
    tl_events *events = heap->events;
    if (in_child)
        heap->options.stats[0] = '\0';
    if (!events)
        return;
    if (in_child) {
        if (!tl_output_is_standard(events->log.path))
            disown(&events->log);
        disown(&events->timeline);
        events->delivering = false;
        TL_WRITE(events->count, 0); /* The parent delivers these. */
    }
    pthread_mutex_unlock(&events->lock);
}
