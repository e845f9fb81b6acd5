/* Lists and equivalence. Another thread may change a list during a walk, so each step checks for a pair. */
#include "core/primitive.h"

PRIMITIVE("equal?", 2, 2) {
    return boolean(is_equal(t, args[0], args[1]));
}

PRIMITIVE("list", 0, MANY) {
    return list_of(t, args, count);
}

PRIMITIVE("list?", 1, 1) {
    return boolean(list_length(args[0]) >= 0);
}

PRIMITIVE("length", 1, 1) {
    return fixnum((int64_t)list_arg(t, args[0]));
}

PRIMITIVE("reverse", 1, 1) {
    Value rest = args[0], reversed = NIL;
    tally_frame frame;
    tally_roots_push(t->m, &frame, &rest, 1);
    for (size_t left = list_arg(t, rest); left && is_pair(rest); left--, rest = cdr(rest))
        reversed = cons(t, car(rest), reversed);
    tally_roots_pop(t->m, &frame);
    return reversed;
}

PRIMITIVE("append", 0, MANY) {
    if (!count)
        return NIL;
    Value rest = NIL;
    tally_frame frame;
    tally_roots_push(t->m, &frame, &rest, 1);
    ListBuilder copy;
    list_begin(t, &copy);
    for (size_t i = 0; i < count - 1; i++) {
        rest = args[i];
        for (size_t left = list_arg(t, rest); left && is_pair(rest); left--, rest = cdr(rest))
            list_add(t, &copy, car(rest));
    }
    Value result = list_end(t, &copy, args[count - 1]);
    tally_roots_pop(t->m, &frame);
    return result;
}

PRIMITIVE("list-copy", 1, 1) {
    Value rest = args[0], mark = NIL;
    tally_frame rest_frame, mark_frame;
    tally_roots_push(t->m, &rest_frame, &rest, 1);
    tally_roots_push(t->m, &mark_frame, &mark, 1);
    ListBuilder copy;
    list_begin(t, &copy);
    for (size_t length = 1; is_pair(rest); rest = cdr(rest), length++) {
        expect(t, rest != mark, "a list that is not circular", args[0]);
        if (!(length & (length - 1))) /* Brent's search for a cycle. */
            mark = rest;
        list_add(t, &copy, car(rest));
    }
    Value result = list_end(t, &copy, rest);
    tally_roots_pop(t->m, &mark_frame);
    tally_roots_pop(t->m, &rest_frame);
    return result;
}

enum { LONG_LIST = 1 << 22 }; /* Long enough to be worth a poll, or a check for a cycle. */

static void poll_holding(Thread *t, Value value) {
    tally_frame frame;
    tally_roots_push(t->m, &frame, &value, 1);
    thread_poll(t);
    tally_roots_pop(t->m, &frame);
}

/* A circular list has every index, so the walk may be endless. */
static Value tail_of(Thread *t, Value list, Value index, bool needs_element) {
    int64_t left = integer_arg(t, index);
    for (;;) {
        for (int64_t pause = left > LONG_LIST ? left - LONG_LIST : 0; left > pause && is_pair(list); left--)
            list = cdr(list);
        if (left <= 0 || !is_pair(list))
            break;
        poll_holding(t, list);
    }
    if (left || (needs_element && !is_pair(list)))
        fail(t, index, "%s: index out of range:", t->primitive);
    return list;
}

PRIMITIVE("list-tail", 2, 2) {
    return tail_of(t, args[0], args[1], false);
}

PRIMITIVE("list-ref", 2, 2) {
    return car(tail_of(t, args[0], args[1], true));
}

typedef enum Sameness { SAME_EQ, SAME_EQV, SAME_EQUAL } Sameness;

INLINE Value search(Thread *t, Value key, Value list, Sameness sameness, bool in_cars) {
    Value rest = list;
    for (int64_t until_check = LONG_LIST; is_pair(rest); rest = cdr(rest)) {
        Value element = car(rest);
        expect(t, !in_cars || is_pair(element), "a list of pairs", list);
        Value found = in_cars ? car(element) : element;
        if (found == key || (sameness != SAME_EQ && is_reference(key) &&
                             (sameness == SAME_EQV ? is_eqv(key, found) : is_equal(t, key, found))))
            return in_cars ? element : rest;
        if (!--until_check) { /* From here, since a race may have cut this part off from the head. */
            until_check = list_length(rest);
            expect(t, until_check > 0, "a proper list", list);
        }
    }
    expect(t, rest == NIL, "a proper list", list);
    return FALSE;
}

PRIMITIVE("memq", 2, 2) {
    return search(t, args[0], args[1], SAME_EQ, false);
}

PRIMITIVE("memv", 2, 2) {
    return search(t, args[0], args[1], SAME_EQV, false);
}

PRIMITIVE("%member", 2, 2) {
    t->primitive = "member";
    return search(t, args[0], args[1], SAME_EQUAL, false);
}

PRIMITIVE("assq", 2, 2) {
    return search(t, args[0], args[1], SAME_EQ, true);
}

PRIMITIVE("assv", 2, 2) {
    return search(t, args[0], args[1], SAME_EQV, true);
}

PRIMITIVE("%assoc", 2, 2) {
    t->primitive = "assoc";
    return search(t, args[0], args[1], SAME_EQUAL, true);
}
