/* Concurrent tricolor marking of the whole heap, for when a trial would cover most of it.
 *
 *   1. The meaning of the mark bit flips as an epoch begins, so all is white. Each thread reports its
 *      roots, and from its handshake on publishes black objects, whose edges to older ones are logged.
 *   2. Trace from the roots and the holds. A grey object is black and pinned.
 *   3. Validate, and go back to 2 if that shaded anything. See NO WHITE REACHABLE.
 *   4. Clear weak references to white objects, and trace from those that have finalizers. A weak read
 *      sends it back to 2. If that keeps happening, here or at 3, it leaves the weak references' targets to a
 *      trial.
 *   5. Sweep: break each white object, and let the counts free it.
 *
 * Other things can shade an object in every epoch too: a thread that takes a list apart ahead of the tracer,
 * or stale words on a stack. A marking that cannot get past 3 gives up, and leaves every suspect to a trial.
 * Its sweep only blackens, since the next marking would take a white object for one that it had traced.
 *
 * Tracing also anchors each object to the edge by which it was reached, which empties the deletion queue. */
#include "collector/holds.h"
#include "collector/notes.h"
#include "collector/pacing.h"
#include "collector/search.h"
#include "runtime/events.h"

/* On weak references. Each that fails costs an epoch. */
#define MOST_VERDICTS 3

/* Of tracing. Weak reads can find a white object in every epoch, and then no verdict is ever tried. */
#define MOST_PASSES 8

/* A pass costs an epoch. It gives up once the passes have cost about what a trial of the heap would. */
#define FREE_PASSES 64
#define VISITS_PER_PASS 1024

typedef struct edge {
    tl_object *object;
    tl_anchor key;
} edge;

/* Edges whose targets are being fetched. A slice ends with none left. */
typedef struct pipeline {
    tl_collector *c;
    tl_anchor key;      /* Of the object that is being scanned. */
    edge *edges, *next; /* There is room for TL_BURST. */
} pipeline;

static void push(tl_collector *c, tl_object *object) {
    tl_marking *marking = &c->marking;
    if (!marking->overflowed || marking->stack.count < marking->stack.capacity)
        marking->overflowed |= !TL_PUSH(&c->heap->memory, marking->stack, object);
}

TL_INLINE void grey(tl_collector *c, tl_object *object, tl_header header) {
    bool leads_on = header & TL_NOTED || !tl_is_leaf(c->types, header);
    /* A doomed object has no edges, and may be pinned for another reason. */
    leads_on &= !(header & TL_DOOMED);
    tl_set_header(object, (header ^ TL_MARK) | (leads_on ? TL_PINNED : 0));
    c->marking.visits++;
    c->marking.bytes += tl_object_bytes(object, header) + sizeof header;
    if (leads_on)
        push(c, object);
}

TL_INLINE void reach(tl_collector *c, tl_object *object, tl_anchor key) {
    tl_header header = tl_header_of(object);
    if (TL_UNLIKELY((header & (TL_SHARED | TL_FREED)) != TL_SHARED))
        tl_abort_corrupt(c, object);
    if (!tl_is_white(c, header))
        return;
    header = tl_unsuspect(c, header);
    grey(c, object, tl_is_rooted(tl_header_anchor(header)) ? header : tl_header_with_anchor(header, key));
}

void tl_marking_shade(tl_collector *c, tl_object *object, tl_anchor anchor) {
    tl_header header = tl_header_of(object);
    if (tl_is_rooted(tl_header_anchor(header)))
        grey(c, object, header);
    else if (tl_is_rooted(anchor))
        grey(c, object, tl_header_with_anchor(tl_unsuspect(c, header), anchor));
    else
        grey(c, object, tl_suspect(c, object, header));
}

/* Which of up to 64 are white cannot be predicted, so those are picked out with no branch. A corrupt one goes
 * too. */
TL_INLINE uint64_t white_targets(const tl_collector *c, const edge *edges, size_t count) {
    const tl_header state = TL_SHARED | TL_FREED | TL_MARK, done = TL_SHARED | c->marking.black;
    uint64_t white = 0;
    while (count--)
        white = 2 * white + ((tl_header_of(edges[count].object) & state) != done);
    return white;
}

