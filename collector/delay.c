/* The decrements that wait for the next epoch's increments. See ZERO IS FINAL.
 *
 * SOURCES STAY. A region classifies a decrement when it is applied, by the label that its source has then. So
 * a source that is freed meanwhile keeps its cell, and its label, until its decrements are in.
 * Colours need that too. Its address is still its target's anchor, and an interposition into a new object in
 * that cell would move the anchor, where the decrement could no longer find it.
 *
 * Keeping them adds to the cost of each update, so while regions do not pay and nothing is interposed,
 * sources are left unkept. Such a source is never read. While its decrement waits, no interposition moves an
 * anchor. Its edge is taken to be inside whatever region the target is in by then, which NEVER TOO LOW
 * allows, and every dead region waits for it as for any from inside. */
#include "collector/delay.h"

#include "collector/burst.h"
#include "collector/fetching.h"
#include "collector/holds.h"

#define MOST_REPEATS (UINTPTR_MAX >> TL_REPEAT_SHIFT)
#define KEPT_DECREMENTS 4096

/* Up to this many releases of one object are put by singly, which lets a stalled collector merge them. */
#define FEW_RELEASES 4

/* A program is taken to be interposing still, until it has deleted edges in this many epochs and not done so.
 */
#define INTERPOSING_EPOCHS 16

static bool repeat(tl_late *late, uintptr_t source, const tl_object *target) {
    if (late->target != target || (late->source & TL_SOURCE_MASK) != source ||
        late->source >> TL_REPEAT_SHIFT == MOST_REPEATS)
        return false;
    late->source += TL_BIT(TL_REPEAT_SHIFT);
    return true;
}

/* While no epoch can end, equal decrements are merged, so that a loop of stores takes bounded room. */
static bool merge(tl_collector *c, tl_delayed *delayed, uintptr_t source, const tl_object *target) {
    uint32_t *recent = &c->epochs.recent[tl_hash((const char *)target + 3 * source, 10)];
    if (*recent < delayed->decrements.count && repeat(&delayed->decrements.items[*recent], source, target))
        return true;
    *recent = (uint32_t)delayed->decrements.count;
    return false;
}

static bool grow(tl_collector *c, tl_delayed *delayed, size_t more) {
    size_t before = delayed->decrements.capacity;
    if (delayed->decrements.count + more <= before)
        return true;
    c->epochs.cramped = c->epochs.cramped ||
                        !TL_RESERVE(&c->heap->memory, delayed->decrements, delayed->decrements.count + more);
    tl_logs_account(c->heap, (int64_t)((delayed->decrements.capacity - before) * sizeof(tl_late)));
    return !c->epochs.cramped;
}

static uintptr_t source_flag(const tl_collector *c) {
    bool interposes = c->colors && c->epochs.since_interposed < INTERPOSING_EPOCHS;
    bool needed = interposes || (c->regions.live && c->regions.credit > 0);
    return needed && !TL_UNKEEPS(c->epochs.done) ? 0 : TL_UNKEPT;
}

/* There is room for them, and their sources are all objects or all not. */
static void append(tl_delayed *delayed, const tl_late *lates, size_t count, uintptr_t flag) {
    tl_late *added = delayed->decrements.items + delayed->decrements.count;
    delayed->decrements.count += count;
    for (size_t i = 0; i < count; i++)
        added[i] = (tl_late){lates[i].source | flag, lates[i].target};
    delayed->has_unkept |= flag == TL_UNKEPT;
    if (flag || lates->source <= TL_FROM_HOLD)
        return;
    uint64_t *sources = delayed->sources;
    delayed->has_sources = true;
    for (size_t i = 0; i < count; i++) {
        size_t bit = tl_source_bit((const void *)lates[i].source);
        sources[bit / 64] |= TL_BIT(bit % 64);
    }
}

void tl_delay(tl_collector *c, uint64_t epoch, uintptr_t source, tl_object *target) {
    tl_delayed *delayed = tl_delayed_of(c, epoch);
    uintptr_t flag = source > TL_FROM_HOLD ? source_flag(c) : 0;
    if (TL_UNLIKELY(c->crippled ||
                    (c->epochs.haste == TL_STALLED && merge(c, delayed, source | flag, target))))
        return;
    if (grow(c, delayed, 1)) {
        append(delayed, &(tl_late){source, target}, 1, flag);
        return;
    }
    /* The count stays too high. That frees nothing early, and marking frees the object in the end. */
    c->lossy = true;
    if (source == TL_FROM_HOLD)
        tl_hold_forget(c, epoch, target);
}

