/* Trial deletion, on a private copy of the subgraph, in slices, while epochs go on. No real count changes
 * while it is in doubt, and no member is freed under it.
 *
 *   1. Gather the suspects.
 *   2. Grow: visit what hangs from them by strong edges, and note each one's count as it is visited.
 *   3. Record the edges among the members, weak ones too.
 *   4. Validate. See NO WHITE REACHABLE.
 *   5. Blacken from each member that is referred to from outside, or was shaded. That is verdict.c.
 *   6. Finish: break the white members, and give the black ones their new anchors. */
#include "collector/holds.h"
#include "collector/notes.h"
#include "collector/pacing.h"
#include "collector/search.h"
#include "runtime/events.h"

#define MOST_ITEMS ((size_t)INT32_MAX - 1)
#define SMALL_TRIAL 65536
#define FETCHED_SLOTS 8

/* Between trials, their lists keep room for the last one, within these bounds. Fresh pages for each would add
 * a fifth to its cost. */
#define LEAST_KEPT 4096
#define MOST_KEPT 131072

/* After a trial gives way, this many searches do not begin with one, or twice as many as the last time. */
#define SKIPPED_TRIALS 3U
#define MOST_DOUBLINGS 3

/* A trial costs about three times as much as marking for each object, and what it has done is lost. */
size_t tl_trial_limit(const tl_collector *c) {
    if (!c->heap->options.marking || c->holds_unknown)
        return MOST_ITEMS;
    return tl_min(tl_max(SMALL_TRIAL, TL_READ(c->heap->counters.live_objects) / 6), MOST_ITEMS);
}

static bool visit(tl_collector *c, tl_object *object, tl_header header) {
    tl_trial *trial = &c->trial;
    size_t number = trial->members.count;
    if (number >= trial->limit || !TL_RESERVE(&c->heap->memory, trial->members, number + 1)) {
        trial->abandoned = true;
        return false;
    }
    /* In place, since a copy would wait for each of its small stores. */
    int32_t outside = (int32_t)tl_min(tl_count_of(c, object, header), INT32_MAX);
    trial->members.items[trial->members.count++] = (tl_member){.object = object,
                                                               .outside = outside,
                                                               .anchor = tl_header_anchor(header),
                                                               .shaded = outside == INT32_MAX,
                                                               .was_suspect = header & TL_QUEUED};
    tl_set_header(object, tl_header_with_anchor(tl_unsuspect(c, header), (tl_anchor)number) | TL_MEMBER);
    return true;
}

static void visit_suspect(tl_object *object, tl_header header, void *context) {
    tl_collector *c = context;
    if (tl_holds_in(tl_map_find(&c->holds, object)))
        tl_set_header(object, tl_anchor_to_root(c, header, TL_ANCHOR_HELD));
    else if (!visit(c, object, header))
        tl_set_header(object, tl_suspect(c, object, tl_unsuspect(c, header)));
}

static void visit_if_suspect(tl_object *object, tl_header header, void *context) {
    if (header & TL_QUEUED)
        visit_suspect(object, header, context);
}

/* In an exhaustive trial, only what is known to be alive, or can lead nowhere, is left out. */
static void visit_any(tl_collector *c, tl_object *object) {
    tl_header header = tl_header_of(object);
    bool leads_on = header & TL_NOTED || !tl_is_leaf(c->types, header);
    if (leads_on && !(header & (TL_MEMBER | TL_SPECIAL | TL_DOOMED)) &&
        !tl_is_rooted(tl_header_anchor(header)))
        visit(c, object, header);
}

/* A value may be all that keeps its own key alive, and no deletion tells when that has come about. */
static void visit_key(tl_collector *c, tl_note *note, void *context) {
    (void)context;
    if (note->has_value)
        visit_any(c, note->object);
}

static void visit_ephemerons(tl_collector *c, const tl_object *key) {
    for (tl_note *note = NULL; (note = tl_notes_find(c, key, TL_NOTE_WEAK, note));) {
        tl_object *ephemeron = (tl_object *)tl_weak_of(note);
        tl_header header = tl_header_of(ephemeron);
        if (note->has_value && !(header & (TL_MEMBER | TL_DOOMED)))
            visit(c, ephemeron, header);
    }
}

void tl_trial_begin(tl_collector *c, size_t limit) {
    tl_trial *trial = &c->trial;
    c->search = (tl_search){.shading = true, .began = tl_now()};
    trial->phase = TL_TRIAL_GATHER;
    trial->exhaustive = c->notes.ephemerons || c->collection.rounds == TL_MOST_ROUNDS;
    c->collection.thorough = trial->exhaustive;
    trial->abandoned = false;
    trial->limit = tl_min(limit, MOST_ITEMS);
    trial->next = trial->dead = trial->garbage = trial->garbage_bytes = 0;
    tl_pacing_search_begins(c);
    trial->blocks = c->suspects.blocks;
    c->suspects.blocks = NULL;
    trial->walks = c->suspects.unmapped;
    c->suspects.unmapped = false;
    if (trial->walks)
        tl_walk_begin(c->heap->space, &trial->walk);
    TL_BUMP(c, trials, 1);
    tl_suspects_take_large(c, visit_suspect);
    tl_notes_rewind(c);
}

