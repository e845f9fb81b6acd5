#include "threads/nursery.h"

#include "barriers/pace.h"
#include "barriers/publish.h"
#include "barriers/roots.h"
#include "barriers/verify.h"
#include "runtime/checkers.h"
#include "runtime/large.h"
#include "runtime/large_index.h"
#include "threads/blocks.h"
#include "threads/conservative.h"
#include "threads/handshake.h"
#include "threads/sizing.h"

typedef struct rooting {
    tl_mutator *m;
    size_t survivors;
} rooting;

static void publish_root(void **root, void *context) {
    rooting *r = context;
    tl_object *object = tl_argument(r->m, *root, "in a root");
    r->m->sizing.roots++;
    if (object && !tally_fast_plainly_shared(&r->m->fast, object) && !(tl_header_of(object) & TL_SHARED))
        r->survivors += tl_publish_rooted(r->m, object);
}

/* Publishing one object takes others off its list, and into the space's index. So all are found first, and
 * the next is then found anew each time. */
static size_t publish_large_on_stack(tl_mutator *m) {
    tl_large *index = NULL;
    TL_LIST_EACH (link, &m->large)
        tl_large_index_add(&index, tl_large_at(link));
    tl_link found;
    tl_list_init(&found);
    for (size_t i = 0; i < m->words.count; i++) {
        const void *word = m->words.items[i];
        tl_large *large = tl_space_find_block(m->heap->space, word) ? NULL : tl_large_index_find(index, word);
        if (large) {
            tl_list_remove(&large->link);
            tl_list_push_back(&found, &large->link);
        }
    }
    size_t bytes = 0;
    while (!tl_list_empty(&found)) {
        tl_large *large = tl_large_at(found.next);
        tl_list_remove(&large->link);
        tl_list_push_back(&m->large, &large->link);
        bytes += tl_publish_rooted(m, tl_large_object(large));
    }
    return bytes;
}

/* Returns their bytes. */
static size_t publish_survivors(tl_mutator *m) {
    rooting r = {m, tl_holds_flush(m)};
    if (!m->offered_cells)
        return r.survivors;
    m->sizing.roots = m->words.count;
    tl_frames_visit(m->fast.frames, NULL, publish_root, &r);
    for (size_t i = 0; i < m->words.count; i++)
        r.survivors += tl_stack_publish_word(m, m->words.items[i]);
    if (m->words.count && !tl_list_empty(&m->large))
        r.survivors += publish_large_on_stack(m);
    TL_ADD(m->heap->counters.nursery_collections, 1);
    return r.survivors;
}

static void poison_dead(tl_mutator *m) {
    for (size_t i = 0; i < m->born.count; i++) {
        tl_object *object = m->born.items[i];
        tl_header header = tl_header_of(object);
        if (!(header & TL_SHARED)) {
            tl_set_header(object, header | TL_FREED);
            tl_space_poison(m->heap->space, object, tl_object_bytes(object, header));
        }
    }
    m->born.count = 0;
}

void tl_nursery_free_large(tl_mutator *m) {
    while (!tl_list_empty(&m->large)) {
        tl_large *large = tl_large_at(m->large.next);
        tl_list_remove(&large->link);
        large->header |= TL_FREED;
        tl_large_release(m->heap->space, large);
    }
}

/* A choosy thread gives one up at half full, but only if it would be offered again. Otherwise its holes would
 * be stranded, and they would count against no bound. */
static bool is_spent(const tl_mutator *m, const tl_block *block) {
    uint32_t used = tl_block_used(block);
    return 8 * used > 7U * block->cells ||
           (m->choosy && 2 * used > block->cells && tl_block_is_worth_offering(block, used));
}

/* Moves the blocks that the bin gives up onto *given. In verify mode it goes on from where it was, so that
 * the dead stay poisoned for as long as can be. */
static void rewind_bin(tl_mutator *m, tl_bin *bin, tl_give give, tl_block **given) {
    bool verify = m->heap->options.verify, watched = tl_sizing_watches_all_blocks(m);
    if (bin->span.free)
        bin->current->cursor = (uint32_t)tl_cell_index(bin->current, bin->span.base + 1) +
                               (uint32_t)__builtin_ctzll(bin->span.free);
    for (tl_block **place = &bin->first; *place;) {
        tl_block *block = *place;
        if (watched)
            tl_filter_add(m, tl_block_map(block));
        bool spent = verify ? block->cursor >= block->cells : is_spent(m, block);
        if (spent || give == TL_GIVE_ALL || (give == TL_GIVE_UNUSED && !block->cursor)) {
            *place = block->next_owned;
            block->next_owned = *given;
            *given = block;
        } else {
            block->cold &= block->cursor < block->cells;
            block->cursor = verify ? block->cursor : 0;
            place = &block->next_owned;
        }
    }
    bin->current = bin->first;
    bin->span.free = 0;
    if (bin->first)
        tl_filter_add(m, tl_block_map(bin->first));
}

