/* Sorts a trial's white members into groups, each of which gets its own verdict on weak references. One
 * verdict on them all could be vetoed for ever, by a program that keeps reading a large weak table.
 *
 * No recorded edge joins two groups, and an ephemeron's value is in the group of its key. So a weak read
 * brings back only members of its target's group, and ONE VERDICT holds for each group by itself.
 *
 * While they are joined, by union-find, a member's `next` is its parent, which is never a later member. */
#include "collector/notes.h"
#include "collector/search.h"

static uint32_t first_of(tl_member *members, uint32_t at) {
    while (members[at].next != at)
        at = members[at].next = members[members[at].next].next;
    return at;
}

/* Joins a white member to the white targets of the edges from `source`. */
static void join_targets(tl_trial *trial, const tl_member *member, const tl_member *source) {
    tl_member *members = trial->members.items;
    for (size_t i = source->first_edge, end = tl_member_edges_end(trial, source); i < end; i++) {
        if (members[trial->edges.items[i]].black)
            continue;
        uint32_t a = first_of(members, (uint32_t)(member - members)),
                 b = first_of(members, trial->edges.items[i]);
        members[tl_max(a, b)].next = (uint32_t)tl_min(a, b);
    }
}

static void join_along_edges(tl_collector *c) {
    tl_trial *trial = &c->trial;
    for (const tl_member *member = trial->members.items; member < trial->members.items + trial->members.count;
         member++) {
        if (!member->black)
            join_targets(trial, member, member);
        const tl_member *key = trial->exhaustive ? tl_key_member(c, member) : NULL;
        if (key && !key->black)
            join_targets(trial, key, member);
    }
}

void tl_groups_make(tl_collector *c) {
    tl_member *members = c->trial.members.items;
    uint32_t count = (uint32_t)c->trial.members.count;
    for (uint32_t i = 0; i < count; i++)
        if (!members[i].black)
            members[i].next = i;
    join_along_edges(c);
    for (uint32_t i = 0; i < count; i++)
        if (!members[i].black)
            members[i].next = members[members[i].next].next;
    for (uint32_t i = 0; i < count; i++) {
        if (members[i].black || members[i].next == i)
            continue;
        tl_member *first = &members[members[i].next];
        members[i].next = first->next;
        first->next = i;
    }
}
