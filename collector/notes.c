/* What each kind of note does when it is attached, and when its object dies. */
#include "collector/notes.h"

#include "collector/holds.h"

#define WORK_PER_RELEASE 4

static void flag(tl_collector *c, tl_object *object) {
    tl_header header = tl_header_of(object);
    tl_set_header(object, header | TL_NOTED);
    if (header & TL_LABELLED)
        tl_region_at(c, tl_label_of(object, header))->spoiled = true;
}

/* Threads' logs come in any order, so a sum may be negative for a while. Only what is above zero counts. */
static void set_charge(tl_collector *c, tl_charge_note *charge, int64_t bytes) {
    TL_BUMP(c, external_bytes, (bytes > 0 ? bytes : 0) - (charge->bytes > 0 ? charge->bytes : 0));
    charge->bytes = bytes;
}

/* Returns false if the object had a charge already, which has taken in this one. */
static bool add_charge(tl_collector *c, const tl_object *object, tl_charge_note *charge) {
    tl_charge_note *first = (tl_charge_note *)tl_notes_find(c, object, TL_NOTE_CHARGE, NULL);
    int64_t bytes = charge->bytes;
    charge->bytes = 0;
    if (first && __builtin_add_overflow(bytes, first->bytes, &bytes))
        bytes = first->bytes;
    set_charge(c, first ? first : charge, bytes);
    if (!first)
        return true;
    tl_free(&c->heap->memory, charge);
    /* To the front, or each later charge would pass all of the object's other notes again. */
    tl_notes_remove(c, &first->note);
    tl_notes_insert(c, &first->note);
    return false;
}

void tl_notes_attach(tl_collector *c, tl_object *object, tl_note *note) {
    if (note->kind == TL_NOTE_CHARGE && !add_charge(c, object, (tl_charge_note *)note))
        return;
    if (note->kind == TL_NOTE_WEAK) {
        flag(c, (tl_object *)tl_weak_of(note));
        note->has_value = tl_slot_object(&c->tags, &tl_weak_of(note)->value);
    }
    flag(c, object);
    note->object = object;
    tl_notes_insert(c, note);
}

void tl_weak_open(tl_collector *c) {
    TL_RELEASE(c->heap->lifetimes->verdict, tl_tagged(++c->notes.round, TL_VERDICT_OPEN));
}

bool tl_weak_condemn(tl_collector *c, tl_note *note, uint64_t epoch) {
    tally_weak *weak = tl_weak_of(note);
    uint64_t state = TL_ACQUIRE(weak->state);
    do {
        if ((state & 3) == TL_WEAK_STAMPED && state >> 2 > epoch && TL_RULE(WEAK_STAMP))
            return false;
        TL_YIELD("condemn");
    } while (
        !TL_CAS(weak->state, &state, tl_tagged(c->notes.round, TL_WEAK_CONDEMNED))); /* Pairs with stamp. */
    return true;
}

bool tl_weak_commit(tl_collector *c) {
    uint64_t open = tl_tagged(c->notes.round, TL_VERDICT_OPEN);
    TL_YIELD("commit");
    return TL_CAS(c->heap->lifetimes->verdict, &open, tl_tagged(c->notes.round, TL_VERDICT_DEAD));
}

void tl_weak_clear(tl_collector *c, tl_note *note) {
    tally_weak *weak = tl_weak_of(note);
    tl_object *self = (tl_object *)weak, *value = tl_slot_object(&c->tags, &weak->value);
    TL_YIELD("clear");
    TL_RELEASE(weak->state, TL_WEAK_CLEARED); /* Pairs with stamp. */
    tl_notes_remove(c, note);
    TL_BUMP(c, weak_cleared, 1);
    if (value) {
        TL_WRITE(weak->value.private_word, NULL);
        tl_decrement(c, value, tl_key(self, c->colors), tl_label_of(self, tl_header_of(self)));
        c->reclaim.exposed = true;
    }
}

bool tl_weak_condemn_all(tl_collector *c, const tl_object *object, uint64_t epoch) {
    for (tl_note *note = NULL; (note = tl_notes_find(c, object, TL_NOTE_WEAK, note));) {
        if (!tl_weak_condemn(c, note, epoch)) {
            /* To the front, since it is the likeliest to stop the next try too. */
            tl_notes_remove(c, note);
            tl_notes_insert(c, note);
            return false;
        }
    }
    return true;
}

void tl_weak_clear_all(tl_collector *c, const tl_object *object) {
    for (tl_note *note = tl_notes_find(c, object, TL_NOTE_WEAK, NULL), *next; note; note = next) {
        next = tl_notes_find(c, object, TL_NOTE_WEAK, note);
        tl_weak_clear(c, note);
    }
}