static void enter(tl_trial *trial, tl_trial_phase phase) {
    trial->phase = phase;
    trial->next = 0;
    trial->pass = 0;
    trial->cursor.object = NULL;
}

static size_t gather(tl_collector *c) {
    tl_trial *trial = &c->trial;
    if (trial->walks) {
        trial->walks = tl_walk_slice(c->heap->space, &trial->walk, TL_SLICE, visit_if_suspect, c);
        return TL_SLICE;
    }
    if (trial->exhaustive && !trial->abandoned && !tl_notes_walked(c))
        return tl_notes_walk(c, visit_key, NULL);
    size_t work = 1;
    while (trial->blocks && work < TL_SLICE)
        work += tl_suspects_take_block(c, &trial->blocks, visit_suspect);
    if (!trial->blocks)
        enter(trial, trial->members.count ? TL_TRIAL_GROW : TL_TRIAL_FINISH);
    return work;
}

typedef struct scanning {
    tl_collector *c;
    tl_anchor key;
} scanning;

TL_INLINE void grow_through(tally_slot *slot, void *context) {
    const scanning *s = context;
    tl_collector *c = s->c;
    tl_object *child = tl_slot_object(&c->tags, slot);
    if (!child)
        return;
    tl_header header = tl_header_of(child);
    if (TL_UNLIKELY((header & (TL_SHARED | TL_FREED)) != TL_SHARED))
        tl_abort_corrupt(c, child);
    if (TL_UNLIKELY(c->trial.exhaustive))
        visit_any(c, child);
    else if (!(header & (TL_MEMBER | TL_SPECIAL | TL_DOOMED)) &&
             tl_is_strong(tl_header_anchor(header), s->key) && tl_may_cycle(c->types, header))
        visit(c, child, header);
}

TL_INLINE void record_edge(tally_slot *slot, void *context) {
    const scanning *s = context;
    tl_trial *trial = &s->c->trial;
    const tl_object *child = tl_slot_object(&s->c->tags, slot);
    tl_header header = child ? tl_header_of(child) : 0;
    if (!(header & TL_MEMBER))
        return;
    tl_member *member = tl_member_of(s->c, header);
    member->outside--;
    member->claimed |= member->anchor == s->key;
    if (trial->edges.count >= MOST_ITEMS ||
        !TL_PUSH(&s->c->heap->memory, trial->edges, tl_header_anchor(header)))
        trial->abandoned = true;
}

/* A member and then its targets are two misses, so each is fetched some turns before it is read. */
TL_INLINE void fetch_ahead(const tl_collector *c) {
    const tl_trial *trial = &c->trial;
    const tl_member *next = &trial->members.items[trial->next];
    size_t left = trial->members.count - trial->next;
    if (left > TL_AHEAD)
        tl_prefetch_start(next[TL_AHEAD].object);
    if (left <= TL_AHEAD / 2)
        return;
    tl_object *object = next[TL_AHEAD / 2].object;
    tl_header header = tl_header_of(object);
    tl_row row;
    if (header & TL_LARGE || !tl_row_in_place(&c->types[tl_header_type(header)], object, &row))
        return;
    for (size_t i = 0; i < tl_min(row.count, FETCHED_SLOTS); i++) {
        const tl_object *child = tl_slot_object(&c->tags, &row.slots[i]);
        if (child)
            tl_prefetch_header_to_read(child);
    }
}

/* Reads a slice of the members, in order. Returns whether it has read them all. */
TL_INLINE bool read_members(tl_collector *c, size_t *work, tally_slot_fn *each) {
    tl_trial *trial = &c->trial;
    while (*work < TL_SLICE && !trial->abandoned) {
        if (!trial->cursor.object) {
            if (trial->next == trial->members.count)
                return true;
            fetch_ahead(c);
            tl_member *member = &trial->members.items[trial->next++];
            member->first_edge = (uint32_t)trial->edges.count;
            trial->cursor = (tl_cursor){member->object, 0};
            if (trial->exhaustive && trial->phase == TL_TRIAL_GROW && tl_header_of(member->object) & TL_NOTED)
                visit_ephemerons(c, member->object);
        }
        scanning s = {c, tl_key(trial->cursor.object, c->colors)};
        TL_YIELD("read a member");
        tl_scan_slice(c->types, &trial->cursor, work, each, &s);
    }
    return false;
}

void tl_trial_lose_edge(tl_collector *c, tl_header member, tl_anchor key) {
    /* The verdict may yet choose this edge, which it recorded, as the member's anchor. */
    tl_member_loss loss = {tl_header_anchor(member), key};
    if (c->trial.phase != TL_TRIAL_FINISH && !TL_PUSH(&c->heap->memory, c->trial.losses, loss))
        tl_member_of(c, member)->adrift = true;
}

