#include "core/number.h"

#include <ctype.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

void fail_overflow(Thread *t, const char *who) {
    fail(t, NULL, "%s: integer overflow: bignums are not supported", who);
}

double real_of(Thread *t, const char *who, Value v) {
    if (!is_number(v))
        fail_type(t, who, "a number", v);
    return is_fixnum(v) ? (double)fixnum_of(v) : flonum_of(v);
}

bool is_integer(Value v) {
    return is_fixnum(v) || (is_flonum(v) && isfinite(flonum_of(v)) && flonum_of(v) == floor(flonum_of(v)));
}

Value exact_of(Thread *t, double x) {
    if (!isfinite(x) || x != floor(x))
        fail(t, NULL, "exact: %g is not an integer, and rationals are not supported", x);
    if (x < -0x1p62 || x >= 0x1p62)
        fail_overflow(t, "exact");
    return fixnum((int64_t)x);
}

static Value exact_arithmetic(Thread *t, Op op, const char *who, int64_t a, int64_t b) {
    int64_t result;
    if (op == OP_ADD)
        result = a + b;
    else if (op == OP_SUBTRACT)
        result = a - b;
    else if (op == OP_MULTIPLY)
        result = __builtin_mul_overflow(a, b, &result) ? INT64_MAX : result;
    else if (!b)
        fail(t, NULL, "%s: division by zero", who);
    else if (op == OP_DIVIDE && a % b)
        return make_flonum(t, MORTAL, (double)a / (double)b);
    else if (op == OP_DIVIDE || op == OP_QUOTIENT)
        result = a / b;
    else
        result = a % b + (op == OP_MODULO && a % b && (a ^ b) < 0 ? b : 0);
    if (result < FIXNUM_MIN || result > FIXNUM_MAX)
        fail_overflow(t, who);
    return fixnum(result);
}

Value arithmetic(Thread *t, Op op, Value a, Value b) {
    static const char *const names[] = {
        [OP_ADD] = "+",        [OP_SUBTRACT] = "-",        [OP_MULTIPLY] = "*",
        [OP_DIVIDE] = "/",     [OP_QUOTIENT] = "quotient", [OP_REMAINDER] = "remainder",
        [OP_MODULO] = "modulo"};
    const char *who = names[op];
    if (is_fixnum(a) && is_fixnum(b))
        return exact_arithmetic(t, op, who, fixnum_of(a), fixnum_of(b));
    double x = real_of(t, who, a), y = real_of(t, who, b);
    if (op < OP_DIVIDE)
        return make_flonum(t, MORTAL, op == OP_ADD ? x + y : op == OP_SUBTRACT ? x - y : x * y);
    if (op == OP_DIVIDE ? b == fixnum(0) : y == 0)
        fail(t, NULL, "%s: division by zero", who);
    if (op == OP_DIVIDE)
        return make_flonum(t, MORTAL, x / y);
    if (!is_integer(a) || !is_integer(b))
        fail_type(t, who, "an integer", is_integer(a) ? b : a);
    double rest = fmod(x, y);
    if (op == OP_QUOTIENT)
        return make_flonum(t, MORTAL, round((x - rest) / y));
    return make_flonum(t, MORTAL, rest + (op == OP_MODULO && rest != 0 && (rest < 0) != (y < 0) ? y : 0));
}

double compare_numbers(Thread *t, const char *who, Value a, Value b) {
    if (is_fixnum(a) && is_fixnum(b))
        return (double)(fixnum_of(a) - fixnum_of(b));
    double x = real_of(t, who, a), y = real_of(t, who, b);
    if (x != y)
        return x - y;
    /* A large fixnum may have been rounded to its neighbour. */
    return is_fixnum(a)   ? (double)(fixnum_of(a) - (int64_t)y)
           : is_fixnum(b) ? (double)((int64_t)x - fixnum_of(b))
                          : 0;
}

static const char digit_chars[] = "0123456789abcdefghijklmnopqrstuvwxyz";

static const char *skip_sign(const char *text) {
    return text + (*text == '+' || *text == '-');
}

static const char *skip_digits(const char *text, int radix) {
    while (*text && memchr(digit_chars, tolower((unsigned char)*text), (size_t)radix))
        text++;
    return text;
}

typedef enum Shape { INTEGER, RATIO, DECIMAL } Shape;

/* Where the real number at the start of the text ends, or NULL if there is none. */
static const char *scan_real(const char *text, int radix, Shape *shape) {
    const char *start = skip_sign(text), *end = skip_digits(start, radix);
    *shape = DECIMAL;
    if (start != text && (!strncasecmp(start, "inf.0", 5) || !strncasecmp(start, "nan.0", 5)))
        return start + 5;
    if (end != start && *end == '/' && skip_digits(end + 1, radix) != end + 1) {
        *shape = RATIO;
        return skip_digits(end + 1, radix);
    }
    bool has_point = radix == 10 && *end == '.';
    if (has_point)
        end = skip_digits(end + 1, 10);
    if (end - start == has_point)
        return NULL;
    if (radix == 10 && (*end == 'e' || *end == 'E') && isdigit((unsigned char)*skip_sign(end + 1)))
        return skip_digits(skip_sign(end + 1), 10);
    *shape = has_point ? DECIMAL : INTEGER;
    return end;
}

/* `end` is where the first real number ended, or NULL. */
static bool is_complex(const char *text, const char *end, int radix) {
    Shape shape;
    if (end && *end == '@') {
        end = scan_real(end + 1, radix, &shape);
        return end && !*end;
    }
    const char *imaginary = end && skip_sign(end) != end ? end : text;
    if (skip_sign(imaginary) == imaginary)
        return false;
    end = scan_real(imaginary, radix, &shape);
    return !strcasecmp(end ? end : imaginary + 1, "i");
}

