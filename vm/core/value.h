/* How Scheme values are laid out. The low bits of a word say what it is:
 *
 *   xx1  a 63-bit fixnum              010  a pair
 *   110  a character or a constant    100  a flonum
 *                                     000  any other object, which begins with a Header
 *
 * heap.c tells Tally the same, in a tally_tags. */
#ifndef SCHEME_VALUE_H
#define SCHEME_VALUE_H

#include <tally.h>

typedef void *Value;

enum { TAG_OBJECT = 0, TAG_PAIR = 2, TAG_FLONUM = 4, TAG_IMMEDIATE = 6, TAG_MASK = 7, TAG_CHAR = 14 };

#define CONSTANT(n) ((Value)((n)*256 + TAG_IMMEDIATE))
#define FALSE CONSTANT(0)
#define TRUE CONSTANT(1)
#define NIL CONSTANT(2)
#define UNSPECIFIED CONSTANT(3)
#define END_OF_FILE CONSTANT(4)
#define UNBOUND CONSTANT(5) /* In a variable that has no value yet. Programs never see it. */

#define FIXNUM_MAX (INT64_MAX / 2)
#define FIXNUM_MIN (INT64_MIN / 2)

#define INLINE static inline __attribute__((always_inline, unused))
#define LIKELY(condition) __builtin_expect(!!(condition), 1)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

/* Each kind is one Tally type. */
typedef enum Kind {
    KIND_PAIR,
    KIND_FLONUM,
    KIND_VECTOR, /* From here to KIND_EPHEMERON, the layout is Object. */
    KIND_RECORD,
    KIND_BOX,
    KIND_VALUES,
    KIND_ERROR,
    KIND_SEGMENT,
    KIND_EPHEMERON,
    KIND_CLOSURE,
    KIND_STRING, /* The rest are leaves. */
    KIND_BYTEVECTOR,
    KIND_SYMBOL,
    KIND_ALIAS,
    KIND_PRIMITIVE,
    KIND_PORT,
    KIND_WORD,
    KIND_COUNT
} Kind;

/* It never changes once the object is made, so no race can defeat a check of type or bounds. */
typedef struct Header {
    uint32_t tag; /* The kind in the low byte. Above it, a record's type or a segment's depth in calls. */
    uint32_t length;
} Header;

typedef struct Pair {
    tally_slot car, cdr;
} Pair;

typedef struct Object {
    Header header;
    tally_slot slots[];
} Object;

typedef struct Closure {
    Header header;
    const struct Code *code;
    tally_slot slots[];
} Closure;

typedef struct String {
    Header header;
    uint32_t chars[];
} String;

/* A bytevector, or a symbol's name in UTF-8 with a NUL after it. */
typedef struct Bytes {
    Header header;
    char bytes[];
} Bytes;

/* A leaf that stands for a C structure: a primitive or a port. */
typedef struct Foreign {
    Header header;
    void *pointer;
} Foreign;

/* An atomic counter that threads can wait on. */
typedef struct Word {
    Header header;
    uint32_t value;
} Word;

enum { ERROR_MESSAGE, ERROR_IRRITANTS, ERROR_CATEGORY, ERROR_LOCATION, ERROR_SLOTS };

INLINE intptr_t bits(Value v) {
    return (intptr_t)v;
}
INLINE bool is_fixnum(Value v) {
    return bits(v) & 1;
}
INLINE bool is_pair(Value v) {
    return !(((uintptr_t)v - TAG_PAIR) & TAG_MASK);
}
INLINE bool is_flonum(Value v) {
    return !(((uintptr_t)v - TAG_FLONUM) & TAG_MASK);
}
INLINE bool is_number(Value v) {
    return is_fixnum(v) || is_flonum(v);
}
INLINE bool is_char(Value v) {
    return (bits(v) & 255) == TAG_CHAR;
}
INLINE bool is_object(Value v) {
    return !(bits(v) & TAG_MASK);
}
INLINE bool is_reference(Value v) {
    return !is_fixnum(v) && (bits(v) & TAG_MASK) != TAG_IMMEDIATE;
}
INLINE uint32_t tag_of(Value v) {
    return ((Header *)v)->tag;
}
INLINE Kind kind_of(Value v) {
    return (Kind)(tag_of(v) & 255);
}
INLINE bool has_tag(Value v, uint32_t tag) {
    return is_object(v) && tag_of(v) == tag;
}
INLINE size_t length_of(Value v) {
    return ((Header *)v)->length;
}

INLINE Value fixnum(int64_t n) {
    return (Value)((uintptr_t)n << 1 | 1);
}
INLINE int64_t fixnum_of(Value v) {
    return bits(v) >> 1;
}
INLINE Value boolean(bool b) {
    return b ? TRUE : FALSE;
}
INLINE Value character(uint32_t c) {
    return (Value)((uintptr_t)c << 8 | TAG_CHAR);
}
INLINE uint32_t char_of(Value v) {
    return (uint32_t)(bits(v) >> 8);
}
INLINE double flonum_of(Value v) {
    return *(double *)(bits(v) - TAG_FLONUM);
}
INLINE Pair *pair_of(Value v) {
    return (Pair *)(bits(v) - TAG_PAIR);
}
INLINE Value car(Value v) {
    return tally_load(&pair_of(v)->car);
}
INLINE Value cdr(Value v) {
    return tally_load(&pair_of(v)->cdr);
}
INLINE tally_slot *slots_of(Value v) {
    return ((Object *)v)->slots;
}
INLINE Value slot_of(Value v, size_t i) {
    return tally_load(&slots_of(v)[i]);
}
INLINE uint32_t *chars_of(Value v) {
    return ((String *)v)->chars;
}
INLINE char *bytes_of(Value v) {
    return ((Bytes *)v)->bytes;
}
INLINE void *pointer_of(Value v) {
    return ((Foreign *)v)->pointer;
}

INLINE bool is_scalar_value(int64_t c) {
    return c >= 0 && c <= 0x10FFFF && (c < 0xD800 || c > 0xDFFF);
}

/* Every NaN is written alike, so its sign must not tell it from another. */
INLINE bool is_eqv(Value a, Value b) {
    if (a == b || !is_flonum(a) || !is_flonum(b))
        return a == b;
    return !__builtin_memcmp((char *)a - TAG_FLONUM, (char *)b - TAG_FLONUM, sizeof(double)) ||
           (__builtin_isnan(flonum_of(a)) && __builtin_isnan(flonum_of(b)));
}

#endif
