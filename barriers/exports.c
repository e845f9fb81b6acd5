/* An exported copy of each inline function, and the layout that they rely on. */
#define TALLY_NO_INLINE
#define TALLY_FAST_DEFINE
#include "runtime/checkers.h"
#include "runtime/object.h"

/* A host's TSan sees the inline one, but must be told of this one. */
void *tally_load(const tally_slot *slot) {
    void *value = TL_ACQUIRE(slot->private_word); /* Pairs with the exchange of a store. */
    tl_host_acquire((void *)(uintptr_t)slot);
    return value;
}

const tally_layout *tally_jit_layout(void) {
    static const tally_layout layout = {
        .poll = offsetof(tally_mutator, poll),
        .frames = offsetof(tally_mutator, frames),
        .log_next = offsetof(tally_mutator, log_next),
        .log_end = offsetof(tally_mutator, log_end),
        .spans = offsetof(tally_mutator, spans),
        .span_size = sizeof(tally_fast_span),
        .span_next = offsetof(tally_fast_span, next),
        .span_end = offsetof(tally_fast_span, end),
        .span_free = offsetof(tally_fast_span, free),
        .span_base = offsetof(tally_fast_span, base),
        .inline_bytes = TALLY_FAST_BYTES,
        .header = -(ptrdiff_t)sizeof(tl_header),
        .header_mask = TALLY_FAST_MASK,
        .header_shared = TALLY_FAST_SHARED,
    };
    return &layout;
}

tally_type tally_type_of(const void *object) {
    return tl_header_type(tl_header_of(object));
}
