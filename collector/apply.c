/* Applies the entries of one log buffer. An increment is safe to apply at any time, and in any order. */
#include "collector/counts.h"
#include "collector/fetching.h"
#include "collector/notes.h"
#include "collector/search.h"

TL_INLINE void apply_edge(tl_collector *c, tl_object *source, unsigned flags, tl_object *target,
                          const tl_object *holder) {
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
            header = tl_interpose(c, header, source, holder);
        tl_set_header(target, header);
    }
    if (header & TL_LABELLED || (c->regions.credit > 0 && tl_region_may_merge(c, source, flags)))
        tl_region_edge(c, source, target, flags);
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

static __attribute__((noinline)) void apply_operation(tl_collector *c, uint64_t epoch, void *const *entry) {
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
        for (; number < 0; number++)
            tl_delay(c, epoch, TL_FROM_HOLD, object);
        break;
    case TL_OP_IMMORTAL:
        tl_hold(c, object, 1);
        break;
    case TL_OP_NOTE:
        /* A search under way may have counted on the object having no notes. */
        touch(c, epoch, object, 0);
        tl_notes_attach(c, object, entry[1]);
        break;
    case TL_OP_REGION:
        tl_region_form(c, (tl_object *const *)(entry + TL_ENTRY_WORDS), (size_t)entry[2], (size_t)number);
        break;
    case TL_OP_BIG_REGION:
        apply_big_region(c, entry[2], (size_t)number);
        break;
    default:
        tl_abort("a log buffer is corrupt");
    }
}

/* A buffer that is being applied. */
typedef struct reading {
    void *const *words;
    size_t count, at, fetched; /* In entries. The members of a region count as entries too. */
    uintptr_t unread;          /* The flags of an edge whose target is not read. */
    bool reads_sources;
} reading;

/* A prefetch of an address that is not mapped, such as NULL's header, walks the page tables every time. So an
 * entry with nothing to fetch stands for its own object, which also saves a branch. */
TL_INLINE const tl_object *object_or_entry(uintptr_t object, uintptr_t wanted, void *const *entry) {
    return (const tl_object *)((object & -wanted) | ((uintptr_t)(entry + 1) & (wanted - 1)));
}

TL_INLINE void fetch_entry(const void *context, size_t index) {
    const reading *r = context;
    void *const *entry = r->words + index * TL_ENTRY_WORDS;
    uintptr_t first = (uintptr_t)entry[0], target = (uintptr_t)entry[2];
    uintptr_t is_edge = (first >= TL_OP_LIMIT) & (target != 0);
    tl_prefetch_header(object_or_entry(target, is_edge & !(first & r->unread), entry));
    if (r->reads_sources && is_edge)
        tl_prefetch_header_to_read((const tl_object *)first);
}

/* Applies up to a burst of entries, and returns how many. */
static size_t apply_burst(tl_collector *c, uint64_t epoch, reading *from) {
    const tally_fast_tags tags = c->tags;
    reading r = *from;
    r.unread = c->search.shading ? 0 : TL_EDGE_COUNTED;
    r.reads_sources = c->regions.credit > 0 || tl_search_reads_sources(c);
    tl_late lates[TL_BURST], *late = lates;
    size_t applied = 0;
    for (size_t end = tl_min(r.count, r.at + TL_BURST); r.at < end; r.at++, applied++) {
        tl_fetch_ahead(fetch_entry, &r, r.count, r.at, &r.fetched);
        void *const *entry = r.words + r.at * TL_ENTRY_WORDS;
        uintptr_t first = (uintptr_t)entry[0];
        if (TL_UNLIKELY(first < TL_OP_LIMIT)) {
            apply_operation(c, epoch, entry);
            r.at += trailing_words(entry) / TL_ENTRY_WORDS;
            continue;
        }
        tl_object *source = (tl_object *)(first & ~(uintptr_t)TL_EDGE_FLAGS);
        if (entry[2])
            apply_edge(c, source, first & TL_EDGE_FLAGS, entry[2], entry[1]);
        tl_object *old = tl_decode(&tags, entry[1]);
        *late = (tl_late){(uintptr_t)source, old};
        late += (old != NULL) & !(first & TL_EDGE_INTERPOSED);
    }
    tl_delay_each(c, epoch, lates, (size_t)(late - lates));
    *from = r;
    return applied;
}

void tl_apply_entries(tl_collector *c, const tl_buffer *buffer) {
    size_t entries = 0;
    for (reading r = {.words = buffer->words, .count = buffer->used / TL_ENTRY_WORDS}; r.at < r.count;)
        entries += apply_burst(c, buffer->epoch, &r);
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
