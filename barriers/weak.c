/* The mutator's side of weak references. See ONE VERDICT. */
#include "barriers/lifetimes.h"
#include "barriers/publish.h"
#include "barriers/verify.h"
#include "runtime/checkers.h"
#include "runtime/testing.h"

void tl_weak_init(tl_mutator *m, tally_weak *weak, void *key, void *value) {
    tl_object *target = tl_argument(m, key, "a weak reference's target");
    weak->key = key;
    tally_store(&m->fast, weak, &weak->value, value);
    if (!target || tl_is_immortal(tl_header_of(target)))
        return;
    /* The collector keeps its address, so it is shared, and so is its target. */
    tl_ensure_shared(m, (tl_object *)weak);
    tl_ensure_shared(m, target);
    weak->note.kind = TL_NOTE_WEAK;
    TL_WRITE(weak->state, tl_tagged(m->fast.epoch + 1, TL_WEAK_STAMPED));
    tl_host_release(weak);
    tl_log_operation(m, TL_OP_NOTE, (intptr_t)&weak->note, target);
}

/* Returns whether the round that condemned a weak reference has killed it. If it is still open, vetoes it. */
static bool was_killed(tl_lifetimes *lifetimes, uint64_t round) {
    uint64_t verdict = tl_tagged(round, TL_VERDICT_OPEN);
    TL_YIELD("veto");
    if (TL_RULE(WEAK_VETO))
        TL_CAS(lifetimes->verdict, &verdict,
               tl_tagged(round, TL_VERDICT_VETOED)); /* Pairs with tl_weak_commit. */
    return verdict == tl_tagged(round, TL_VERDICT_DEAD);
}

static TL_COLD void verify_weak(const tl_mutator *m, const tl_object *weak) {
    tl_verify_object(m, weak, "read as a weak reference");
    if (tl_header_type(tl_header_of(weak)) != TL_TYPE_WEAK)
        tl_abort("the \"%s\" at %p is read as a weak reference, but it is not one", tl_name_of(m->heap, weak),
                 (const void *)weak);
}

static bool stamp(tl_mutator *m, tally_weak *weak) {
    if (TL_UNLIKELY(m->heap->options.verify))
        verify_weak(m, (tl_object *)weak);
    uint64_t mine = tl_tagged(m->fast.epoch + 1, TL_WEAK_STAMPED);
    /* A stamp as late as mine cannot be applied, or condemned, before my next handshake. If a round has been
     * overtaken by a later one, it either failed, or cleared this reference first and the exchange fails. */
    for (uint64_t state = TL_ACQUIRE(weak->state);;) { /* Pairs with tl_weak_condemn and tl_weak_clear. */
        unsigned tag = state & 3;
        if (tag == TL_WEAK_STAMPED && state >= mine)
            break;
        if (tag == TL_WEAK_CLEARED ||
            (tag == TL_WEAK_CONDEMNED && was_killed(m->heap->lifetimes, state >> 2)))
            return false;
        TL_YIELD("stamp");
        if (TL_CAS(weak->state, &state, mine))
            break;
    }
    tl_host_acquire(weak);
    return true;
}

void *tally_weak_get(tally_mutator *m, tally_weak *weak) {
    return stamp(tl_inner(m), weak) ? weak->key : NULL;
}

void *tally_ephemeron_value(tally_mutator *m, tally_weak *ephemeron) {
    return stamp(tl_inner(m), ephemeron) ? tally_load(&ephemeron->value) : NULL;
}
