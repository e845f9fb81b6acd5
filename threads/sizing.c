#include "threads/sizing.h"

#include "barriers/pace.h"
#include "runtime/large.h"
#include "threads/survivors.h"

/* A default nursery grows to this while much survives. More would be faster, but publishing it is a pause. */
#define MOST_BYTES (4 * TL_MIB)

/* A span counts against the nursery as soon as it is offered, and every size class may have one. */
#define SPANS_IN_NURSERY 64

/* The usual size fills the L2 cache, and so pushes the program's other data out of it. A nursery that loses
 * next to nothing shrinks below that: to LEAST_BYTES, or to BYTES_PER_CLASS for each size class in use, since
 * each has a span that counts as spent. Its spans keep their length. */
#define LEAST_BYTES (256 * TL_KIB)
#define BYTES_PER_CLASS (64 * TL_KIB)

/* Each root is scanned at each emptying, so it must come with this much allocation, or deep stacks would make
 * the work quadratic. */
#define BYTES_PER_ROOT 64

/* Each emptying takes time to find its survivors: in frames, scanners, retains and the C stack. A nanosecond
 * of that counts as this many bytes lost. Any emptying takes the least, and one that takes over the most may
 * have lost its CPU. */
#define NS_AS_LOSS 2
#define LEAST_FINDING_NS (2 * TL_US)
#define MOST_FINDING_NS (18 * TL_US)

/* A nursery that loses over 1/LOSS_WORTH_AVOIDING when it is full is emptied early, at a moment when it seems
 * that it would lose SAVING times less of what it holds. */
#define LOSS_WORTH_AVOIDING 64
#define SAVING 16

/* Over how many nurseries a peak fades. Early emptyings hide what a full one loses, so they take longer. */
#define MEMORY 8
#define EARLY_MEMORY 64

/* Over how many the cost of an emptying is averaged. A program with rare bursts must not shrink between them.
 */
#define COST_MEMORY 32

/* If all of this much survives, publishing it takes about a quarter of a millisecond. */
#define HEAVY_BYTES (512 * TL_KIB)

/* A thread whose roots keep more than this of one nursery is building a large structure. Among old survivors,
 * each of its objects would cost a cache miss to make, one to publish, and one at each later visit. So it
 * becomes choosy about its blocks. */
#define CHOOSY_BYTES (256 * TL_KIB)

/* An object that takes more than 1/LARGE_IN_NURSERY would seldom die before the nursery is emptied. */
#define LARGE_IN_NURSERY 4

static size_t fade(size_t figure, double share) {
    return figure - (size_t)((double)figure * share);
}

static double share_filled(const tl_mutator *m) {
    return (double)tl_min(m->offered_bytes, m->nursery_bytes) / (double)tl_max(m->nursery_bytes, 1);
}

static size_t usual_bytes(const tally_heap *heap) {
    return heap->options.nursery_is_default || !heap->options.nursery ? TL_READ(heap->pace->nursery)
                                                                      : heap->options.nursery;
}

static size_t least_bytes(const tl_mutator *m) {
    size_t classes = 0;
    for (size_t i = 0; i < TL_CLASSES; i++)
        classes += m->bins[i].first != NULL;
    return tl_min(tl_max(LEAST_BYTES, classes * BYTES_PER_CLASS), usual_bytes(m->heap));
}

static size_t allowed_bytes(const tl_mutator *m, size_t wanted) {
    const tally_heap *heap = m->heap;
    /* Together, the nurseries take no more than a quarter of a limited heap. */
    size_t share = heap->options.heap_limit / 4 / tl_max(TL_READ(heap->counters.threads), 1);
    return tl_max(tl_min(wanted, tl_max(share, TL_BLOCK_BYTES)), m->sizing.roots * BYTES_PER_ROOT);
}

static size_t unshrunk_bytes(const tl_mutator *m) {
    return tl_max(m->nursery_bytes, allowed_bytes(m, usual_bytes(m->heap)));
}

/* The sums begin again with it. */
static void set_size(tl_mutator *m, size_t bytes) {
    tl_sizing *s = &m->sizing;
    m->nursery_bytes = allowed_bytes(m, bytes);
    m->span_bytes = unshrunk_bytes(m) / SPANS_IN_NURSERY;
    s->most_followers = tl_max(s->followers, fade(s->most_followers, 1.0 / MEMORY));
    s->survivors = s->followers = 0;
}

void tl_sizing_begin(tl_mutator *m) {
    if (!m->nursery_bytes)
        set_size(m, usual_bytes(m->heap));
}

/* A nursery that has shrunk grows back, or objects that could be private would be born shared. */
bool tl_sizing_takes_large(tl_mutator *m, size_t bytes) {
    tl_sizing_begin(m);
    m->nursery_bytes = unshrunk_bytes(m);
    return ++m->sizing.large_made > TL_FIRST_LARGE && m->heap->options.nursery &&
           bytes <= tl_min(m->nursery_bytes / LARGE_IN_NURSERY, TL_PRIVATE_BYTES);
}

