#include "barriers/log.h"

#include "barriers/pace.h"
#include "runtime/checkers.h"
#include "runtime/testing.h"

/* Pacing keeps the queue shorter than this, unless some thread reaches no safepoint. Past it, whoever fills a
 * buffer applies some. */
#define MOST_UNAPPLIED 512

bool tl_logs_create(tally_heap *heap) {
    tl_logs *logs = heap->logs = tl_calloc(&heap->memory, sizeof *logs);
    if (!logs)
        return false;
    __cds_wfcq_init(&logs->head, &logs->tail);
    cds_lfs_init(&logs->pool);
    return true;
}

void tl_logs_account(tally_heap *heap, int64_t bytes) {
    tl_counters_raise(&heap->counters.peak_log_bytes, TL_ADD(heap->counters.log_bytes, (uint64_t)bytes));
}

static tl_buffer *create_buffer(tally_heap *heap) {
    tl_buffer *buffer = tl_malloc(&heap->memory, sizeof *buffer);
    if (buffer) {
        TL_ADD(heap->logs->total, 1);
        tl_logs_account(heap, sizeof *buffer);
    }
    return buffer;
}

static void pool(tl_logs *logs, tl_buffer *buffer) {
    cds_lfs_node_init(&buffer->pooled);
    tl_tsan_release(buffer);
    cds_lfs_push(&logs->pool, &buffer->pooled);
}

/* The caller holds the pool's lock. */
static tl_buffer *unpool(tl_logs *logs) {
    struct cds_lfs_node *node = __cds_lfs_pop(&logs->pool);
    if (!node)
        return NULL;
    tl_buffer *buffer = TL_CONTAINER(node, tl_buffer, pooled);
    tl_tsan_acquire(buffer);
    return buffer;
}

void tl_logs_trim(tally_heap *heap, size_t spare) {
    tl_logs *logs = heap->logs;
    cds_lfs_pop_lock(&logs->pool);
    for (tl_buffer *buffer; TL_READ(logs->total) > logs->promised + spare && (buffer = unpool(logs));) {
        tl_free(&heap->memory, buffer);
        TL_SUB(logs->total, 1);
        tl_logs_account(heap, -(int64_t)sizeof *buffer);
    }
    cds_lfs_pop_unlock(&logs->pool);
}

void tl_logs_destroy(tally_heap *heap) {
    tl_logs *logs = heap->logs;
    if (!logs)
        return;
    logs->promised = 0;
    tl_logs_trim(heap, 0);
    cds_lfs_destroy(&logs->pool);
    tl_free(&heap->memory, logs);
}

bool tl_logs_join(tally_heap *heap) {
    tl_logs *logs = heap->logs;
    cds_lfs_pop_lock(&logs->pool);
    bool enough = TL_READ(logs->total) > logs->promised;
    tl_buffer *buffer = enough ? NULL : create_buffer(heap);
    if (buffer)
        pool(logs, buffer);
    logs->promised += enough || buffer;
    cds_lfs_pop_unlock(&logs->pool);
    return enough || buffer;
}

void tl_logs_leave(tally_heap *heap) {
    cds_lfs_pop_lock(&heap->logs->pool);
    heap->logs->promised--;
    cds_lfs_pop_unlock(&heap->logs->pool);
}

void tl_log_flush(tl_mutator *m) {
    tl_logs *logs = m->heap->logs;
    tl_buffer *buffer = m->buffer;
    if (!buffer)
        return;
    size_t used = (size_t)(m->fast.log_next - buffer->words);
    bool entries = buffer->kind == TL_BUFFER_ENTRIES;
    buffer->used = (uint32_t)used;
    buffer->epoch = m->fast.epoch + 1;
    buffer->objects = m->objects;
    buffer->bytes = m->cell_bytes - m->objects * sizeof(tl_header);
    buffer->report = &m->report;
    m->objects = m->cell_bytes = 0;
    m->buffer = NULL;
    m->fast.log_next = m->fast.log_end = m->log_end = NULL;

    TL_YIELD("hand over a buffer");
    TL_ADD(logs->unapplied, 1);
    cds_wfcq_node_init(&buffer->queued);
    tl_tsan_release(buffer);
    cds_wfcq_enqueue(&logs->head, &logs->tail, &buffer->queued);
    if (entries)
        tl_pace_add(m, used * sizeof(void *));
}

static tl_buffer *obtain(tl_mutator *m) {
    tally_heap *heap = m->heap;
    tl_logs *logs = heap->logs;
    if (TL_READ(logs->unapplied) > MOST_UNAPPLIED)
        heap->pace->apply_logs(m);
    for (;;) {
        cds_lfs_pop_lock(&logs->pool);
        tl_buffer *buffer = unpool(logs);
        cds_lfs_pop_unlock(&logs->pool);
        if (buffer || (buffer = create_buffer(heap)))
            return buffer;
        /* A BUFFER EACH: one is queued, or about to be. Have an epoch soon too, to drain the decrements. */
        TL_WRITE(heap->pace->starved, true);
        tl_raise_poll(m);
        heap->pace->apply_logs(m);
    }
}

void tl_log_renew(tl_mutator *m, tl_buffer_kind kind) {
    tl_log_flush(m);
    m->buffer = obtain(m);
    for (size_t offset = 0; offset < TALLY_FAST_LOG_AHEAD; offset += TL_LINE)
        tally_fast_prefetch_to_write((uintptr_t)m->buffer->words + offset);
    m->buffer->kind = kind;
    m->fast.log_next = m->buffer->words;
    m->log_end = m->buffer->words + TL_BUFFER_WORDS;
    m->fast.log_end = m->heap->options.verify || tl_host_has_tsan() ? m->fast.log_next : m->log_end;
    if (kind == TL_BUFFER_ENTRIES)
        tl_pace_nudge(m->heap);
}

void tl_log_report(tl_mutator *m, tl_buffer_kind kind, void *word) {
    if (m->fast.log_next == m->log_end || m->buffer->kind != kind)
        tl_log_renew(m, kind);
    else if (m->fast.log_next[-1] == word)
        return;
    *m->fast.log_next++ = word;
}

tl_buffer *tl_logs_take(tl_logs *logs, bool *more) {
    struct cds_wfcq_node *node = __cds_wfcq_dequeue_nonblocking(&logs->head, &logs->tail);
    *more = node == CDS_WFCQ_WOULDBLOCK;
    if (!node || *more)
        return NULL;
    tl_buffer *buffer = TL_CONTAINER(node, tl_buffer, queued);
    tl_tsan_acquire(buffer);
    return buffer;
}

void tl_logs_recycle(tally_heap *heap, tl_buffer *buffer) {
    TL_SUB(heap->logs->unapplied, 1);
    pool(heap->logs, buffer);
}
