#include "threads/nursery.h"

#include "barriers/pace.h"
#include "barriers/publish.h"
#include "barriers/roots.h"
#include "barriers/verify.h"
#include "runtime/checkers.h"
#include "threads/blocks.h"
#include "threads/conservative.h"
#include "threads/handshake.h"
#include "threads/survivors.h"

/* A default nursery grows to this while much survives. More would be faster, but publishing it is a pause. */
#define MOST_BYTES (4 * TL_MIB)

/* Each root is scanned at each emptying, so it must come with this much allocation, or deep stacks would make
 * the work quadratic. */
#define BYTES_PER_ROOT 64

/* A nursery that loses over 1/LOSS_WORTH_AVOIDING when it is full is emptied early, at a moment when it seems
 * that it would lose SAVING times less of what it holds. */
#define LOSS_WORTH_AVOIDING 64
#define SAVING 16

/* Early emptyings hide what a full one loses, so that figure fades over this many nurseries. */
#define LOSS_MEMORY 64

/* If all of this much survives, publishing it takes about a quarter of a millisecond. */
#define HEAVY_BYTES (512 * TL_KIB)

/* A thread whose roots keep more than this of one nursery is building a large structure. Among old survivors,
 * each of its objects would cost a cache miss to make, one to publish, and one at each later visit. So it
 * becomes choosy about its blocks. */
#define CHOOSY_BYTES (256 * TL_KIB)

static bool next_block(tl_mutator *m, unsigned size_class) {
    tl_bin *bin = &m->bins[size_class];
    tl_block **next = bin->current ? &bin->current->next_owned : &bin->first;
    if (!*next && !(*next = tl_blocks_take(m, size_class)))
        return false;
    bin->current = *next;
    tl_filter_add(m, tl_block_map(bin->current));
    return true;
}

static size_t usual_bytes(const tally_heap *heap) {
    return heap->options.nursery_is_default || !heap->options.nursery ? TL_READ(heap->pace->nursery)
                                                                      : heap->options.nursery;
}

static void set_size(tl_mutator *m, size_t bytes) {
    const tally_heap *heap = m->heap;
    /* Together, the nurseries take no more than a quarter of a limited heap. */
    size_t share = heap->options.heap_limit / 4 / tl_max(TL_READ(heap->counters.threads), 1);
    m->nursery_bytes = tl_max(tl_min(bytes, tl_max(share, TL_BLOCK_BYTES)), m->root_count * BYTES_PER_ROOT);
    m->most_followers = tl_max(m->follower_bytes, m->most_followers - m->most_followers / 8);
    m->survivor_bytes = m->follower_bytes = 0;
}

/* What survives costs many times what dies, so a nursery that loses over 1/16 to its roots is too small. */
static void resize(tl_mutator *m) {
    const tally_heap *heap = m->heap;
    size_t usual = usual_bytes(heap), bytes = usual;
    if (heap->options.nursery_is_default) {
        bytes = m->nursery_bytes;
        if (m->survivor_bytes > bytes / 16)
            bytes *= 2;
        else if (m->survivor_bytes < bytes / 512)
            bytes -= bytes / 8;
        bytes = tl_max(usual, tl_min(bytes, MOST_BYTES));
        m->loss_when_full = tl_max(m->survivor_bytes, m->loss_when_full - m->loss_when_full / 8);
    }
    set_size(m, bytes);
}

/* Whether some moments to empty it are much better than others. With followers none is: a structure that
 * seems small may have only just begun, and all of it would be lost. */
static bool gains_by_its_own_moment(const tl_mutator *m) {
    size_t loss = tl_min(m->loss_when_full, m->nursery_bytes / 4);
    return loss > m->nursery_bytes / LOSS_WORTH_AVOIDING &&
           tl_max(m->most_followers, m->follower_bytes) <= loss / 4;
}

bool tl_nursery_is_heavy(const tl_mutator *m) {
    return m->offered_bytes > HEAVY_BYTES && gains_by_its_own_moment(m);
}

bool tl_nursery_fills_within(const tl_mutator *m, uint64_t ns) {
    double left = (double)tl_excess(m->nursery_bytes, m->offered_bytes);
    return (double)(tl_now() - m->emptied_at) * left <= (double)ns * (double)m->offered_bytes;
}

static void empty(tl_mutator *m, tl_give give);

static void pause_to_empty(tl_mutator *m, tl_give give) {
    uint64_t start = tl_now();
    tl_stack_copy(m);
    empty(m, give);
    if (m->puts_off) /* ASKED AGAIN */
        tl_raise_poll(m);
    tl_pace_nudge(m->heap);
    tl_paused(m, NULL, start);
}

static void collect(tl_mutator *m, tl_give give) {
    pause_to_empty(m, give);
    resize(m);
}

/* Returns whether this was a good moment. */
static bool collect_early(tl_mutator *m) {
    size_t offered = m->offered_bytes, size = m->nursery_bytes, loss = tl_min(m->loss_when_full, size / 4);
    if (!gains_by_its_own_moment(m) || offered < size / 8 || m->heap->options.conservative)
        return false;
    double filled = (double)offered / (double)size;
    size_t few = (size_t)(filled * (double)loss / SAVING);
    if (!tl_survivors_seem_few(m, few))
        return false;

    m->survivor_bytes = 0;
    pause_to_empty(m, TL_GIVE_UNUSED);
    tl_survivors_judge(m, m->survivor_bytes <= 4 * few);
    m->loss_when_full -= (size_t)(filled * (double)m->loss_when_full / LOSS_MEMORY);
    set_size(m, tl_min(size, MOST_BYTES));
    return true;
}

