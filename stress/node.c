#include "stress/node.h"

#include "stress/worker.h"

#include <inttypes.h>
#include <sched.h>

#define WORD sizeof(uint64_t)
#define HEAD offsetof(node, words)
#define LOCKED (UINT64_C(1) << 63)
#define MOST_WORDS_TESTED_FOR_ZERO 64
#define LONGEST_LINGER_NS 10000
#define EARLY "an object was freed while reachable: "

/* ---- Layout ------------------------------------------------------------------------------------------ */

tally_slot *node_slot(node *n, uint32_t index) {
    bool interleaved = n->layout == BY_MAP || n->layout == BY_VISITOR;
    return (tally_slot *)&n->words[interleaved ? 2 * index : index];
}

static uint64_t *shadow_of(node *n, uint32_t index) {
    return &n->words[n->layout == IN_A_ROW ? n->slots + index : 2 * index + 1];
}

void *node_raw(node *n) {
    return &n->words[2 * (size_t)n->slots];
}

static uint64_t *tail_of(node *n) {
    return (uint64_t *)node_raw(n) + (n->raw_bytes + WORD - 1) / WORD;
}

static uint64_t canary_of(const node *n) {
    uint64_t shape =
        (uint64_t)n->slots << 36 ^ (uint64_t)n->raw_bytes << 4 ^ (uint64_t)n->layout << 2 ^ n->kind;
    return mix((n->serial * 0x9E3779B1u + (uintptr_t)n) ^ shape);
}

static void visit_slots(void *object, size_t bytes, tally_slot_fn *visit, void *context) {
    node *n = object;
    EXPECT(HEAD + 2 * WORD * n->slots <= bytes, "the visitor got %zu bytes at %p, too few for %u slots",
           bytes, object, n->slots);
    for (size_t i = 0; i < n->slots; i++)
        visit((tally_slot *)&n->words[2 * i], context);
}

/* As in a vector or a variant, slots come and go. One is reported only while it has a value or is locked. */
static void visit_used_slots(void *object, size_t bytes, tally_slot_fn *visit, void *context) {
    (void)bytes;
    node *n = object;
    for (uint32_t i = 0; i < n->slots; i++)
        if (__atomic_load_n(shadow_of(n, i), __ATOMIC_RELAXED))
            visit(node_slot(n, i), context);
}

/* A visitor is the only code of ours that the collector runs in the middle of a search. One that lingers lets
 * mutators change a graph that is half read, even if that graph is tiny. */
static void visit_slowly(void *object, size_t bytes, tally_slot_fn *visit, void *context) {
    static _Thread_local dice luck;
    if (one_in(&luck, 8))
        sched_yield();
    else if (one_in(&luck, 4))
        spin_ns(roll(&luck, LONGEST_LINGER_NS));
    visit_slots(object, bytes, visit, context);
}

void node_types_register(node_types *types, tally_heap *heap) {
    size_t offsets[MAX_TYPED_SLOTS];
    for (size_t i = 0; i < MAX_TYPED_SLOTS; i++)
        offsets[i] = HEAD + 2 * WORD * i;
    types->row[0] = types->map[0] = world_register(heap, (tally_type_spec){.name = "leaf"});
    for (size_t slots = 1; slots <= MAX_TYPED_SLOTS; slots++) {
        types->row[slots] =
            world_register(heap, (tally_type_spec){.name = "row", .slots = slots, .slots_offset = HEAD});
        types->map[slots] =
            world_register(heap, (tally_type_spec){.name = "map", .offsets = offsets, .offset_count = slots});
    }
    types->visitor = world_register(heap, (tally_type_spec){.name = "visited", .visitor = visit_slots});
    types->sparse = world_register(heap, (tally_type_spec){.name = "sparse", .visitor = visit_used_slots});
    types->slow = world_register(heap, (tally_type_spec){.name = "slow", .visitor = visit_slowly});
    types->racy = world_register(
        heap, (tally_type_spec){.name = "racy", .slots = TALLY_ALL_SLOTS, .slots_offset = HEAD});
}

