/* Frames, scanners and counted roots. */
#include "barriers/roots.h"

#include "barriers/publish.h"
#include "barriers/verify.h"
#include "runtime/testing.h"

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

static size_t log_late_release(tl_mutator *m, void *object, int64_t count) {
    tl_log_operation(m, TL_OP_LATE_RELEASE, count, object);
    return 0;
}

/* Logs a count, and returns the bytes that it published. */
typedef size_t log_fn(tl_mutator *m, void *key, int64_t count);

static size_t flush(tl_mutator *m, tl_map *counts, log_fn *log) {
    size_t bytes = 0;
    for (size_t i = 0; counts->count; i++) {
        tl_map_entry *entry = &counts->entries[i];
        if (entry->key) {
            bytes += log(m, entry->key, entry->value);
            entry->key = NULL;
            counts->count--;
        }
    }
    if (counts->capacity > 4 * MOST_HOLDS)
        tl_map_discard(&m->heap->memory, counts);
    return bytes;
}

/* Late releases cancel nothing, so a long loop of pairs with no safepoint would log the same objects without
 * end. Its maps grow instead: from the first late release on, `holds` keeps every retain. While those are
 * few, most of a full map of releases cannot come again, and keeping them would only lengthen the handshake.
 */
static bool must_grow(const tl_mutator *m, const tl_map *counts) {
    return counts == &m->holds ? m->late_releases.count != 0 : m->holds.count >= MOST_HOLDS / 2;
}

static void add(tl_mutator *m, tl_map *counts, log_fn *log, void *key, int64_t count) {
    if (counts->count >= MOST_HOLDS && !must_grow(m, counts))
        flush(m, counts, log);
    tl_map_entry *entry = tl_map_insert(&m->heap->memory, counts, key);
    if (!entry) { /* Left full, it would ask for room again at each new key. */
        flush(m, counts, log);
        log(m, key, count);
    } else if ((entry->value += count) == 0) {
        tl_map_remove(counts, entry);
    }
}

/* Moves a count out of the inline table, to meet any other that the value has. */
static void overflow(tl_mutator *m, tally_fast_hold *hold) {
    if (hold->count && tl_decode(&m->fast.tags, hold->value))
        add(m, &m->holds, log_hold, hold->value, hold->count);
    hold->count = 0;
}

/* No other thread can have retained a private object, so its releases need not wait. */
static bool release_late(tl_mutator *m, void *value, int64_t count) {
    tl_object *object = tl_argument(m, value, "released");
    tl_header header = tl_header_of(object);
    if (header & TL_SHARED && !tl_is_immortal(header))
        add(m, &m->late_releases, log_late_release, object, count);
    return header & TL_SHARED;
}

void tally_hold_slow(tally_mutator *mutator, void *value, int64_t count) {
    tl_mutator *m = tl_inner(mutator);
    if (!tl_decode(&mutator->tags, value) ||
        (count < 0 && tally_fast_lags(mutator) && TL_RULE(RELEASE_ORDER) && release_late(m, value, -count)))
        return;
    tally_fast_hold *hold = tally_fast_hold_of(mutator, value);
    if (hold->value != value)
        overflow(m, hold);
    *hold = (tally_fast_hold){value, hold->count + count};
}

size_t tl_holds_flush(tl_mutator *m) {
    for (size_t i = 0; i < TALLY_FAST_HOLDS; i++)
        if (m->fast.holds[i].count)
            overflow(m, &m->fast.holds[i]);
    flush(m, &m->late_releases, log_late_release);
    return flush(m, &m->holds, log_hold);
}
