/* Calls to the embedder's code that must not nest: finalizers, and the callbacks for memory.
 *
 * Such code may raise the VM's own error, and never return. So a call is under way for as long as its frame
 * is among the thread's, and the pop that repairs those after a jump ends it. No frame of the library's
 * that such a jump can pass is on the C stack, since a destructor may reach a safepoint before the pop. */
#ifndef TL_CALLOUTS_H
#define TL_CALLOUTS_H

#include "barriers/mutator.h"

bool tl_callout_is_under_way(tl_mutator *m, tl_callout kind);

/* `object` is a finalizer's, and is a root until the end. It is NULL for a callback. None of that kind may be
 * under way. */
void tl_callout_begin(tl_mutator *m, tl_object *object);
void tl_callout_end(tl_mutator *m, tl_object *object);

/* The frame of a finalizer that parked its fiber. It goes with the fiber, so that the thread may run others
 * meanwhile. */
typedef struct tl_parked_callout {
    tally_scanner scanner;
    const tl_mutator *runner; /* NULL if there is none. */
} tl_parked_callout;

/* For a fiber whose frames are those above `base`. */
void tl_callouts_park(tl_mutator *m, const tally_frame *base, tl_parked_callout *parked);
void tl_callouts_resume(tl_mutator *m, const tl_parked_callout *parked);

#endif
