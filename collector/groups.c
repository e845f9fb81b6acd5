/* Sorts a trial's white members into groups, each of which can have its own verdict on weak references. One
 * verdict on them all can be vetoed for ever, by a program that keeps reading a large weak table.
 *
 * The groups are the strongly connected components, found by Tarjan's method, of the recorded edges and of
 * one from each black ephemeron's key to its value. Each comes before all that it leads to. So a weak read
 * brings back the whole of its own group, perhaps later ones, and none whose weak references are cleared. */
#include "collector/notes.h"
#include "collector/search.h"

#define NONE UINT32_MAX

/* A white member's `next` is one of these, or else its height on the stack. */
#define UNSEEN 0
#define PLACED UINT32_MAX

/* A member on the path of the search. */
typedef struct visit {
    uint32_t member, edge;
    uint32_t lowest; /* The least height that it is known to lead to. */
    tl_note *note;   /* The last of its weak references that was followed. */
} visit;

/* The stack grows up from the start of `numbers`, and the groups down from its end. */
typedef struct sorting {
    tl_collector *c;
    tl_member *members;
    uint32_t *numbers;
    uint32_t height, placed;
    TL_VECTOR(visit) path;
} sorting;

static uint32_t next_target(const tl_collector *c, visit *v) {
    const tl_trial *trial = &c->trial;
    const tl_member *member = &trial->members.items[v->member];
    if (v->edge < tl_member_edges_end(trial, member))
        return trial->edges.items[v->edge++];
    while (trial->exhaustive && tl_header_of(member->object) & TL_NOTED &&
           (v->note = tl_notes_find(c, member->object, TL_NOTE_WEAK, v->note))) {
        const tl_member *ephemeron = tl_member_or_null(c, (tl_object *)tl_weak_of(v->note));
        if (ephemeron && ephemeron->black && ephemeron->first_edge < tl_member_edges_end(trial, ephemeron))
            return trial->edges.items[ephemeron->first_edge];
    }
    return NONE;
}

static bool enter(sorting *s, uint32_t number) {
    s->numbers[s->height++] = number;
    s->members[number].next = s->height;
    return TL_PUSH(&s->c->heap->memory, s->path,
                   ((visit){number, s->members[number].first_edge, s->height, NULL}));
}

/* Makes a group of the members on the stack from this height up. */
static void place(sorting *s, uint32_t height) {
    for (uint32_t last = TL_ENDS_GROUP; s->height >= height; last = 0) {
        uint32_t number = s->numbers[--s->height];
        s->members[number].next = PLACED;
        s->numbers[--s->placed] = number | last;
    }
}

static bool sort_from(sorting *s, uint32_t start) {
    if (!enter(s, start))
        return false;
    while (s->path.count) {
        visit *v = &s->path.items[s->path.count - 1];
        uint32_t target = next_target(s->c, v);
        if (target == NONE) {
            s->path.count--;
            if (v->lowest == s->members[v->member].next)
                place(s, v->lowest);
            else
                v[-1].lowest = (uint32_t)tl_min(v[-1].lowest, v->lowest);
        } else if (s->members[target].black) {
            continue;
        } else if (s->members[target].next != UNSEEN) {
            v->lowest = (uint32_t)tl_min(v->lowest, s->members[target].next);
        } else if (!enter(s, target)) {
            return false;
        }
    }
    return true;
}

uint32_t *tl_groups_sort(tl_collector *c, size_t *count) {
    tl_memory *memory = &c->heap->memory;
    uint32_t all = (uint32_t)c->trial.members.count;
    sorting s = {c, c->trial.members.items, tl_malloc(memory, all * sizeof(uint32_t)), .placed = all};
    bool sorted = s.numbers;
    for (uint32_t i = 0; i < all; i++)
        if (!s.members[i].black)
            s.members[i].next = UNSEEN;
    for (uint32_t i = 0; i < all && sorted; i++)
        if (tl_is_white_and_noted(&s.members[i]) && s.members[i].next == UNSEEN)
            sorted = sort_from(&s, i);
    TL_DISCARD(memory, s.path);
    if (!sorted) {
        tl_free(memory, s.numbers);
        return NULL;
    }
    *count = all - s.placed;
    return memmove(s.numbers, s.numbers + s.placed, *count * sizeof(uint32_t));
}
