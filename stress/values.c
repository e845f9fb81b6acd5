#include "stress/values.h"

const char *encoding_name(encoding e) {
    return (const char *const[ENCODINGS]){"plain", "fingerprinted", "low-tagged", "NaN-boxed"}[e];
}

tally_tags encoding_tags(encoding e) {
    static const tally_tags tags[ENCODINGS] = {
        [FINGERPRINTED] = {.mask = 1, .address_mask = ADDRESS_BITS},
        [LOW_TAGS] = {.address_mask = ~UINT64_C(7), .tag_bits = 3, .reference_tags = LOW_REFERENCE_TAGS},
        [NAN_BOXED] = {.mask = ~ADDRESS_BITS, .match = NAN_PREFIX, .address_mask = ADDRESS_BITS}};
    return tags[e];
}

void *value_immediate(encoding e, const void *address, dice *d) {
    uint64_t word = one_in(d, 2) ? (uintptr_t)address : roll_word(d) & ADDRESS_BITS & ~UINT64_C(7);
    if (e == FINGERPRINTED)
        return (void *)(word | 1);
    if (e == LOW_TAGS)
        return (void *)(word | ROLL_AMONG(d, uint64_t, 0, 2, 4, 5, 7));
    if (e == NAN_BOXED)
        return (void *)(word | ROLL_AMONG(d, uint64_t, 0, 0x3FF0, 0x7FFC, 0xFFF8, 0xFFFD) << 48);
    return NULL;
}
