/* Decides a trial, over the edges that it recorded. Each survivor is anchored to the edge that proved it
 * alive. */
#include "collector/notes.h"
#include "collector/pacing.h"
#include "collector/search.h"

#define NONE UINT32_MAX

/* Each pass over the members blackens from those that have a reason of this kind to live. The surer reasons
 * come first, so that they give the anchors. */
enum { KNOWN_ANCHOR, UNKNOWN_ANCHOR, SHADED, PASSES };

static void blacken(tl_trial *trial, tl_member *member, tl_anchor anchor) {
    if (member->black)
        return;
    member->black = true;
    if (!tl_is_rooted(member->anchor))
        member->anchor = anchor;
    member->next = trial->worklist;
    trial->worklist = (uint32_t)(member - trial->members.items);
}

static size_t follow_edges(tl_collector *c, const tl_member *member) {
    tl_trial *trial = &c->trial;
    size_t end = tl_member_edges_end(trial, member);
    tl_anchor key = tl_key(member->object, c->colors);
    for (size_t i = member->first_edge; i < end; i++)
        blacken(trial, &trial->members.items[trial->edges.items[i]], key);
    return end - member->first_edge;
}

/* The recorded edge of such an ephemeron is gone, and no thread can have the value by it. */
static bool is_spared_but_cleared(const tl_member *member, tl_header header) {
    return member->spared && tl_header_type(header) == TL_TYPE_WEAK &&
           TL_READ(((tally_weak *)member->object)->state) == TL_WEAK_CLEARED;
}

/* An ephemeron's edge is followed once it and its key are both black, by whichever turns black last. */
static size_t follow_with_ephemerons(tl_collector *c, const tl_member *member) {
    tl_header header = tl_header_of(member->object);
    for (tl_note *note = NULL;
         header & TL_NOTED && (note = tl_notes_find(c, member->object, TL_NOTE_WEAK, note));) {
        const tl_member *ephemeron = tl_member_or_null(c, (tl_object *)tl_weak_of(note));
        if (ephemeron && ephemeron->black)
            follow_edges(c, ephemeron);
    }
    if (is_spared_but_cleared(member, header))
        return 0;
    const tl_member *key = tl_member_or_null(c, tl_weak_key(member->object, header));
    return key && !key->black && !c->trial.in_groups ? 0 : follow_edges(c, member);
}

static size_t drain(tl_collector *c, size_t budget) {
    tl_trial *trial = &c->trial;
    size_t work = 0;
    for (; trial->worklist != NONE && work < budget; work++) {
        const tl_member *member = &trial->members.items[trial->worklist];
        trial->worklist = member->next;
        work += trial->exhaustive ? follow_with_ephemerons(c, member) : follow_edges(c, member);
    }
    return work;
}

/* For a member that is alive for now, but may be garbage by the end. */
static void reprieve(tl_trial *trial, tl_member *member) {
    member->requeue = true;
    blacken(trial, member, TL_ANCHOR_LOST);
}

void tl_verdict_shade(tl_collector *c, tl_member *member) {
    tl_trial *trial = &c->trial;
    member->shaded = true;
    /* The pass may have gone by. After validation only a weak read leads here, and the weak reference, whose
     * stamp would tell, may be freed before the decision. */
    if (trial->phase == TL_TRIAL_BLACKEN && trial->pass >= SHADED && !member->black)
        reprieve(trial, member);
}

static void seed(tl_trial *trial, tl_member *member) {
    if (member->black)
        return;
    if (trial->pass == KNOWN_ANCHOR) {
        bool confirmed = member->outside > 0 && member->anchor > TL_ANCHOR_ANY && !member->claimed;
        if (confirmed)
            blacken(trial, member, member->anchor);
    } else if (trial->pass == UNKNOWN_ANCHOR) {
        if (member->outside > 0)
            blacken(trial, member, TL_ANCHOR_ANY);
    } else if (member->shaded) {
        reprieve(trial, member);
    }
}

/* Goes on with the pass until a member is blackened. Returns how many it looked at, beyond the first. */
static size_t seed_some(tl_trial *trial, size_t most) {
    size_t first = trial->next, at = first, end = tl_min(trial->members.count, first + most);
    do
        seed(trial, &trial->members.items[at]);
    while (++at < end && trial->worklist == NONE);
    trial->next = at;
    return at - first - 1;
}

/* Some of a trial's members: those with these numbers, or all if there is no list. */
typedef struct group {
    const uint32_t *numbers;
    size_t count;
} group;

static tl_member *member_in(const tl_trial *trial, group g, size_t i) {
    return &trial->members.items[g.numbers ? g.numbers[i] & ~TL_ENDS_GROUP : i];
}

