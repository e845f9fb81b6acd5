#include "core/number.h"
#include "core/primitive.h"

#include <math.h>

static double real_arg(Thread *t, Value v) {
    return real_of(t, t->primitive, v);
}

static Value flonum(Thread *t, double x) {
    return make_flonum(t, MORTAL, x);
}

/* The running result needs no root, since `arithmetic` reads it before it allocates. */
static Value fold(Thread *t, Op op, Value identity, const Value *args, size_t count) {
    Value result = count > 1 ? args[0] : identity;
    for (size_t i = count > 1; i < count; i++)
        result = arithmetic(t, op, result, args[i]);
    return result;
}

QUICK("+", 0, MANY) {
    if (count == 1 && is_flonum(args[0])) /* To add 0 would lose the sign of -0.0. */
        return args[0];
    return fold(t, OP_ADD, fixnum(0), args, count);
}

QUICK("*", 0, MANY) {
    return fold(t, OP_MULTIPLY, fixnum(1), args, count);
}

QUICK("/", 1, MANY) {
    return fold(t, OP_DIVIDE, fixnum(1), args, count);
}

QUICK("-", 1, MANY) {
    if (count == 1 && is_flonum(args[0]))
        return flonum(t, -flonum_of(args[0]));
    return fold(t, OP_SUBTRACT, fixnum(0), args, count);
}

// NOLINTBEGIN(bugprone-macro-parentheses): `relation` is an operator.
#define COMPARISON(name, relation)                                                                           \
    QUICK(name, 1, MANY) {                                                                                   \
        bool holds = true;                                                                                   \
        real_arg(t, args[0]);                                                                                \
        for (size_t i = 1; i < count; i++)                                                                   \
            holds &= compare_numbers(t, name, args[i - 1], args[i]) relation 0;                              \
        return boolean(holds);                                                                               \
    }

// NOLINTEND(bugprone-macro-parentheses)

// clang-format off
COMPARISON("=", ==)
COMPARISON("<", <)
COMPARISON(">", >)
COMPARISON("<=", <=)
COMPARISON(">=", >=)
// clang-format on

static Value extreme(Thread *t, const Value *args, size_t count, int sign) {
    Value best = args[0];
    bool inexact = false;
    for (size_t i = 0; i < count; i++) {
        if (sign * compare_numbers(t, t->primitive, args[i], best) > 0 || isnan(real_arg(t, args[i])))
            best = args[i];
        inexact |= is_flonum(args[i]);
    }
    return inexact && is_fixnum(best) ? flonum(t, real_arg(t, best)) : best;
}

QUICK("max", 1, MANY) {
    return extreme(t, args, count, 1);
}

QUICK("min", 1, MANY) {
    return extreme(t, args, count, -1);
}

QUICK("abs", 1, 1) {
    double x = real_arg(t, args[0]);
    return !signbit(x)          ? args[0]
           : is_flonum(args[0]) ? flonum(t, -x)
                                : arithmetic(t, OP_SUBTRACT, fixnum(0), args[0]);
}

static bool is_odd(Thread *t, Value v) {
    expect(t, is_integer(v), "an integer", v);
    return is_fixnum(v) ? fixnum_of(v) & 1 : fmod(flonum_of(v), 2) != 0;
}

QUICK("odd?", 1, 1) {
    return boolean(is_odd(t, args[0]));
}

QUICK("even?", 1, 1) {
    return boolean(!is_odd(t, args[0]));
}

QUICK("integer?", 1, 1) {
    return boolean(is_integer(args[0]));
}

QUICK("exact-integer?", 1, 1) {
    return boolean(is_fixnum(args[0]));
}

QUICK("exact?", 1, 1) {
    real_arg(t, args[0]);
    return boolean(is_fixnum(args[0]));
}

QUICK("nan?", 1, 1) {
    return boolean(isnan(real_arg(t, args[0])));
}

QUICK("finite?", 1, 1) {
    return boolean(isfinite(real_arg(t, args[0])));
}

QUICK("exact", 1, 1) {
    return is_fixnum(args[0]) ? args[0] : exact_of(t, real_arg(t, args[0]));
}

