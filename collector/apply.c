/* Applies the entries of one log buffer. An increment is safe to apply at any time, and in any order. */
#include "collector/delay.h"
#include "collector/fetching.h"
#include "collector/holds.h"
#include "collector/notes.h"
#include "collector/search.h"

/* Most edges only add to a count, and those that were counted at publication need not even that. This says
 * which need more, as regions and searches now stand. */
typedef struct sieve {
    unsigned by_flags;          /* Bit f: every edge whose flags are f. */
    tl_header source_bits;      /* An edge whose source has any of these. */
    tl_header mask, usual;      /* An edge whose target's header is not usual. */
    uintptr_t unread_flags;     /* Those of an edge whose target is not read. */
    const tl_type *merging;     /* The types, while an edge with no flags may merge two regions. */
    const tl_collector *tables; /* If its holds or its notes are worth fetching from. */
    bool reads_sources;
    bool skims; /* No edge that was counted at publication needs more. */
} sieve;

#define FLAGS(flags) (1U << (flags))

static void set_sieve(const tl_collector *c, sieve *s) {
    bool trial = c->search.shading && c->trial.phase != TL_TRIAL_NONE, marking = c->search.shading && !trial;
    bool merges = c->regions.credit > 0;
    s->by_flags = FLAGS(TL_EDGE_INTERPOSED) | (marking ? FLAGS(TL_EDGE_COUNTED) : 0);
    if (merges && tl_is_uncapped(&c->heap->options)) /* As in tl_region_may_merge. */
        s->by_flags = ~0U;
    s->merging = merges ? c->types : NULL;
    s->source_bits = (merges && c->regions.live ? TL_LABELLED : 0) | (trial ? TL_MEMBER : 0);
    s->mask = TL_SHARED | TL_FREED | TL_SPECIAL | TL_MEMBER | (marking ? TL_MARK : 0);
    s->usual = TL_SHARED | (marking ? c->marking.black : 0);
    s->unread_flags = c->search.shading ? 0 : TL_EDGE_COUNTED;
    s->tables = tl_map_is_large(&c->holds) || tl_notes_are_many(c) ? c : NULL;
    s->reads_sources = merges || tl_search_reads_sources(c);
    s->skims = !(s->by_flags & FLAGS(TL_EDGE_COUNTED)) && !s->source_bits;
}

static __attribute__((noinline)) void apply_edge(tl_collector *c, sieve *s, void *const *entry) {
    unsigned flags = (uintptr_t)entry[0] & TL_EDGE_FLAGS;
    tl_object *source = (tl_object *)((uintptr_t)entry[0] - flags), *target = entry[2];
    bool counted = flags & TL_EDGE_COUNTED;
    tl_header header = 0;
    if (!counted) {
        header = tl_header_of(target);
        if (TL_UNLIKELY((header & (TL_SHARED | TL_FREED | TL_SPECIAL)) != TL_SHARED)) {
            if (tl_is_immortal(header)) /* It was too new for the thread's filter. */
                return;
            tl_abort_corrupt(c, target);
        }
        header = TL_LIKELY(tl_header_count(header) < TL_COUNT_MAX) ? header + TL_ONE
                                                                   : tl_count_add(c, target, header, 1);
        if (TL_UNLIKELY(tl_anchor_of(c, header) == TL_ANCHOR_LOST))
            header = tl_adopt(c, target, header, source, flags & TL_EDGE_FRESH);
        else if (TL_UNLIKELY(flags & TL_EDGE_INTERPOSED))
            header = tl_interpose(c, header, source, entry[1]);
        tl_set_header(target, header);
    }
    if (header & TL_LABELLED || (c->regions.credit > 0 && tl_region_may_merge(c, source, flags))) {
        tl_region_edge(c, source, target, flags);
        set_sieve(c, s);
    }
    if (TL_UNLIKELY(c->search.shading))
        tl_search_edge(c, source, target, counted);
}

/* The words that an operation has after its first entry. */
static size_t trailing_words(void *const *entry) {
    size_t count = entry[0] == (void *)TL_OP_REGION ? (size_t)entry[2] : 0;
    return (count + TL_ENTRY_WORDS - 1) / TL_ENTRY_WORDS * TL_ENTRY_WORDS;
}

static void apply_big_region(tl_collector *c, tl_object **members, size_t edges) {
    size_t count = 0;
    while (members[count])
        count++;
    tl_region_form(c, members, count, edges);
    tl_free(&c->heap->memory, (void *)members);
}

static void touch(tl_collector *c, uint64_t epoch, tl_object *object, uint64_t more) {
    if (tl_count_root(c, object, 1 + more, TL_ANCHOR_LOST))
        tl_delay(c, epoch, TL_FROM_ROOT, object);
}

