#include "collector/search.h"

/* Steele falls back to Dijkstra after this many rounds, and for a source that would take long to
 * read again. */
#define STEELE_ROUNDS 3
#define STEELE_BYTES 512

bool tl_search_begin(tl_collector *c, bool must_mark) {
    const tl_options *options = &c->heap->options;
    bool can_mark = (options->marking || must_mark) && !c->holds_unknown;
    bool crowded = c->suspects.count > tl_trial_limit(c) / 2;
    bool marks = can_mark && (must_mark || !options->trials || crowded || c->trial.skips);
    if (c->crippled || (!marks && !options->trials))
        return false;
    c->trial.skips -= c->trial.skips != 0;
    if (marks)
        tl_marking_begin(c);
    else
        tl_trial_begin(c, tl_trial_limit(c));
    return true;
}

bool tl_search_runnable(const tl_collector *c) {
    if (!tl_search_pending(c) || c->marking.phase == TL_MARKING_ASKED)
        return false;
    if (c->marking.phase == TL_MARKING_ROOTS)
        return c->epochs.done >= c->search.last_read;
    bool waits = c->trial.phase == TL_TRIAL_VALIDATE ||
                 (c->marking.phase == TL_MARKING_TRACE && !tl_marking_has_work(c));
    return !waits || tl_search_validated(c);
}

size_t tl_search_step(tl_collector *c) {
    size_t work = c->trial.phase != TL_TRIAL_NONE ? tl_trial_step(c) : tl_marking_step(c);
    tl_reclaim_flush(c);
    return work;
}

/* Whether the search might yet find this object dead. */
static bool in_doubt(const tl_collector *c, tl_header header) {
    if (!(header & TL_SHARED))
        return false;
    return c->trial.phase != TL_TRIAL_NONE ? header & TL_MEMBER : tl_is_white(c, header);
}

void tl_search_shade(tl_collector *c, tl_object *object, tl_anchor root) {
    tl_header header = tl_header_of(object);
    if (!in_doubt(c, header))
        return;
    if (header & TL_MEMBER)
        tl_verdict_shade(c, tl_member_of(c, header));
    else
        tl_marking_shade(c, object, root);
}

static void shade_slot(tally_slot *slot, void *context) {
    tl_collector *c = context;
    tl_object *object = tl_slot_object(&c->tags, slot);
    if (object)
        tl_search_shade(c, object, TL_ANCHOR_LOST);
}

/* The source may have dropped the edge again already, and then the target need not float. */
static void rescan(tl_collector *c, tl_object *source, tl_header header) {
    if (!TL_RULE(RESCAN))
        return;
    tl_scan(c->types, source, header, shade_slot, c);
    if (!TL_RULE(REPEAT))
        return;
    c->search.rounds += c->search.last_read != c->heap->registry->epoch;
    tl_search_has_read(c);
}

void tl_search_edge(tl_collector *c, tl_object *source, tl_object *target, bool counted) {
    bool trial = c->trial.phase != TL_TRIAL_NONE;
    tl_header from = tl_search_reads_sources(c) ? tl_header_of(source) : 0;
    /* The trial may take this edge for one from outside, and hang a survivor from it. NO STRONG CYCLE. */
    if (trial && in_doubt(c, from) && tl_may_cycle(c->types, tl_header_of(target)))
        tl_member_of(c, from)->requeue = true;
    /* To a trial, an edge counted at publication is as an increment applied before it could see the target.
     * Marking has no counts to go by, and a thread that has not yet answered can hang white on black. */
    if ((counted && trial) || !in_doubt(c, tl_header_of(target)))
        return;
    /* Once a trial is deciding, validation cannot repeat. */
    bool steele = c->heap->options.steele && c->trial.phase < TL_TRIAL_BLACKEN &&
                  c->search.rounds < STEELE_ROUNDS && c->epochs.haste == TL_ON_TIME &&
                  tl_object_bytes(source, from) <= STEELE_BYTES;
    if (!steele) {
        if (TL_RULE(SHADE))
            tl_search_shade(c, target, TL_ANCHOR_LOST);
    } else if (!in_doubt(c, from)) {
        rescan(c, source, from);
    } else if (trial && TL_RULE(INNER)) {
        /* A member's edges are read once. In marking, a white source is still to be read, if it lives. */
        tl_search_shade(c, target, TL_ANCHOR_LOST);
    }
}
