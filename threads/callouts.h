/* Calls to the embedder's code that must not nest: finalizers, and the callbacks for memory.
 *
 * Such code may raise the VM's own error, and never return. So a call is under way for as long as its frame
 * is among the thread's, and the pop that repairs those after a jump ends it. The frame is not on the C
 * stack, so a program that omits the pop still leaves nothing dangling. */
#ifndef TL_CALLOUTS_H
#define TL_CALLOUTS_H

#include "barriers/mutator.h"

bool tl_callout_is_under_way(tl_mutator *m, tl_callout kind);

/* None of that kind may be under way. `object` is a finalizer's, and is a root until the end. */
void tl_callout_begin(tl_mutator *m, tl_callout kind, tl_object *object);
void tl_callout_end(tl_mutator *m);

/* For a fiber whose frames are those above `base`. A finalizer's frame among them moves to the fiber's
 * `room`, so that the thread may run others meanwhile. */
void tl_callouts_park(tl_mutator *m, const tally_frame *base, tally_scanner *room);
void tl_callouts_resume(tl_mutator *m, const tally_scanner *room);

#endif
