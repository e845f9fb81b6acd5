#include "runtime/tags.h"

#include <inttypes.h>

#define MOST_TAG_BITS 6
#define WINDOW (1u << MOST_TAG_BITS)

/* Bits in which the addresses of objects differ, even if all are aligned to 16 bytes. x86-64 leaves the half
 * with bit 47 to the kernel. */
#ifdef __x86_64__
#define LAST_ADDRESS_BIT 46
#else
#define LAST_ADDRESS_BIT 47
#endif
#define ADDRESS_BITS ((UINT64_C(2) << LAST_ADDRESS_BIT) - 16)

#define REFUSE(...) tl_fail(error, TALLY_ERROR_INVALID, "config.tags." __VA_ARGS__)

static uint64_t tag_field(const tally_tags *tags) {
    return ((UINT64_C(1) << tags->tag_bits) - 1) << tags->tag_shift;
}

static bool check(const tally_tags *tags, tally_error *error) {
    if (!tl_all_zero(tags->reserved, TL_COUNT_OF(tags->reserved)))
        return REFUSE("reserved must be zero");
    if (tags->match & ~tags->mask)
        return REFUSE("match has bits outside mask, so no value could be a reference");
    if (tags->mask & ADDRESS_BITS)
        return REFUSE("mask covers some of bits 4 to %d, which addresses need", LAST_ADDRESS_BIT);
    if (tags->address_mask && (~tags->address_mask & ADDRESS_BITS))
        return REFUSE("address_mask must keep bits 4 to %d, which addresses need", LAST_ADDRESS_BIT);
    if (tags->tag_bits > MOST_TAG_BITS)
        return REFUSE("tag_bits is %" PRIu32 ", but takes at most %d", tags->tag_bits, MOST_TAG_BITS);
    if (!tags->tag_bits)
        return (!tags->reference_tags && !tags->tag_shift) ||
               REFUSE("tag_bits must be set if reference_tags or tag_shift is");
    if (tags->tag_shift > 64 - tags->tag_bits)
        return REFUSE("tag_shift is %" PRIu32 ", which puts the tag past bit 63", tags->tag_shift);
    if (tag_field(tags) & ADDRESS_BITS)
        return REFUSE("tag_shift and tag_bits cover some of bits 4 to %d, which addresses need",
                      LAST_ADDRESS_BIT);
    if (!tags->reference_tags)
        return REFUSE("reference_tags is 0, so no value could be a reference");
    if (tags->tag_bits < MOST_TAG_BITS && tags->reference_tags >> (1u << tags->tag_bits))
        return REFUSE("reference_tags names a tag that does not fit in tag_bits");
    return true;
}

/* The inline test reads a whole window, so the bits above the tag must make no difference. */
static uint64_t expand(const tally_tags *tags) {
    if (!tags->tag_bits)
        return UINT64_MAX;
    uint64_t references = 0;
    for (unsigned window = 0; window < WINDOW; window++)
        references |= (tags->reference_tags >> (window % (1u << tags->tag_bits)) & 1) << window;
    return references;
}

/* Each tag of a reference must turn an object into a reference to itself. The library uses the lowest. */
static bool find_reference_tag(tl_options *options, const tally_tags *tags, tally_error *error) {
    const tally_fast_tags *fast = &options->tags;
    bool found = false;
    for (uint64_t tag = UINT64_C(1) << tags->tag_bits; tag--;) {
        uint64_t bits = fast->match | tag << fast->shift;
        if ((bits & fast->mask) != fast->match || !(fast->references >> (bits >> fast->shift) % WINDOW & 1))
            continue;
        if (bits & fast->address_mask)
            return REFUSE("address_mask must clear the bits that mark a reference, but keeps %#" PRIx64,
                          bits & fast->address_mask);
        options->reference_tag = bits;
        found = true;
    }
    return found || REFUSE("reference_tags has no tag that agrees with mask and match");
}

bool tl_tags_prepare(tl_options *options, const tally_tags *tags, tally_error *error) {
    if (!check(tags, error))
        return false;
    tally_fast_tags *fast = &options->tags;
    *fast = (tally_fast_tags){.mask = tags->mask,
                              .match = tags->match,
                              .address_mask = tags->address_mask ? tags->address_mask : UINT64_MAX,
                              .references = expand(tags),
                              .shift = tags->tag_shift};
    bool bare_is_reference = !fast->match && (fast->references & 1);
    uint64_t used = fast->mask | tag_field(tags) | ~fast->address_mask;
    fast->plain = bare_is_reference ? used : UINT64_MAX;
    options->aligns_all = used & 8;
    return find_reference_tag(options, tags, error);
}
