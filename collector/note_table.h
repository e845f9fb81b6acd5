/* Finds an object's notes, and walks all notes in slices. */
#ifndef TL_NOTE_TABLE_H
#define TL_NOTE_TABLE_H

#include "collector/collector.h"

bool tl_notes_init(tl_collector *c);
void tl_notes_destroy(tl_collector *c);
void tl_notes_shrink(tl_collector *c);
void tl_notes_insert(tl_collector *c, tl_note *note);
void tl_notes_remove(tl_collector *c, tl_note *note);

/* The object's first note of a kind, or the one after `after`. */
tl_note *tl_notes_find(const tl_collector *c, const tl_object *object, tl_note_kind kind,
                       const tl_note *after);

/* Whether look-ups are likely to miss the cache. */
TL_INLINE bool tl_notes_are_many(const tl_collector *c) {
    return c->notes.count > 1024;
}

/* Fetches what an insertion will need. It reads neither argument. */
void tl_notes_prefetch_new(const tl_collector *c, const tl_object *object, const tl_note *note);

/* Fetches what a look-up and a removal of these objects' notes will need. */
#define TL_NOTES_FETCHED 32
void tl_notes_prefetch(const tl_collector *c, tl_object *const *objects, size_t count);

/* A visitor may remove the note that it is given, and no other. */
typedef void tl_note_fn(tl_collector *c, tl_note *note, void *context);
typedef bool tl_note_test(const tl_collector *c, const tl_note *note);

/* There is one walk, which is the running search's. It visits each note that is in the table throughout,
 * perhaps more than once, since a table that is resized is rewound. A slice returns its work. */
void tl_notes_rewind(tl_collector *c);
size_t tl_notes_walk(tl_collector *c, tl_note_fn *visit, void *context);

TL_INLINE bool tl_notes_walked(const tl_collector *c) {
    return !c->notes.count || c->notes.walked == TL_BIT(c->notes.bits);
}

/* A slice of a walk that makes a shortlist. While the table counts as walked, the list has every note that
 * was wanted when the walk came by. It may have others, and has all if there was no memory for it. */
size_t tl_notes_shortlist(tl_collector *c, tl_note_test *wanted);

/* In one step. Returns how many it visited. */
size_t tl_notes_each_listed(tl_collector *c, tl_note_fn *visit, void *context);

#endif