/* ---- Allocation -------------------------------------------------------------------------------------- */

static node *allocate(worker *w, const node_spec *spec, layout l, tally_type type) {
    size_t words =
        l == RACY ? spec->slots + 1 : 2 * (size_t)spec->slots + (spec->raw_bytes + WORD - 1) / WORD + 1;
    size_t bytes = HEAD + words * WORD;
    bool aligned = !spec->immortal && w->plan->mixed_layouts && one_in(&w->dice, 8);
    node *n = spec->immortal ? tally_alloc_immortal(w->m, type, bytes)
              : aligned      ? tally_alloc_aligned(w->m, type, bytes)
                             : tally_alloc(w->m, type, bytes);
    if (!n)
        return NULL;

    uint64_t dirt = n->serial | n->canary | n->slots | n->label | n->words[words - 1];
    for (size_t i = 0; i < words; i += 1 + words / MOST_WORDS_TESTED_FOR_ZERO)
        dirt |= n->words[i];
    EXPECT(!dirt, "the %zu new bytes at %p are not all zero", bytes, (void *)n);
    EXPECT((uintptr_t)n % (aligned ? 16 : 8) == 0, "the new object at %p is not aligned", (void *)n);
    EXPECT(tally_type_of(n) == type, "the new object at %p has the wrong type", (void *)n);

    n->serial = ++w->last_serial;
    n->slots = spec->slots;
    n->raw_bytes = spec->raw_bytes;
    n->label = spec->label;
    n->layout = (uint8_t)l;
    n->kind = (uint8_t)spec->kind;
    n->canary = canary_of(n);
    if (l != RACY)
        *tail_of(n) = ~n->canary;
    w->checked++;
    return n;
}

/* A seal's serial number is one less than its node's. */
static node *allocate_sealed(worker *w, const node_spec *spec) {
    const node_types *types = &w->world->types;
    void *seal = node_value(w, allocate(w, &(node_spec){0}, IN_A_ROW, types->row[0]));
    tally_frame frame;
    tally_roots_push(w->m, &frame, &seal, 1);
    node *n = seal ? allocate(w, spec, RACY, types->racy) : NULL;
    if (n)
        tally_store(w->m, n, node_slot(n, n->slots), seal);
    tally_roots_pop(w->m, &frame);
    return n;
}

node *node_try_new(worker *w, node_spec spec) {
    if (spec.racy)
        return allocate_sealed(w, &spec);
    if (spec.type)
        return allocate(w, &spec, IN_A_ROW, spec.type);
    const node_types *types = &w->world->types;
    if (spec.slots && one_in(&w->dice, w->plan->slow_odds))
        return allocate(w, &spec, BY_VISITOR, types->slow);
    layout l = w->plan->mixed_layouts ? (layout)roll(&w->dice, RACY) : IN_A_ROW;
    if (l == BY_VISITOR || spec.slots > MAX_TYPED_SLOTS)
        return allocate(w, &spec, BY_VISITOR, one_in(&w->dice, 2) ? types->visitor : types->sparse);
    return allocate(w, &spec, l, (l == BY_MAP ? types->map : types->row)[spec.slots]);
}

node *node_new(worker *w, node_spec spec) {
    return world_expect_memory(w->world, node_try_new(w, spec));
}

/* ---- Checks ------------------------------------------------------------------------------------------ */

void node_check(worker *w, node *n) {
    EXPECT(n->canary == canary_of(n), EARLY "the canary at %p is broken (its serial reads %#" PRIx64 ")",
           (void *)n, n->serial);
    if (n->layout == RACY) {
        node *seal = value_decode(w->plan->encoding, tally_load(node_slot(n, n->slots)));
        EXPECT(seal && seal->serial + 1 == n->serial, EARLY "node %#" PRIx64 " at %p has lost its seal",
               n->serial, (void *)n);
    } else {
        EXPECT(*tail_of(n) == ~n->canary, "the end of node %#" PRIx64 " at %p was overwritten", n->serial,
               (void *)n);
    }
    w->checked++;
}

