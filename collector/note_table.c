/* The table of notes, by object. They are chained through themselves, so inserting one cannot fail. A table
 * that is resized keeps its old buckets, and moves them to the new ones a row at a time. */
#include "collector/note_table.h"

#define ROW 64 /* Buckets that are visited together, and share a word of the shortlist. */
#define FIRST_BITS 6
#define FETCHED_DEPTH 3
#define INSERTIONS_PER_MOVE 16
#define STRETCH_BYTES 4096
#define LEAST_CELL_BYTES 16

/* Objects are mostly noted, and mostly freed, in the order of their addresses. So neighbours in a stretch of
 * memory get neighbouring buckets, and a walk of the table reads memory in runs too. */
static size_t place(const tl_object *object, unsigned bits) {
    uintptr_t address = (uintptr_t)object;
    size_t first = tl_hash((const void *)(address / STRETCH_BYTES), bits);
    return (first + address % STRETCH_BYTES / LEAST_CELL_BYTES) & (TL_BIT(bits) - 1);
}

static tl_note **bucket_of(const tl_notes *notes, const tl_object *object) {
    if (notes->unmoved && place(object, notes->old_bits) < notes->unmoved)
        return &notes->old[place(object, notes->old_bits)];
    return &notes->buckets[place(object, notes->bits)];
}

static void chain(tl_collector *c, tl_note *note, void *context) {
    (void)context;
    note->back = bucket_of(&c->notes, note->object);
    note->next = *note->back;
    if (note->next)
        note->next->back = &note->next;
    *note->back = note;
}

/* Follows the chosen chains of a row side by side, so that their misses overlap. */
TL_INLINE size_t visit_row(tl_collector *c, tl_note *const *row, uint64_t chosen, tl_note_fn *visit,
                           void *context) {
    tl_note *notes[ROW];
    size_t count = 0, visits = 0;
    for (; chosen; chosen &= chosen - 1) {
        notes[count] = row[__builtin_ctzll(chosen)];
        count += notes[count] != NULL;
    }
    for (size_t left = 0; count; visits += count, count = left, left = 0) {
        for (size_t i = 0; i < count; i++)
            tl_prefetch_header_to_read(notes[i]->object);
        for (size_t i = 0; i < count; i++) {
            tl_note *note = notes[i];
            notes[left] = note->next;
            left += note->next != NULL;
            visit(c, note, context);
        }
    }
    return visits;
}

static size_t move_row(tl_collector *c) {
    tl_notes *notes = &c->notes;
    notes->unmoved -= ROW;
    size_t moved = visit_row(c, notes->old + notes->unmoved, UINT64_MAX, chain, NULL);
    if (!notes->unmoved)
        tl_free(&c->heap->memory, (void *)notes->old);
    return moved;
}

static void move_all(tl_collector *c) {
    while (c->notes.unmoved)
        move_row(c);
}

static bool resize(tl_collector *c, unsigned bits) {
    tl_notes *notes = &c->notes;
    tl_note **buckets = tl_zeroed(&c->heap->memory, sizeof(void *) << bits);
    if (!buckets)
        return false;
    move_all(c);
    tl_notes_rewind(c);
    notes->old = notes->buckets;
    notes->old_bits = notes->bits;
    notes->unmoved = notes->old ? TL_BIT(notes->bits) : 0;
    notes->buckets = buckets;
    notes->bits = bits;
    return true;
}

bool tl_notes_init(tl_collector *c) {
    return resize(c, FIRST_BITS);
}

void tl_notes_shrink(tl_collector *c) {
    unsigned bits = FIRST_BITS;
    while (TL_BIT(bits) < 2 * c->notes.count)
        bits++;
    if (bits < c->notes.bits)
        (void)resize(c, bits);
    move_all(c);
}

void tl_notes_insert(tl_collector *c, tl_note *note) {
    tl_notes *notes = &c->notes;
    chain(c, note, NULL);
    notes->of_kind[note->kind]++;
    notes->ephemerons += note->has_value;
    if (++notes->count > TL_BIT(notes->bits))
        (void)resize(c, notes->bits + 1);
    else if (notes->unmoved && ++notes->insertions % INSERTIONS_PER_MOVE == 0)
        move_row(c);
}

