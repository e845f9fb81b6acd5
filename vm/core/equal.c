/* equal?. After a budget of plain comparisons it merges the objects that it has compared into classes, and
 * never compares two of one class again. So it ends on cycles, and is near linear on shared structure. */
#include "core/heap.h"

#include <string.h>

typedef struct Comparison {
    Value a, b;
} Comparison;

static void postpone(Thread *t, Value a, Value b) {
    if (a != b)
        buffer_add(&t->work, &(Comparison){a, b}, sizeof(Comparison));
}

static Value class_of(Thread *t, Value v) {
    Value root = v;
    for (Value parent; (parent = table_get(&t->seen, root, NULL));)
        root = parent;
    while (v != root) {
        Value *entry = table_at(&t->seen, v, NULL);
        v = *entry;
        *entry = root;
    }
    return root;
}

static bool were_merged(Thread *t, Value a, Value b) {
    a = class_of(t, a);
    b = class_of(t, b);
    if (a != b)
        *table_at(&t->seen, a, NULL) = b;
    return a == b;
}

static bool have_same_content(Value a, Value b, Kind kind, size_t unit) {
    return has_tag(a, kind) && has_tag(b, kind) && length_of(a) == length_of(b) &&
           !memcmp(bytes_of(a), bytes_of(b), length_of(a) * unit);
}

bool is_equal(Thread *t, Value a, Value b) {
    enum { BUDGET = 1 << 20 };
    size_t steps = 0;
    t->work.length = 0;
    if (t->seen.count)
        table_clear(&t->seen);
    for (;;) {
        if (a == b) {
            /* Nothing to compare. */
        } else if (is_pair(a) && is_pair(b)) {
            if (++steps < BUDGET || !were_merged(t, a, b)) {
                Value first = car(a), other = car(b);
                if (first != other)
                    postpone(t, cdr(a), cdr(b));
                a = first != other ? first : cdr(a);
                b = first != other ? other : cdr(b);
                continue;
            }
        } else if (has_tag(a, KIND_VECTOR) && has_tag(b, KIND_VECTOR) && length_of(a) == length_of(b)) {
            if ((steps += length_of(a)) < BUDGET || !were_merged(t, a, b))
                for (size_t i = length_of(a); i > 0; i--)
                    postpone(t, slot_of(a, i - 1), slot_of(b, i - 1));
        } else if (!is_eqv(a, b) && !have_same_content(a, b, KIND_STRING, sizeof(uint32_t)) &&
                   !have_same_content(a, b, KIND_BYTEVECTOR, 1)) {
            return false;
        }
        if (!t->work.length)
            return true;
        t->work.length -= sizeof(Comparison);
        const Comparison *next = (const Comparison *)(t->work.bytes + t->work.length);
        a = next->a;
        b = next->b;
    }
}