bool looks_like_number(const char *text) {
    Shape shape;
    const char *end = scan_real(text, 10, &shape);
    return (end && !*end) || is_complex(text, end, 10);
}

static int64_t parse_integer(Thread *t, const char *text, int radix) {
    long long n = strtoll(text, NULL, radix);
    if (n < FIXNUM_MIN || n > FIXNUM_MAX)
        fail_overflow(t, text);
    return n;
}

static _Noreturn void fail_fraction(Thread *t, const char *text) {
    fail(t, NULL, "exact: %s is not an integer, and rationals are not supported", text);
}

static int64_t append_digit(Thread *t, const char *text, int64_t n, int digit) {
    if (n > (-FIXNUM_MIN - digit) / 10)
        fail_overflow(t, text);
    return n * 10 + digit;
}

/* A decimal after #e. A double has too few digits to go through. */
static Value parse_exact_decimal(Thread *t, const char *text) {
    const char *start = skip_sign(text), *point = skip_digits(start, 10);
    const char *end = *point == '.' ? skip_digits(point + 1, 10) : point;
    long long exponent = *end ? strtoll(end + 1, NULL, 10) : 0;
    /* How many digits come before the point, once the exponent has moved it. */
    int64_t whole = (point - start) + (int64_t)fmax(-0x1p40, fmin((double)exponent, 0x1p40)), n = 0;
    for (const char *at = start; at < end; at++) {
        if (*at != '.' && whole-- > 0)
            n = append_digit(t, text, n, *at - '0');
        else if (*at != '.' && *at != '0')
            fail_fraction(t, text);
    }
    for (; n && whole > 0; whole--)
        n = append_digit(t, text, n, 0);
    if (*text != '-' && n > FIXNUM_MAX)
        fail_overflow(t, text);
    return fixnum(*text == '-' ? -n : n);
}

Value parse_number(Thread *t, Lifetime lifetime, const char *text, int radix) {
    int exactness = 0;
    for (; *text == '#'; text += 2) {
        int c = tolower((unsigned char)text[1]);
        if (c == 'e' || c == 'i')
            exactness = c;
        else if (c && strchr("bodx", c))
            radix = c == 'b' ? 2 : c == 'o' ? 8 : c == 'd' ? 10 : 16;
        else
            return FALSE;
    }
    Shape shape;
    const char *end = scan_real(text, radix, &shape);
    if (is_complex(text, end, radix))
        fail(t, NULL, "complex numbers are not supported: %s", text);
    if (!end || *end)
        return FALSE;
    if (shape == DECIMAL && exactness == 'e' && !isalpha((unsigned char)*skip_sign(text)))
        return parse_exact_decimal(t, text);
    double x;
    if (shape == DECIMAL || (shape == INTEGER && radix == 10 && exactness == 'i')) {
        x = strtod(text, NULL);
    } else {
        int64_t n = parse_integer(t, text, radix);
        int64_t d = shape == RATIO ? parse_integer(t, strchr(text, '/') + 1, radix) : 1;
        if (!d)
            return FALSE;
        if (n % d == 0 && exactness != 'i')
            return fixnum(n / d);
        if (exactness == 'e')
            fail_fraction(t, text);
        x = (double)n / (double)d;
    }
    return exactness == 'e' ? exact_of(t, x) : make_flonum(t, lifetime, x);
}

/* The fewest digits that read back as the same number. */
static void format_flonum(Buffer *out, double x) {
    if (!isfinite(x)) {
        buffer_add_text(out, isnan(x) ? "+nan.0" : x > 0 ? "+inf.0" : "-inf.0");
        return;
    }
    char text[32];
    for (int precision = fabs(x) < 1e-300 ? 0 : 14; precision <= 16; precision++) {
        snprintf(text, sizeof text, "%.*e", precision, fabs(x));
        if (strtod(text, NULL) == fabs(x))
            break;
    }
    char *end = strchr(text, 'e'), *digits = text;
    int exponent = (int)strtol(end + 1, NULL, 10);
    if (text[1] == '.')
        *++digits = text[0];
    while (end > digits + 1 && end[-1] == '0')
        end--;
    *end = 0;
    int count = (int)(end - digits);
    const char *sign = signbit(x) ? "-" : "", *zeros = "00000000000000000000";
    if (exponent < -3 || exponent >= 21)
        buffer_format(out, "%s%c.%se%d", sign, digits[0], count > 1 ? digits + 1 : "0", exponent);
    else if (exponent < 0)
        buffer_format(out, "%s0.%.*s%s", sign, -exponent - 1, zeros, digits);
    else if (count <= exponent + 1)
        buffer_format(out, "%s%s%.*s.0", sign, digits, exponent + 1 - count, zeros);
    else
        buffer_format(out, "%s%.*s.%s", sign, exponent + 1, digits, digits + exponent + 1);
}

void format_number(Buffer *out, Value number, int radix) {
    if (is_flonum(number)) {
        format_flonum(out, flonum_of(number));
        return;
    }
    char text[64], *end = text + sizeof text, *start = end;
    int64_t n = llabs(fixnum_of(number));
    do
        *--start = digit_chars[n % radix];
    while (n /= radix);
    if (fixnum_of(number) < 0)
        *--start = '-';
    buffer_add(out, start, (size_t)(end - start));
}