static void finish_member(tl_collector *c, tl_member *member) {
    tl_trial *trial = &c->trial;
    if (TL_UNLIKELY(member->adrift))
        tl_give_up_anchor(member);
    tl_object *object = member->object;
    tl_header header = tl_header_with_anchor(tl_header_of(object) & ~TL_MEMBER, member->anchor);
    bool dead = !member->black && !trial->abandoned;
    if (dead || member->spared) {
        trial->garbage++;
        trial->garbage_bytes += tl_object_bytes(object, header) + sizeof header;
    }
    if (dead) {
        trial->dead++;
        TL_BUMP(c, freed_by_trial, 1);
        tl_reclaim_doom(c, object, header);
    } else if (!tl_header_count(header)) {
        tl_reclaim_zero(c, object, header);
    } else {
        bool requeue = member->requeue || (trial->abandoned && member->was_suspect);
        tl_set_header(object,
                      requeue && !tl_is_rooted(member->anchor) ? tl_suspect(c, object, header) : header);
    }
}

static size_t room_to_keep(const tl_trial *trial, size_t count) {
    return trial->abandoned ? LEAST_KEPT : tl_max(LEAST_KEPT, tl_min(count, MOST_KEPT));
}

void tl_trial_shrink(tl_collector *c) {
    tl_trial *trial = &c->trial;
    tl_memory *memory = &c->heap->memory;
    size_t members = room_to_keep(trial, trial->members.count),
           edges = room_to_keep(trial, trial->edges.count);
    trial->members.count = trial->edges.count = trial->losses.count = 0;
    TL_SHRINK(memory, trial->members, members);
    TL_SHRINK(memory, trial->edges, edges);
    TL_SHRINK(memory, trial->losses, LEAST_KEPT);
}

static void end(tl_collector *c) {
    tl_trial *trial = &c->trial;
    size_t visits = trial->members.count;
    bool gives_way = trial->abandoned && c->heap->options.marking && !c->holds_unknown;
    TL_BUMP(c, trial_visits, visits);
    tl_event(c->heap, TALLY_EVENT_TRIAL, TL_TRACK_CYCLES, c->search.began,
             "a trial visited %zu objects, and %s %zu dead", visits,
             trial->abandoned ? "was abandoned with" : "found", trial->dead);
    trial->phase = TL_TRIAL_NONE;
    c->collection.thorough &= !trial->abandoned;
    c->search.shading = false;
    tl_trial_shrink(c);
    if (gives_way) {
        trial->skips = SKIPPED_TRIALS << tl_min(trial->setbacks++, MOST_DOUBLINGS);
        tl_marking_begin(c);
    } else {
        double living = (double)(visits - trial->garbage) / (double)tl_max(visits, 1);
        size_t wasted = (size_t)(living * (double)tl_search_cost(c, visits));
        if (c->collection.tried_rest) /* The two were one search. */
            wasted = tl_max(wasted, c->marking.living.cost);
        else
            trial->setbacks = 0;
        if (trial->abandoned)
            tl_pacing_search_abandoned(c, wasted);
        else
            tl_pacing_trial_done(c, wasted, trial->garbage, trial->garbage_bytes);
    }
}

static size_t finish(tl_collector *c) {
    tl_trial *trial = &c->trial;
    if (c->search.finalizers)
        return tl_finalizers_release(c, &c->search.finalizers, TL_SLICE);
    size_t stop = tl_min(trial->members.count, trial->next + TL_SLICE / 4);
    for (; trial->next < stop; trial->next++) {
        if (trial->next + TL_AHEAD < trial->members.count)
            tl_prefetch_start(trial->members.items[trial->next + TL_AHEAD].object);
        finish_member(c, &trial->members.items[trial->next]);
    }
    if (trial->next == trial->members.count)
        end(c);
    return TL_SLICE;
}

size_t tl_trial_step(tl_collector *c) {
    tl_trial *trial = &c->trial;
    size_t work = 1;
    switch (trial->phase) {
    case TL_TRIAL_GATHER:
        work = gather(c);
        break;
    case TL_TRIAL_GROW:
        if (read_members(c, &work, grow_through) || trial->abandoned)
            enter(trial, trial->abandoned ? TL_TRIAL_FINISH : TL_TRIAL_RECORD);
        c->search.slots += work;
        break;
    case TL_TRIAL_RECORD:
        if (read_members(c, &work, record_edge) || trial->abandoned)
            enter(trial, trial->abandoned ? TL_TRIAL_FINISH : TL_TRIAL_VALIDATE);
        tl_search_has_read(c);
        break;
    case TL_TRIAL_VALIDATE:
        trial->validated = c->epochs.done;
        trial->settles = c->search.last_read + 2;
        trial->worklist = UINT32_MAX;
        enter(trial, TL_TRIAL_BLACKEN);
        break;
    case TL_TRIAL_BLACKEN:
        work = tl_verdict_step(c);
        break;
    default:
        work = finish(c);
    }
    return work;
}