void tl_delay_each(tl_collector *c, uint64_t epoch, const tl_late *lates, size_t count) {
    tl_delayed *delayed = tl_delayed_of(c, epoch);
    if (count && !c->crippled && c->epochs.haste != TL_STALLED && grow(c, delayed, count)) {
        append(delayed, lates, count, source_flag(c));
        return;
    }
    for (size_t i = 0; i < count; i++)
        tl_delay(c, epoch, lates[i].source, lates[i].target);
}

void tl_delay_releases(tl_collector *c, uint64_t epoch, tl_object *target, uint64_t count) {
    tl_delayed *delayed = tl_delayed_of(c, epoch);
    while (count > FEW_RELEASES && !c->crippled && grow(c, delayed, 1)) {
        uint64_t repeats = tl_min(count - 1, MOST_REPEATS);
        delayed->decrements.items[delayed->decrements.count++] =
            (tl_late){TL_FROM_HOLD | repeats << TL_REPEAT_SHIFT, target};
        count -= repeats + 1;
    }
    for (; count; count--)
        tl_delay(c, epoch, TL_FROM_HOLD, target);
}

static void apply(tl_collector *c, const tl_late *late) {
    uintptr_t source = late->source & TL_SOURCE_MASK;
    tl_object *target = late->target;
    if (source > TL_FROM_HOLD) {
        const tl_object *from = tl_late_stand_in(late);
        tl_label label = tl_header_of(target) & TL_LABELLED ? tl_label_of(from, tl_header_of(from)) : 0;
        if (source & TL_UNKEPT && !TL_RULE(UNKEPT_INSIDE))
            label = 0;
        tl_decrement(c, target, tl_key((const tl_object *)source, c->colors), label);
    } else {
        tl_decrement(c, target, TL_ANCHOR_LOST, 0);
    }
}

/* See collector/fetching.h. */
TL_INLINE void fetch_targets(const tl_late *lates, size_t count) {
#pragma GCC unroll 8
    for (size_t i = 0; i < count; i++)
        tl_prefetch_header(lates[i].target);
}

static void fetch_regions(const tl_collector *c, const tl_late *const *lates, size_t count) {
    tl_object *labelled[TL_BURST];
    size_t found = 0;
    for (size_t i = 0; i < count; i++)
        if ((tl_header_of(lates[i]->target) & (TL_LABELLED | TL_LARGE | TL_FREED)) == TL_LABELLED)
            labelled[found++] = lates[i]->target;
    if (found > 1)
        tl_regions_prefetch(c, labelled, found);
}

static void fetch_holds(const tl_collector *c, const tl_late *const *lates, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (lates[i]->source == TL_FROM_HOLD)
            tl_map_prefetch(&c->holds, lates[i]->target);
}

/* Applies up to a burst of them, and counts their repeats. Those up to `last` may be fetched meanwhile. */
static size_t decrement_burst(tl_collector *c, const tl_late *late, const tl_late *end, const tl_late *last) {
    const tl_late *lefts[TL_BURST], **left = lefts;
    tl_object *lost[TL_BURST];
    tl_burst burst = tl_burst_begin(c, lost);
    while (late < end) {
        if (TL_LIKELY(last - late >= TL_FETCH_LEAD + TL_FETCH_GROUP))
            fetch_targets(late + TL_FETCH_LEAD, TL_FETCH_GROUP);
        for (const tl_late *stop = end - late < TL_FETCH_GROUP ? end : late + TL_FETCH_GROUP; late < stop;
             late++) {
            bool is_one_edge = late->source > TL_FROM_HOLD && late->source <= TL_SOURCE_MASK;
            bool taken = TL_LIKELY(is_one_edge)
                             ? tl_burst_decrement(c, &burst, late->target,
                                                  tl_key_of_loss((const tl_object *)late->source))
                             : late->source == TL_FROM_ROOT &&
                                   tl_burst_decrement(c, &burst, late->target, TL_ANCHOR_LOST);
            if (!taken)
                *left++ = late;
        }
    }
    tl_burst_end(c, &burst, lost);
    if (tl_map_is_large(&c->holds))
        fetch_holds(c, lefts, (size_t)(left - lefts));
    if (c->regions.live)
        fetch_regions(c, lefts, (size_t)(left - lefts));
    size_t repeats = 0;
    for (const tl_late **at = lefts; at < left; at++) {
        uintptr_t times = ((*at)->source >> TL_REPEAT_SHIFT) + 1;
        if (((*at)->source & TL_SOURCE_MASK) == TL_FROM_HOLD) {
            tl_unhold(c, (*at)->target, times);
            continue;
        }
        for (repeats += times - 1; times; times--)
            apply(c, *at);
    }
    return repeats;
}

