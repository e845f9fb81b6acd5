/* The write barrier, beyond its inline path.
 *
 * EVERY EDGE ONCE. A store into a shared object exchanges the slot atomically. So however threads race, each
 * value that enters a slot is logged as new exactly once, and as old exactly once, by whoever displaced it.
 * The two entries can be in different threads' logs, and the second can arrive an epoch before the first.
 * That is why decrements wait. No safepoint comes between an exchange and its entry, so a handshake hands
 * over both.
 *
 * A store that displaces its own object needs no entry, since the edges are at every moment as they would be
 * without it. Recursive updates of a tree make many, and each would cost that object its anchor. */
#include "barriers/flat.h"
#include "barriers/publish.h"
#include "barriers/verify.h"
#include "runtime/checkers.h"
#include "runtime/testing.h"

/* The object of a value, if references to it are counted. */
TL_INLINE tl_object *counted(const tl_mutator *m, void *value) {
    tl_object *object = tl_decode(&m->fast.tags, value);
    return object && !tl_is_immortal(tl_header_of(object)) ? object : NULL;
}

/* Reading the old object's header may miss the cache, so that is done only where it can save an entry. */
TL_INLINE bool is_worth_logging(const tl_mutator *m, void *old) {
    const tl_object *object = tl_decode(&m->fast.tags, old);
    return object && (!TL_READ(m->heap->has_immortals) || tally_fast_plainly_shared(&m->fast, object) ||
                      !tl_is_immortal(tl_header_of(object)));
}

TL_INLINE void log_store(tl_mutator *m, tl_object *object, unsigned flags, void *old, tl_object *target) {
    TL_YIELD("between a store and its entry");
    if (target ? target != tl_decode(&m->fast.tags, old) : is_worth_logging(m, old))
        tl_log_edge(m, object, flags, old, target);
}

TL_INLINE bool is_shared(tl_mutator *m, tl_object *object, const tally_slot *slot, void *value) {
    if (TL_UNLIKELY(m->heap->options.verify))
        tl_verify_store(m, object, slot, value);
    return tl_header_of(object) & TL_SHARED;
}

TL_INLINE void *exchange(tl_mutator *m, tl_object *object, tally_slot *slot, void *value, unsigned flags,
                         tl_object *target) {
    /* Pairs with tally_load. It is seq_cst because tally.h promises that to VMs with volatile fields. */
    void *old = __atomic_exchange_n(&slot->private_word, value, __ATOMIC_SEQ_CST);
    log_store(m, object, flags, old, target);
    return old;
}

/* Publishes the value's object if it is private, and returns the flags of the edge to it. */
TL_INLINE unsigned prepare(tl_mutator *m, tl_object *object, tally_slot *slot, tl_object *target) {
    if (!target || tl_header_of(target) & TL_SHARED)
        return 0;
    tally_fast_prefetch_to_write((uintptr_t)slot);
    tl_publish_from(m, target, object, slot);
    return TL_EDGE_COUNTED;
}

void *tally_exchange(tally_mutator *mutator, void *object, tally_slot *slot, void *value) {
    tl_mutator *m = tl_inner(mutator);
    if (!is_shared(m, object, slot, value)) {
        void *old = slot->private_word;
        slot->private_word = value;
        return old;
    }
    tl_object *target = counted(m, value);
    unsigned flags = prepare(m, object, slot, target);
    tl_host_release(slot);
    void *old = exchange(m, object, slot, value, flags, target);
    tl_host_acquire(slot);
    return old;
}

static __attribute__((noinline)) void store_batch(tl_mutator *m, tl_object *object, tally_slot *slot,
                                                  void *value, tl_row rest) {
    tl_object *target = tl_decode(&m->fast.tags, value);
    tl_publish_rest(m, target, rest, object, slot);
    exchange(m, object, slot, value, TL_EDGE_COUNTED, target);
}

TL_INLINE void store_row(tl_mutator *m, tl_object *object, tally_slot *slot, void *value, tl_object *target,
                         tl_row row) {
    if (!tl_publish_flat(m, target, &row, object, slot)) {
        store_batch(m, object, slot, value, row);
        return;
    }
    TL_YIELD("publish");
    void *old = __atomic_exchange_n(&slot->private_word, value, __ATOMIC_SEQ_CST); /* As in exchange. */
    TL_YIELD("between a store and its entry");
    tl_log_edge_unchecked(m, object, TL_EDGE_COUNTED, old, target);
    tl_flat_check_pace(m, object);
}

static __attribute__((noinline, nonnull(2, 5))) void
store_scattered(tl_mutator *m, tl_object *object, tally_slot *slot, void *value, tl_object *target) {
    tl_row row;
    if (tl_row_find(&m->types[tl_header_type(tl_header_of(target))], target, &m->row_room, &row))
        store_row(m, object, slot, value, target, row);
    else
        store_batch(m, object, slot, value, (tl_row){0});
}

