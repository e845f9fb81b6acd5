#include "barriers/batch.h"

#include "barriers/log.h"
#include "barriers/verify.h"
#include "runtime/large.h"
#include "runtime/scan.h"
#include "runtime/testing.h"

/* While a batch is gathered, its members borrow bits that only shared objects otherwise use. */
#define IN_BATCH TL_MEMBER
#define SCANNED TL_PINNED
#define SURPLUS TL_SPILLED /* Its count is full, and its anchor's place counts the further edges. */
#define BORROWED (IN_BATCH | SCANNED | SURPLUS | TL_SPECIAL)

/* A larger region's members do not go in the log itself. */
#define MOST_LOGGED_MEMBERS 1024

/* How many edges are fetched together, and how far ahead members are. */
#define BURST 32
#define AHEAD 16

/* With no more members than this to scan, there are too few misses to overlap. */
#define NARROW 2

/* Nor are there among this many slots of the object that is being stored. */
#define FEW_SLOTS 8

typedef struct edge {
    tl_object *source, *target;
} edge;

typedef struct batch {
    tl_mutator *m;
    tl_object *holder;       /* What it is being stored into, or NULL if a root holds it. */
    const tally_slot *place; /* The slot of that store. It is read late, so that its miss is hidden. */
    tl_object **top;         /* Of the stack of members that are still to scan. It grows down. */
    size_t more_edges;       /* Among the members, besides those by which they were found. */
    bool cyclic;             /* One of those leads back to a scanned member, as one does in every cycle. */
    size_t objects, bytes;   /* Shared so far. */
    edge edges[BURST];       /* Those whose targets may be private, and are being fetched. */
} batch;

/* What the scan of a member keeps in registers. */
typedef struct scanning {
    batch *batch;
    const tl_mutator *m;
    tl_object *source;
    edge *next;
} scanning;

TL_INLINE void count_again(batch *b, const tl_type *types, tl_object *target, tl_header header) {
    b->more_edges++;
    if (!b->cyclic)
        b->cyclic = header & SCANNED && tl_may_cycle(types, header);
    if (TL_LIKELY(tl_header_count(header) < TL_COUNT_MAX))
        header += TL_ONE;
    else
        header = tl_header_with_anchor(header, header & SURPLUS ? tl_header_anchor(header) + 1 : 1) | SURPLUS;
    tl_set_header(target, header);
}

static __attribute__((noinline)) void log_edge_out(const batch *b, tl_object *source, tl_object *target) {
    if (b->place && target == tl_decode(&b->m->fast.tags, TL_READ(b->place->private_word)))
        tl_log_edge(b->m, source, TL_EDGE_INTERPOSED, b->holder, target);
    else
        tl_log_edge(b->m, source, b->holder ? 0 : TL_EDGE_FRESH, NULL, target);
}

/* What the counting of edges keeps in registers. */
typedef struct counting {
    const tl_type *types;
    tl_keying stamp;
} counting;

TL_INLINE counting begin_counting(const tl_mutator *m) {
    return (counting){m->types, m->stamp};
}

size_t tl_share_any(const tl_mutator *m, tl_object *object, tl_header header) {
    size_t bytes = 0;
    if (!(header & TL_LARGE)) {
        tl_enter_in_map(tl_share(object, header, &bytes));
        return bytes;
    }
    tl_set_header(object, header);
    tl_large_share(m->heap->space, tl_large_of(object));
    return tl_large_of(object)->bytes + sizeof header;
}

/* Returns whether the target is a new member. A leaf is in no cycle, so it is none. It is shared at once, and
 * any further edge to it is logged. */
TL_INLINE bool count_edge(batch *b, const counting *with, tl_object *source, tl_object *target) {
    tl_header header = tl_header_of(target);
    if (TL_UNLIKELY(header & (TL_SHARED | IN_BATCH))) {
        if (!(header & TL_SHARED))
            count_again(b, with->types, target, header);
        else if (!tl_is_immortal(header))
            log_edge_out(b, source, target);
        return false;
    }
    header = tl_header_kept(header) | tl_keyed(&with->stamp, source);
    if (tl_is_leaf(with->types, header)) {
        if (TL_UNLIKELY(header & TL_LARGE))
            b->bytes += tl_share_any(b->m, target, header | TL_SHARED);
        else
            tl_enter_in_map(tl_share(target, header | TL_SHARED, &b->bytes));
        b->objects++;
        return false;
    }
    tl_set_header(target, header | IN_BATCH);
    return true;
}

