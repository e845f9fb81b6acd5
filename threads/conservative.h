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

/* Publishes the thread's small private objects that a word keeps, and returns the bytes published. A stale
 * word may point at a cell that is free, or whose object died in an earlier nursery. Its slots are junk, and
 * it is left alone. */
size_t tl_stack_publish_word(tl_mutator *m, const void *word);

#endif
