#include "threads/callouts.h"

#include "barriers/roots.h"

/* The frame is a scanner, whose data is its one root. That is NULL unless it is a finalizer's. */
static void scan_callout(void *data, tally_root_fn *visit, void *context) {
    visit(&data, context);
}

static bool is_callout(const tally_frame *frame) {
    return tl_frame_is_scanner(frame) && ((const tally_scanner *)frame)->private_scan == scan_callout;
}

static void *root_of(const tally_frame *frame) {
    return ((const tally_scanner *)frame)->private_data;
}

static tl_callout kind_of(const tally_frame *frame) {
    return root_of(frame) ? TL_CALLOUT_FINALIZER : TL_CALLOUT_MEMORY;
}

bool tl_callout_is_under_way(tl_mutator *m, tl_callout kind) {
    unsigned *most = &m->callouts.most[kind];
    for (const tally_frame *frame = m->fast.frames; frame && *most; frame = frame->private_previous)
        if (is_callout(frame) && kind_of(frame) == kind)
            return true;
    *most = 0;
    return false;
}

void tl_callout_begin(tl_mutator *m, tl_object *object) {
    tl_callout kind = object ? TL_CALLOUT_FINALIZER : TL_CALLOUT_MEMORY;
    tally_scanner_push(&m->fast, &m->callouts.frames[kind], scan_callout, tl_encode(m->heap, object));
    m->callouts.most[kind]++;
}

void tl_callout_end(tl_mutator *m, tl_object *object) {
    tally_frame *frame = m->fast.frames;
    if (!frame || !is_callout(frame) || root_of(frame) != tl_encode(m->heap, object))
        tl_abort("a finalizer or a callback returned with other root frames than it was called with");
    tally_roots_pop(&m->fast, frame);
    m->callouts.most[kind_of(frame)]--;
}

void tl_callouts_park(tl_mutator *m, const tally_frame *base, tl_parked_callout *parked) {
    unsigned *most = m->callouts.most;
    parked->runner = NULL;
    if (!most[TL_CALLOUT_FINALIZER] && !most[TL_CALLOUT_MEMORY])
        return;
    for (tally_frame **link = &m->fast.frames; *link != base; link = &(*link)->private_previous) {
        if (!is_callout(*link))
            continue;
        if (kind_of(*link) == TL_CALLOUT_MEMORY)
            tl_abort("a fiber was parked in a callback for memory, or after a jump out of one with no pop");
        if (parked->runner)
            tl_abort("a fiber was parked with two finalizers under way in it: park the inner fiber first");
        *parked = (tl_parked_callout){*(tally_scanner *)*link, m};
        *link = &parked->scanner.frame;
        most[TL_CALLOUT_FINALIZER]--;
    }
}

void tl_callouts_resume(tl_mutator *m, const tl_parked_callout *parked) {
    if (parked->runner && parked->runner != m)
        tl_abort("a fiber was parked in a finalizer, and resumed by another mutator");
    m->callouts.most[TL_CALLOUT_FINALIZER] += parked->runner != NULL;
}