void *node_value(const worker *w, const node *n) {
    return n ? value_encode(w->plan->encoding, n, n->serial) : NULL;
}

node *node_of(worker *w, void *value) {
    node *n = value_decode(w->plan->encoding, value);
    if (n) {
        node_check(w, n);
        EXPECT(node_value(w, n) == value,
               EARLY "the value %p does not fit node %#" PRIx64 ", now in its cell", value, n->serial);
    }
    return n;
}

node *memo_recall(worker *w, memo known, const char *where) {
    if (known.node) {
        EXPECT(known.node->serial == known.serial,
               EARLY "%s holds node %#" PRIx64 " at %p, but the serial there reads %#" PRIx64, where,
               known.serial, (void *)known.node, known.node->serial);
        node_check(w, known.node);
    }
    return known.node;
}

/* ---- Slots and their shadows ------------------------------------------------------------------------- */

/* The top bit of a shadow locks it and its slot together. No holder reaches a safepoint. */
static uint64_t lock_shadow(uint64_t *shadow) {
    for (;; sched_yield()) {
        /* Pairs with unlock_shadow. */
        uint64_t expected = __atomic_fetch_or(shadow, LOCKED, __ATOMIC_ACQUIRE);
        if (!(expected & LOCKED))
            return expected;
    }
}

static void unlock_shadow(uint64_t *shadow, uint64_t expected) {
    __atomic_store_n(shadow, expected, __ATOMIC_RELEASE);
}

/* The shadow of a value that is no node. That of NULL is 0. */
static uint64_t hash_of(const void *value) {
    return mix((uintptr_t)value) & ~LOCKED;
}

static node *match_shadow(worker *w, node *n, uint32_t index, void *value, uint64_t expected) {
    node *target = node_of(w, value);
    uint64_t found = target ? target->serial : hash_of(value);
    EXPECT(found == expected,
           EARLY "slot %u of node %#" PRIx64 " at %p was given %#" PRIx64 ", but holds %#" PRIx64 " at %p",
           index, n->serial, (void *)n, expected, found, value);
    w->checked += !target;
    return target;
}

node *node_get(worker *w, node *n, uint32_t index) {
    if (n->layout == RACY)
        return node_of(w, tally_load(node_slot(n, index)));
    uint64_t *shadow = shadow_of(n, index), expected = lock_shadow(shadow);
    void *value = tally_load(node_slot(n, index));
    unlock_shadow(shadow, expected);
    return match_shadow(w, n, index, value, expected);
}

static node *replace(worker *w, node *n, uint32_t index, void *value, uint64_t identity) {
    tally_slot *slot = node_slot(n, index);
    if (n->layout == RACY)
        return node_of(w, tally_exchange(w->m, n, slot, value));
    uint64_t *shadow = shadow_of(n, index), expected = lock_shadow(shadow);
    void *old = tally_load(slot);
    tally_store(w->m, n, slot, value);
    unlock_shadow(shadow, identity);
    return match_shadow(w, n, index, old, expected);
}

node *node_set(worker *w, node *n, uint32_t index, node *target) {
    return replace(w, n, index, node_value(w, target), target ? target->serial : 0);
}

node *node_set_immediate(worker *w, node *n, uint32_t index, void *immediate) {
    return replace(w, n, index, immediate, hash_of(immediate));
}

void node_box(worker *w, node *box, void *object) {
    void *value = value_encode(w->plan->encoding, object, box->serial);
    replace(w, box, 0, value, hash_of(value));
}

void *node_unbox(worker *w, node *box) {
    void *value = tally_load(node_slot(box, 0));
    EXPECT(hash_of(value) == *shadow_of(box, 0), EARLY "box %#" PRIx64 " at %p has lost its contents",
           box->serial, (void *)box);
    return value_decode(w->plan->encoding, value);
}