void tl_finalizer_stage(tl_collector *c, tl_note *note, tl_note **list) {
    tl_notes_remove(c, note);
    note->next = *list;
    *list = note;
    tl_count_root(c, note->object, 1, TL_ANCHOR_HELD); /* tl_finalizers_release records the hold. */
}

size_t tl_finalizers_release(tl_collector *c, tl_note **list, size_t budget) {
    tl_note *released = *list, **end = &released;
    size_t work = 0;
    for (; *end && work < budget; end = &(*end)->next, work += WORK_PER_RELEASE)
        tl_hold_record(c, (*end)->object, 1);
    *list = *end;
    *end = NULL;
    tl_finalizers_ready(c->heap, released);
    return work;
}

bool tl_finalizers_stage_all(tl_collector *c, const tl_object *object, tl_note **list) {
    const tl_note *before = *list;
    for (tl_note *note = tl_notes_find(c, object, TL_NOTE_FINALIZER, NULL), *next; note; note = next) {
        next = tl_notes_find(c, object, TL_NOTE_FINALIZER, note);
        tl_finalizer_stage(c, note, list);
    }
    return *list != before;
}

/* Returns false if a weak read may have brought the object back. */
static bool clear_weak_references(tl_collector *c, const tl_object *object) {
    if (!tl_notes_find(c, object, TL_NOTE_WEAK, NULL))
        return true;
    tl_weak_open(c);
    if (!tl_weak_condemn_all(c, object, c->epochs.applied) || !tl_weak_commit(c))
        return false;
    tl_weak_clear_all(c, object);
    return true;
}

typedef struct descent {
    tl_collector *c;
    tl_objects stack;
} descent;

static bool is_last_reference(descent *d, tl_object *child, tl_header header) {
    if (tl_header_count(header) == 1)
        return true;
    if (!(header & TL_NOTED) && tl_is_leaf(d->c->types, header))
        return false; /* Nothing would come of it. */
    tl_map_entry *entry = tl_map_insert(&d->c->heap->memory, &d->c->notes.met, child);
    if (!entry || (uint64_t)++entry->value < tl_header_count(header))
        return false;
    tl_map_remove(&d->c->notes.met, entry);
    return true;
}

static void descend(tally_slot *slot, void *context) {
    descent *d = context;
    tl_object *child = tl_slot_object(&d->c->tags, slot);
    const tl_header unusual = TL_SPILLED | TL_SPECIAL | TL_MEMBER | TL_PINNED | TL_DOOMED;
    if (child && !(tl_header_of(child) & unusual) && is_last_reference(d, child, tl_header_of(child)))
        (void)TL_PUSH(&d->c->heap->memory, d->stack, child); /* If not, it waits its turn. */
}

/* What has all its references from a dead object, or from others such, is dead too. Its finalizers are queued
 * with the object's, or a list of such objects would lose one in every two epochs. */
static void stage_dependents(tl_collector *c, tl_object *object, tl_note **finalizers) {
    descent d = {.c = c};
    tl_scan(c->types, object, tl_header_of(object), descend, &d);
    while (d.stack.count) {
        object = d.stack.items[--d.stack.count];
        tl_header header = tl_header_of(object);
        if (header & TL_NOTED) {
            /* An ephemeron's value could lose its reference while it is on the stack. */
            if (tl_header_type(header) == TL_TYPE_WEAK || !clear_weak_references(c, object))
                continue;
            tl_finalizers_stage_all(c, object, finalizers);
        }
        tl_scan(c->types, object, header, descend, &d);
    }
    TL_DISCARD(&c->heap->memory, d.stack);
    tl_map_clear(&c->heap->memory, &c->notes.met);
}

tl_fate tl_notes_settle(tl_collector *c, tl_object *object, tl_note **finalizers) {
    if (!clear_weak_references(c, object))
        return TL_FATE_UNKNOWN;
    if (tl_finalizers_stage_all(c, object, finalizers)) {
        if (tl_header_type(tl_header_of(object)) != TL_TYPE_WEAK)
            stage_dependents(c, object, finalizers);
        return TL_FATE_HELD;
    }
    tl_note *charge = tl_notes_find(c, object, TL_NOTE_CHARGE, NULL);
    if (charge) {
        set_charge(c, (tl_charge_note *)charge, 0);
        tl_notes_remove(c, charge);
        tl_free(&c->heap->memory, charge);
    }
    if (tl_weak_key(object, tl_header_of(object)))
        tl_notes_remove(c, &((tally_weak *)object)->note);
    return TL_FATE_DEAD;
}