static __attribute__((noinline)) void reach_burst(tl_collector *c, const edge *edges, size_t count) {
    for (size_t start = 0; start < count; start += 64) {
        const edge *group = edges + start;
        uint64_t white = white_targets(c, group, tl_min(count - start, 64));
        for (uint64_t left = white; left; left &= left - 1)
            tl_prefetch_start(group[__builtin_ctzll(left)].object);
        for (uint64_t left = white; left; left &= left - 1)
            reach(c, group[__builtin_ctzll(left)].object, group[__builtin_ctzll(left)].key);
    }
}

TL_INLINE void flush(pipeline *p) {
    reach_burst(p->c, p->edges, (size_t)(p->next - p->edges));
    p->next = p->edges;
}

TL_INLINE void follow(tally_slot *slot, void *context) {
    pipeline *p = context;
    tl_object *child = tl_slot_object(&p->c->tags, slot);
    if (!child)
        return;
    if (TL_UNLIKELY(p->next == p->edges + TL_BURST))
        flush(p);
    tl_prefetch_header_to_read(child);
    *p->next++ = (edge){child, p->key};
}

/* An ephemeron's edge is followed once it and its key are both marked, by whichever is scanned last. Returns
 * whether the object's own slots are to be followed now. */
static bool follow_notes(tl_collector *c, tl_object *object, tl_header header) {
    for (tl_note *note = NULL;
         c->notes.ephemerons && (note = tl_notes_find(c, object, TL_NOTE_WEAK, note));) {
        tl_object *ephemeron = (tl_object *)tl_weak_of(note),
                  *value = tl_slot_object(&c->tags, &tl_weak_of(note)->value);
        if (value && !tl_is_white(c, tl_header_of(ephemeron)))
            reach(c, value, tl_key(ephemeron, c->colors));
    }
    const tl_object *key = tl_weak_key(object, header);
    return !key || !tl_is_white(c, tl_header_of(key));
}

static void find_grey(tl_object *object, tl_header header, void *context) {
    if ((header & (TL_PINNED | TL_DOOMED)) == TL_PINNED)
        push(context, object);
}

/* Scans the next slice of the cursor's object. `edges` is room for a burst. */
static __attribute__((noinline)) size_t trace_large(tl_collector *c, edge *edges) {
    tl_object *object = c->marking.cursor.object;
    pipeline p = {c, tl_key(object, c->colors), edges, edges};
    size_t work = 0;
    TL_YIELD("read a grey object");
    if (tl_scan_slice(c->types, &c->marking.cursor, &work, follow, &p))
        tl_unpin(c, object);
    flush(&p);
    return work;
}

/* Fetches the objects at the top of the stack. Returns how many are left under those. */
TL_INLINE size_t prefetch_top(const tl_objects *stack) {
    size_t rest = tl_excess(stack->count, TL_BURST / 4);
    for (size_t i = stack->count; i > rest; i--)
        tl_prefetch_start(stack->items[i - 1]);
    return rest;
}

static size_t trace(tl_collector *c) {
    tl_marking *marking = &c->marking;
    if (!marking->stack.count && !marking->cursor.object) {
        marking->overflowed = false;
        tl_walk_all(c->heap->space, find_grey, c);
    }
    edge edges[TL_BURST];
    pipeline p = {.c = c, .edges = edges, .next = edges};
    size_t work = 0, unfetched = marking->stack.count;
    while (work < TL_SLICE) {
        if (TL_UNLIKELY(marking->cursor.object)) {
            flush(&p);
            work += trace_large(c, edges);
            continue;
        }
        if (!marking->stack.count) {
            if (p.next == edges)
                break;
            flush(&p);
            continue;
        }
        if (marking->stack.count <= unfetched)
            unfetched = prefetch_top(&marking->stack);
        tl_object *object = marking->stack.items[--marking->stack.count];
        tl_header header = tl_header_of(object);
        work++;
        if (TL_UNLIKELY(header & TL_NOTED) && !follow_notes(c, object, header)) {
            tl_unpin(c, object);
        } else if (TL_UNLIKELY(header & TL_LARGE)) {
            marking->cursor = (tl_cursor){object, 0};
        } else {
            p.key = tl_key(object, c->colors);
            TL_YIELD("read a grey object");
            TL_SCAN_HOT(c->types, object, header, &work, follow, p);
            tl_unpin(c, object);
        }
    }
    flush(&p);
    tl_search_has_read(c);
    c->search.slots += work;
    return work;
}

