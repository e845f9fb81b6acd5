/* Reports of roots. Each root in one is a reference, counted until an epoch after the report is replaced.
 * That last epoch lets a reference pass from one thread's root to another's in the middle of a handshake. */
#include "collector/counts.h"
#include "collector/delay.h"
#include "runtime/large.h"

#define WORDS_TOGETHER 64

static void add_root(tl_collector *c, tl_report *report, tl_object *object) {
    if (!tl_count_root(c, object, 1, TL_ANCHOR_STACK))
        return;
    report->fresh_digest += tl_hash(object, 63);
    if (!TL_PUSH(&c->heap->memory, report->fresh, object))
        c->lossy = true;
}

/* A stale word may point at anything. Garbage that is still whole may be kept a while longer. */
static void add_if_whole(tl_collector *c, tl_report *report, tl_object *object) {
    tl_header header = tl_header_of(object);
    /* A weak read can return an object whose count is zero, and such an object is on no work list. */
    if (!(header & (TL_FREED | TL_DOOMED)) && header & (TL_COUNT_MASK | TL_NOTED))
        add_root(c, report, object);
}

/* A word's cell, and that cell's byte in its block's map. */
typedef struct cell {
    tl_object *object;
    const uint8_t *byte;
} cell;

/* For up to WORDS_TOGETHER. Each word's two misses overlap those of the others. */
static void apply_stack_words(tl_collector *c, tl_report *report, void *const *words, size_t count) {
    cell cells[2 * WORDS_TOGETHER];
    void *others[WORDS_TOGETHER];
    size_t in_blocks = 0, outside = 0;
    for (size_t i = 0; i < count; i++) {
        const tl_block *block = tl_space_find_block(c->heap->space, words[i]);
        if (!block) {
            others[outside++] = words[i];
        } else if (tl_block_has_cells(block)) {
            for (tl_cell_range kept = tl_block_find_cells(block, words[i]); kept.first < kept.end;
                 kept.first++) {
                cell found = {tl_block_object(block, kept.first), tl_block_map(block) + kept.first};
                __builtin_prefetch(found.byte);
                tl_prefetch_header(found.object);
                cells[in_blocks++] = found;
            }
        }
    }
    size_t large = outside ? tl_large_find_each(c->heap->space, others, outside) : 0;
    for (size_t i = 0; i < large; i++)
        add_if_whole(c, report, others[i]);
    for (size_t i = 0; i < in_blocks; i++)
        if (TL_ACQUIRE(*cells[i].byte) != TL_CELL_FREE) /* Pairs with tl_enter_in_map. */
            add_if_whole(c, report, cells[i].object);
}

void tl_apply_report(tl_collector *c, tl_buffer *buffer) {
    if (buffer->kind == TL_BUFFER_STACK) {
        for (size_t i = 0; i < buffer->used; i += WORDS_TOGETHER)
            apply_stack_words(c, buffer->report, buffer->words + i, tl_min(buffer->used - i, WORDS_TOGETHER));
        return;
    }
    for (size_t i = 0; i < buffer->used; i++) {
        if (i + TL_AHEAD < buffer->used)
            tl_prefetch_header(buffer->words[i + TL_AHEAD]);
        add_root(c, buffer->report, buffer->words[i]);
    }
}

/* Each root lets go of its anchor now. If it is reported again it takes the anchor back, and if an edge comes
 * first, that has it. Only otherwise does the decrement make a suspect. Returns whether none is left. */
static bool retire(tl_collector *c, tl_report *report, size_t *budget) {
    size_t end = report->standing.count, start = tl_excess(end, *budget);
    for (size_t i = start; i < end; i++) {
        if (i + TL_AHEAD < end)
            tl_prefetch_header(report->standing.items[i + TL_AHEAD]);
        tl_object *object = report->standing.items[i];
        tl_header header = tl_header_of(object);
        if (tl_anchor_of(c, header) == TL_ANCHOR_STACK)
            tl_set_header(object, tl_with_anchor(c, header, TL_ANCHOR_LOST));
        tl_delay(c, c->heap->registry->epoch, TL_FROM_ROOT, object);
    }
    report->standing.count = start;
    *budget -= end - start;
    return !start;
}

bool tl_reports_retire(tl_collector *c) {
    size_t budget = TL_SLICE;
    for (tl_link *next; (next = c->epochs.retired->next) != &c->heap->registry->answered;
         c->epochs.retired = next)
        if (!retire(c, &TL_CONTAINER(next, tl_mutator, epoch_link)->report, &budget))
            return true;
    return !retire(c, &c->epochs.globals, &budget);
}

/* The last few globals that were read, whose headers are on their way. */
typedef struct global_scan {
    tl_collector *c;
    size_t read, count;
    tl_object *waiting[TL_AHEAD];
} global_scan;

static void take_turn(global_scan *s, tl_object *object) {
    tl_object **place = &s->waiting[s->count++ % TL_AHEAD];
    if (*place)
        add_root(s->c, &s->c->epochs.globals, *place);
    *place = object;
}

static void add_global(void **root, void *context) {
    global_scan *s = context;
    tl_object *object = tl_decode(&s->c->tags, TL_ACQUIRE(*root)); /* Pairs with the embedder's store. */
    s->read++;
    if (object) {
        tl_prefetch_header(object);
        take_turn(s, object);
    }
}

void tl_reports_scan_globals(tl_collector *c) {
    tl_registry *registry = c->heap->registry;
    global_scan scan = {.c = c};
    pthread_mutex_lock(&registry->globals_lock);
    for (size_t i = 0; i < registry->globals.count; i++)
        registry->globals.items[i].scan(registry->globals.items[i].data, add_global, &scan);
    pthread_mutex_unlock(&registry->globals_lock);
    for (size_t i = 0; i < TL_AHEAD; i++)
        take_turn(&scan, NULL);
    c->epochs.globals.read = scan.read;
}

static void install(tl_collector *c, tl_report *report) {
    tl_objects spare = report->standing;
    report->standing = report->fresh;
    report->fresh = spare;
    TL_SHRINK(&c->heap->memory, report->fresh, 2 * report->standing.count + 64);
    c->epochs.roots += report->standing.count;
    c->epochs.uncounted_roots += tl_excess(report->read, report->standing.count);
    c->epochs.changed |= report->digest != report->fresh_digest;
    report->digest = report->fresh_digest;
    report->fresh_digest = 0;
}

void tl_reports_install(tl_collector *c) {
    tl_link *answered = &c->heap->registry->answered;
    c->epochs.roots = c->epochs.uncounted_roots = c->epochs.threads = 0;
    install(c, &c->epochs.globals);
    while (!tl_list_empty(answered)) {
        tl_mutator *m = TL_CONTAINER(answered->next, tl_mutator, epoch_link);
        tl_list_remove(&m->epoch_link);
        install(c, &m->report);
        c->epochs.threads++;
        if (m->gone)
            tl_mutator_free(m);
    }
}
