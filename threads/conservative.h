/* The conservative scan of a thread's C stack and registers. With that setting off, these do nothing. */
#ifndef TL_CONSERVATIVE_H
#define TL_CONSERVATIVE_H

#include "barriers/mutator.h"

/* Finds the calling thread's stack, and reserves room for a copy of it. */
bool tl_stack_prepare(tl_mutator *m);

/* Copies the stack, the registers, and the locals that a sanitizer has moved, to m->words. A copy is needed
 * because a blocked thread goes on using its stack. */
void tl_stack_copy(tl_mutator *m);

/* Leaves in the copy only what may be addresses, without their tags. Most copies are made for a short
 * blocking section and never read, so this waits for the emptying. */
void tl_stack_sift(tl_mutator *m);

/* The thread's private object that a word points into, or NULL. A stale word may point at a cell that is
 * free, or whose object died in an earlier nursery. Its slots are junk, and it is not returned. */
tl_object *tl_stack_find_private(tl_mutator *m, const void *word);

#endif
