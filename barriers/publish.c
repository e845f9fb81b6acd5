#include "barriers/publish.h"

#include "barriers/pace.h"
#include "barriers/verify.h"
#include "runtime/scan.h"
#include "runtime/testing.h"

/* While a batch is gathered, its members borrow bits that only shared objects otherwise use. */
#define IN_BATCH TL_MEMBER
#define SCANNED TL_PINNED
#define AGGREGATE TL_QUEUED /* Its type can be in a cycle. */
#define SURPLUS TL_SPILLED  /* Its count is full, and its anchor's place counts the further edges. */
#define BORROWED (IN_BATCH | SCANNED | AGGREGATE | SURPLUS | TL_SPECIAL)

/* A larger region's members do not go in the log itself. */
#define MOST_LOGGED_MEMBERS 1024

typedef struct batch {
    tl_mutator *m;
    const tl_type *types;
    tally_fast_tags tags;
    tl_object **end; /* Of the members so far. */
    unsigned edge_flags;
    bool verify;

    tl_object *source; /* The member that is being scanned. */
    tl_anchor key;
    tl_header source_aggregate;

    size_t aggregates; /* Members that would be in its region. */
    size_t edges;      /* Among those. */
    bool cyclic;       /* An edge leads back to a scanned member, as one does in every cycle. */
} batch;

TL_INLINE tl_header enlist(batch *b, tl_object *object, tl_header header, tl_anchor anchor) {
    bool aggregate = tl_may_cycle(b->types, header);
    header = tl_header_with_anchor(header, anchor) | IN_BATCH | TL_ONE | (aggregate ? AGGREGATE : 0);
    tl_set_header(object, header);
    b->aggregates += aggregate;
    *b->end++ = object; /* ROOM TO PUBLISH */
    return header;
}

TL_INLINE tl_header add_edge(tl_header header) {
    if (TL_LIKELY(tl_header_count(header) < TL_COUNT_MAX))
        return header + TL_ONE;
    return tl_header_with_anchor(header, header & SURPLUS ? tl_header_anchor(header) + 1 : 1) | SURPLUS;
}

TL_INLINE void count_edge(tally_slot *slot, void *context) {
    batch *b = context;
    tl_object *target = tl_decode(&b->tags, slot->private_word);
    if (!target)
        return;
    if (TL_UNLIKELY(b->verify))
        tl_verify_edge(b->m, b->source, target);
    tl_header header = tl_header_of(target);
    if (TL_LIKELY(!(header & (TL_SHARED | IN_BATCH)))) {
        header = enlist(b, target, header, b->key);
    } else if (header & TL_SHARED) {
        if (!tl_is_immortal(header))
            tl_log_edge(b->m, b->source, b->edge_flags, NULL, target);
        return;
    } else {
        tl_set_header(target, add_edge(header));
        b->cyclic |= (header & SCANNED) && (header & b->source_aggregate);
    }
    b->edges += (header & b->source_aggregate) != 0;
}

/* Enters a finished header, and the object's cell in its block's map. Returns the cell's bytes. */
TL_INLINE size_t tl_share(tl_object *object, tl_header header) {
    tl_block *block = tl_block_of(object);
    tl_set_header(object, header);
    TL_RELEASE(*tl_map_byte(block, object), TL_CELL_SHARED); /* Pairs with the collector's walks. */
    block->published++;
    return block->cell_bytes;
}

static void account(tl_mutator *m, size_t objects, size_t cell_bytes) {
    m->objects += objects;
    m->bytes += cell_bytes - objects * sizeof(tl_header);
    tl_pace_add(m, cell_bytes);
}

/* With no cap, as in the paper, any edge joins its ends. With one, only a batch that may be cyclic is worth
 * it. */
static bool wants_region(const tl_options *options, const batch *b) {
    if (!options->regions || b->aggregates > options->region_cap)
        return false;
    return b->cyclic || (options->region_cap == UINT64_MAX && b->edges);
}

