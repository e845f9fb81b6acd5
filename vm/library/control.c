/* Calls, continuations, multiple values and errors. prelude/control.scm builds on these. */
#include "core/primitive.h"
#include "core/printer.h"

#include <string.h>

QUICK("procedure?", 1, 1) {
    return boolean(has_tag(args[0], KIND_CLOSURE) || has_tag(args[0], KIND_PRIMITIVE));
}

/* Whether one lambda made both. The second must be a closure. */
PRIMITIVE("%same-code?", 2, 2) {
    return boolean(has_tag(args[0], KIND_CLOSURE) &&
                   ((Closure *)args[0])->code == ((Closure *)args[1])->code);
}

CONTROL("apply", 2, MANY) {
    Value list = args[count - 1];
    size_t spread = list_arg(t, list);
    stack_reserve(t, count + spread + 1);
    memmove(t->row, t->row + 1, (count - 1) * sizeof(Value));
    for (t->row_count = count - 1; spread && is_pair(list); spread--, list = cdr(list))
        t->row[t->row_count++] = car(list);
    return CALL_AGAIN;
}

QUICK("values", 0, MANY) {
    return count == 1 ? args[0] : object_of(t, KIND_VALUES, args, count);
}

/* (%apply-values consumer result) */
CONTROL("%apply-values", 2, 2) {
    Value consumer = args[0], result = args[1];
    bool several = has_tag(result, KIND_VALUES);
    size_t length = several ? length_of(result) : 1;
    stack_reserve(t, length + 2);
    t->row[0] = consumer;
    for (size_t i = 0; i < length; i++)
        t->row[1 + i] = several ? slot_of(result, i) : result;
    t->row_count = 1 + length;
    return CALL_AGAIN;
}

/* (%call-with-frames procedure argument) calls (procedure argument frames). */
CONTROL("%call-with-frames", 2, 2) {
    stack_spill(t, SPAN_OF_CAPTURE);
    t->row[0] = t->row[1];
    t->row[1] = t->row[2];
    t->row[2] = t->registers[REGISTER_FRAMES];
    return CALL_AGAIN;
}

/* (%return-to frames value). The value goes to the bottom of the empty stack, which then underflows. */
CONTROL("%return-to", 2, 2) {
    stack_drop(t);
    t->short_of_memory = false;
    t->registers[REGISTER_FRAMES] = args[0];
    return args[1];
}

QUICK("%register", 1, 1) {
    return t->registers[fixnum_of(args[0])];
}

QUICK("%set-register!", 2, 2) {
    t->registers[fixnum_of(args[0])] = args[1];
    return UNSPECIFIED;
}

PRIMITIVE("%location", 0, 0) {
    return pack_location(current_location(t));
}

PRIMITIVE("%make-error", ERROR_SLOTS, ERROR_SLOTS) {
    return object_of(t, KIND_ERROR, args, count);
}

PRIMITIVE("%error-slot", 2, 2) {
    t->primitive = "error-object";
    return slot_of(object_arg(t, args[0], KIND_ERROR), (size_t)fixnum_of(args[1]));
}

/* (%report location label message irritants) */
PRIMITIVE("%report", 4, 4) {
    if (!has_tag(args[2], KIND_STRING) || !text_or_null(t, args[2])) {
        t->text.length = 0;
        print(t, &t->text, args[2], STYLE_BRIEF);
    }
    report(t, unpack_location(args[0]), bytes_of(args[1]), buffer_text(&t->text), args[3]);
    return UNSPECIFIED;
}
