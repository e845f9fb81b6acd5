/* Parking a fiber copies its roots into an ordinary array that the fiber holds. So the collector knows
 * nothing of fibers: a parked one costs it nothing, and an unreachable one is garbage like any other. */
#include "barriers/roots.h"
#include "barriers/verify.h"
#include "threads/callouts.h"

struct tally_fiber {
    tally_slot saved; /* While it is parked. */
    void *self;       /* While it runs, a root in `base`. Otherwise NULL. */
    tally_frame base; /* Joins its frames to the thread's. */
    tally_frame *top; /* While it is parked: its newest frame, or NULL. */
    tl_parked_callout callout;
};

typedef struct saving {
    tally_mutator *m;
    tally_slot *array;
    size_t room, count; /* Those past the room are only counted. */
} saving;

tally_fiber *tally_fiber_create(tally_mutator *m) {
    return tally_alloc(m, TL_TYPE_FIBER, sizeof(tally_fiber));
}

void tally_fiber_resume(tally_mutator *m, tally_fiber *fiber) {
    if (tl_inner(m)->heap->options.verify)
        tl_verify_object(tl_inner(m), (tl_object *)fiber, "resumed");
    if (fiber->self)
        tl_abort("the fiber at %p was resumed while it was running", (void *)fiber);
    fiber->self = tl_encode(tl_inner(m)->heap, fiber);
    tally_roots_push(m, &fiber->base, &fiber->self, 1);
    if (fiber->top)
        m->frames = fiber->top;
    tl_callouts_resume(tl_inner(m), &fiber->callout);
    tally_store(m, fiber, &fiber->saved, NULL);
}

static void save_root(void **root, void *context) {
    saving *s = context;
    if (!tl_decode(&s->m->tags, *root))
        return;
    if (s->count < s->room)
        tally_store(s->m, s->array, &s->array[s->count], *root);
    s->count++;
}

bool tally_fiber_park(tally_mutator *m, tally_fiber *fiber) {
    if (!fiber->self)
        tl_abort("the fiber at %p was parked while it was not running", (void *)fiber);
    tally_poll(m);
    saving s = {.m = m};
    tl_frames_visit(m->frames, &fiber->base, save_root, &s);
    /* A callback of the embedder's may run in the allocation, and set more roots. */
    while (s.count > s.room) {
        s = (saving){m, tally_alloc(m, TL_TYPE_FIBER_ROOTS, s.count * sizeof(tally_slot)), s.count, 0};
        if (!s.array)
            return false;
        tl_frames_visit(m->frames, &fiber->base, save_root, &s);
    }
    if (s.array)
        tally_store(m, fiber, &fiber->saved, tl_encode(tl_inner(m)->heap, s.array));
    tl_callouts_park(tl_inner(m), &fiber->base, &fiber->callout);
    fiber->top = m->frames;
    fiber->self = NULL;
    tally_roots_pop(m, &fiber->base);
    return true;
}
