#include "barriers/publish.h"

#include "barriers/pace.h"
#include "barriers/verify.h"
#include "runtime/scan.h"
#include "runtime/testing.h"

/* While a batch is gathered, its members borrow bits that only shared objects otherwise use. */
#define IN_BATCH TL_MEMBER
#define SCANNED TL_PINNED
#define SURPLUS TL_SPILLED /* Its count is full, and its anchor's place counts the further edges. */
#define BORROWED (IN_BATCH | SCANNED | SURPLUS | TL_SPECIAL)

/* A larger region's members do not go in the log itself. */
#define MOST_LOGGED_MEMBERS 1024

/* How many members ahead a large batch is fetched. */
#define AHEAD ((ptrdiff_t)8)
#define MOST_PREFETCHED_SLOTS 8

/* What is seldom needed while a batch is gathered. */
typedef struct batch {
    tl_mutator *m;
    tl_object *holder;         /* What it is being stored into, or NULL if a root holds it. */
    const tl_object *replaced; /* What that store seems about to overwrite. */
    size_t more_edges;         /* Among the members, besides those by which they were found. */
    bool cyclic;               /* One of those leads back to a scanned member, as one does in every cycle. */
} batch;

typedef struct gathering {
    batch *batch;
    const tl_mutator *m;
    const tl_type *types;
    tl_object **end;       /* Of the members so far. */
    tl_object *source;     /* The member that is being scanned. */
    tl_header found;       /* What goes in the header of an object that is first found from it. */
    uint8_t *unset;        /* The byte in a map that is to be set next. */
    size_t objects, bytes; /* Shared so far. */
} gathering;

/* Enters a finished header. Returns the object's byte in its block's map, for the caller to set. */
TL_INLINE uint8_t *share(tl_object *object, tl_header header, size_t *bytes) {
    tl_block *block = tl_block_of(object);
    uint8_t *byte = tl_own_map_byte(block, object);
    *bytes += block->own_cell_bytes;
    block->published++;
    tl_set_header(object, header);
    return byte;
}

TL_INLINE void enter_in_map(uint8_t *byte) {
    TL_RELEASE(*byte, TL_CELL_SHARED); /* Pairs with the collector's walks. */
}

/* Each write to a map waits for the next object's loads. Its address takes long to work out, and a CPU that
 * lets no load pass an earlier store, as some hypervisors insist, would stall on each. */
TL_INLINE void share_next(gathering *g, tl_object *object, tl_header header) {
    uint8_t *byte = share(object, header | TL_SHARED, &g->bytes);
    g->objects++;
    enter_in_map(g->unset);
    g->unset = byte;
}

/* A leaf is in no cycle, so it is no member. It is shared at once, and any further edge to it is logged. */
TL_INLINE void enlist(gathering *g, tl_object *object, tl_header header) {
    if (tl_is_leaf(g->types, header)) {
        share_next(g, object, tl_header_type(header) | g->found);
    } else {
        tl_set_header(object, tl_header_type(header) | g->found | IN_BATCH);
        *g->end++ = object; /* ROOM TO PUBLISH */
    }
}

TL_INLINE void count_again(batch *b, const tl_type *types, tl_object *target, tl_header header) {
    b->more_edges++;
    b->cyclic |= header & SCANNED && tl_may_cycle(types, header);
    if (TL_LIKELY(tl_header_count(header) < TL_COUNT_MAX))
        header += TL_ONE;
    else
        header = tl_header_with_anchor(header, header & SURPLUS ? tl_header_anchor(header) + 1 : 1) | SURPLUS;
    tl_set_header(target, header);
}

static __attribute__((noinline)) void log_edge_out(const batch *b, tl_object *source, tl_object *target) {
    if (target == b->replaced)
        tl_log_edge(b->m, source, TL_EDGE_INTERPOSED, b->holder, target);
    else
        tl_log_edge(b->m, source, b->holder ? 0 : TL_EDGE_FRESH, NULL, target);
}

TL_INLINE void count_edge(tally_slot *slot, void *context) {
    gathering *g = context;
    tl_object *target = tl_decode(&g->m->fast.tags, slot->private_word);
    if (!target)
        return;
    tl_header header = tally_fast_plainly_shared(&g->m->fast, target) ? TL_SHARED : tl_header_of(target);
    if (TL_LIKELY(!(header & (TL_SHARED | IN_BATCH))))
        enlist(g, target, header);
    else if (!(header & TL_SHARED))
        count_again(g->batch, g->types, target, header);
    else if (!tl_is_immortal(header))
        log_edge_out(g->batch, g->source, target);
}

/* Fetches what the scan of a member will read. Only a large batch gets this far ahead of itself, and only a
 * large one has left the cache. */
TL_INLINE void prefetch_children(const gathering *g, const tl_object *member) {
    const tl_type *type = &g->types[tl_header_type(tl_header_of(member))];
    if (type->shape != TL_ROW)
        return;
    const tally_slot *slots = (const tally_slot *)(const void *)member + type->first;
    for (size_t i = 0; i < tl_min(type->count, MOST_PREFETCHED_SLOTS); i++) {
        const tl_object *child = tl_decode(&g->m->fast.tags, slots[i].private_word);
        if (child && !tally_fast_plainly_shared(&g->m->fast, child))
            __builtin_prefetch((const tl_header *)(const void *)child - 1);
    }
}