static void empty(tl_mutator *m, tl_occasion occasion, tl_give give, uint64_t began) {
    tl_spans_restore(m);
    tl_stack_sift(m);
    tl_sizing_learn(m, occasion, publish_survivors(m), began);
    poison_dead(m);
    tl_nursery_free_large(m);
    tl_block *given = NULL;
    tl_filter_reset(m);
    for (size_t i = 0; i < TL_CLASSES; i++)
        if (m->bins[i].first)
            rewind_bin(m, &m->bins[i], give, &given);
    memset(m->fast.spans, 0, sizeof m->fast.spans);
    m->offered_bytes = m->offered_cells = 0;
    tl_host_release(m->heap);
    tl_space_give(m->heap->space, given);
    if (given && tl_space_wants_filing(m->heap->space))
        tl_pace_ring(m->heap, false);
}

void tl_nursery_empty(tl_mutator *m, tl_give give) {
    empty(m, TL_WHEN_ASKED, give, 0);
}

static void pause_to_empty(tl_mutator *m, tl_occasion occasion, tl_give give) {
    uint64_t start = tl_now();
    tl_stack_copy(m);
    empty(m, occasion, give, start);
    if (m->puts_off) /* ASKED AGAIN */
        tl_raise_poll(m);
    tl_pace_nudge(m->heap);
    tl_paused(m, NULL, start);
}

/* A nursery is as large as the cache, so a block's descriptor and map have left it by their next turn. */
static void fetch_block(const tl_block *block) {
    __builtin_prefetch(block);
    __builtin_prefetch(&block->cursor);
    __builtin_prefetch(tl_block_map(block));
}

static bool next_block(tl_mutator *m, unsigned size_class) {
    tl_bin *bin = &m->bins[size_class];
    tl_block **next = bin->current ? &bin->current->next_owned : &bin->first;
    if (!*next && !(*next = tl_blocks_take(m, size_class)))
        return false;
    bin->current = *next;
    tl_filter_add(m, tl_block_map(bin->current));
    if (bin->current->next_owned)
        fetch_block(bin->current->next_owned);
    return true;
}

static bool make_room(tl_mutator *m) {
    tl_memory *memory = &m->heap->memory;
    size_t needed = m->offered_cells + 64;
    return TL_RESERVE(memory, m->batch, needed) && (!m->heap->checked || TL_RESERVE(memory, m->born, needed));
}

bool tl_nursery_refill(tl_mutator *m, unsigned size_class) {
    tl_sizing_begin(m);
    for (bool emptied = false; !tl_nursery_advance(m, size_class);) {
        if (m->offered_bytes >= m->nursery_bytes) {
            pause_to_empty(m, TL_WHEN_FULL, TL_GIVE_UNUSED);
        } else if (tl_sizing_is_good_moment(m)) {
            pause_to_empty(m, TL_WHEN_EARLY, TL_GIVE_UNUSED);
        } else if (tl_nursery_has_room(m) ? !next_block(m, size_class) : !make_room(m)) {
            if (emptied)
                return false;
            pause_to_empty(m, TL_WHEN_FULL, TL_GIVE_ALL);
            emptied = true;
        }
    }
    return true;
}

static tl_object *add_large(tl_mutator *m, size_t bytes, tl_header header) {
    tl_object *object = make_room(m) ? tl_large_alloc(m->heap->space, bytes, header) : NULL;
    if (!object)
        return NULL;
    tl_large *large = tl_large_of(object);
    large->owner = m;
    tl_list_push_back(&m->large, &large->link); /* So that a quarantine keeps the newest. */
    tl_filter_add(m, object);
    m->offered_cells++;
    m->offered_bytes += large->bytes;
    return object;
}

tl_object *tl_nursery_alloc_large(tl_mutator *m, size_t bytes, tl_header header) {
    if (m->offered_bytes + bytes > m->nursery_bytes)
        pause_to_empty(m, TL_WHEN_FULL, TL_GIVE_UNUSED);
    else if (tl_sizing_is_good_moment(m))
        pause_to_empty(m, TL_WHEN_EARLY, TL_GIVE_UNUSED);
    tl_object *object = add_large(m, bytes, header);
    if (object)
        return object;
    pause_to_empty(m, TL_WHEN_FULL, TL_GIVE_ALL);
    return add_large(m, bytes, header);
}

static void report_root(void **root, void *context) {
    tl_mutator *m = context;
    tl_object *object = tl_argument(m, *root, "in a root");
    m->report.read++;
    if (object)
        tl_log_report(m, TL_BUFFER_ROOTS, object);
}

void tl_nursery_report(tl_mutator *m) {
    m->report.read = m->words.count;
    tl_frames_visit(m->fast.frames, NULL, report_root, m);
    for (size_t i = 0; i < m->words.count; i++)
        tl_log_report(m, TL_BUFFER_STACK, m->words.items[i]);
    tl_log_flush(m);
}
