/* The two searches for dead cycles, trials and marking, and the barrier that they share.
 *
 * NO WHITE REACHABLE. When a search decides, no thread can reach a white object. A thread that had one at its
 * last handshake reported it, which shades it. It could only get one since from a slot that was written after
 * the search read it, or whose edge the search read before its increment arrived. Either way a store was
 * logged, and VALIDATION brings it in: an epoch that begins after the search's last read, and ends before its
 * decision. That store shades its target under Dijkstra. Under Steele, its source is read again, and
 * validation repeats. */
#ifndef TL_SEARCH_H
#define TL_SEARCH_H

#include "collector/colors.h"

/* ---- search.c ---- */

/* Begins a trial or a marking, whichever suits. Returns false if the settings allow neither. */
bool tl_search_begin(tl_collector *c, bool must_mark);

TL_INLINE bool tl_search_running(const tl_collector *c) {
    return c->trial.phase != TL_TRIAL_NONE || c->marking.phase != TL_MARKING_NONE;
}

/* Whether there is one to wait for. One that a fork crippled never ends. */
TL_INLINE bool tl_search_pending(const tl_collector *c) {
    return tl_search_running(c) && !c->crippled;
}

/* Whether it can go on without another epoch. */
bool tl_search_runnable(const tl_collector *c);
size_t tl_search_step(tl_collector *c);

/* The barrier: an increment by a root of some kind, and one by an edge. */
void tl_search_shade(tl_collector *c, tl_object *object, tl_anchor root);
void tl_search_edge(tl_collector *c, tl_object *source, tl_object *target, bool counted);

/* Whether the barrier needs the header of an edge's source, which is seldom in the cache. */
TL_INLINE bool tl_search_reads_sources(const tl_collector *c) {
    return c->search.shading && (c->trial.phase != TL_TRIAL_NONE || c->heap->options.steele);
}

TL_INLINE void tl_search_has_read(tl_collector *c) {
    c->search.last_read = c->heap->registry->epoch;
}

/* In visits to small objects. One to a big table costs as much as many. */
TL_INLINE size_t tl_search_cost(const tl_collector *c, size_t visits) {
    return tl_max(visits, c->search.slots / 6);
}

TL_INLINE bool tl_search_validated(const tl_collector *c) {
    return c->epochs.done > c->search.last_read || !TL_RULE(VALIDATE);
}

/* ---- trial.c, verdict.c ---- */

/* A trial with more members than this gives way to marking. */
size_t tl_trial_limit(const tl_collector *c);
void tl_trial_begin(tl_collector *c, size_t limit);
size_t tl_trial_step(tl_collector *c);

/* While no trial runs: empties its lists, and gives back the room that they were not using. */
void tl_trial_shrink(tl_collector *c);
void tl_trial_lose_edge(tl_collector *c, tl_header member, tl_anchor key);

void tl_verdict_shade(tl_collector *c, tl_member *member);

/* Blackens and decides, and then moves the trial on to its finish. */
size_t tl_verdict_step(tl_collector *c);

TL_INLINE size_t tl_member_edges_end(const tl_trial *trial, const tl_member *member) {
    return member + 1 < trial->members.items + trial->members.count ? member[1].first_edge
                                                                    : trial->edges.count;
}

TL_INLINE tl_member *tl_member_or_null(const tl_collector *c, const tl_object *object) {
    tl_header header = object ? tl_header_of(object) : 0;
    return header & TL_MEMBER ? tl_member_of(c, header) : NULL;
}

TL_INLINE bool tl_is_white_and_noted(const tl_member *member) {
    return !member->black && tl_header_of(member->object) & TL_NOTED;
}

/* For a member whose anchor may name an edge that has gone. */
TL_INLINE void tl_give_up_anchor(tl_member *member) {
    if (tl_is_rooted(member->anchor))
        return;
    member->anchor = TL_ANCHOR_LOST;
    member->requeue = true;
}

/* ---- groups.c ---- */

#define TL_ENDS_GROUP (UINT32_C(1) << 31)

/* Lists the numbers of the white members that notes lead to, a group at a time, with TL_ENDS_GROUP added to
 * the last of each. The caller frees the list. Returns NULL if there is no memory. */
uint32_t *tl_groups_sort(tl_collector *c, size_t *count);

/* ---- marking.c ---- */

void tl_marking_begin(tl_collector *c);

/* Returns whether marking begins with this epoch, and so needs every thread's roots. */
bool tl_marking_epoch_begins(tl_collector *c);
bool tl_marking_has_work(const tl_collector *c);
size_t tl_marking_step(tl_collector *c);

TL_INLINE bool tl_is_white(const tl_collector *c, tl_header header) {
    return (header & TL_MARK) != c->marking.black && !(header & TL_SPECIAL);
}

/* Makes a white object grey. An anchor that is not a root's is only a guess. */
void tl_marking_shade(tl_collector *c, tl_object *object, tl_anchor anchor);

#endif
