/* A heap. Each layer above the runtime keeps its own state behind one pointer here. */
#ifndef TL_HEAP_H
#define TL_HEAP_H

#include "runtime/counters.h"
#include "runtime/memory.h"
#include "runtime/options.h"
#include "runtime/types.h"

struct tally_heap {
    /* Fixed once the heap runs. */
    struct tl_space *space;
    struct tl_events *events;
    struct tl_logs *logs;
    struct tl_pace *pace;
    struct tl_handles *handles;
    struct tl_lifetimes *lifetimes;
    struct tl_registry *registry;
    struct tl_collector *collector;
    tl_memory memory;    /* Its salt changes, but seldom. */
    tally_config config; /* For its callbacks. Its strings may be gone. */
    uint64_t created;    /* From tl_now. */
    bool checked;        /* Verify mode or a memory checker is on, so allocation takes the slow path. */
    bool has_immortals;  /* Except this, which only ever turns true. */
    tl_types types;
    tl_options options;

    _Alignas(TL_LINE) uint64_t
        immortal_pieces[TALLY_FAST_PIECES / 64]; /* Where each thread's filter starts from. */
    _Alignas(TL_LINE) tl_counters counters;
};

#endif
