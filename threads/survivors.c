/* The guess is Knuth's estimate of the size of a tree: follow one random path from each root, and take every
 * branch that was passed over to be as large as the one that was taken. A path never turns straight back, so
 * parent pointers do no harm. Other sharing only makes the guess too high. */
#include "threads/survivors.h"

#include "barriers/roots.h"
#include "barriers/verify.h"
#include "runtime/scan.h"

/* The roots and slots that one guess may read. Long lists and cycles use them up. */
#define MOST_WORK 512

/* So many guesses in a row that find too much alive count as a wrong one. They span two large nurseries. */
#define MOST_MISSES 256

/* The most chances to guess that are passed over in a row. */
#define LONGEST_REST 4096

typedef struct guess {
    tl_mutator *m;
    size_t bytes, most_bytes, work;
    const tl_object *previous; /* On the path. */
    size_t alike;              /* How many objects the current one stands for. */
    size_t branches;           /* The private objects that it holds, but for leaves. */
    tl_object *chosen;         /* One of them, each as likely. */
} guess;

TL_INLINE bool is_private(const tl_mutator *m, const tl_object *object) {
    return object && !tally_fast_plainly_shared(&m->fast, object) && !(tl_header_of(object) & TL_SHARED);
}

TL_INLINE bool one_in(tl_guesses *guesses, size_t count) {
    guesses->random = guesses->random * UINT32_C(1664525) + UINT32_C(1013904223);
    return !((uint64_t)guesses->random * count >> 32);
}

TL_INLINE size_t cell_bytes(const tl_object *object) {
    return tl_header_of(object) & TL_LARGE ? tl_large_of(object)->bytes : tl_block_of(object)->own_cell_bytes;
}

TL_INLINE void choose(tally_slot *slot, void *context) {
    guess *g = context;
    tl_object *target = tl_decode(&g->m->fast.tags, slot->private_word);
    if (target == g->previous || !is_private(g->m, target))
        return;
    if (tl_is_leaf(g->m->heap->types.table,
                   tl_header_of(target))) { /* Or a list of boxes would seem short. */
        g->bytes += g->alike * cell_bytes(target);
        return;
    }
    uintptr_t taken = -(uintptr_t)one_in(&g->m->guesses, ++g->branches); /* A branch would be mispredicted. */
    g->chosen = (tl_object *)(((uintptr_t)target & taken) | ((uintptr_t)g->chosen & ~taken));
}

static bool is_over(const guess *g) {
    return g->bytes > g->most_bytes || g->work > MOST_WORK;
}

static void follow_root(void **root, void *context) {
    guess *g = context;
    g->work++;
    tl_object *object = is_over(g) ? NULL : tl_argument(g->m, *root, "in a root");
    g->previous = NULL;
    for (g->alike = is_private(g->m, object); g->alike && !is_over(g); g->alike *= g->branches) {
        g->bytes += g->alike * cell_bytes(object);
        if (tl_header_of(object) & TL_LARGE && !tl_is_leaf(g->m->types, tl_header_of(object))) {
            g->bytes += g->most_bytes; /* It would take long to read, and most likely holds much. */
            return;
        }
        g->branches = 0;
        if (TL_UNLIKELY(g->m->heap->options.verify))
            tl_verify_edges(g->m, object);
        tl_scan_part(g->m->heap->types.table, object, tl_header_of(object), 0, SIZE_MAX, &g->work, choose, g);
        g->previous = object;
        object = g->chosen;
    }
}

bool tl_survivors_seem_few(tl_mutator *m, size_t most_bytes) {
    if (m->guesses.resting) {
        m->guesses.resting--;
        return false;
    }
    guess g = {.m = m, .most_bytes = most_bytes};
    tl_frames_visit(m->fast.frames, NULL, follow_root, &g);
    if (g.work > MOST_WORK || (is_over(&g) && ++m->guesses.misses == MOST_MISSES))
        tl_survivors_judge(m, false);
    return !is_over(&g);
}

void tl_survivors_judge(tl_mutator *m, bool right) {
    tl_guesses *guesses = &m->guesses;
    guesses->rest = right ? guesses->rest / 8 : (uint32_t)tl_min(4 * guesses->rest + 1, LONGEST_REST);
    guesses->resting = guesses->rest;
    guesses->misses = 0;
}
