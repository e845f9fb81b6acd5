/* Detaches threads that exit without doing so. This state belongs to the process, not to a heap. */
#ifndef TL_EXIT_H
#define TL_EXIT_H

#include "barriers/mutator.h"

/* Once for each heap. With no heap open nothing is left for a thread's exit to call, so the library can be
 * unloaded. */
bool tl_exit_open(void);
void tl_exit_close(void);

/* The mutator belongs to the calling thread. */
bool tl_exit_watch(tl_mutator *m);
void tl_exit_forget(tl_mutator *m);

/* Forgets all the heap's mutators, once no exiting thread is detaching from it. The collector must still run.
 */
void tl_exit_forget_heap(tally_heap *heap);

/* Calls `each` on the calling thread's mutators, in every heap. */
void tl_exit_each_own(void (*each)(tl_mutator *m));

/* Around fork. The lock comes before any of a heap's. tl_exit_is_own needs it. */
void tl_exit_lock(void);
void tl_exit_unlock(void);
bool tl_exit_is_own(const tl_mutator *m);
void tl_exit_after_fork_in_child(void);

#endif
