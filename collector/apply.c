/* Applies the entries of one log buffer. An increment is safe to apply at any time, and in any order. */
#include "collector/counts.h"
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

/* A prefetch of an address that is not mapped, such as NULL's header, walks the page tables every time. So an
 * entry with nothing to fetch stands for its own target, which also saves a branch. */
static void prefetch_burst(const tl_collector *c, void *const *entries, void *const *end) {
    uintptr_t unread = c->search.shading ? 0 : TL_EDGE_COUNTED;
    for (void *const *entry = entries; entry < end; entry += TL_ENTRY_WORDS) {
        uintptr_t first = (uintptr_t)entry[0], target = (uintptr_t)entry[2];
        uintptr_t wanted = (first >= TL_OP_LIMIT) & !(first & unread) & (target != 0);
        tl_prefetch_header((const tl_object *)((target & -wanted) | ((uintptr_t)(entry + 1) & (wanted - 1))));
    }
    if (c->regions.credit <= 0 && !tl_search_reads_sources(c))
        return;
    for (void *const *entry = entries; entry < end; entry += TL_ENTRY_WORDS) {
        uintptr_t first = (uintptr_t)entry[0];
        for (size_t i = 0; first == TL_OP_REGION && i < tl_min((size_t)entry[2], 4); i++)
            tl_prefetch_header(entry[TL_ENTRY_WORDS + i]);
        if (first >= TL_OP_LIMIT && entry[2])
            tl_prefetch_header_to_read((const tl_object *)first);
    }
}

/* Applies the entries that begin before `end`, and returns the next. */
static void *const *apply_burst(tl_collector *c, uint64_t epoch, void *const *entry, void *const *end,
                                size_t *entries) {
    const tally_fast_tags tags = c->tags;
    tl_late lates[TL_BURST], *late = lates;
    size_t count = 0;
    for (; entry < end; entry += TL_ENTRY_WORDS, count++) {
        uintptr_t first = (uintptr_t)entry[0];
        if (TL_UNLIKELY(first < TL_OP_LIMIT)) {
            apply_operation(c, epoch, entry);
            entry += trailing_words(entry);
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
    *entries += count;
    return entry;
}

void tl_apply_entries(tl_collector *c, const tl_buffer *buffer) {
    void *const *end = buffer->words + buffer->used;
    size_t entries = 0;
    for (void *const *entry = buffer->words; entry < end;) {
        void *const *stop = entry + tl_min((size_t)(end - entry), (size_t)TL_BURST * TL_ENTRY_WORDS);
        prefetch_burst(c, entry, stop);
        entry = apply_burst(c, buffer->epoch, entry, stop, &entries);
    }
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
