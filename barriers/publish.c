#include "barriers/publish.h"

#include "barriers/flat.h"
#include "runtime/testing.h"

/* A batch with more edges out than this is not being linked in among a few neighbours. */
#define MOST_NEIGHBOURS 16

static size_t publish_leaf(tl_mutator *m, tl_object *object, const tl_object *holder) {
    size_t bytes = tl_share_any(m, object, tl_first_header(m, object, holder) | TL_SHARED);
    tl_account(m, 1, bytes);
    TL_YIELD("publish");
    return bytes;
}

void tl_publish_rest(tl_mutator *m, tl_object *object, tl_row rest, tl_object *source,
                     const tally_slot *slot) {
    if (tl_is_leaf(m->types, tl_header_of(object))) {
        publish_leaf(m, object, source);
        return;
    }
    const tl_buffer *buffer = m->buffer;
    void *const *entries = m->fast.log_next;
    tl_count_followers(m, source, tl_batch_publish(m, object, rest, source, slot));
    if (m->buffer == buffer && m->fast.log_next > entries &&
        m->fast.log_next - entries <= MOST_NEIGHBOURS * TL_ENTRY_WORDS)
        tl_prefetch_neighbours(entries, m->fast.log_next, source);
}

/* Flat stores are too many to look at, so the one that ends a granule stands for all of it. */
void tl_flat_report(tl_mutator *m, const tl_object *holder) {
    tl_count_followers(m, holder, m->unreported);
    tl_pace_report(m);
}

void tl_publish_from(tl_mutator *m, tl_object *object, tl_object *source, const tally_slot *slot) {
    tl_row row;
    tl_header header = tl_header_of(object);
    if (header & TL_LARGE || !tl_row_find(&m->types[tl_header_type(header)], object, &m->row_room, &row)) {
        tl_publish_rest(m, object, (tl_row){0}, source, slot);
    } else if (tl_publish_flat(m, object, &row, source, slot)) {
        tl_flat_check_pace(m, source);
        TL_YIELD("publish");
    } else {
        tl_publish_rest(m, object, row, source, slot);
    }
}

size_t tl_publish_rooted(tl_mutator *m, tl_object *object) {
    size_t bytes = tl_is_leaf(m->types, tl_header_of(object))
                       ? publish_leaf(m, object, NULL)
                       : tl_batch_publish(m, object, (tl_row){0}, NULL, NULL);
    tl_log_operation(m, TL_OP_BIRTH, 0, object);
    return bytes;
}

void tl_publish_born(tl_mutator *m, tl_object *object, bool immortal) {
    tl_header header = tl_first_header(m, object, NULL) | TL_SHARED;
    if (immortal && m->heap->options.immortal)
        header |= TL_SPECIAL;
    tl_account(m, 1, tl_share_any(m, object, header));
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