QUICK("inexact", 1, 1) {
    return is_flonum(args[0]) ? args[0] : flonum(t, real_arg(t, args[0]));
}

static void refuse_complex(Thread *t, bool is_complex, Value argument) {
    if (is_complex)
        fail(t, argument, "%s: complex numbers are not supported, and the result is one for", t->primitive);
}

/* An argument outside these bounds would give a complex result. NaN is not outside them. */
static double real_within(Thread *t, Value v, double least, double most) {
    double x = real_arg(t, v);
    refuse_complex(t, x < least || x > most, v);
    return x;
}

#define ROUNDING(name, function)                                                                             \
    QUICK(name, 1, 1) {                                                                                      \
        return is_fixnum(args[0]) ? args[0] : flonum(t, function(real_arg(t, args[0])));                     \
    }
#define REAL_FUNCTION(function, bound)                                                                       \
    QUICK(#function, 1, 1) {                                                                                 \
        return flonum(t, function(real_within(t, args[0], -(bound), bound)));                                \
    }

// clang-format off
ROUNDING("floor", floor)
ROUNDING("ceiling", ceil)
ROUNDING("truncate", trunc)
ROUNDING("round", nearbyint)
REAL_FUNCTION(exp, INFINITY)
REAL_FUNCTION(sin, INFINITY)
REAL_FUNCTION(cos, INFINITY)
REAL_FUNCTION(tan, INFINITY)
REAL_FUNCTION(asin, 1)
REAL_FUNCTION(acos, 1)
// clang-format on

QUICK("log", 1, 2) {
    double x = log(real_within(t, args[0], 0, INFINITY));
    return flonum(t, count == 1 ? x : x / log(real_within(t, args[1], 0, INFINITY)));
}

QUICK("atan", 1, 2) {
    double y = real_arg(t, args[0]);
    return flonum(t, count == 1 ? atan(y) : atan2(y, real_arg(t, args[1])));
}

QUICK("sqrt", 1, 1) {
    double root = sqrt(real_within(t, args[0], 0, INFINITY));
    if (is_fixnum(args[0]) && llround(root) * llround(root) == fixnum_of(args[0]))
        return fixnum(llround(root));
    return flonum(t, root);
}

static Value inexact_power(Thread *t, Value base, Value power) {
    double x = real_arg(t, base), y = real_arg(t, power);
    refuse_complex(t, x < 0 && isfinite(y) && !is_integer(power), base);
    if (is_fixnum(power)) /* As a double, a large one would be even. */
        return flonum(t, copysign(pow(fabs(x), y), fixnum_of(power) & 1 ? x : 1));
    return flonum(t, pow(x, y));
}

QUICK("expt", 2, 2) {
    Value base = args[0], result = fixnum(1);
    if (!is_fixnum(base) || !is_fixnum(args[1]) || (fixnum_of(args[1]) < 0 && fabs(real_arg(t, base)) > 1))
        return inexact_power(t, base, args[1]);
    for (int64_t power = fixnum_of(args[1]); power; power /= 2) {
        if (power % 2)
            result = arithmetic(t, power > 0 ? OP_MULTIPLY : OP_DIVIDE, result, base);
        if (power / 2)
            base = arithmetic(t, OP_MULTIPLY, base, base);
    }
    return result;
}

static int radix_arg(Thread *t, const Value *args, size_t count) {
    int64_t radix = count > 1 ? integer_arg(t, args[1]) : 10;
    expect(t, radix >= 2 && radix <= 36, "a radix from 2 to 36", fixnum(radix));
    return (int)radix;
}

QUICK("number->string", 1, 2) {
    int radix = radix_arg(t, args, count);
    real_arg(t, args[0]);
    expect(t, radix == 10 || is_fixnum(args[0]), "an exact integer for that radix", args[0]);
    t->text.length = 0;
    format_number(&t->text, args[0], radix);
    return string_from_text(t, buffer_text(&t->text));
}

PRIMITIVE("string->number", 1, 2) {
    const char *text = text_or_null(t, args[0]);
    int radix = radix_arg(t, args, count);
    return text ? parse_number(t, MORTAL, text, radix) : FALSE;
}
