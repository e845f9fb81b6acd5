#include "tests/support/bare.h"

#include "runtime/events.h"

#include <check.h>
#include <stdlib.h>

tally_heap *bare_try_create(tally_config config, tally_error *error) {
    tally_heap *heap = aligned_alloc(TL_LINE, sizeof *heap);
    ck_assert_ptr_nonnull(heap);
    config.environment = TALLY_OFF;
    *heap = (tally_heap){.config = config, .created = tl_now()};
    tl_option_warnings warnings;
    if (!tl_options_read(&heap->options, &config, &warnings, error) ||
        !tl_memory_init(&heap->memory, error)) {
        free(heap);
        return NULL;
    }
    if (tl_events_open(heap, error) && tl_types_init(heap, error))
        return heap;
    bare_destroy(heap);
    return NULL;
}

tally_heap *bare_create(tally_config config) {
    tally_error error = {0};
    tally_heap *heap = bare_try_create(config, &error);
    ck_assert_msg(heap, "%s", error.message);
    return heap;
}

void bare_destroy(tally_heap *heap) {
    tl_counters_write(heap);
    tl_types_destroy(heap);
    tl_events_close(heap);
    tl_memory_destroy(&heap->memory);
    free(heap);
}

uint64_t bare_random(uint64_t *state, uint64_t bound) {
    *state = *state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    uint64_t mixed = (*state ^ *state >> 31) * UINT64_C(0x9E3779B97F4A7C15);
    return (uint64_t)((unsigned __int128)mixed * bound >> 64);
}