static bool has_grey(const tl_marking *marking) {
    return marking->stack.count || marking->cursor.object || marking->overflowed;
}

bool tl_marking_has_work(const tl_collector *c) {
    return has_grey(&c->marking) || c->marking.leaving;
}

void tl_marking_begin(tl_collector *c) {
    c->search = (tl_search){.began = tl_now()};
    c->marking.phase = TL_MARKING_ASKED;
    c->marking.gave_up = false;
    c->marking.visits = c->marking.bytes = c->marking.dead = c->marking.verdicts = c->marking.passes = 0;
    tl_notes_rewind(c);
    tl_pacing_search_begins(c);
}

bool tl_marking_epoch_begins(tl_collector *c) {
    if (c->marking.phase != TL_MARKING_ASKED)
        return false;
    /* A hold that goes unrecorded from here on is shaded when it is counted. */
    if (c->holds_unknown) {
        c->marking.phase = TL_MARKING_NONE;
        tl_pacing_search_skipped(c);
        return false;
    }
    c->marking.phase = TL_MARKING_ROOTS;
    c->marking.black ^= TL_MARK;
    c->search.shading = true;
    c->search.last_read = c->heap->registry->epoch + 1;
    return true;
}

static void shade_if_immortal(tl_object *object, tl_header header, void *context) {
    tl_collector *c = context;
    if (tl_is_immortal(header) && (header & TL_MARK) != c->marking.black)
        grey(c, object, header);
}

static size_t shade_holds(tl_collector *c) {
    for (size_t i = 0; i < c->holds.capacity; i++) {
        tl_object *object = tl_holds_in(&c->holds.entries[i]) ? c->holds.entries[i].key : NULL;
        if (object && tl_is_white(c, tl_header_of(object)))
            tl_marking_shade(c, object, TL_ANCHOR_HELD);
        else if (object)
            shade_if_immortal(object, tl_header_of(object), c);
    }
    if (c->immortals_unknown)
        tl_walk_all(c->heap->space, shade_if_immortal, c);
    tl_search_has_read(c); /* A lost release may be off the table whose retain is in the next epoch. */
    return c->holds.capacity + 1;
}

static bool is_in_doubt(const tl_collector *c, const tl_note *note) {
    return note->kind != TL_NOTE_CHARGE && tl_is_white(c, tl_header_of(note->object));
}

/* A trial frees nothing whose count is too high. */
static bool can_leave_to_trial(const tl_collector *c) {
    return c->heap->options.trials && !c->collection.tried_rest && !c->lossy;
}

static void spare_target(tl_collector *c, const tl_note *note) {
    tl_marking_shade(c, note->object, TL_ANCHOR_LOST);
    tl_pacing_search_overturned(c);
}

static void leave_target(tl_collector *c, tl_note *note, void *context) {
    (void)context;
    if (note->kind != TL_NOTE_WEAK || !is_in_doubt(c, note))
        return;
    c->marking.left_some = true;
    spare_target(c, note);
}

static void set_leaving(tl_collector *c, bool leaving) {
    c->marking.leaving = leaving;
    tl_notes_rewind(c);
}

static size_t leave_targets(tl_collector *c) {
    size_t work = 1 + tl_notes_walk(c, leave_target, NULL);
    if (tl_notes_walked(c))
        set_leaving(c, false);
    return work;
}

static tl_living living_so_far(const tl_collector *c) {
    return (tl_living){c->marking.visits, tl_search_cost(c, c->marking.visits), c->marking.bytes};
}

static void end_pass(tl_collector *c) {
    tl_marking *marking = &c->marking;
    marking->passes++;
    if (marking->leaving || !can_leave_to_trial(c))
        return;
    if (TL_GIVES_UP_OR(marking->passes > FREE_PASSES + marking->visits / VISITS_PER_PASS)) {
        marking->gave_up = marking->left_some = true;
        marking->living = living_so_far(c);
        marking->phase = TL_MARKING_SPARE;
        tl_notes_rewind(c);
        tl_pacing_search_overturned(c);
    } else if (marking->passes == MOST_PASSES && c->notes.of_kind[TL_NOTE_WEAK]) {
        set_leaving(c, true);
    }
}

