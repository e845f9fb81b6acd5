/* The library's own objects, and finalizers: the calls that allocate or run the embedder's code. */
#include "barriers/lifetimes.h"
#include "barriers/log.h"
#include "barriers/roots.h"
#include "threads/callouts.h"
#include "threads/handshake.h"

tally_weak *tally_ephemeron_create(tally_mutator *m, void *key, void *value) {
    /* The allocation may call back, and never return, unless this is in such a callback already. */
    tl_weak_roots nested;
    tl_weak_roots *roots =
        tl_callout_is_under_way(tl_inner(m), TL_CALLOUT_MEMORY) ? &nested : &tl_inner(m)->weak_roots;
    *roots = (tl_weak_roots){.key_and_value = {key, value}};
    tally_roots_push(m, &roots->frame, roots->key_and_value, TL_COUNT_OF(roots->key_and_value));
    tally_weak *weak = tally_alloc(m, TL_TYPE_WEAK, sizeof *weak);
    tally_roots_pop(m, &roots->frame);
    if (weak)
        tl_weak_init(tl_inner(m), weak, key, value);
    return weak;
}

tally_weak *tally_weak_create(tally_mutator *m, void *target) {
    return tally_ephemeron_create(m, target, NULL);
}

/* A finalizer that parks its fiber may be resumed by another, so each turn asks again. That may walk many
 * frames, so the queue comes first. */
static tl_finalizer_note *next_to_run(tl_mutator *m) {
    bool may_run = tl_finalizers_are_ready(m->heap) && !tl_callout_is_under_way(m, TL_CALLOUT_FINALIZER);
    return may_run ? tl_finalizers_take(m->heap) : NULL;
}

size_t tally_finalizers_run(tally_mutator *mutator, size_t most) {
    tl_mutator *m = tl_inner(mutator);
    tally_poll(mutator);
    size_t count = 0;
    for (tl_finalizer_note *queued; count < most && (queued = next_to_run(m)); count++) {
        tl_finalizer_note note = *queued;
        tl_free(&m->heap->memory, queued);
        /* The collector has held it from the moment that it was found dead. A root takes over, since the
         * finalizer may not return. */
        tl_callout_begin(m, note.note.object);
        tl_log_operation(m, TL_OP_HOLD, -1, note.note.object);
        note.finalizer(mutator, note.note.object, note.data);
        tl_callout_end(m, note.note.object);
        TL_ADD(m->heap->counters.finalizers_run, 1);
        tally_poll(mutator);
    }
    return count;
}