/* What a better moment could save. A nursery that loses more than a quarter is counted as one that loses
 * that, or the moments chosen for it would be poor ones. */
static size_t avoidable_loss(const tl_mutator *m) {
    return tl_min(m->sizing.loss_when_full, m->nursery_bytes / 4);
}

/* Whether some moments to empty it are much better than others. With followers none is: a structure that
 * seems small may have only just begun, and all of it would be lost. */
static bool gains_by_its_own_moment(const tl_mutator *m) {
    size_t loss = avoidable_loss(m);
    return loss > m->nursery_bytes / LOSS_WORTH_AVOIDING &&
           tl_max(m->sizing.most_followers, m->sizing.followers) <= loss / 4;
}

static size_t few_survivors(const tl_mutator *m) {
    return (size_t)(share_filled(m) * (double)avoidable_loss(m) / SAVING);
}

bool tl_sizing_is_good_moment(tl_mutator *m) {
    return gains_by_its_own_moment(m) && m->offered_bytes >= m->nursery_bytes / 8 &&
           !m->heap->options.conservative && tl_survivors_seem_few(m, few_survivors(m));
}

bool tl_sizing_watches_all_blocks(const tl_mutator *m) {
    return m->heap->options.nursery_is_default && m->nursery_bytes <= usual_bytes(m->heap);
}

bool tl_nursery_is_heavy(const tl_mutator *m) {
    return m->offered_bytes > HEAVY_BYTES && gains_by_its_own_moment(m);
}

bool tl_nursery_fills_within(const tl_mutator *m, uint64_t ns) {
    double left = (double)tl_excess(m->nursery_bytes, m->offered_bytes);
    return (double)(tl_now() - m->sizing.emptied_at) * left <= (double)ns * (double)m->offered_bytes;
}

/* What survives costs many times what dies, so a nursery that loses over 1/16 to its roots is too small.
 * Being under the usual size gains only a few percent, which a far smaller cost undoes. */
static size_t next_size(const tl_mutator *m, size_t loss) {
    size_t bytes = m->nursery_bytes, usual = usual_bytes(m->heap), less = bytes - bytes / 8;
    if (loss > bytes / 16)
        return tl_max(usual, tl_min(2 * bytes, MOST_BYTES));
    if (bytes > usual)
        return tl_max(usual, tl_min(loss < bytes / 512 ? less : bytes, MOST_BYTES));
    size_t cost = m->sizing.costs / COST_MEMORY;
    if (cost > bytes / 128)
        return usual;
    return tl_max(least_bytes(m), cost < bytes / 512 ? less : bytes);
}

static void learn_when_full(tl_mutator *m, size_t survivors, uint64_t ns) {
    tl_sizing *s = &m->sizing;
    size_t bytes = usual_bytes(m->heap), loss = s->survivors + survivors;
    if (m->heap->options.nursery_is_default) {
        size_t finding = tl_excess(tl_min(ns, MOST_FINDING_NS), LEAST_FINDING_NS) * NS_AS_LOSS;
        s->costs = fade(s->costs, 1.0 / COST_MEMORY) + loss + s->followers + finding;
        s->loss_when_full = tl_max(loss, fade(s->loss_when_full, 1.0 / MEMORY));
        bytes = next_size(m, loss);
    }
    set_size(m, bytes);
}

static void learn_when_early(tl_mutator *m, size_t survivors) {
    tl_survivors_judge(m, survivors <= 4 * few_survivors(m));
    m->sizing.loss_when_full = fade(m->sizing.loss_when_full, share_filled(m) / EARLY_MEMORY);
    set_size(m, tl_min(m->nursery_bytes, MOST_BYTES));
}

/* In a thread that publishes much, handshakes may be all that ever empties the nursery. So they too must age
 * its figures, or one old loss would have it put off its answers for good, and many small ones would add up
 * to a large one. */
static void learn_when_asked(tl_mutator *m, size_t survivors) {
    tl_sizing *s = &m->sizing;
    double filled = share_filled(m);
    s->survivors = fade(s->survivors, filled) + survivors;
    s->followers = fade(s->followers, filled / 2);
    s->loss_when_full =
        tl_max(fade(s->loss_when_full, filled / MEMORY), tl_min(s->loss_when_full, survivors));
}

void tl_sizing_learn(tl_mutator *m, tl_occasion occasion, size_t survivors, uint64_t began) {
    m->choosy = survivors > CHOOSY_BYTES;
    m->sizing.emptied_at = tl_now();
    if (occasion == TL_WHEN_FULL)
        learn_when_full(m, survivors, m->sizing.emptied_at - began);
    else if (occasion == TL_WHEN_EARLY)
        learn_when_early(m, survivors);
    else
        learn_when_asked(m, survivors);
}
