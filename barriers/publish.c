#include "barriers/publish.h"

#include "barriers/batch.h"
#include "runtime/scan.h"
#include "runtime/testing.h"

/* A batch with more edges out than this is not being linked in among a few neighbours. */
#define MOST_NEIGHBOURS 16

/* For an object whose edges are all dealt with, which took `leaves` others of so many bytes. */
TL_INLINE size_t publish_alone(tl_mutator *m, tl_object *object, const tl_object *holder, size_t leaves,
                               size_t bytes) {
    tl_enter_in_map(tl_share(object, tl_first_header(m, object, holder) | TL_SHARED, &bytes));
    tl_account(m, leaves + 1, bytes);
    TL_YIELD("publish");
    return bytes;
}

/* An object that points back at what it is stored into is being linked both ways, so its other neighbours are
 * about to be stored into too. Each of those stores would wait for its own miss. */
static __attribute__((noinline)) void prefetch_neighbours(void *const *entries, void *const *end,
                                                          const tl_object *holder) {
    bool points_back = false;
    for (void *const *entry = entries; entry < end; entry += TL_ENTRY_WORDS)
        points_back |= entry[2] == holder;
    for (void *const *entry = entries; points_back && entry < end; entry += TL_ENTRY_WORDS)
        if ((uintptr_t)entry[0] >= TL_OP_LIMIT && entry[2])
            tl_prefetch_start(entry[2]);
}

/* Deals with slots for as long as they hold leaves or shared objects, and returns how many that was. Most
 * objects that are stored have no others, and so need no batch. The log must have room for an entry each. */
TL_INLINE size_t publish_flat(tl_mutator *m, tl_object *object, const tl_type *type, tl_object *holder,
                              const tally_slot *place, size_t *objects, size_t *bytes) {
    const tally_slot *slots = (const tally_slot *)(const void *)object + type->first;
    const tl_header found =
        tl_header_with_anchor(TL_SHARED | TL_ONE | m->mark, tl_key(object, m->heap->options.colors));
    const tl_type *types = m->heap->types.table;
    uint8_t none, *unset = &none; /* Maps are written late, as in share_members. */
    size_t done = 0;
    for (size_t count = type->count; done < count; done++) {
        tl_object *target = tl_decode(&m->fast.tags, slots[done].private_word);
        if (!target)
            continue;
        tl_header header = tally_fast_plainly_shared(&m->fast, target) ? TL_SHARED : tl_header_of(target);
        if (!(header & TL_SHARED)) {
            if (!tl_is_leaf(types, header))
                break;
            uint8_t *byte = tl_share(target, tl_header_type(header) | found, bytes);
            tl_enter_in_map(unset);
            unset = byte;
            ++*objects;
        } else if (!tl_is_immortal(header)) {
            bool interposed = target == tl_decode(&m->fast.tags, TL_READ(place->private_word));
            tl_log_edge_unchecked(m, object, interposed ? TL_EDGE_INTERPOSED : 0, interposed ? holder : NULL,
                                  target);
        }
    }
    tl_enter_in_map(unset);
    return done;
}

static __attribute__((noinline)) void publish_rest(tl_mutator *m, tl_object *object, size_t done,
                                                   tl_object *holder, const tally_slot *place) {
    const tl_buffer *buffer = m->buffer;
    void *const *entries = m->fast.log_next;
    tl_batch_publish(m, object, done, holder, tl_decode(&m->fast.tags, TL_READ(place->private_word)));
    if (m->buffer == buffer && m->fast.log_next > entries &&
        m->fast.log_next - entries <= MOST_NEIGHBOURS * TL_ENTRY_WORDS)
        prefetch_neighbours(entries, m->fast.log_next, holder);
}

void tl_publish_from(tl_mutator *m, tl_object *object, tl_object *source, const tally_slot *slot) {
    const tl_type *type = &m->heap->types.table[tl_header_type(tl_header_of(object))];
    size_t objects = 0, bytes = 0;
    if (type->shape != TL_LEAF) {
        void *const *entries = m->fast.log_next;
        if (type->shape != TL_ROW || !tl_log_has_room(m, type->count)) {
            publish_rest(m, object, 0, source, slot);
            return;
        }
        size_t done = publish_flat(m, object, type, source, slot, &objects, &bytes);
        if (m->fast.log_next - entries > TL_ENTRY_WORDS)
            prefetch_neighbours(entries, m->fast.log_next, source);
        if (done < type->count) {
            tl_account(m, objects, bytes);
            publish_rest(m, object, done, source, slot);
            return;
        }
    }
    publish_alone(m, object, source, objects, bytes);
}

size_t tl_publish_rooted(tl_mutator *m, tl_object *object) {
    size_t bytes = tl_is_leaf(m->heap->types.table, tl_header_of(object))
                       ? publish_alone(m, object, NULL, 0, 0)
                       : tl_batch_publish(m, object, 0, NULL, NULL);
    tl_log_operation(m, TL_OP_BIRTH, 0, object);
    return bytes;
}

tl_header tl_born_header(const tl_mutator *m, tally_type type, bool immortal) {
    return type | TL_SHARED | TL_ONE | m->mark | (immortal && m->heap->options.immortal ? TL_SPECIAL : 0);
}

void tl_publish_born(tl_mutator *m, tl_object *object, tl_header header, bool immortal) {
    size_t bytes = 0;
    if (header & TL_LARGE)
        bytes = tl_large_of(object)->bytes + sizeof header;
    else
        tl_enter_in_map(tl_share(object, header, &bytes));
    tl_account(m, 1, bytes);
    if (immortal) {
        size_t piece = tally_fast_piece(object);
        __atomic_or_fetch(&m->heap->immortal_pieces[piece / 64], TL_BIT(piece % 64), __ATOMIC_RELAXED);
        tl_filter_add(m, object);
        TL_WRITE(m->heap->has_immortals, true);
        tl_log_operation(m, TL_OP_IMMORTAL, 0, object);
    }
    if (!tl_is_immortal(header))
        tl_log_operation(m, TL_OP_BIRTH, 0, object);
}