static bool make_room(tl_mutator *m) {
    tl_memory *memory = &m->heap->memory;
    size_t needed = m->offered_cells + 64;
    return TL_RESERVE(memory, m->batch, needed) && (!m->heap->checked || TL_RESERVE(memory, m->born, needed));
}

bool tl_nursery_refill(tl_mutator *m, unsigned size_class) {
    if (!m->nursery_bytes)
        resize(m);
    for (bool emptied = false; !tl_nursery_advance(m, size_class);) {
        if (m->offered_bytes >= m->nursery_bytes) {
            collect(m, TL_GIVE_UNUSED);
        } else if (collect_early(m)) {
            continue;
        } else if (tl_nursery_has_room(m) ? !next_block(m, size_class) : !make_room(m)) {
            if (emptied)
                return false;
            collect(m, TL_GIVE_ALL);
            emptied = true;
        }
    }
    return true;
}

static void publish_root(void **root, void *context) {
    tl_mutator *m = context;
    tl_object *object = tl_argument(m, *root, "in a root");
    m->root_count++;
    if (object && !(tl_header_of(object) & TL_SHARED))
        m->survivor_bytes += tl_publish_rooted(m, object);
}

static void publish_survivors(tl_mutator *m) {
    m->survivor_bytes += tl_holds_flush(m);
    if (!m->offered_cells)
        return;
    m->root_count = m->words.count;
    tl_frames_visit(m->fast.frames, NULL, publish_root, m);
    for (size_t i = 0; i < m->words.count; i++) {
        tl_object *object = tl_stack_find_private(m, m->words.items[i]);
        if (object)
            m->survivor_bytes += tl_publish_rooted(m, object);
    }
    TL_ADD(m->heap->counters.nursery_collections, 1);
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

/* A choosy thread gives one up at half full, but only if it would be offered again. Otherwise its holes would
 * be stranded, and they would count against no bound. */
static bool is_spent(const tl_mutator *m, const tl_block *block) {
    uint32_t used = tl_block_used(block);
    return 8 * used > 7U * block->cells ||
           (m->choosy && 2 * used > block->cells && tl_block_is_worth_offering(block));
}

/* Moves the blocks that the bin gives up onto *given. In verify mode it goes on from where it was, so that
 * the dead stay poisoned for as long as can be. */
static void rewind_bin(tl_mutator *m, tl_bin *bin, tl_give give, tl_block **given) {
    bool verify = m->heap->options.verify;
    if (bin->span.free)
        bin->current->cursor = (uint32_t)tl_cell_index(bin->current, bin->span.base + 1) +
                               (uint32_t)__builtin_ctzll(bin->span.free);
    for (tl_block **place = &bin->first; *place;) {
        tl_block *block = *place;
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

static void empty(tl_mutator *m, tl_give give) {
    tl_spans_restore(m);
    size_t before = m->survivor_bytes;
    publish_survivors(m);
    m->choosy = m->survivor_bytes - before > CHOOSY_BYTES;
    poison_dead(m);
    tl_block *given = NULL;
    tl_filter_reset(m);
    for (size_t i = 0; i < TL_CLASSES; i++)
        if (m->bins[i].first)
            rewind_bin(m, &m->bins[i], give, &given);
    memset(m->fast.spans, 0, sizeof m->fast.spans);
    m->offered_bytes = m->offered_cells = 0;
    m->emptied_at = tl_now();
    tl_host_release(m->heap);
    tl_space_give(m->heap->space, given);
    if (given && tl_space_wants_filing(m->heap->space))
        tl_pace_ring(m->heap, false);
}

static size_t fade(size_t figure, double share) {
    return figure - (size_t)((double)figure * share);
}

/* In a thread that publishes much, handshakes may be all that ever empties the nursery. So they too must age
 * its figures, or one old loss would have it put off its answers for good, and many small ones would add up
 * to a large one. */
void tl_nursery_empty(tl_mutator *m, tl_give give) {
    double filled = (double)tl_min(m->offered_bytes, m->nursery_bytes) / (double)tl_max(m->nursery_bytes, 1);
    size_t before = m->survivor_bytes = fade(m->survivor_bytes, filled), loss = m->loss_when_full;
    m->follower_bytes = fade(m->follower_bytes, filled / 2);
    empty(m, give);
    m->loss_when_full = tl_max(fade(loss, filled / 8), tl_min(loss, m->survivor_bytes - before));
}

static void report_root(void **root, void *context) {
    tl_mutator *m = context;
    tl_object *object = tl_argument(m, *root, "in a root");
    if (object)
        tl_log_report(m, TL_BUFFER_ROOTS, object);
}

void tl_nursery_report(tl_mutator *m) {
    tl_frames_visit(m->fast.frames, NULL, report_root, m);
    for (size_t i = 0; i < m->words.count; i++)
        tl_log_report(m, TL_BUFFER_STACK, m->words.items[i]);
    tl_log_flush(m);
}
