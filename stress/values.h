/* The ways in which a VM may pack references and other values into a word. The harness decodes them by its
 * own code, and only describes them to the heap. */
#ifndef STRESS_VALUES_H
#define STRESS_VALUES_H

#include "stress/base.h"

typedef enum encoding {
    PLAIN,         /* A bare address. There are no immediates. */
    FINGERPRINTED, /* The top 16 bits hash the object's serial number. Odd words are immediates. */
    LOW_TAGS,      /* Three low bits, of which tags 1, 3 and 6 are references. */
    NAN_BOXED,     /* One quiet NaN prefix marks a reference. */
    ENCODINGS
} encoding;

#define ADDRESS_BITS ((UINT64_C(1) << 48) - 1)
#define LOW_REFERENCE_TAGS (1u << 1 | 1u << 3 | 1u << 6)
#define NAN_PREFIX (UINT64_C(0xFFFC) << 48)

const char *encoding_name(encoding e);
tally_tags encoding_tags(encoding e);

/* A value that is no reference, but has the bits of `address` in it. It must keep nothing alive. */
void *value_immediate(encoding e, const void *address, dice *d);

static inline void *value_encode(encoding e, const void *object, uint64_t serial) {
    uint64_t word = (uintptr_t)object;
    if (e == FINGERPRINTED)
        word |= mix(serial) << 48;
    else if (e == LOW_TAGS)
        word |= (const uint64_t[]){1, 3, 6}[serial % 3];
    else if (e == NAN_BOXED)
        word |= NAN_PREFIX;
    return (void *)word;
}

/* The object, or NULL if the value is no reference. */
static inline void *value_decode(encoding e, void *value) {
    uint64_t word = (uintptr_t)value;
    if (e == FINGERPRINTED)
        word = word & 1 ? 0 : word & ADDRESS_BITS;
    else if (e == LOW_TAGS)
        word = LOW_REFERENCE_TAGS >> (word & 7) & 1 ? word & ~UINT64_C(7) : 0;
    else if (e == NAN_BOXED)
        word = (word & ~ADDRESS_BITS) == NAN_PREFIX ? word & ADDRESS_BITS : 0;
    return (void *)word;
}

#endif
