/* Procedures written in C. Those whose names begin with % are for the prelude alone, which they trust. */
#ifndef SCHEME_PRIMITIVE_H
#define SCHEME_PRIMITIVE_H

#include "core/heap.h"

enum { MANY = INT32_MAX };

/* Primitives that replace the call in t->row with another, which the interpreter then makes. */
#define CALL_AGAIN NULL

typedef struct Primitive {
    const char *name;
    Value (*run)(Thread *t, Value *args, size_t count);
    size_t least, most;
    bool calls_again;
    bool is_quick; /* Its time does not grow with the size of an argument. */
    struct Primitive *next;
} Primitive;

/* Every primitive. The list is complete before main starts. */
extern Primitive *primitives;

/* The feature identifiers of cond-expand, ending in NULL. */
extern const char *const features[];

#define JOIN(a, b) a##b
#define NUMBERED(prefix, n) JOIN(prefix, n)
#define UNUSED __attribute__((unused))
#define DEFINE_PRIMITIVE(n, name, least, most, calls_again, is_quick)                                        \
    static Value NUMBERED(run_, n)(Thread * t, Value * args, size_t count);                                  \
    __attribute__((constructor)) static void NUMBERED(register_, n)(void) {                                  \
        static Primitive primitive = {name, NUMBERED(run_, n), least, most, calls_again, is_quick, NULL};    \
        primitive.next = primitives;                                                                         \
        primitives = &primitive;                                                                             \
    }                                                                                                        \
    static Value NUMBERED(run_, n)(Thread * t UNUSED, Value * args UNUSED, size_t count UNUSED)

/* Each is followed by a body, which sees `t`, `args` and `count`. */
#define PRIMITIVE(name, least, most) DEFINE_PRIMITIVE(__COUNTER__, name, least, most, false, false)
#define QUICK(name, least, most) DEFINE_PRIMITIVE(__COUNTER__, name, least, most, false, true)
#define CONTROL(name, least, most) DEFINE_PRIMITIVE(__COUNTER__, name, least, most, true, false)

/* Checks of arguments. Each returns its argument, in the form that C wants, or raises an error. */
INLINE void expect(Thread *t, bool ok, const char *expected, Value found) {
    if (UNLIKELY(!ok))
        fail_type(t, t->primitive, expected, found);
}

INLINE int64_t integer_arg(Thread *t, Value v) {
    expect(t, is_fixnum(v), "an exact integer", v);
    return fixnum_of(v);
}

INLINE uint32_t char_arg(Thread *t, Value v) {
    expect(t, is_char(v), "a character", v);
    return char_of(v);
}

INLINE bool is_byte(Value v) {
    return is_fixnum(v) && (uint64_t)fixnum_of(v) < 256;
}

INLINE char byte_arg(Thread *t, Value v) {
    expect(t, is_byte(v), "a byte", v);
    return (char)fixnum_of(v);
}

Value object_arg(Thread *t, Value v, Kind kind);
size_t list_arg(Thread *t, Value v); /* Gives its length. */
size_t size_arg(Thread *t, Value v);
size_t index_arg(Thread *t, Value v, size_t limit);
/* A string as UTF-8, in t->text. It may have NULs in it. */
const char *encode_arg(Thread *t, Value v);
/* The same as a C string, or NULL if a NUL would cut it short. */
const char *text_or_null(Thread *t, Value v);
/* The same, but a NUL is an error. */
const char *text_arg(Thread *t, Value v);

typedef struct Range {
    size_t start, count;
} Range;

/* Part of a string as UTF-8, in t->text. */
const char *encode_range(Thread *t, Value string, Range range);

/* args[at] must be of that kind. The optional start and end are args[bounds] and the next. */
Range range_args(Thread *t, const Value *args, size_t count, size_t at, Kind kind, size_t bounds);

#endif
