/* Weak references and ephemerons that are read while their targets die. The targets are rings, which the
 * hands and the board keep alive. The shelf holds the boxes. */
#include "stress/boxes.h"
#include "stress/scenarios/shapes.h"

#include <inttypes.h>

#define LONGEST_CHAIN 12
#define HUGE_TARGET 5000

static node *new_target(worker *w) {
    /* A search takes many slices over a huge one, and reads fall between them. */
    uint32_t size = one_in(&w->dice, 20000) ? HUGE_TARGET : roll(&w->dice, w->plan->most_slots + 1);
    return ring_new(w, size, (node_spec){.slots = 1});
}

/* Makes an ephemeron if there is a value. Neither argument needs a root. */
static node *new_box(worker *w, node *target, node *value) {
    memo known[2] = {memo_of(target), memo_of(value)};
    void *roots[3] = {node_value(w, target), node_value(w, value)};
    void *weak = value ? tally_ephemeron_create(w->m, roots[0], roots[1]) : tally_weak_create(w->m, roots[0]);
    roots[2] = value_encode(w->plan->encoding, world_expect_memory(w->world, weak), 0);
    tally_frame frame;
    tally_roots_push(w->m, &frame, &roots[2], 1);
    node *box = node_new(w, (node_spec){.slots = 1, .raw_bytes = sizeof(weak_record), .kind = WEAK_BOX});
    tally_roots_pop(w->m, &frame);

    weak_record *record = node_raw(box);
    record->target = known[0];
    record->value = known[1];
    node_box(w, box, weak);
    outcome_count_item();
    return box;
}

static node *expect_whole(worker *w, void *value, memo known) {
    EXPECT(value == value_encode(w->plan->encoding, known.node, known.serial),
           "a weak reference that was given node %#" PRIx64 " at %p gives %p", known.serial,
           (void *)known.node, value);
    return ring_check(w, memo_recall(w, known, "the result of a weak read"));
}

static bool in_hand(const worker *w, memo known) {
    for (size_t place = 0; place < HAND_PLACES; place++)
        if (w->hand[place].serial == known.serial)
            return true;
    return false;
}

/* Returns the target or the value, at random, or NULL if they are dead. */
static node *read_box(worker *w, node *box) {
    weak_record *record = node_raw(box);
    tally_weak *weak = node_unbox(w, box);
    bool was_clear = record->seen_clear, by_value = record->value.node && one_in(&w->dice, 2);
    void *found = by_value ? tally_ephemeron_value(w->m, weak) : tally_weak_get(w->m, weak);
    w->checked++;
    if (!found) {
        EXPECT(!in_hand(w, record->target),
               "a weak reference to node %#" PRIx64 " is clear, but a root holds that node",
               record->target.serial);
        record->seen_clear = true;
        return NULL;
    }
    EXPECT(!was_clear, "a weak reference to node %#" PRIx64 " gave NULL, and later %p", record->target.serial,
           found);
    if (by_value)
        return expect_whole(w, found, record->value);
    if (record->value.node && one_in(&w->dice, 2)) /* The key was alive just now, with no safepoint since. */
        expect_whole(w, tally_ephemeron_value(w->m, weak), record->value);
    return expect_whole(w, found, record->target);
}

/* Each read keeps the target for a while, so steady reading would never let it die. */
static void move_read(worker *w) {
    /* Some reads are the last: the weak reference dies, while the target that it gave lives on. */
    table *shelf = &w->world->shelf;
    node *box = one_in(&w->dice, 16) ? table_put(w, shelf, NULL) : table_get(w, shelf);
    if (!box || (w->plan->shelf < 64 && !one_in(&w->dice, 8)))
        return;
    node *found = read_box(w, box);
    if (found && one_in(&w->dice, 2))
        hold(w, any_place(w), found);
    else if (found && one_in(&w->dice, 4))
        table_put(w, &w->world->board, found);
}

/* Reads at about the time of the verdict on a target that has just lost its last reference. */
static void move_read_dying(worker *w) {
    node *box = hold(w, SPARE, new_box(w, new_target(w), NULL));
    table_put(w, &w->world->shelf, box);
    for (uint32_t waits = roll(&w->dice, 6); waits; waits--)
        worker_hesitate(w);
    hold(w, any_place(w), read_box(w, held(w, SPARE)));
    hold(w, SPARE, NULL);
}

static void move_new_target(worker *w) {
    hold(w, any_place(w), new_target(w));
}

/* What a target reaches must come back to life with it. */
static void move_load_target(worker *w) {
    node *carrier = any_held(w), *unloaded = carrier ? node_set(w, carrier, CARGO, any_held(w)) : NULL;
    if (unloaded)
        hold(w, any_place(w), ring_check(w, unloaded));
}

static void move_new_weak(worker *w) {
    node *target = ring_any_member(w, any_held(w));
    if (target)
        table_put(w, &w->world->shelf, new_box(w, target, NULL));
}

const scenario weak_scenario = {
    .name = "weak",
    .summary = "Weak references read, and their targets brought back, while those targets are dying",
    .least_heap = {.base = 1280 * KIB, .per_thread = 96 * KIB},
    .unit = "weak references",
    .moves = {move_new_target, move_new_weak, move_read, move_read, move_read_dying, move_load_target,
              BOARD_MOVES},
};

/* Each value is the next key, and may point back at its own key. */
static void move_new_chain(worker *w) {
    node *key = ring_any_member(w, any_held(w));
    for (uint32_t left = one_in(&w->dice, 4) ? 1 + roll(&w->dice, LONGEST_CHAIN) : 1; key && left; left--) {
        hold(w, SPARE, key);
        node *value = new_target(w);
        if (one_in(&w->dice, 2))
            node_set(w, value, CARGO, key);
        table_put(w, &w->world->shelf, new_box(w, key, value));
        key = ring_any_member(w, value);
    }
    hold(w, SPARE, NULL);
}

const scenario ephemerons_scenario = {
    .name = "ephemerons",
    .summary = "Chains of ephemerons, with values that point at their keys, read while the keys are dying",
    .least_heap = {.base = 1280 * KIB, .per_thread = 160 * KIB},
    .unit = "ephemerons",
    .moves = {move_new_target, move_new_chain, move_read, move_read, move_load_target, BOARD_MOVES},
};