static void condemn(tl_collector *c, tl_note *note, void *context) {
    note->chosen = is_in_doubt(c, note);
    if (!note->chosen || note->kind != TL_NOTE_WEAK)
        return;
    bool leaves = c->marking.verdicts > MOST_VERDICTS && can_leave_to_trial(c);
    c->marking.left_some |= leaves;
    if (leaves || !tl_weak_condemn(c, note, c->epochs.done)) {
        spare_target(c, note);
        *(bool *)context = false;
    }
}

/* Staging a finalizer shades its object, so the colour no longer tells of the object's other notes. */
static void carry_out(tl_collector *c, tl_note *note, void *context) {
    (void)context;
    if (note->chosen && note->kind == TL_NOTE_WEAK)
        tl_weak_clear(c, note);
    else if (note->chosen)
        tl_finalizer_stage(c, note, &c->search.finalizers);
}

/* A verdict is one step, so slices first find the notes that it has to visit. No other can come into doubt
 * meanwhile: an object that is not white stays so, and one that gains a note is shaded. */
static size_t decide(tl_collector *c) {
    size_t work = 1 + tl_notes_shortlist(c, is_in_doubt);
    if (!tl_notes_walked(c))
        return work;
    bool unread = true;
    c->marking.verdicts++;
    tl_weak_open(c);
    work += tl_notes_each_listed(c, condemn, &unread);
    if (unread && tl_weak_commit(c)) {
        c->marking.living = living_so_far(c);
        work += tl_notes_each_listed(c, carry_out, NULL);
        tl_notes_rewind(c);
        c->marking.phase = TL_MARKING_SPARE;
    }
    return work;
}

static void sweep(tl_object *object, tl_header header, void *context) {
    tl_collector *c = context;
    if (tl_is_white(c, header) && !(header & TL_DOOMED) && tl_header_count(header)) {
        c->marking.dead++;
        TL_BUMP(c, freed_by_marking, 1);
        tl_reclaim_doom(c, object, header);
    }
}

static void blacken(tl_object *object, tl_header header, void *context) {
    if (tl_is_white(context, header))
        tl_set_header(object, header ^ TL_MARK);
}

static void end(tl_collector *c) {
    tl_marking *marking = &c->marking;
    marking->phase = TL_MARKING_NONE;
    c->search.shading = false;
    c->collection.thorough = !marking->left_some;
    c->suspects.unmapped &= c->suspects.count != 0;
    TL_BUMP(c, markings, 1);
    TL_BUMP(c, marking_visits, marking->visits);
    tl_event(c->heap, TALLY_EVENT_MARKING, TL_TRACK_CYCLES, c->search.began,
             "marking visited %zu objects, and %s %zu dead", marking->visits,
             marking->gave_up ? "gave up with" : "found", marking->dead);
    const tl_living *living = &marking->living;
    tl_pacing_marking_done(c, living->cost, marking->dead + marking->visits - living->visits, living->bytes);
}

size_t tl_marking_step(tl_collector *c) {
    tl_marking *marking = &c->marking;
    if (marking->phase == TL_MARKING_ROOTS) {
        marking->phase = TL_MARKING_TRACE;
        return shade_holds(c);
    }
    if (has_grey(marking)) {
        size_t work = trace(c);
        if (marking->phase == TL_MARKING_TRACE && !has_grey(marking))
            end_pass(c);
        return work;
    }
    if (marking->leaving)
        return leave_targets(c);
    if (marking->phase == TL_MARKING_SWEEP) {
        if (c->search.finalizers)
            return tl_finalizers_release(c, &c->search.finalizers, TL_SLICE);
        if (!tl_walk_slice(c->heap->space, &marking->walk, TL_SLICE, marking->gave_up ? blacken : sweep, c))
            end(c);
        return TL_SLICE;
    }
    if (marking->phase == TL_MARKING_TRACE)
        return decide(c);
    marking->phase = TL_MARKING_SWEEP;
    c->search.shading = false;
    tl_walk_begin(c->heap->space, &marking->walk);
    return 1;
}
