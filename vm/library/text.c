/* Characters, strings and symbols. What strings share with vectors is in sequences.c. */
#include "core/primitive.h"

#include <wctype.h>

static uint32_t upcase(uint32_t c) {
    return (uint32_t)towupper(c);
}
static uint32_t downcase(uint32_t c) {
    return (uint32_t)towlower(c);
}
static uint32_t foldcase(uint32_t c) {
    return downcase(upcase(c));
}
static uint32_t same_case(uint32_t c) {
    return c;
}

typedef uint32_t CaseFn(uint32_t c);

/* Each script's ten digits lie in a row. These are the zeros, in the Basic Multilingual Plane. */
static int digit_value(uint32_t c) {
    static const uint16_t zeros[] = {0x30,   0x660,  0x6F0,  0x7C0,  0x966,  0x9E6,  0xA66,  0xAE6,
                                     0xB66,  0xBE6,  0xC66,  0xCE6,  0xD66,  0xDE6,  0xE50,  0xED0,
                                     0xF20,  0x1040, 0x1090, 0x17E0, 0x1810, 0x1946, 0x19D0, 0x1A80,
                                     0x1A90, 0x1B50, 0x1BB0, 0x1C40, 0x1C50, 0xA620, 0xA8D0, 0xA900,
                                     0xA9D0, 0xA9F0, 0xAA50, 0xABF0, 0xFF10};
    for (size_t i = 0; i < COUNT_OF(zeros) && zeros[i] <= c; i++)
        if (c - zeros[i] < 10)
            return (int)(c - zeros[i]);
    return -1;
}

static bool is_digit(uint32_t c) {
    return digit_value(c) >= 0;
}
static bool is_letter(uint32_t c) {
    return iswalpha(c) && !is_digit(c);
}
static bool is_white(uint32_t c) {
    return iswspace(c) || c == 0x85 || c == 0xA0 || c == 0x2007 || c == 0x202F;
}

static int64_t compare_chars(Thread *t, Value a, Value b, CaseFn *convert) {
    return (int64_t)convert(char_arg(t, a)) - convert(char_arg(t, b));
}

INLINE int64_t compare_strings(Thread *t, Value a, Value b, CaseFn *convert) {
    size_t a_length = length_of(object_arg(t, a, KIND_STRING)),
           b_length = length_of(object_arg(t, b, KIND_STRING));
    for (size_t i = 0; i < a_length && i < b_length; i++) {
        int64_t difference = (int64_t)convert(chars_of(a)[i]) - convert(chars_of(b)[i]);
        if (difference)
            return difference;
    }
    return (int64_t)a_length - (int64_t)b_length;
}

static Value convert_string(Thread *t, Value string, CaseFn *convert) {
    Value result = make_string(t, MORTAL, length_of(object_arg(t, string, KIND_STRING)));
    for (size_t i = 0; i < length_of(result); i++)
        chars_of(result)[i] = convert(chars_of(string)[i]);
    return result;
}

// NOLINTBEGIN(bugprone-macro-parentheses): `relation` is an operator.
#define ORDER(name, compare, convert, relation)                                                              \
    PRIMITIVE(name, 1, MANY) {                                                                               \
        bool holds = true;                                                                                   \
        for (size_t i = 1; i < count; i++)                                                                   \
            holds &= compare(t, args[i - 1], args[i], convert) relation 0;                                   \
        return boolean(holds);                                                                               \
    }
// NOLINTEND(bugprone-macro-parentheses)
#define CHAR_CLASS(name, test)                                                                               \
    QUICK(name, 1, 1) {                                                                                      \
        return boolean(test(char_arg(t, args[0])));                                                          \
    }
#define CASE_CONVERSION(convert)                                                                             \
    QUICK("char-" #convert, 1, 1) {                                                                          \
        return character(convert(char_arg(t, args[0])));                                                     \
    }                                                                                                        \
    PRIMITIVE("string-" #convert, 1, 1) {                                                                    \
        return convert_string(t, args[0], convert);                                                          \
    }

// clang-format off
#define ORDERS(prefix, compare, convert) \
    ORDER(prefix "=?", compare, convert, ==) \
    ORDER(prefix "<?", compare, convert, <) \
    ORDER(prefix ">?", compare, convert, >) \
    ORDER(prefix "<=?", compare, convert, <=) \
    ORDER(prefix ">=?", compare, convert, >=)

ORDERS("char", compare_chars, same_case)
ORDERS("char-ci", compare_chars, foldcase)
ORDERS("string", compare_strings, same_case)
ORDERS("string-ci", compare_strings, foldcase)
CHAR_CLASS("char-alphabetic?", is_letter)
CHAR_CLASS("char-numeric?", is_digit)
CHAR_CLASS("char-whitespace?", is_white)
CHAR_CLASS("char-upper-case?", iswupper)
CHAR_CLASS("char-lower-case?", iswlower)
CASE_CONVERSION(upcase)
CASE_CONVERSION(downcase)
CASE_CONVERSION(foldcase)
// clang-format on

QUICK("digit-value", 1, 1) {
    int value = digit_value(char_arg(t, args[0]));
    return value < 0 ? FALSE : fixnum(value);
}

QUICK("char->integer", 1, 1) {
    return fixnum(char_arg(t, args[0]));
}

QUICK("integer->char", 1, 1) {
    expect(t, is_scalar_value(integer_arg(t, args[0])), "a Unicode scalar value", args[0]);
    return character((uint32_t)fixnum_of(args[0]));
}

QUICK("string-set!", 3, 3) {
    size_t index = index_arg(t, args[1], length_of(object_arg(t, args[0], KIND_STRING)));
    chars_of(args[0])[index] = char_arg(t, args[2]);
    return UNSPECIFIED;
}

PRIMITIVE("string->symbol", 1, 1) {
    const char *name = encode_arg(t, args[0]);
    return intern(t, name, t->text.length);
}

PRIMITIVE("symbol->string", 1, 1) {
    Value symbol = object_arg(t, args[0], KIND_SYMBOL);
    return string_from_utf8(t, MORTAL, bytes_of(symbol), length_of(symbol));
}

PRIMITIVE("string->utf8", 1, 3) {
    encode_range(t, args[0], range_args(t, args, count, 0, KIND_STRING, 1));
    return make_bytes(t, MORTAL, KIND_BYTEVECTOR, t->text.bytes, t->text.length);
}

PRIMITIVE("utf8->string", 1, 3) {
    Range range = range_args(t, args, count, 0, KIND_BYTEVECTOR, 1);
    return string_from_utf8(t, MORTAL, bytes_of(args[0]) + range.start, range.count);
}
