/* A heap with its runtime alone: settings, memory, events and types, but no objects and no collector. */
#ifndef TESTS_BARE_H
#define TESTS_BARE_H

#include "runtime/heap.h"

/* Reads no variables. Returns NULL, and fills `error`, on failure. */
tally_heap *bare_try_create(tally_config config, tally_error *error);
tally_heap *bare_create(tally_config config);
void bare_destroy(tally_heap *heap);

/* A small generator for seeded tests. Returns a number below `bound`. */
uint64_t bare_random(uint64_t *state, uint64_t bound);

#define assert_contains(text, part) ck_assert_msg(strstr(text, part), "'%.900s' lacks '%s'", text, part)

#endif
