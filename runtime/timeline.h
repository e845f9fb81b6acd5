/* Chrome's trace format, as an array of events: readers accept one whose end is missing after a crash.
 * Times are nanoseconds since the heap was created. */
#ifndef TL_TIMELINE_H
#define TL_TIMELINE_H

#include "runtime/output.h"

void tl_timeline_begin(tl_output *file);
void tl_timeline_end(tl_output *file);
void tl_timeline_name(tl_output *file, uint64_t track, const char *name);

/* `message` may be NULL. */
void tl_timeline_span(tl_output *file, const char *name, uint64_t track, uint64_t start, uint64_t duration,
                      const char *message);
void tl_timeline_instant(tl_output *file, const char *name, uint64_t time, const char *message);
void tl_timeline_heap(tl_output *file, uint64_t time, uint64_t bytes);

#endif
