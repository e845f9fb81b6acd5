/* Log buffers: filled by one mutator, queued for the collector, and pooled for reuse.
 *
 * A BUFFER EACH. There are at least as many buffers as mutators, and a mutator holds at most one. So one that
 * has none, and can allocate none, finds one in the pool or frees one from the queue. No update is lost. */
#ifndef TL_LOG_H
#define TL_LOG_H

#include "barriers/mutator.h"

#include <urcu/lfstack.h>
#include <urcu/wfcqueue.h>

#define TL_ENTRY_WORDS 3
#define TL_BUFFER_WORDS ((size_t)TL_ENTRY_WORDS * 1360)

/* An entry is three words. If the first is an object, the entry is a store: (source, old value, new object),
 * where either of the last two may be no reference. These flags may be added to the source. A buffer that is
 * applied ahead of its epoch may name a source whose publication is still under way. */
enum {
    TL_EDGE_COUNTED = 1, /* The store published the new object, whose count already has this edge. */
    TL_EDGE_FRESH = 2,   /* The source was just published, and only roots led to it. */
    /* The source was just published by a store that put its batch in the new object's place. The second word
     * is then no old value, but the object that was stored into. */
    TL_EDGE_INTERPOSED = 4,
    TL_EDGE_FLAGS = 7
};

/* Otherwise the first word is one of these, and the entry is (operation, number, object). */
typedef enum tl_operation {
    TL_OP_BIRTH = 1,    /* The object was published with a count of one that no edge stands for. */
    TL_OP_TOUCH,        /* Keep the object through the next epoch, and add the number to its count. */
    TL_OP_HOLD,         /* Add the number, which may be negative, to the object's handles and retains. */
    TL_OP_LATE_RELEASE, /* Take the number off them, as of the next epoch. See RELEASES IN ORDER. */
    TL_OP_IMMORTAL,     /* The object is immortal. */
    TL_OP_NOTE,         /* The number is a tl_note to attach to the object. */
    TL_OP_REGION,     /* (edges among the members, how many): the members follow, padded to whole entries. */
    TL_OP_BIG_REGION, /* (edges among the members, a NULL-terminated array of them, to be freed) */
    TL_OP_LIMIT
} tl_operation;

typedef enum tl_buffer_kind {
    TL_BUFFER_ENTRIES,
    TL_BUFFER_ROOTS, /* Objects, for a report. */
    TL_BUFFER_STACK  /* Words that may point into objects, for a report. */
} tl_buffer_kind;

typedef struct tl_buffer {
    union {
        struct cds_wfcq_node queued;
        struct cds_lfs_node pooled;
        tl_link link; /* Once the collector has it. */
    };
    tl_buffer_kind kind;
    uint32_t used; /* Words. */
    uint64_t epoch;
    uint64_t objects, bytes; /* Published since the thread's last buffer. */
    tl_report *report;
    void *words[TL_BUFFER_WORDS];
} tl_buffer;

typedef struct tl_logs {
    struct __cds_wfcq_head head; /* The collector's. */
    _Alignas(TL_LINE) struct cds_wfcq_tail tail;
    struct cds_lfs_stack pool;
    size_t total;     /* Buffers that exist. */
    size_t unapplied; /* Handed over, and not yet back in the pool. */
    size_t promised;  /* One for each mutator. */
} tl_logs;

bool tl_logs_create(tally_heap *heap);
void tl_logs_destroy(tally_heap *heap);

/* A mutator joins before it logs, which can fail, and leaves when it holds no buffer. */
bool tl_logs_join(tally_heap *heap);
void tl_logs_leave(tally_heap *heap);

/* Hands over the thread's buffer, if it has one. */
void tl_log_flush(tl_mutator *m);

/* The same, and gives the thread an empty buffer of that kind. */
void tl_log_renew(tl_mutator *m, tl_buffer_kind kind);

/* Room for `words` more, a multiple of TL_ENTRY_WORDS. They must be filled before the next call. */
TL_INLINE void **tl_log_reserve(tl_mutator *m, size_t words) {
    if (TL_UNLIKELY((uintptr_t)m->log_end - (uintptr_t)m->fast.log_next < words * sizeof(void *)))
        tl_log_renew(m, TL_BUFFER_ENTRIES);
    void **entry = m->fast.log_next;
    m->fast.log_next += words;
    tally_fast_prefetch_log(entry);
    if (TL_UNLIKELY(m->fast.log_end != m->log_end))
        m->fast.log_end = m->fast.log_next;
    return entry;
}

TL_INLINE void tl_log_edge(tl_mutator *m, tl_object *source, unsigned flags, void *old, tl_object *target) {
    void **entry = tl_log_reserve(m, TL_ENTRY_WORDS);
    entry[0] = (char *)source + flags;
    entry[1] = old;
    entry[2] = target;
}

/* Whether this many entries fit, in a mode that lets the inline path log. */
TL_INLINE bool tl_log_has_room(const tl_mutator *m, size_t entries) {
    return (uintptr_t)m->fast.log_end - (uintptr_t)m->fast.log_next >=
           entries * TL_ENTRY_WORDS * sizeof(void *);
}

/* As tl_log_edge, where tl_log_has_room. */
TL_INLINE void tl_log_edge_unchecked(tl_mutator *m, tl_object *source, unsigned flags, void *old,
                                     tl_object *target) {
    void **entry = m->fast.log_next;
    entry[0] = (char *)source + flags;
    entry[1] = old;
    entry[2] = target;
    m->fast.log_next = entry + TL_ENTRY_WORDS;
    tally_fast_prefetch_log(entry);
}

TL_INLINE void tl_log_operation(tl_mutator *m, tl_operation operation, intptr_t number, void *object) {
    void **entry = tl_log_reserve(m, TL_ENTRY_WORDS);
    entry[0] = (void *)(uintptr_t)operation;
    entry[1] = (void *)number;
    entry[2] = object;
}

/* Adds to a report. The report ends with tl_log_flush, and no entry may be logged until then. */
void tl_log_report(tl_mutator *m, tl_buffer_kind kind, void *word);

/* Whether the buffers, the decrements that wait and `other_bytes` come to as much as a thread that does not
 * poll may cost. The buffer that each mutator is promised is no such cost. */
TL_INLINE bool tl_logs_are_too_large(const tally_heap *heap, size_t other_bytes) {
    size_t promised = TL_READ(heap->counters.threads) * sizeof(tl_buffer);
    return tl_excess(TL_READ(heap->counters.log_bytes), promised) + other_bytes >=
           tl_max(heap->options.heap_limit / 2, 32 * TL_MIB);
}

/* ---- For the collector ---- */

/* The next buffer, or NULL. *more says whether a thread is in the middle of queueing one. */
tl_buffer *tl_logs_take(tl_logs *logs, bool *more);
void tl_logs_recycle(tally_heap *heap, tl_buffer *buffer);

/* Frees pooled buffers, down to those promised and `spare` more. */
void tl_logs_trim(tally_heap *heap, size_t spare);

/* Keeps the log_bytes counter and its peak. */
void tl_logs_account(tally_heap *heap, int64_t bytes);

#endif
