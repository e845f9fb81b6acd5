#include "threads/callouts.h"

#include "barriers/roots.h"

/* The frame is a scanner, whose data is its one root. That is NULL unless it is a finalizer's. */
static void scan_callout(void *data, tally_root_fn *visit, void *context) {
    visit(&data, context);
}

static bool is_callout(const tally_frame *frame) {
    return tl_frame_is_scanner(frame) && ((const tally_scanner *)frame)->private_scan == scan_callout;
}

static tl_callout kind_of(const tally_frame *frame) {
    return ((const tally_scanner *)frame)->private_data ? TL_CALLOUT_FINALIZER : TL_CALLOUT_MEMORY;
}

bool tl_callout_is_under_way(tl_mutator *m, tl_callout kind) {
    unsigned others = 0;
    for (const tally_frame *frame = m->fast.frames; frame && others < m->most_callouts;
         frame = frame->private_previous) {
        if (is_callout(frame) && kind_of(frame) == kind)
            return true;
        others += is_callout(frame);
    }
    m->most_callouts = others;
    return false;
}

void tl_callout_begin(tl_mutator *m, tl_callout kind, tl_object *object) {
    tally_scanner_push(&m->fast, &m->callouts[kind], scan_callout, tl_encode(m->heap, object));
    m->most_callouts++;
}

void tl_callout_end(tl_mutator *m) {
    tally_frame *frame = m->fast.frames;
    if (!frame || !is_callout(frame))
        tl_abort("a finalizer or a callback returned with other root frames than it was called with");
    tally_roots_pop(&m->fast, frame);
    ((tally_scanner *)frame)->private_scan = NULL;
    m->most_callouts--;
}

void tl_callouts_park(tl_mutator *m, const tally_frame *base, tally_scanner *room) {
    for (tally_frame **link = &m->fast.frames; m->most_callouts && *link != base;
         link = &(*link)->private_previous) {
        if (!is_callout(*link))
            continue;
        if (kind_of(*link) == TL_CALLOUT_MEMORY)
            tl_abort("a fiber was parked in a callback for memory, or after a jump out of one with no pop");
        *room = *(tally_scanner *)*link;
        *link = &room->frame;
        m->most_callouts--;
    }
}

void tl_callouts_resume(tl_mutator *m, const tally_scanner *room) {
    m->most_callouts += room->private_scan != NULL;
}
