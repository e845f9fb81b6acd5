/* The mutator's half of TALLY_VERIFY: checks of the embedder's calls. Each aborts with a report. */
#ifndef TL_VERIFY_H
#define TL_VERIFY_H

#include "barriers/mutator.h"

/* The name of an object's type, for a report. */
const char *tl_name_of(tally_heap *heap, const tl_object *object);

/* The thread is not blocked. `call` is the function that it called. */
void tl_verify_running(const tl_mutator *m, const char *call);

/* The thread may use the object: it is alive, and shared or the thread's own. `use` says how it is used. */
void tl_verify_object(const tl_mutator *m, const tl_object *object, const char *use);

/* The object may hold all that it does. */
void tl_verify_edges(const tl_mutator *m, tl_object *object);
void tl_verify_store(tl_mutator *m, tl_object *object, const tally_slot *slot, void *value);
void tl_verify_alloc(const tl_mutator *m, tally_type type, size_t bytes, bool immortal);

/* The object of a value that the embedder passed in, checked in verify mode. */
TL_INLINE tl_object *tl_argument(tl_mutator *m, void *value, const char *use) {
    tl_object *object = tl_decode(&m->fast.tags, value);
    if (object && TL_UNLIKELY(m->heap->options.verify))
        tl_verify_object(m, object, use);
    return object;
}

#endif
