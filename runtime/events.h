/* Tells the outside what the heap does: TALLY_LOG, TALLY_TIMELINE and the event callback.
 * Any thread may call these. */
#ifndef TL_EVENTS_H
#define TL_EVENTS_H

#include "runtime/base.h"

/* A track is a row of the timeline. Each mutator has its own, numbered from TL_TRACK_MUTATORS. */
enum { TL_TRACK_COLLECTOR, TL_TRACK_CYCLES, TL_TRACK_COLLECTIONS, TL_TRACK_MUTATORS };

/* Sets heap->events, to NULL if nobody listens. Fails, naming the setting and the file, if a file cannot be
 * opened. */
bool tl_events_open(tally_heap *heap, tally_error *error);

/* Delivers what is queued, and completes and closes the files. */
void tl_events_close(tally_heap *heap);

/* Records something that began at `start`, a time from tl_now, and ends now. Costs one test if nobody
 * listens. It never calls the embedder: the event waits in a bounded queue for tl_events_deliver. */
void tl_event(tally_heap *heap, tally_event_kind kind, uint64_t track, uint64_t start, const char *format,
              ...) TL_PRINTF(5);
void tl_warn(tally_heap *heap, const char *format, ...) TL_PRINTF(2);

/* A span for the timeline alone, such as a handshake. `name` is a literal. */
void tl_events_span(tally_heap *heap, const char *name, uint64_t track, uint64_t start, uint64_t end);
void tl_events_name_track(tally_heap *heap, uint64_t track, const char *name);

/* Runs the callback on the queued events, on one thread at a time. Costs one test if there are none. */
void tl_events_deliver(tally_heap *heap);

/* Around fork. The child leaves its parent's files alone. */
void tl_events_before_fork(tally_heap *heap);
void tl_events_after_fork(tally_heap *heap, bool in_child);

#endif