void tl_notes_remove(tl_collector *c, tl_note *note) {
    *note->back = note->next;
    if (note->next)
        note->next->back = note->back;
    note->back = NULL;
    c->notes.count--;
    c->notes.of_kind[note->kind]--;
    c->notes.ephemerons -= note->has_value;
}

tl_note *tl_notes_find(const tl_collector *c, const tl_object *object, tl_note_kind kind,
                       const tl_note *after) {
    if (!c->notes.of_kind[kind])
        return NULL;
    tl_note *note = after ? after->next : *bucket_of(&c->notes, object);
    while (note && (note->object != object || note->kind != kind))
        note = note->next;
    return note;
}

void tl_notes_prefetch_new(const tl_collector *c, const tl_object *object, const tl_note *note) {
    tally_fast_prefetch_to_write((uintptr_t)bucket_of(&c->notes, object));
    tally_fast_prefetch_to_write((uintptr_t)&note->kind);
}

void tl_notes_prefetch(const tl_collector *c, tl_object *const *objects, size_t count) {
    const tl_note *notes[TL_NOTES_FETCHED];
    for (size_t i = 0; i < count; i++)
        notes[i] = *bucket_of(&c->notes, objects[i]);
    for (int depth = 0; depth < FETCHED_DEPTH; depth++) {
        for (size_t i = 0; i < count; i++) {
            if (!notes[i])
                continue;
            tally_fast_prefetch_to_write((uintptr_t)&notes[i]->next);
            tally_fast_prefetch_to_write((uintptr_t)&notes[i]->kind);
        }
        for (size_t i = 0; i < count; i++) {
            if (notes[i] && notes[i]->object == objects[i] && notes[i]->kind == TL_NOTE_FINALIZER &&
                tl_map_is_large(&c->holds))
                tl_map_prefetch(&c->holds, objects[i]);
            notes[i] = notes[i] ? notes[i]->next : NULL;
        }
    }
}

void tl_notes_rewind(tl_collector *c) {
    tl_free(&c->heap->memory, c->notes.shortlist);
    c->notes.shortlist = NULL;
    c->notes.walked = 0;
}

size_t tl_notes_walk(tl_collector *c, tl_note_fn *visit, void *context) {
    tl_notes *notes = &c->notes;
    size_t work = 0;
    while (notes->unmoved && work < TL_SLICE)
        work += 1 + move_row(c);
    for (; !tl_notes_walked(c) && work < TL_SLICE; notes->walked += ROW)
        work += 1 + visit_row(c, notes->buckets + notes->walked, UINT64_MAX, visit, context);
    return work;
}

static void consider(tl_collector *c, tl_note *note, void *context) {
    tl_note_test *const *wanted = context;
    if (c->notes.shortlist && (*wanted)(c, note)) {
        size_t at = place(note->object, c->notes.bits);
        c->notes.shortlist[at / ROW] |= TL_BIT(at % ROW);
    }
}

size_t tl_notes_shortlist(tl_collector *c, tl_note_test *wanted) {
    if (c->notes.count && !c->notes.walked && !c->notes.shortlist)
        c->notes.shortlist = tl_zeroed(&c->heap->memory, TL_BIT(c->notes.bits) / 8);
    return tl_notes_walk(c, consider, (void *)&wanted);
}

size_t tl_notes_each_listed(tl_collector *c, tl_note_fn *visit, void *context) {
    const tl_notes *notes = &c->notes;
    size_t visits = 0;
    for (size_t i = 0; notes->count && i < TL_BIT(notes->bits); i += ROW)
        visits += visit_row(c, notes->buckets + i, notes->shortlist ? notes->shortlist[i / ROW] : UINT64_MAX,
                            visit, context);
    return visits;
}

static void discard(tl_collector *c, tl_note *note, void *context) {
    (void)context;
    if (note->kind != TL_NOTE_WEAK)
        tl_free(&c->heap->memory, note);
}

void tl_notes_destroy(tl_collector *c) {
    move_all(c);
    tl_notes_rewind(c);
    tl_notes_each_listed(c, discard, NULL);
    tl_free(&c->heap->memory, (void *)c->notes.buckets);
    tl_map_discard(&c->heap->memory, &c->notes.met);
}
