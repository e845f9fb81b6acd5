/* What vectors, strings and bytevectors have in common, written once for the three kinds. */
#include "core/primitive.h"

#include <string.h>

INLINE Value make_sequence(Thread *t, Kind kind, size_t length) {
    if (length > UINT32_MAX)
        fail_memory(t);
    return kind == KIND_VECTOR   ? make_object(t, MORTAL, kind, length)
           : kind == KIND_STRING ? make_string(t, MORTAL, length)
                                 : make_bytes(t, MORTAL, kind, NULL, length);
}

INLINE void fill(Thread *t, Kind kind, Value sequence, Range range, Value element) {
    if (kind == KIND_VECTOR) {
        tally_fill(t->m, sequence, slots_of(sequence) + range.start, element, range.count);
    } else if (kind == KIND_BYTEVECTOR) {
        memset(bytes_of(sequence) + range.start, byte_arg(t, element), range.count);
    } else {
        uint32_t c = char_arg(t, element);
        for (size_t i = 0; i < range.count; i++)
            chars_of(sequence)[range.start + i] = c;
    }
}

INLINE void put(Thread *t, Kind kind, Value sequence, size_t index, Value element) {
    if (kind == KIND_VECTOR)
        set_slot(t, sequence, index, element);
    else
        fill(t, kind, sequence, (Range){index, 1}, element);
}

INLINE void copy(Thread *t, Kind kind, Value to, size_t at, Value from, Range range) {
    size_t unit = kind == KIND_STRING ? sizeof(uint32_t) : 1;
    if (kind == KIND_VECTOR)
        tally_copy(t->m, to, slots_of(to) + at, slots_of(from) + range.start, range.count);
    else
        memmove(bytes_of(to) + at * unit, bytes_of(from) + range.start * unit, range.count * unit);
}

INLINE Value make_filled(Thread *t, Kind kind, const Value *args, size_t count, Value filler) {
    Value result = make_sequence(t, kind, size_arg(t, args[0]));
    fill(t, kind, result, (Range){0, length_of(result)}, count > 1 ? args[1] : filler);
    return result;
}

INLINE Value from_arguments(Thread *t, Kind kind, const Value *args, size_t count) {
    Value result = make_sequence(t, kind, count);
    for (size_t i = 0; i < count; i++)
        put(t, kind, result, i, args[i]);
    return result;
}

INLINE Value copy_out(Thread *t, Kind kind, const Value *args, size_t count) {
    Range range = range_args(t, args, count, 0, kind, 1);
    Value result = make_sequence(t, kind, range.count);
    copy(t, kind, result, 0, args[0], range);
    return result;
}

INLINE Value copy_in(Thread *t, Kind kind, const Value *args, size_t count) {
    size_t length = length_of(object_arg(t, args[0], kind)), at = index_arg(t, args[1], length + 1);
    Range range = range_args(t, args, count, 2, kind, 3);
    if (range.count > length - at)
        fail(t, args[1], "%s: the source does not fit at index", t->primitive);
    copy(t, kind, args[0], at, args[2], range);
    return UNSPECIFIED;
}

INLINE Value concatenate(Thread *t, Kind kind, const Value *args, size_t count) {
    size_t length = 0;
    for (size_t i = 0; i < count; i++)
        length += length_of(object_arg(t, args[i], kind));
    Value result = make_sequence(t, kind, length);
    for (size_t i = 0, at = 0; i < count; at += length_of(args[i++]))
        copy(t, kind, result, at, args[i], (Range){0, length_of(args[i])});
    return result;
}

INLINE Value from_list(Thread *t, Kind kind, Value list) {
    Value result = make_sequence(t, kind, list_arg(t, list));
    for (size_t i = 0; i < length_of(result); i++, list = cdr(list)) {
        expect(t, is_pair(list), "a list that no thread is changing", list);
        put(t, kind, result, i, car(list));
    }
    return result;
}

INLINE Value to_list(Thread *t, Kind kind, const Value *args, size_t count) {
    Range range = range_args(t, args, count, 0, kind, 1);
    Value list = NIL;
    for (size_t i = range.start + range.count; i > range.start; i--)
        list = cons(t, kind == KIND_VECTOR ? slot_of(args[0], i - 1) : character(chars_of(args[0])[i - 1]),
                    list);
    return list;
}

#define SEQUENCE(name, kind, filler)                                                                         \
    PRIMITIVE("make-" name, 1, 2) {                                                                          \
        return make_filled(t, kind, args, count, filler);                                                    \
    }                                                                                                        \
    PRIMITIVE(name, 0, MANY) {                                                                               \
        return from_arguments(t, kind, args, count);                                                         \
    }                                                                                                        \
    PRIMITIVE(name "-copy", 1, 3) {                                                                          \
        return copy_out(t, kind, args, count);                                                               \
    }                                                                                                        \
    PRIMITIVE(name "-copy!", 3, 5) {                                                                         \
        return copy_in(t, kind, args, count);                                                                \
    }                                                                                                        \
    PRIMITIVE(name "-append", 0, MANY) {                                                                     \
        return concatenate(t, kind, args, count);                                                            \
    }                                                                                                        \
    PRIMITIVE(name "-fill!", 2, 4) {                                                                         \
        fill(t, kind, args[0], range_args(t, args, count, 0, kind, 2), args[1]);                             \
        return UNSPECIFIED;                                                                                  \
    }

// clang-format off
SEQUENCE("vector", KIND_VECTOR, UNSPECIFIED)
SEQUENCE("string", KIND_STRING, character(' '))
SEQUENCE("bytevector", KIND_BYTEVECTOR, fixnum(0))
// clang-format on

PRIMITIVE("substring", 2, 3) {
    return copy_out(t, KIND_STRING, args, count);
}

PRIMITIVE("list->vector", 1, 1) {
    return from_list(t, KIND_VECTOR, args[0]);
}

PRIMITIVE("list->string", 1, 1) {
    return from_list(t, KIND_STRING, args[0]);
}

PRIMITIVE("vector->list", 1, 3) {
    return to_list(t, KIND_VECTOR, args, count);
}

PRIMITIVE("string->list", 1, 3) {
    return to_list(t, KIND_STRING, args, count);
}

QUICK("bytevector-length", 1, 1) {
    return fixnum((int64_t)length_of(object_arg(t, args[0], KIND_BYTEVECTOR)));
}
