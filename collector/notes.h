/* The collector's side of weak references, finalizers and charges. See barriers/lifetimes.h. */
#ifndef TL_NOTES_H
#define TL_NOTES_H

#include "collector/note_table.h"

void tl_notes_attach(tl_collector *c, tl_object *object, tl_note *note);

TL_INLINE tally_weak *tl_weak_of(tl_note *note) {
    return TL_CONTAINER(note, tally_weak, note);
}

/* The key, if the object is a weak reference that is attached to one. */
TL_INLINE tl_object *tl_weak_key(tl_object *object, tl_header header) {
    bool attached =
        tl_header_type(header) == TL_TYPE_WEAK && header & TL_NOTED && ((tally_weak *)object)->note.back;
    return attached ? ((tally_weak *)object)->note.object : NULL;
}

/* ONE VERDICT: open one, condemn each weak reference into the group, and commit. If all of that succeeds,
 * clear each one before the next is opened. Reads up to `epoch` are known to have kept nothing of
 * the group. */
void tl_weak_open(tl_collector *c);
bool tl_weak_condemn(tl_collector *c, tl_note *note, uint64_t epoch);
bool tl_weak_commit(tl_collector *c);
void tl_weak_clear(tl_collector *c, tl_note *note);

/* The same for all of an object's weak references. */
bool tl_weak_condemn_all(tl_collector *c, const tl_object *object, uint64_t epoch);
void tl_weak_clear_all(tl_collector *c, const tl_object *object);

/* Moves a finalizer to a list, and holds its object. */
void tl_finalizer_stage(tl_collector *c, tl_note *note, tl_note **list);
bool tl_finalizers_stage_all(tl_collector *c, const tl_object *object, tl_note **list);

/* Gives some of such a list to the mutators, and returns the work done. */
size_t tl_finalizers_release(tl_collector *c, tl_note **list, size_t budget);

typedef enum tl_fate {
    TL_FATE_UNKNOWN, /* A weak read may have brought it back. The next epochs will tell. */
    TL_FATE_HELD,    /* For its finalizers. */
    TL_FATE_DEAD     /* It has no notes left. */
} tl_fate;

/* Decides for a noted object that nothing refers to. Finalizers are staged on the list. */
tl_fate tl_notes_settle(tl_collector *c, tl_object *object, tl_note **finalizers);

#endif