static __attribute__((noinline)) void count_edges(batch *b, const edge *end) {
    const counting with = begin_counting(b->m);
    tl_object **top = b->top;
    for (const edge *at = b->edges; at < end; at++)
        if (count_edge(b, &with, at->source, at->target))
            *--top = at->target; /* ROOM TO PUBLISH */
    b->top = top;
}

/* Counts a member's edges with no fetching ahead. Returns the last new member that it put on the stack. */
TL_INLINE tl_object *count_row(batch *b, const counting *with, tl_object *source, tl_row row,
                               tl_object ***top) {
    const tally_mutator *fast = &b->m->fast;
    tl_object *last = NULL;
    for (size_t i = 0; i < row.count; i++) {
        tl_object *target = tl_decode(&fast->tags, row.slots[i].private_word);
        if (tally_fast_plainly_shared(fast, target))
            log_edge_out(b, source, target);
        else if (target && count_edge(b, with, source, target))
            *--*top = last = target; /* ROOM TO PUBLISH */
    }
    return last;
}

/* A list has one member to scan at a time, and a ring has two, so there is nothing to fetch ahead. This takes
 * members off the stack for as long as it is that shallow, and each has few slots. */
static __attribute__((noinline)) tl_object **follow_chain(batch *b, tl_object **end,
                                                          tl_object *const *bottom) {
    const counting with = begin_counting(b->m);
    tl_object **top = b->top, *source = *top;
    do {
        tl_header header = tl_header_of(source);
        tl_row row;
        if (header & TL_LARGE ||
            !tl_row_find(&with.types[tl_header_type(header)], source, &b->m->row_room, &row) ||
            row.count > BURST)
            break;
        top++;
        *end++ = source;
        tl_set_header(source, header | SCANNED);
        tl_object *next = count_row(b, &with, source, row, &top);
        if (TL_UNLIKELY(!next && top < bottom))
            next = *top;
        source = next;
    } while (source && bottom - top <= NARROW);
    b->top = top;
    return end;
}

TL_INLINE tl_object **follow_if_narrow(batch *b, tl_object **end, tl_object *const *bottom) {
    bool narrow = b->top != bottom && bottom - b->top <= NARROW && !b->m->heap->options.verify;
    return narrow ? follow_chain(b, end, bottom) : end;
}

TL_INLINE void read_edge(tally_slot *slot, void *context) {
    scanning *s = context;
    tl_object *target = tl_decode(&s->m->fast.tags, slot->private_word);
    if (!target)
        return;
    if (tally_fast_plainly_shared(&s->m->fast, target)) {
        if (s->batch->holder)
            log_edge_out(s->batch, s->source, target);
        else /* An emptying logs too many of these to make a call for each. */
            tl_log_edge(s->batch->m, s->source, TL_EDGE_FRESH, NULL, target);
        return;
    }
    tl_prefetch_header_to_read(target);
    __builtin_prefetch((const tally_slot *)(const void *)target + 2); /* Its slots may be in the next line. */
    *s->next++ = (edge){s->source, target};
    if (TL_UNLIKELY(s->next == s->batch->edges + BURST)) {
        count_edges(s->batch, s->next);
        s->next = s->batch->edges;
    }
}

/* Moves the next member from the stack to this place in the list, and returns its header. */
TL_INLINE tl_header begin_member(scanning *s, tl_object **place) {
    *place = s->source = *s->batch->top++;
    tl_header header = tl_header_of(s->source);
    tl_set_header(s->source, header | SCANNED);
    if (TL_UNLIKELY(s->m->heap->options.verify))
        tl_verify_edges(s->m, s->source);
    return header;
}

/* Lists the members from `end` on, and returns the list's new end. It shares an array with the stack, and no
 * member is in both. `rest` is the first member's, as for tl_batch_publish. */
static __attribute__((noinline)) tl_object **gather(batch *b, tl_object **end, tl_object *const *bottom,
                                                    tl_row rest) {
    tl_mutator *m = b->m;
    scanning s = {b, m, NULL, b->edges};
    if (rest.slots) {
        begin_member(&s, end++);
        for (size_t i = 0; i < rest.count; i++)
            read_edge((tally_slot *)(uintptr_t)&rest.slots[i], &s);
    }
    for (;;) {
        if (b->top == bottom) {
            if (s.next != b->edges)
                count_edges(b, s.next);
            s.next = b->edges;
            end = follow_if_narrow(b, end, bottom);
            if (b->top == bottom)
                return end;
        }
        tl_header header = begin_member(&s, end++);
        size_t work = 0;
        TL_SCAN_HOT(m->types, s.source, header, &work, read_edge, s);
    }
}

