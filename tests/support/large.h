#ifndef TESTS_LARGE_H
#define TESTS_LARGE_H

#include "threads/sizing.h"

/* Has the thread go on as one that has made many large objects, and so keeps new ones private. */
static inline void skip_first_large(tally_mutator *m) {
    tl_inner(m)->sizing.large_made = TL_FIRST_LARGE;
}

#endif