TL_INLINE void account(tl_mutator *m, size_t objects, size_t cell_bytes) {
    m->objects += objects;
    m->bytes += cell_bytes - objects * sizeof(tl_header);
    tl_pace_add(m, cell_bytes);
}

/* With no cap, as in the paper, any edge joins its ends. With one, only a batch that may be cyclic is worth
 * it. */
static bool wants_region(const tl_options *options, const batch *b, size_t members) {
    if (!b->cyclic)
        return options->region_cap == UINT64_MAX && options->regions && members > 1;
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

static __attribute__((noinline)) size_t share_with_surplus(tl_mutator *m, tl_object *object,
                                                           tl_header header) {
    size_t bytes = 0;
    enter_in_map(
        share(object, tl_header_with_anchor(header & ~BORROWED, TL_ANCHOR_LOST) | TL_SHARED, &bytes));
    tl_log_operation(m, TL_OP_TOUCH, tl_header_anchor(header), object);
    return bytes;
}

TL_INLINE void share_members(tl_mutator *m, gathering *g, tl_object **member) {
    for (; member < g->end; member++) {
        if (g->end - member > 2 * AHEAD)
            tl_prefetch_header(member[2 * AHEAD]);
        tl_header header = tl_header_of(*member);
        if (TL_UNLIKELY(header & SURPLUS)) {
            g->bytes += share_with_surplus(m, *member, header);
            g->objects++;
        } else {
            share_next(g, *member, header & ~BORROWED);
        }
    }
    enter_in_map(g->unset);
}

/* The first `done` slots of the object have been dealt with. */
static size_t publish(tl_mutator *m, tl_object *object, size_t done, tl_object *holder,
                      const tl_object *replaced) {
    const tally_heap *heap = m->heap;
    tl_anchor anchor = holder ? tl_key(holder, heap->options.colors) : TL_ANCHOR_LOST;
    tl_object **members = m->batch.items;
    const tl_header found = TL_ONE | m->mark;
    uint8_t none;
    batch b = {.m = m, .holder = holder, .replaced = replaced};
    gathering g = {&b, m, heap->types.table, members, NULL, tl_header_with_anchor(found, anchor), &none,
                   0,  0};
    enlist(&g, object, tl_header_of(object));
    for (tl_object **next = members; next < g.end; next++) {
        if (g.end - next > 2 * AHEAD) {
            __builtin_prefetch((const tl_header *)(const void *)next[2 * AHEAD] - 1);
            prefetch_children(&g, next[AHEAD]);
        }
        g.source = *next;
        g.found = tl_header_with_anchor(found, tl_key(g.source, heap->options.colors));
        tl_header header = tl_header_of(g.source);
        size_t work = 0;
        if (TL_UNLIKELY(heap->options.verify))
            tl_verify_edges(m, g.source);
        tl_set_header(g.source, header | SCANNED);
        TL_SCAN_HOT_FROM(g.types, g.source, header, done, &work, count_edge, g);
        done = 0;
    }

    share_members(m, &g, members);
    size_t count = (size_t)(g.end - members);
    if (TL_UNLIKELY(wants_region(&heap->options, &b, count)))
        log_region(m, members, count, count - 1 + b.more_edges);
    account(m, g.objects, g.bytes);
    TL_YIELD("publish");
    return g.bytes;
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
    size_t done = 0;
    for (; done < type->count; done++) {
        tl_object *target = tl_decode(&m->fast.tags, slots[done].private_word);
        if (!target)
            continue;
        tl_header header = tally_fast_plainly_shared(&m->fast, target) ? TL_SHARED : tl_header_of(target);
        if (!(header & TL_SHARED)) {
            if (!tl_is_leaf(m->heap->types.table, header))
                break;
            enter_in_map(share(target, tl_header_type(header) | found, bytes));
            ++*objects;
        } else if (!tl_is_immortal(header)) {
            bool interposed = target == tl_decode(&m->fast.tags, TL_READ(place->private_word));
            tl_log_edge_unchecked(m, object, interposed ? TL_EDGE_INTERPOSED : 0, interposed ? holder : NULL,
                                  target);
        }
    }
    return done;
}

static __attribute__((noinline)) void publish_rest(tl_mutator *m, tl_object *object, size_t done,
                                                   tl_object *holder, const tally_slot *place) {
    const tl_buffer *buffer = m->buffer;
    void *const *entries = m->fast.log_next;
    publish(m, object, done, holder, tl_decode(&m->fast.tags, TL_READ(place->private_word)));
    if (m->buffer == buffer && m->fast.log_next > entries &&
        m->fast.log_next - entries <= 16 * TL_ENTRY_WORDS)
        prefetch_neighbours(entries, m->fast.log_next, holder);
}

void tl_publish_from(tl_mutator *m, tl_object *object, tl_object *source, const tally_slot *slot) {
    const tally_heap *heap = m->heap;
    tally_type number = tl_header_type(tl_header_of(object));
    const tl_type *type = &heap->types.table[number];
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
            account(m, objects, bytes);
            publish_rest(m, object, done, source, slot);
            return;
        }
    }
    tl_header header = number | TL_SHARED | TL_ONE | m->mark;
    enter_in_map(share(object, tl_header_with_anchor(header, tl_key(source, heap->options.colors)), &bytes));
    account(m, objects + 1, bytes);
    TL_YIELD("publish");
}

size_t tl_publish_rooted(tl_mutator *m, tl_object *object) {
    size_t bytes = publish(m, object, 0, NULL, NULL);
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
        enter_in_map(share(object, header, &bytes));
    account(m, 1, bytes);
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
