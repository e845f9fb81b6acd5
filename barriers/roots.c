/* Frames, scanners and counted roots. */
#include "barriers/roots.h"

#include "barriers/publish.h"
#include "barriers/verify.h"

/* Past this many, counts are logged, though that publishes their objects. */
#define MOST_HOLDS 4096

void tally_scanner_push(tally_mutator *m, tally_scanner *scanner, tally_scan_fn *scan, void *data) {
    scanner->private_scan = scan;
    scanner->private_data = data;
    tally_roots_push(m, &scanner->frame, NULL, TL_SCANNER);
}

void tl_frames_visit(const tally_frame *top, const tally_frame *bottom, tally_root_fn *visit, void *context) {
    const tally_frame *seen = NULL; /* Moved on at each power of two, so a loop must come back to it. */
    size_t depth = 0;
    for (const tally_frame *frame = top; frame != bottom; frame = frame->private_previous) {
        if (!frame || frame == seen)
            tl_abort("the root frames are corrupt: a frame was pushed twice, or popped out of order");
        depth++;
        seen = depth & (depth - 1) ? seen : frame;
        if (tl_frame_is_scanner(frame)) {
            const tally_scanner *scanner = (const tally_scanner *)frame;
            scanner->private_scan(scanner->private_data, visit, context);
        } else {
            for (size_t i = 0; i < frame->private_count; i++)
                visit(&frame->private_roots[i], context);
        }
    }
}

static size_t log_hold(tl_mutator *m, void *value, int64_t count) {
    tl_object *object = count ? tl_argument(m, value, count > 0 ? "retained" : "released") : NULL;
    if (!object || tl_is_immortal(tl_header_of(object)))
        return 0;
    size_t bytes = tl_header_of(object) & TL_SHARED ? 0 : tl_publish_rooted(m, object);
    tl_log_operation(m, TL_OP_HOLD, count, object);
    return bytes;
}

static size_t flush_overflow(tl_mutator *m) {
    size_t bytes = 0;
    for (size_t i = 0; m->holds.count; i++) {
        tl_map_entry *entry = &m->holds.entries[i];
        if (entry->key) {
            bytes += log_hold(m, entry->key, entry->value);
            entry->key = NULL;
            m->holds.count--;
        }
    }
    return bytes;
}

/* Moves a count out of the inline table, to meet any other that the value has. */
static void overflow(tl_mutator *m, tally_fast_hold *hold) {
    if (tl_decode(&m->fast.tags, hold->value)) {
        if (m->holds.count >= MOST_HOLDS)
            flush_overflow(m);
        tl_map_entry *entry = tl_map_insert(&m->heap->memory, &m->holds, hold->value);
        if (!entry)
            log_hold(m, hold->value, hold->count);
        else if ((entry->value += hold->count) == 0)
            tl_map_remove(&m->holds, entry);
    }
    hold->count = 0;
}

void tally_hold_slow(tally_mutator *mutator, void *value, int64_t count) {
    if (!tl_decode(&mutator->tags, value))
        return;
    tally_fast_hold *hold = tally_fast_hold_of(mutator, value);
    overflow(tl_inner(mutator), hold);
    *hold = (tally_fast_hold){value, count};
}

size_t tl_holds_flush(tl_mutator *m) {
    for (size_t i = 0; i < TALLY_FAST_HOLDS; i++)
        if (m->fast.holds[i].count)
            overflow(m, &m->fast.holds[i]);
    return flush_overflow(m);
}