static void log_region(tl_mutator *m, tl_object **members, size_t count, size_t edges) {
    if (count <= MOST_LOGGED_MEMBERS) {
        size_t padded = (count + TL_ENTRY_WORDS - 1) / TL_ENTRY_WORDS * TL_ENTRY_WORDS;
        void **entry = tl_log_reserve(m, TL_ENTRY_WORDS + padded);
        entry[0] = (void *)TL_OP_REGION;
        entry[1] = (void *)edges;
        entry[2] = (void *)count;
        memcpy(entry + TL_ENTRY_WORDS, members, count * sizeof(void *));
        return;
    }
    void **copy = tl_malloc(&m->heap->memory, (count + 1) * sizeof(void *));
    if (!copy)
        return; /* A region is only a shortcut. */
    memcpy(copy, members, count * sizeof(void *));
    copy[count] = NULL;
    tl_log_operation(m, TL_OP_BIG_REGION, (intptr_t)edges, copy);
}

static size_t publish(tl_mutator *m, tl_object *object, tl_anchor anchor, unsigned edge_flags) {
    const tl_options *options = &m->heap->options;
    tl_object **members = m->batch.items;
    batch b = {.m = m,
               .types = m->heap->types.table,
               .tags = m->fast.tags,
               .end = members,
               .edge_flags = edge_flags,
               .verify = options->verify};
    bool colors = options->colors;
    enlist(&b, object, tl_header_of(object), anchor);
    for (tl_object **next = members; next < b.end; next++) {
        tl_header header = tl_header_of(*next);
        tl_set_header(*next, header | SCANNED);
        b.source = *next;
        b.key = tl_key(*next, colors);
        b.source_aggregate = header & AGGREGATE;
        tl_scan(b.types, *next, header, count_edge, &b);
    }

    size_t count = (size_t)(b.end - members), aggregates = 0, bytes = 0;
    tl_header shared = TL_SHARED | m->mark;
    for (size_t i = 0; i < count; i++) {
        tl_object *member = members[i];
        tl_header header = tl_header_of(member);
        if (TL_UNLIKELY(header & SURPLUS)) {
            bytes += tl_share(member, tl_header_with_anchor(header & ~BORROWED, TL_ANCHOR_LOST) | shared);
            tl_log_operation(m, TL_OP_TOUCH, tl_header_anchor(header), member);
        } else {
            bytes += tl_share(member, (header & ~BORROWED) | shared);
        }
        members[aggregates] = member;
        aggregates += (header & AGGREGATE) != 0;
    }
    if (wants_region(options, &b))
        log_region(m, members, aggregates, b.edges);
    account(m, count, bytes);
    TL_YIELD("publish");
    return bytes;
}

size_t tl_publish_from(tl_mutator *m, tl_object *object, const tl_object *source) {
    return publish(m, object, tl_key(source, m->heap->options.colors), 0);
}

size_t tl_publish_rooted(tl_mutator *m, tl_object *object) {
    size_t bytes = publish(m, object, TL_ANCHOR_LOST, TL_EDGE_FRESH);
    tl_log_operation(m, TL_OP_BIRTH, 0, object);
    return bytes;
}

tl_header tl_born_header(const tl_mutator *m, tally_type type, bool immortal) {
    return type | TL_SHARED | TL_ONE | m->mark | (immortal && m->heap->options.immortal ? TL_SPECIAL : 0);
}

void tl_publish_born(tl_mutator *m, tl_object *object, tl_header header, bool immortal) {
    account(m, 1, header & TL_LARGE ? tl_large_of(object)->bytes + sizeof header : tl_share(object, header));
    if (immortal)
        tl_log_operation(m, TL_OP_IMMORTAL, 0, object);
    if (!tl_is_immortal(header))
        tl_log_operation(m, TL_OP_BIRTH, 0, object);
}