/* For a pass over a group's notes that is at this member. A verdict is one step, so its misses add up. */
static void fetch_notes(const tl_collector *c, group g, size_t at) {
    if (at % TL_NOTES_FETCHED || !tl_notes_are_many(c))
        return;
    size_t end = tl_min(g.count, at + TL_NOTES_FETCHED), count = 0;
    for (size_t i = end; i < tl_min(g.count, end + TL_NOTES_FETCHED); i++)
        tl_prefetch_header(member_in(&c->trial, g, i)->object);
    tl_object *objects[TL_NOTES_FETCHED] = {0};
    for (size_t i = at; i < end; i++)
        if (tl_is_white_and_noted(member_in(&c->trial, g, i)))
            objects[count++] = member_in(&c->trial, g, i)->object;
    tl_notes_prefetch(c, objects, count);
}

/* Returns false if a weak read has vetoed the verdict, or brought some white member back with all that it
 * reaches. */
static bool clear_group(tl_collector *c, group g) {
    tl_trial *trial = &c->trial;
    tl_weak_open(c);
    for (size_t i = 0; i < g.count; i++) {
        fetch_notes(c, g, i);
        tl_member *member = member_in(trial, g, i);
        if (tl_is_white_and_noted(member) && !tl_weak_condemn_all(c, member->object, trial->validated))
            reprieve(trial, member);
    }
    if (drain(c, SIZE_MAX) || !tl_weak_commit(c))
        return false;
    for (size_t i = 0; i < g.count; i++) {
        fetch_notes(c, g, i);
        if (tl_is_white_and_noted(member_in(trial, g, i)))
            tl_weak_clear_all(c, member_in(trial, g, i)->object);
    }
    return true;
}

/* The read that vetoed may not have left its stamp yet. Another verdict would condemn the reference again, so
 * that the stamp fails and the read vetoes again, and the two could go on for ever. */
static void bring_back(tl_collector *c, group g) {
    for (size_t i = 0; i < g.count; i++) {
        tl_member *member = member_in(&c->trial, g, i);
        if (!member->black) {
            reprieve(&c->trial, member);
            drain(c, SIZE_MAX);
        }
    }
}

/* Returns false if it must be tried again. */
static bool clear_weak_references(tl_collector *c) {
    if (clear_group(c, (group){NULL, c->trial.members.count}))
        return true;
    tl_pacing_search_overturned(c);
    size_t count;
    uint32_t *numbers = tl_groups_sort(c, &count);
    if (!numbers)
        return false;
    c->trial.in_groups = true;
    c->collection.thorough = false; /* A value may survive whose key does not. */
    for (size_t start = 0, i = 0; i < count; i++) {
        if (!(numbers[i] & TL_ENDS_GROUP))
            continue;
        group g = {numbers + start, i + 1 - start};
        if (!clear_group(c, g))
            bring_back(c, g);
        start = i + 1;
    }
    c->trial.in_groups = false;
    tl_free(&c->heap->memory, numbers);
    return true;
}

/* All that a finalizer can reach must stay whole. */
static void spare_finalizable(tl_collector *c) {
    tl_trial *trial = &c->trial;
    group all = {NULL, trial->members.count};
    for (size_t i = 0; i < all.count; i++) {
        fetch_notes(c, all, i);
        tl_member *member = member_in(trial, all, i);
        member->spared = !member->black;
        if (tl_is_white_and_noted(member) &&
            tl_finalizers_stage_all(c, member->object, &c->search.finalizers)) {
            member->anchor = TL_ANCHOR_HELD;
            blacken(trial, member, TL_ANCHOR_HELD);
        }
    }
    drain(c, SIZE_MAX);
}

/* An anchor that was chosen from a recorded edge is no good if that edge has gone since. */
static void replay_losses(tl_trial *trial) {
    for (size_t i = 0; i < trial->losses.count; i++) {
        tl_member *member = &trial->members.items[trial->losses.items[i].member];
        if (tl_is_strong(member->anchor, trial->losses.items[i].key))
            tl_give_up_anchor(member);
    }
}

size_t tl_verdict_step(tl_collector *c) {
    tl_trial *trial = &c->trial;
    size_t work = 0;
    while ((work += drain(c, TL_SLICE) + 1) < TL_SLICE && trial->pass < PASSES) {
        if (trial->next < trial->members.count) {
            work += seed_some(trial, TL_SLICE - work);
        } else {
            trial->pass++;
            trial->next = 0;
        }
    }
    if (trial->pass < PASSES || trial->worklist != NONE)
        return work;
    work += c->notes.count ? trial->members.count : 0;
    if (c->notes.of_kind[TL_NOTE_WEAK] && !clear_weak_references(c))
        return work;
    if (c->notes.of_kind[TL_NOTE_FINALIZER])
        spare_finalizable(c);
    replay_losses(trial);
    trial->phase = TL_TRIAL_FINISH;
    return work;
}
