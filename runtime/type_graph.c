/* Joisha's acyclic type analysis, for types that arrive one at a time.
 *
 * A type is acyclic if it lies on no cycle of the graph of declarations. Only extensible types have subtypes,
 * and one yet to come may hold anything. So an edge leads either to one sealed type, or to anything.
 *
 * Tarjan's search finds the cycles, and stops at the first name that no type has yet. The types on its stack
 * all reach that name, so they count as cyclic and wait for it. A verdict of acyclic thus rests only on
 * declarations that cannot change, and is never taken back. */
#include "runtime/type_graph.h"

typedef struct search {
    tl_type_detail *current; /* The end of the path. */
    tl_type_detail *top;     /* Of the stack of types whose component is still open. */
    uint32_t visits;
} search;

/* The missing name that `name` waits for, which may be itself. NULL if there is none. */
static tl_type_name *missing(tl_type_name *name) {
    if (!name)
        return NULL;
    for (; name->forward; name = name->forward)
        if (name->forward->forward)
            name->forward = name->forward->forward;
    return name->type ? NULL : name;
}

static void add_waiters(tl_type_name *name, tl_type_detail *first, tl_type_detail *last) {
    last->next_waiter = NULL;
    *(name->waiters ? &name->last_waiter->next_waiter : &name->waiters) = first;
    name->last_waiter = last;
}

/* Ends the search with one answer for the whole stack, all of which reaches the current type. */
static void give_up(search *s, tl_reach reach, tl_type_name *awaited) {
    for (tl_type_detail *type = s->top; type; type = type->search.below) {
        type->reach = reach;
        type->awaited = awaited;
        type->search.order = 0;
    }
    s->current = s->top = NULL;
}

static void enter(search *s, tl_type_detail *type) {
    type->search.order = type->search.low = ++s->visits;
    type->search.caller = s->current;
    type->search.below = s->top;
    s->current = s->top = type;
    type->search.declarer = type;
    type->search.hold = 0;
    /* Looking ahead saves a long walk that was bound to stop here. */
    while (type->resolved < type->hold_count && type->holds[type->resolved]->type)
        type->resolved++;
    if (type->resolved < type->hold_count)
        give_up(s, TL_REACH_PENDING, type->holds[type->resolved]);
}

static void leave(search *s) {
    tl_type_detail *type = s->current;
    s->current = type->search.caller;
    if (type->search.low < type->search.order) {
        s->current->search.low = (uint32_t)tl_min(s->current->search.low, type->search.low);
        return;
    }
    if (s->top == type && !type->search.holds_itself)
        TL_WRITE(type->entry->acyclic, true);
    for (; s->top != type->search.below; s->top = s->top->search.below)
        s->top->reach = TL_REACH_KNOWN;
}

static void follow(search *s, tl_type_name *name) {
    tl_type_detail *source = s->current, *target = name->type;
    if (!target) {
        give_up(s, TL_REACH_PENDING, name);
    } else if (target->extensible || target->reach == TL_REACH_ANYTHING) {
        give_up(s, TL_REACH_ANYTHING, NULL);
    } else if (target->reach == TL_REACH_KNOWN) {
        return;
    } else if (target->search.order) {
        source->search.holds_itself |= target == source;
        source->search.low = (uint32_t)tl_min(source->search.low, target->search.order);
    } else if (missing(target->awaited)) {
        give_up(s, TL_REACH_PENDING, missing(target->awaited));
    } else {
        enter(s, target);
    }
}

static void judge(tl_type_detail *root) {
    search s = {0};
    enter(&s, root);
    while (s.current) {
        tl_type_detail *type = s.current;
        const tl_type_detail *declarer = type->search.declarer;
        if (!declarer) {
            leave(&s);
        } else if (type->search.hold < declarer->hold_count) {
            follow(&s, declarer->holds[type->search.hold++]);
        } else {
            type->search.declarer = declarer->supertype;
            type->search.hold = 0;
        }
    }
}

static void judge_or_wait(tl_type_detail *type) {
    if (type->reach == TL_REACH_PENDING && !missing(type->awaited))
        judge(type);
    if (type->reach == TL_REACH_PENDING)
        add_waiters(missing(type->awaited), type, type);
}

static void wake_waiters(tl_type_name *name) {
    tl_type_detail *waiter = name->waiters, *type = name->type;
    name->waiters = NULL;
    if (waiter && type->reach == TL_REACH_PENDING) {
        /* They all reach this type, so they wait for what it waits for, and move there in one step. */
        name->forward = missing(type->awaited);
        add_waiters(name->forward, waiter, name->last_waiter);
        return;
    }
    while (waiter) {
        tl_type_detail *next = waiter->next_waiter;
        judge_or_wait(waiter);
        waiter = next;
    }
}

void tl_type_graph_add(const tl_options *options, tl_type_detail *type) {
    bool immortal = type->entry->immortal && options->immortal && options->acyclic;
    if (type->entry->shape == TL_LEAF || immortal) {
        type->reach = TL_REACH_KNOWN;
        TL_WRITE(type->entry->acyclic, true);
    } else if (type->holds_anything || !options->acyclic) {
        type->reach = TL_REACH_ANYTHING;
    }
    if (type->defines)
        type->defines->type = type;
    judge_or_wait(type);
    if (type->defines)
        wake_waiters(type->defines);
}