/* A call to a visitor would cost every other type some registers, so scattered slots have their own function.
 */
static __attribute__((noinline, nonnull(2, 5))) void
store_private(tl_mutator *m, tl_object *object, tally_slot *slot, void *value, tl_object *target) {
    tally_fast_prefetch_to_write((uintptr_t)slot);
    tl_row row;
    tl_header header = tl_header_of(target);
    if (TL_UNLIKELY(header & TL_LARGE))
        store_batch(m, object, slot, value, (tl_row){0});
    else if (TL_LIKELY(tl_row_in_place(&m->types[tl_header_type(header)], target, &row)))
        store_row(m, object, slot, value, target, row);
    else
        store_scattered(m, object, slot, value, target);
}

/* Room in the log proves that no mode is on that must see each store, and so that the object is shared. The
 * inline path has taken any store of a counted, shared object. */
void tally_store_slow(tally_mutator *mutator, void *object, tally_slot *slot, void *value, void *target) {
    tl_mutator *m = tl_inner(mutator);
    if (TL_UNLIKELY(!tl_log_has_room(m, 1))) {
        (void)tally_exchange(mutator, object, slot, value);
        return;
    }
    if (target && !(tl_header_of(target) & TL_SHARED)) {
        store_private(m, object, slot, value, target);
        return;
    }
    void *old = __atomic_exchange_n(&slot->private_word, value, __ATOMIC_SEQ_CST); /* As in exchange. */
    TL_YIELD("between a store and its entry");
    if (is_worth_logging(m, old))
        tl_log_edge_unchecked(m, object, 0, old, NULL);
}

bool tally_compare_exchange(tally_mutator *mutator, void *object, tally_slot *slot, void **expected,
                            void *value) {
    tl_mutator *m = tl_inner(mutator);
    bool shared = is_shared(m, object, slot, value);
    tl_object *target = shared ? counted(m, value) : NULL;
    if (target) /* The edge may never exist, so it cannot be counted in advance. */
        tl_ensure_shared(m, target);
    tl_host_release(slot);
    bool stored = __atomic_compare_exchange_n(&slot->private_word, expected, value, false, __ATOMIC_SEQ_CST,
                                              __ATOMIC_SEQ_CST); /* As in tally_exchange. */
    tl_host_acquire(slot);
    if (stored && shared)
        log_store(m, object, 0, *expected, target);
    return stored;
}

/* A store that changes nothing needs no entry. It takes effect at the load. */
TL_INLINE void store_if_new(tally_mutator *m, void *object, tally_slot *slot, void *value) {
    if (tally_load(slot) != value)
        tally_store(m, object, slot, value);
}

/* No store into a private object can publish it, so one test serves a whole row. */
TL_INLINE bool takes_plain_stores(const void *object) {
    return !tally_fast_state(object) && !tl_host_has_tsan();
}

void tally_copy(tally_mutator *m, void *object, tally_slot *to, const tally_slot *from, size_t count) {
    bool backwards = (uintptr_t)to - (uintptr_t)from < count * sizeof *to;
    if (count && takes_plain_stores(object)) {
        if (backwards) { /* The rows overlap, so both are private. */
            memmove(to, from, count * sizeof *to);
            return;
        }
#pragma GCC unroll 4
        for (size_t i = 0; i < count; i++)
            to[i].private_word = tally_load(&from[i]);
        return;
    }
    for (size_t n = 0; n < count; n++) {
        size_t i = backwards ? count - 1 - n : n;
        void *value = tally_load(&from[i]);
        tl_host_acquire((void *)(uintptr_t)&from[i]);
        store_if_new(m, object, &to[i], value);
    }
}

void tally_fill(tally_mutator *m, void *object, tally_slot *to, void *value, size_t count) {
    if (count && takes_plain_stores(object)) {
        for (size_t i = 0; i < count; i++)
            to[i].private_word = value;
        return;
    }
    for (size_t i = 0; i < count; i++)
        store_if_new(m, object, &to[i], value);
}

void tally_publish(tally_mutator *mutator, void *value) {
    tl_mutator *m = tl_inner(mutator);
    tl_object *object = tl_argument(m, value, "published");
    if (!object || tl_is_immortal(tl_header_of(object)))
        return;
    /* The receiver may have answered the handshake already, and the sender may let go before it answers. The
     * entry is then all that tells a trial or a marking that the object is in use. */
    if (tl_header_of(object) & TL_SHARED)
        tl_log_operation(m, TL_OP_TOUCH, 0, object);
    else
        tl_publish_rooted(m, object);
}
