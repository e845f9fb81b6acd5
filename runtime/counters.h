/* The counters of one heap, and its histogram of pauses. */
#ifndef TL_COUNTERS_H
#define TL_COUNTERS_H

#include "runtime/base.h"

#define TL_COUNTERS(X)                                                                                       \
    X(live_objects, "Shared objects not yet freed; exact after tally_collect with no other mutator running") \
    X(live_bytes, "Bytes of those objects, each rounded up to its size class, without headers")              \
    X(heap_bytes, "Bytes of blocks in use and of large objects, which the heap limit bounds")                \
    X(peak_heap_bytes, "The most that heap_bytes has been")                                                  \
    X(external_bytes, "Bytes outside the heap that are charged to live objects, as of the last epoch")       \
    X(log_bytes, "Bytes of log buffers and of delayed decrements")                                           \
    X(peak_log_bytes, "The most that log_bytes has been")                                                    \
    X(trimmed_bytes, "Bytes of free blocks given back to the system")                                        \
    X(threads, "Mutators attached now")                                                                      \
    X(epochs, "Epochs completed")                                                                            \
    X(collections, "Full collections completed")                                                             \
    X(nursery_collections, "Times that a thread emptied its nursery")                                        \
    X(published_objects, "Objects that became shared, or were born so")                                      \
    X(logged_updates, "Log entries that the collector has applied")                                          \
    X(freed_by_count, "Objects freed because their count reached zero")                                      \
    X(freed_by_region, "Objects freed because their region's count reached zero")                            \
    X(freed_by_trial, "Objects that a trial found dead")                                                     \
    X(freed_by_marking, "Objects that marking found dead")                                                   \
    X(suspects, "Objects put in the deletion queue")                                                         \
    X(trials, "Trials begun")                                                                                \
    X(trial_visits, "Objects that trials visited")                                                           \
    X(markings, "Markings of the whole heap completed")                                                      \
    X(marking_visits, "Objects that marking visited")                                                        \
    X(region_merges, "Times that two regions became one")                                                    \
    X(region_splits, "Times that a region was split or recounted")                                           \
    X(weak_cleared, "Weak references and ephemerons cleared")                                                \
    X(finalizers_queued, "Finalizers that became ready to run")                                              \
    X(finalizers_run, "Finalizers that have run, and returned")                                              \
    X(failed_allocations, "Allocations that returned NULL")                                                  \
    X(collector_ns, "Time spent on collector work, by any thread")                                           \
    X(collector_wakeups, "Times that the collector thread woke")                                             \
    X(pauses, "Times that a mutator emptied its nursery, answered a handshake, helped or waited")            \
    X(pause_ns, "The sum of those pauses")                                                                   \
    X(max_pause_ns, "The longest of those pauses")                                                           \
    X(max_handshake_ns, "The most CPU time that one thread's handshake took")                                \
    X(wait_ns, "Time that mutators waited because they outran the collector")                                \
    X(dropped_events, "Events that the callback missed because its queue was full")                          \
    X(warnings, "Warnings raised")

#define TL_PAUSE_BUCKETS 64

/* Any thread may read or add, with relaxed atomics. */
typedef struct tl_counters {
#define X(name, help) uint64_t name;
    TL_COUNTERS(X)
#undef X
    uint64_t pause_buckets[TL_PAUSE_BUCKETS];
} tl_counters;

/* Raises *peak to `value`, if it is below. */
void tl_counters_raise(uint64_t *peak, uint64_t value);

/* Records one pause of a mutator. */
void tl_counters_pause(tl_counters *counters, uint64_t ns);

/* Writes the TALLY_STATS file, if one is set. A failure becomes a warning. */
void tl_counters_write(tally_heap *heap);

#endif