/* The same from the first member on. Most batches are a few fresh objects, and need no gather. */
TL_INLINE tl_object **list_members(batch *b, tl_object *first, tl_header header, tl_row rest) {
    tl_object **end = b->m->batch.items, **bottom = end + b->m->batch.capacity, **top = bottom;
    if (rest.slots && rest.count <= FEW_SLOTS && !b->m->heap->options.verify) {
        const counting with = begin_counting(b->m);
        *end++ = first;
        tl_set_header(first, header | SCANNED);
        count_row(b, &with, first, rest, &top);
        b->top = top;
        end = follow_if_narrow(b, end, bottom);
        return b->top == bottom ? end : gather(b, end, bottom, (tl_row){0});
    }
    *--top = first;
    b->top = top;
    tl_set_header(first, header);
    return gather(b, end, bottom, rest);
}

/* With no cap, as in the paper, any edge joins its ends. With one, only a batch that may be cyclic is worth
 * it. */
static bool wants_region(const tl_options *options, const batch *b, size_t members) {
    if (!b->cyclic)
        return tl_is_uncapped(options) && options->regions && members > 1;
    return options->regions && members <= options->region_cap;
}

static void log_region(tl_mutator *m, tl_object **members, size_t count, size_t edges) {
    if (count <= MOST_LOGGED_MEMBERS) {
        size_t padded = (count + TL_ENTRY_WORDS - 1) / TL_ENTRY_WORDS * TL_ENTRY_WORDS;
        void **entry = tl_log_reserve(m, TL_ENTRY_WORDS + padded);
        entry[0] = (void *)TL_OP_REGION;
        entry[1] = (void *)edges;
        entry[2] = (void *)count;
        entry[padded + 2] = NULL; /* Prefetching takes the members for entries. */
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

static __attribute__((noinline)) size_t share_unusual(tl_mutator *m, tl_object *object, tl_header header) {
    tl_header finished = (header & ~BORROWED) | TL_SHARED;
    if (!(header & SURPLUS))
        return tl_share_any(m, object, finished);
    size_t bytes = tl_share_any(m, object, tl_header_with_anchor(finished, TL_ANCHOR_LOST));
    tl_log_operation(m, TL_OP_TOUCH, tl_header_anchor(header), object);
    return bytes;
}

/* Each write to a map waits for the next object's loads. Its address takes long to work out, and a CPU that
 * lets no load pass an earlier store, as some hypervisors insist, would stall on each. */
TL_INLINE size_t share_members(tl_mutator *m, tl_object *const *member, tl_object *const *end) {
    size_t bytes = 0;
    uint8_t none, *unset = &none;
    for (; member < end; member++) {
        if (end - member > AHEAD)
            tl_prefetch_header(member[AHEAD]);
        tl_header header = tl_header_of(*member);
        if (TL_UNLIKELY(header & (SURPLUS | TL_LARGE))) {
            bytes += share_unusual(m, *member, header);
            continue;
        }
        uint8_t *byte = tl_share(*member, (header & ~BORROWED) | TL_SHARED, &bytes);
        tl_enter_in_map(unset);
        unset = byte;
    }
    tl_enter_in_map(unset);
    return bytes;
}

size_t tl_batch_publish(tl_mutator *m, tl_object *object, tl_row rest, tl_object *holder,
                        const tally_slot *place) {
    tl_object **members = m->batch.items;
    batch b; /* An initializer would clear its edges. */
    b.m = m;
    b.holder = holder;
    b.place = place;
    b.more_edges = b.objects = b.bytes = 0;
    b.cyclic = false;

    size_t count =
        (size_t)(list_members(&b, object, tl_first_header(m, object, holder) | IN_BATCH, rest) - members);
    size_t bytes = b.bytes + share_members(m, members, members + count);
    if (TL_UNLIKELY(wants_region(&m->heap->options, &b, count)))
        log_region(m, members, count, count - 1 + b.more_edges);
    tl_account(m, b.objects + count, bytes);
    TL_YIELD("publish");
    return bytes;
}
