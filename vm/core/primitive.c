#include "core/primitive.h"

#include <string.h>

Primitive *primitives;

Value object_arg(Thread *t, Value v, Kind kind) {
    static const char *const names[KIND_COUNT] = {
        [KIND_VECTOR] = "a vector", [KIND_ERROR] = "an error object",   [KIND_EPHEMERON] = "an ephemeron",
        [KIND_STRING] = "a string", [KIND_BYTEVECTOR] = "a bytevector", [KIND_SYMBOL] = "a symbol",
        [KIND_PORT] = "a port"};
    expect(t, has_tag(v, kind), names[kind], v);
    return v;
}

size_t list_arg(Thread *t, Value v) {
    int64_t length = list_length(v);
    expect(t, length >= 0, "a proper list", v);
    return (size_t)length;
}

size_t size_arg(Thread *t, Value v) {
    expect(t, integer_arg(t, v) >= 0, "a length that is not negative", v);
    if (fixnum_of(v) > UINT32_MAX)
        fail(t, v, "%s: out of memory: the length is too great:", t->primitive);
    return (size_t)fixnum_of(v);
}

size_t index_arg(Thread *t, Value v, size_t limit) {
    if ((size_t)integer_arg(t, v) >= limit)
        fail(t, v, "%s: index out of range:", t->primitive);
    return (size_t)fixnum_of(v);
}

const char *encode_range(Thread *t, Value string, Range range) {
    t->text.length = 0;
    for (size_t i = 0; i < range.count; i++)
        buffer_add_char(&t->text, chars_of(string)[range.start + i]);
    return buffer_text(&t->text);
}

const char *encode_arg(Thread *t, Value v) {
    return encode_range(t, v, (Range){0, length_of(object_arg(t, v, KIND_STRING))});
}

const char *text_or_null(Thread *t, Value v) {
    const char *text = encode_arg(t, v);
    return strlen(text) == t->text.length ? text : NULL;
}

const char *text_arg(Thread *t, Value v) {
    const char *text = text_or_null(t, v);
    expect(t, text, "a string with no NUL", v);
    return text;
}

Range range_args(Thread *t, const Value *args, size_t count, size_t at, Kind kind, size_t bounds) {
    size_t length = length_of(object_arg(t, args[at], kind));
    size_t end = count > bounds + 1 ? index_arg(t, args[bounds + 1], length + 1) : length;
    size_t start = count > bounds ? index_arg(t, args[bounds], end + 1) : 0;
    return (Range){start, end - start};
}