bool tl_delayed_step(tl_collector *c, uint64_t epoch) {
    tl_delayed *delayed = tl_delayed_of(c, epoch);
    size_t count = delayed->decrements.count, end = tl_min(count, c->epochs.cursor + TL_SLICE / 2);
    const tl_late *lates = delayed->decrements.items;
    fetch_targets(lates + c->epochs.cursor, tl_min(end - c->epochs.cursor, TL_FETCH_LEAD));
    for (size_t at = c->epochs.cursor; at < end; at += TL_BURST)
        if (decrement_burst(c, lates + at, lates + tl_min(end, at + TL_BURST), lates + end) > TL_BURST)
            end = tl_min(end, at + TL_BURST);
    c->epochs.cursor = end;
    if (end < count)
        return true;
    c->epochs.since_interposed += delayed->has_sources;
    c->epochs.cursor = delayed->decrements.count = 0;
    if (delayed->has_sources)
        memset(delayed->sources, 0, TL_BIT(TL_SOURCE_BITS) / 8);
    delayed->has_sources = delayed->has_unkept = false;
    /* The next epoch takes over this room, so that as a rule only two of the three lists are large. */
    tl_delayed *next = tl_delayed_of(c, c->epochs.applied + 1);
    if (!next->decrements.count) {
        tl_delayed spare = *next;
        *next = *delayed;
        *delayed = spare;
    }
    return false;
}

void tl_limbo_add(tl_collector *c, tl_object *object) {
    tl_object **list = &c->epochs.limbo[c->epochs.in_limbo++ % TL_AHEAD];
    *(tl_object **)(void *)object = *list;
    *list = object;
}

void tl_limbo_end(tl_collector *c) {
    while (c->epochs.in_limbo) {
        tl_object **list = &c->epochs.limbo[--c->epochs.in_limbo % TL_AHEAD], *object = *list;
        if ((*list = *(tl_object **)(void *)object))
            tl_prefetch_header(*list);
        tl_space_free(c->heap->space, object, tl_header_of(object));
    }
}

void tl_delayed_shrink(tl_collector *c) {
    for (size_t i = 0; i < TL_EPOCHS_IN_FLIGHT; i++) {
        tl_delayed *delayed = &c->epochs.delayed[i];
        size_t before = delayed->decrements.capacity;
        TL_SHRINK(&c->heap->memory, delayed->decrements, KEPT_DECREMENTS);
        tl_logs_account(c->heap, -(int64_t)((before - delayed->decrements.capacity) * sizeof(tl_late)));
    }
}

bool tl_delayed_init(tl_collector *c) {
    bool keeps_sources = c->heap->options.colors || c->heap->options.regions;
    for (size_t i = 0; i < TL_EPOCHS_IN_FLIGHT; i++) {
        tl_delayed *delayed = &c->epochs.delayed[i];
        if (!TL_RESERVE(&c->heap->memory, delayed->decrements, KEPT_DECREMENTS))
            return false;
        tl_logs_account(c->heap, KEPT_DECREMENTS * sizeof(tl_late));
        if (keeps_sources && !(delayed->sources = tl_calloc(&c->heap->memory, TL_BIT(TL_SOURCE_BITS) / 8)))
            return false;
    }
    return true;
}

void tl_delayed_destroy(tl_collector *c) {
    for (size_t i = 0; i < TL_EPOCHS_IN_FLIGHT; i++) {
        TL_DISCARD(&c->heap->memory, c->epochs.delayed[i].decrements);
        tl_free(&c->heap->memory, c->epochs.delayed[i].sources);
    }
}
