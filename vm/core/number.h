/* Arithmetic on any mix of fixnums and flonums, and numbers as text. */
#ifndef SCHEME_NUMBER_H
#define SCHEME_NUMBER_H

#include "core/heap.h"

/* `op` is OP_ADD, OP_SUBTRACT, OP_MULTIPLY, OP_DIVIDE, OP_QUOTIENT, OP_REMAINDER or OP_MODULO. A safepoint,
 * but only after it has read its operands. */
Value arithmetic(Thread *t, Op op, Value a, Value b);

/* Negative, zero or positive as a is less than, equal to or greater than b. NaN if they are unordered. */
double compare_numbers(Thread *t, const char *who, Value a, Value b);

double real_of(Thread *t, const char *who, Value v);
bool is_integer(Value v);
Value exact_of(Thread *t, double x);
_Noreturn void fail_overflow(Thread *t, const char *who);

/* Returns #f if the text is no number. One that cannot be represented is an error. */
Value parse_number(Thread *t, Lifetime lifetime, const char *text, int radix);
bool looks_like_number(const char *text);
void format_number(Buffer *out, Value number, int radix);

#endif
