#include "collector/holds.h"

#include "barriers/verify.h"

/* The object's entry, which may be new. NULL if it can have none. */
static tl_map_entry *enter(tl_collector *c, tl_object *object) {
    return c->releases_owed ? tl_map_find(&c->holds, object)
                            : tl_map_insert(&c->heap->memory, &c->holds, object);
}

void tl_hold_record(tl_collector *c, tl_object *object, uint64_t amount) {
    tl_map_entry *entry = enter(c, object);
    if (entry)
        entry->value += (int64_t)amount;
    else if (tl_is_immortal(tl_header_of(object)))
        c->immortals_unknown = true;
    else
        c->holds_unknown += amount;
}

void tl_hold(tl_collector *c, tl_object *object, uint64_t amount) {
    tl_hold_record(c, object, amount);
    tl_count_root(c, object, amount, TL_ANCHOR_HELD);
}

/* Returns whether the object may have no hold left. */
static bool drop(tl_collector *c, tl_object *object) {
    tl_map_entry *entry = tl_map_find(&c->holds, object);
    if (entry && --entry->value)
        return !tl_holds_in(entry);
    if (entry)
        tl_map_remove(&c->holds, entry);
    else if (c->holds_unknown)
        c->holds_unknown--;
    else
        tl_abort("the \"%s\" at %p was released more often than it was retained", tl_name_of(c->heap, object),
                 (void *)object);
    return true;
}

static void unhold_once(tl_collector *c, tl_object *object) {
    tl_decrement(c, object, drop(c, object) ? TL_ANCHOR_HELD : TL_ANCHOR_LOST, 0);
}

/* Only the first and the last can do more than lower the counts. */
void tl_unhold(tl_collector *c, tl_object *object, uint64_t amount) {
    unhold_once(c, object);
    tl_map_entry *entry = --amount > 1 ? tl_map_find(&c->holds, object) : NULL;
    if (tl_holds_in(entry)) {
        uint64_t together = tl_min(amount, tl_holds_in(entry)) - 1;
        tl_header header = tl_header_of(object);
        entry->value -= (int64_t)together;
        tl_set_header(object, tl_count_take(c, object, header, together));
        if (header & TL_LABELLED)
            tl_region_at(c, tl_label_of(object, header))->count -= (int64_t)together;
        amount -= together;
    }
    for (; amount; amount--)
        unhold_once(c, object);
}

void tl_hold_forget(tl_collector *c, uint64_t epoch, tl_object *object) {
    c->releases_due = tl_max(c->releases_due, epoch + 1);
    tl_map_entry *entry = enter(c, object);
    if (entry)
        entry->value += (tl_hold_stays(entry) ? 0 : TL_HOLD_STAYS) - 1;
    else
        c->releases_owed++;
}

/* Returns how far below zero the entries that stayed had gone. */
static uint64_t settle_entries(tl_map *holds) {
    uint64_t unmatched = 0;
    for (size_t i = 0; i < holds->capacity; i++) {
        tl_map_entry *entry = &holds->entries[i];
        while (entry->key && tl_hold_stays(entry)) { /* Removal can move another into its place. */
            if ((entry->value -= TL_HOLD_STAYS) > 0)
                break;
            unmatched += (uint64_t)-entry->value;
            tl_map_remove(holds, entry);
        }
    }
    return unmatched;
}

void tl_holds_epoch_done(tl_collector *c) {
    if (!c->releases_due || c->crippled)
        return;
    if (c->epochs.done < c->releases_due) {
        tl_epochs_want(c, 1);
        return;
    }
    uint64_t unmatched = c->releases_owed + settle_entries(&c->holds);
    if (unmatched > c->holds_unknown)
        tl_abort("an object was released more often than it was retained");
    c->holds_unknown -= unmatched;
    c->releases_due = c->releases_owed = 0;
    c->pacing.unsearched = true; /* A marking may have been waiting for this. */
}