static __attribute__((noinline)) void apply_operation(tl_collector *c, sieve *s, uint64_t epoch,
                                                      void *const *entry) {
    intptr_t number = (intptr_t)entry[1];
    tl_object *object = entry[2];
    switch ((tl_operation)(uintptr_t)entry[0]) {
    case TL_OP_BIRTH:
        tl_delay(c, epoch, TL_FROM_ROOT, object);
        break;
    case TL_OP_TOUCH:
        touch(c, epoch, object, (uint64_t)number);
        break;
    case TL_OP_HOLD:
        if (number > 0)
            tl_hold(c, object, (uint64_t)number);
        else
            tl_delay_releases(c, epoch, object, -(uint64_t)number);
        break;
    case TL_OP_LATE_RELEASE:
        tl_delay_releases(c, epoch + 1, object, (uint64_t)number);
        break;
    case TL_OP_IMMORTAL:
        tl_hold(c, object, 1);
        break;
    case TL_OP_NOTE:
        /* A search under way may have counted on the object having no notes. */
        touch(c, epoch, object, 0);
        tl_notes_attach(c, object, entry[1]);
        set_sieve(c, s);
        break;
    case TL_OP_REGION:
        tl_region_form(c, (tl_object *const *)(entry + TL_ENTRY_WORDS), (size_t)entry[2], (size_t)number);
        set_sieve(c, s);
        break;
    case TL_OP_BIG_REGION:
        apply_big_region(c, entry[2], (size_t)number);
        set_sieve(c, s);
        break;
    default:
        tl_abort("a log buffer is corrupt");
    }
}

/* Returns false if the edge needs apply_edge instead. */
TL_INLINE bool apply_plainly(const sieve *s, uintptr_t first, tl_object *target) {
    unsigned flags = first & TL_EDGE_FLAGS;
    if (s->by_flags >> flags & 1 ||
        (s->source_bits && tl_header_of((const tl_object *)(first - flags)) & s->source_bits))
        return false;
    if (flags & TL_EDGE_COUNTED)
        return true;
    tl_header header = tl_header_of(target) + TL_ONE;
    bool anchored_and_unlabelled = (int64_t)header >= (int64_t)TL_BIT(TL_ANCHOR_SHIFT);
    if (TL_UNLIKELY(!(header & TL_COUNT_MASK) || (header & s->mask) != s->usual || !anchored_and_unlabelled))
        return false;
    /* A table, or an edge to a leaf, merges nothing. So it spends no credit, and would never stop being
     * tried. */
    if (s->merging && !flags && tl_may_cycle(s->merging, header) &&
        !(tl_header_of((const tl_object *)first) & TL_LARGE))
        return false;
    tl_set_header(target, header);
    return true;
}

static __attribute__((noinline)) void fetch_tables(const tl_collector *c, void *const *entry) {
    for (size_t i = 0; i < (size_t)TL_FETCH_GROUP * TL_ENTRY_WORDS; i += TL_ENTRY_WORDS) {
        if (entry[i] == (void *)TL_OP_HOLD && (intptr_t)entry[i + 1] > 0 && tl_map_is_large(&c->holds))
            tl_map_prefetch(&c->holds, entry[i + 2]);
        else if (entry[i] == (void *)TL_OP_NOTE)
            tl_notes_prefetch_new(c, entry[i + 2], entry[i + 1]);
    }
}

/* The log is in another core's cache, and CPUs do not all fetch far enough ahead in it by themselves. */
TL_INLINE void fetch_log(void *const *entry) {
    __builtin_prefetch((const void *)((uintptr_t)entry + TALLY_FAST_LOG_AHEAD));
}

/* The members of a region pass for entries, whose first and last words are fetched. These are the others. */
static void fetch_members(void *const *entry) {
    for (size_t i = 1; i < tl_min((size_t)entry[2], TL_FETCHED_MEMBERS); i += TL_ENTRY_WORDS)
        tl_prefetch_header(entry[TL_ENTRY_WORDS + i]);
}

/* A prefetch of an address that is not mapped, such as NULL's header, walks the page tables every time. So an
 * entry with nothing to fetch stands for its own object, which also saves a branch. */
TL_INLINE void fetch_group(const sieve *s, void *const *entry) {
    const uintptr_t unread = s->unread_flags;
    const void *nothing = entry + 1;
    for (size_t i = 0; i < (size_t)TL_FETCH_GROUP * TL_ENTRY_WORDS; i += TL_LINE / sizeof *entry)
        fetch_log(entry + i);
#pragma GCC unroll 8
    for (size_t i = 0; i < (size_t)TL_FETCH_GROUP * TL_ENTRY_WORDS; i += TL_ENTRY_WORDS) {
        const void *target = tl_choose(entry[i + 2], entry[i + 2], nothing);
        tl_prefetch_header(tl_choose((uintptr_t)entry[i] & unread, nothing, target));
    }
    if (TL_UNLIKELY(s->tables))
        fetch_tables(s->tables, entry);
    if (!s->reads_sources)
        return;
#pragma GCC unroll 8
    for (size_t i = 0; i < (size_t)TL_FETCH_GROUP * TL_ENTRY_WORDS; i += TL_ENTRY_WORDS)
        if ((uintptr_t)entry[i] >= TL_OP_LIMIT)
            tl_prefetch_header_to_read(entry[i]);
        else if (entry[i] == (void *)TL_OP_REGION)
            fetch_members(entry + i);
}

