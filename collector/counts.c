#include "collector/counts.h"

#include "barriers/verify.h"
#include "collector/search.h"

/* A count moves to and from the table this much at a time, so one that hovers does not keep going there. */
#define SPILL 64

void tl_abort_corrupt(tl_collector *c, const tl_object *object) {
    tl_header header = tl_header_of(object);
    const char *state = header & TL_FREED       ? "was freed"
                        : !(header & TL_SHARED) ? "was never published"
                                                : "has no count left";
    tl_abort("missing root or barrier: the \"%s\" at %p is referred to, but %s%s",
             tl_name_of(c->heap, object), (const void *)object, state,
             c->heap->options.verify ? "" : "; TALLY_VERIFY=on may say more");
}

uint64_t tl_count_spilled(const tl_collector *c, const tl_object *object, tl_header header) {
    return c->spills_unknown ? INT32_MAX
                             : tl_header_count(header) + (uint64_t)tl_map_get(&c->spilled, object);
}

tl_header tl_count_add(tl_collector *c, tl_object *object, tl_header header, uint64_t amount) {
    uint64_t count = tl_header_count(header) + amount;
    if (TL_LIKELY(count <= TL_COUNT_MAX))
        return header + amount * TL_ONE;
    tl_map_entry *entry = tl_map_insert(&c->heap->memory, &c->spilled, object);
    if (entry)
        entry->value += (int64_t)(count - SPILL);
    else
        c->spills_unknown = c->lossy = true;
    return (header & ~TL_COUNT_MASK) | SPILL * TL_ONE | TL_SPILLED;
}

tl_header tl_count_take(tl_collector *c, const tl_object *object, tl_header header, uint64_t amount) {
    if (amount < tl_header_count(header))
        return header - amount * TL_ONE;
    if (header & TL_SPILLED && c->spills_unknown)
        return header;
    if (tl_count_of(c, object, header) <= amount)
        tl_abort_corrupt(c, object);
    tl_map_entry *entry = tl_map_find(&c->spilled, object);
    uint64_t left = tl_header_count(header) + (uint64_t)entry->value - amount, kept = tl_min(left, SPILL);
    header = (header & ~TL_COUNT_MASK) | kept * TL_ONE;
    if ((entry->value = (int64_t)(left - kept)))
        return header;
    tl_map_remove(&c->spilled, entry);
    return header & ~TL_SPILLED;
}

static tl_header unspill(tl_collector *c, const tl_object *object, tl_header header) {
    if (c->spills_unknown)
        return header + SPILL * TL_ONE;
    tl_map_entry *entry = tl_map_find(&c->spilled, object);
    uint64_t back = tl_min((uint64_t)entry->value, SPILL);
    if (!(entry->value -= (int64_t)back)) {
        tl_map_remove(&c->spilled, entry);
        header &= ~TL_SPILLED;
    }
    return header + back * TL_ONE;
}

void tl_count_forget(tl_collector *c, const tl_object *object) {
    tl_map_entry *entry = tl_map_find(&c->spilled, object);
    if (entry)
        tl_map_remove(&c->spilled, entry);
}

void tl_decrement(tl_collector *c, tl_object *object, tl_anchor key, tl_label from) {
    tl_header header = tl_header_of(object);
    if (tl_is_immortal(header))
        return;
    if ((header & (TL_SHARED | TL_FREED)) != TL_SHARED || !tl_header_count(header))
        tl_abort_corrupt(c, object);
    if (header & TL_LABELLED)
        tl_region_decrement(c, tl_label_of(object, header), from);
    if (header & TL_MEMBER)
        tl_trial_lose_edge(c, header, key);
    header -= TL_ONE;
    if (!tl_header_count(header) && header & TL_SPILLED)
        header = unspill(c, object, header);
    if (tl_header_count(header))
        tl_set_header(object, tl_lose_edge(c, object, header, key));
    else
        tl_reclaim_zero(c, object, header);
}

bool tl_count_root(tl_collector *c, tl_object *object, uint64_t amount, tl_anchor anchor) {
    tl_header header = tl_header_of(object);
    if (tl_is_immortal(header))
        return false;
    if ((header & (TL_SHARED | TL_FREED)) != TL_SHARED)
        tl_abort_corrupt(c, object);
    header = tl_count_add(c, object, header, amount);
    if (anchor != TL_ANCHOR_LOST)
        header = tl_anchor_to_root(c, header, anchor);
    tl_set_header(object, header);
    if (header & TL_LABELLED)
        tl_region_at(c, tl_label_of(object, header))->count += (int64_t)amount;
    if (c->search.shading && TL_RULE(ROOTS))
        tl_search_shade(c, object, anchor);
    return true;
}
