/* Looks for a moment at which little of a nursery is alive, as between two phases of a program. Nothing here
 * bears on safety: a wrong guess only publishes objects sooner. */
#ifndef TL_SURVIVORS_H
#define TL_SURVIVORS_H

#include "barriers/mutator.h"

/* Whether the frames seem to reach no more than so many private bytes. Only at a safepoint. */
bool tl_survivors_seem_few(tl_mutator *m, size_t most_bytes);

/* Says how the last such guess turned out. Wrong ones make guesses rarer. */
void tl_survivors_judge(tl_mutator *m, bool right);

#endif