/* A buffer that is being applied. The members of a region take the place of entries. */
typedef struct reading {
    void *const *at, *const *fetched, *const *end;
    size_t skipped; /* Words of members. */
} reading;

#define WORDS(entries) ((ptrdiff_t)(entries)*TL_ENTRY_WORDS)

/* See collector/fetching.h. */
TL_INLINE void fetch_ahead(const sieve *s, reading *r, void *const *at) {
    void *const *fetched = r->fetched < at ? at : r->fetched;
    for (; fetched - at < WORDS(TL_FETCH_LEAD) && r->end - fetched >= WORDS(TL_FETCH_GROUP);
         fetched += WORDS(TL_FETCH_GROUP))
        fetch_group(s, fetched);
    r->fetched = fetched;
}

/* Notes the entry's decrement, if it has one. */
TL_INLINE tl_late *note_old(const tally_fast_tags *tags, tl_late *late, void *const *entry) {
    uintptr_t first = (uintptr_t)entry[0];
    tl_object *old = tl_decode(tags, entry[1]);
    if (old && !(first & TL_EDGE_INTERPOSED))
        *late++ = (tl_late){first & ~(uintptr_t)TL_EDGE_FLAGS, old};
    return late;
}

/* Takes up to a burst of entries, for as long as none has a target to read. There is then nothing to fetch
 * either. Such are most entries of a program that hangs new objects on old ones, and takes them off. */
static __attribute__((noinline)) tl_late *skim(const tl_collector *c, reading *r, tl_late *late) {
    const tally_fast_tags tags = c->tags;
    void *const *entry = r->at;
    void *const *end = r->end - entry < WORDS(TL_BURST) ? r->end : entry + WORDS(TL_BURST);
    for (; entry < end; entry += TL_ENTRY_WORDS) {
        uintptr_t first = (uintptr_t)entry[0];
        fetch_log(entry);
        if (first < TL_OP_LIMIT || (entry[2] && !(first & TL_EDGE_COUNTED)))
            break;
        late = note_old(&tags, late, entry);
    }
    r->at = entry;
    return late;
}

/* Applies up to a burst of entries, and returns the end of their decrements. */
static tl_late *apply_burst(tl_collector *c, sieve *s, uint64_t epoch, reading *r, tl_late *late) {
    void *const *entry = r->at;
    for (size_t groups = TL_BURST / TL_FETCH_GROUP; groups && entry < r->end; groups--) {
        fetch_ahead(s, r, entry);
        void *const *stop = r->end - entry < WORDS(TL_FETCH_GROUP) ? r->end : entry + WORDS(TL_FETCH_GROUP);
        for (; entry < stop; entry += TL_ENTRY_WORDS) {
            uintptr_t first = (uintptr_t)entry[0];
            if (TL_UNLIKELY(first < TL_OP_LIMIT)) {
                apply_operation(c, s, epoch, entry);
                r->skipped += trailing_words(entry);
                entry += trailing_words(entry);
                continue;
            }
            if (entry[2] && !(TL_SIEVES() && apply_plainly(s, first, entry[2])))
                apply_edge(c, s, entry);
            late = note_old(&c->tags, late, entry);
        }
    }
    r->at = entry;
    return late;
}

void tl_apply_entries(tl_collector *c, const tl_buffer *buffer) {
    reading r = {buffer->words, buffer->words, buffer->words + buffer->used, 0};
    sieve s;
    set_sieve(c, &s);
    while (r.at < r.end) {
        void *const *start = r.at;
        tl_late lates[TL_BURST], *late = lates;
        if (TL_SIEVES() && s.skims)
            late = skim(c, &r, late);
        if (r.at == start)
            late = apply_burst(c, &s, buffer->epoch, &r, late);
        tl_delay_each(c, buffer->epoch, lates, (size_t)(late - lates));
    }
    size_t entries = (buffer->used - r.skipped) / TL_ENTRY_WORDS;
    c->epochs.entries += entries;
    c->epochs.changed |= entries != 0;
    tl_regions_earn(c, (int64_t)entries);
    TL_BUMP(c, logged_updates, entries);
}

void tl_discard_entries(tl_collector *c, const tl_buffer *buffer) {
    for (void *const *entry = buffer->words; entry < buffer->words + buffer->used;
         entry += TL_ENTRY_WORDS + trailing_words(entry)) {
        if (entry[0] == (void *)TL_OP_BIG_REGION)
            tl_free(&c->heap->memory, entry[2]);
        if (entry[0] == (void *)TL_OP_NOTE && ((tl_note *)entry[1])->kind != TL_NOTE_WEAK)
            tl_free(&c->heap->memory, entry[1]);
    }
}
