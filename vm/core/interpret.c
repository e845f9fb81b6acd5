/* The interpreter: direct-threaded code over a frame of slots.
 *
 * `pc` and `fp` stay in machine registers. SAVE puts them in the Thread before any safepoint or error, and
 * the instruction's Site then says which slots are roots. Objects never move, so nothing is reloaded. */
#include "core/number.h"
#include "core/primitive.h"

#include <stdio.h>

enum { FUEL = 2048 }; /* Calls and turns of loops between polls. */

static const void *const *handlers;

const void *handler_of(Op op) {
    if (!handlers)
        interpret(NULL, NULL, NULL);
    return handlers[op];
}

static _Noreturn void fail_arity(Thread *t, const char *name, size_t least, size_t most, size_t count) {
    char expected[64];
    if (most == least || most == MANY)
        snprintf(expected, sizeof expected, "%s%zu", most == MANY ? "at least " : "", least);
    else
        snprintf(expected, sizeof expected, "%zu to %zu", least, most);
    fail(t, NULL, "%s: wrong number of arguments: expected %s, but got %zu", name, expected, count);
}

static _Noreturn void fail_index(Thread *t, const char *who, Kind kind, Value object, Value index) {
    t->primitive = who;
    index_arg(t, index, length_of(object_arg(t, object, kind)));
    __builtin_unreachable();
}

static _Noreturn void fail_record(Thread *t, Value found) {
    const char *type = t->vm->record_names.items[(uintptr_t)t->pc->k >> 8];
    fail(t, found, "%s: expected a record of type %s, but got", t->pc->site->name, type);
}

/* The call in t->row is not a plain one. Returns a primitive's result, or CALL_AGAIN. */
static Value call_other(Thread *t) {
    Value callee = t->row[0];
    size_t count = t->row_count - 1;
    if (!has_tag(callee, KIND_PRIMITIVE))
        fail(t, callee, "attempt to call a non-procedure:");
    const Primitive *primitive = pointer_of(callee);
    if (count < primitive->least || count > primitive->most)
        fail_arity(t, primitive->name, primitive->least, primitive->most, count);
    t->primitive = primitive->name;
    return primitive->run(t, t->row + 1, count);
}

static void gather_rest(Thread *t, const Code *code) {
    size_t count = t->row_count - 1, required = code->required;
    if (!code->has_rest || count < required)
        fail_arity(t, code->name, required, code->has_rest ? MANY : required, count);
    t->row[1 + required] = list_of(t, t->row + 1 + required, count - required);
}

/* The updates that are not inlined. */
__attribute__((noinline)) static void retain_reference(tally_mutator *m, Value v) {
    tally_retain(m, v);
}
__attribute__((noinline)) static void release_reference(tally_mutator *m, Value v) {
    tally_release(m, v);
}

__attribute__((noinline)) static void retain_any(tally_mutator *m, Value v) {
    if (is_reference(v))
        tally_retain(m, v);
}

__attribute__((noinline)) static void release_any(tally_mutator *m, Value v) {
    if (is_reference(v))
        tally_release(m, v);
}

INLINE bool is_index(Value object, Kind kind, Value index) {
    return has_tag(object, kind) && is_fixnum(index) && (size_t)fixnum_of(index) < length_of(object);
}

INLINE void store_operands(tally_mutator *m, Value object, tally_slot *to, const Value *fp,
                           const Site *site) {
    const uint16_t *from = site->slots + site->live;
    for (size_t i = 0, count = site->operands; i < count; i++)
        tally_store(m, object, &to[i], fp[from[i]]);
}

/* Division of 32 bits is several times faster on many processors. */
INLINE bool are_small(Value a, Value b) {
    return (bits(a) & bits(b) & 1) && !((bits(a) | bits(b)) >> 33) && b != fixnum(0);
}

// clang-format off
// NOLINTBEGIN(bugprone-macro-parentheses): some arguments are operators.
#define X (fp[pc->x])
#define Y (fp[pc->y])
#define Z (fp[pc->z])
#define K (pc->k)
#define DISPATCH() goto *pc->handler
#define NEXT() do { pc++; DISPATCH(); } while (0)
#define GIVE(value) do { Value given = (value); fp[pc->to] = given; NEXT(); } while (0)
#define JUMP() do { pc = (const Instruction *)((const char *)pc + pc->jump); DISPATCH(); } while (0)
#define SAVE() (t->pc = pc, t->fp = fp)
#define CHECK(ok, failure) do { if (UNLIKELY(!(ok))) { SAVE(); failure; } } while (0)
#define CHECK_TYPE(ok, who, expected, v) CHECK(ok, fail_type(t, who, expected, v))
#define CHECK_INDEX(who, kind, v, index) CHECK(is_index(v, kind, index), fail_index(t, who, kind, v, index))

/* The callee's frame is not whole yet. So the thread stands at the caller's, with the arguments as its row. */
#define SAVE_CALL(arguments) \
    (t->call = pc, t->row = fp, t->row_count = 1 + (arguments), t->pc = fp[-1], t->fp = fp - t->pc->y)
#define PUSH_FRAME() do { Value *callee = fp + pc->y; callee[0] = X; callee[-1] = (Value)pc; fp = callee; } while (0)
#define ENTER() do { \
    if (UNLIKELY(--fuel < 0 || fp > t->stack_limit)) goto interrupt; \
    pc = code->entry; DISPATCH(); } while (0)
/* Fuel is no measure of a primitive that may take long. So that is a safepoint, and hastens the next poll if
 * a thread has been asked to stop. It must not stop the thread itself: see NO POLL in prelude/threads.scm. */
#define BEFORE_PRIMITIVE() do { tally_poll(m); if (UNLIKELY(thread_is_alerted(t))) fuel = 0; } while (0)
#define CALL() do { \
    if (UNLIKELY(!has_tag(fp[0], KIND_CLOSURE))) goto call_slowly; \
    code = ((Closure *)fp[0])->code; \
    if (UNLIKELY(code->required != count || code->has_rest)) goto adapt_arguments; \
    ENTER(); } while (0)

#define BRANCH(name, condition) \
    op_##name: if (condition) JUMP(); NEXT(); \
    op_UNLESS_##name: if (condition) NEXT(); JUMP();
#define COMPARE(a, operator, b) \
    (LIKELY(bits(a) & bits(b) & 1) ? bits(a) operator bits(b) \
     : is_flonum(a) && is_flonum(b) ? flonum_of(a) operator flonum_of(b) \
     : (SAVE(), compare_numbers(t, who_compares(#operator), a, b) operator 0))
#define COMPARISON(name, operator) BRANCH(name, COMPARE(X, operator, Y)) BRANCH(name##_K, COMPARE(X, operator, K))

/* `overflows` works on the tagged words of two fixnums, and leaves a tagged word in `n`. */
#define OPERATOR(name, op, second, operator, overflows) \
    op_##name: { \
        Value a = X, b = (second); intptr_t n; \
        if (LIKELY((bits(a) & bits(b) & 1) && !(overflows))) GIVE((Value)n); \
        SAVE(); \
        if (is_flonum(a) && is_flonum(b)) GIVE(make_flonum(t, MORTAL, flonum_of(a) operator flonum_of(b))); \
        GIVE(arithmetic(t, op, a, b)); }
#define DIVISION(name, operator) \
    op_##name: \
        if (LIKELY(are_small(X, Y))) GIVE(fixnum((uint32_t)fixnum_of(X) operator (uint32_t)fixnum_of(Y))); \
        SAVE(); \
        GIVE(arithmetic(t, OP_##name, X, Y));
#define UPDATE(name, needed, update) \
    op_##name: t->statistics.updates[OP_##name - OP_RETAIN_GENERAL]++; if (needed) update(m, X); NEXT();
// NOLINTEND(bugprone-macro-parentheses)
// clang-format on

INLINE const char *who_compares(const char *c_operator) {
    return c_operator + (c_operator[0] == '=');
}

void interpret(Thread *t, Value procedure, Value argument) {
#define OPERATION_LABEL(name, flags) &&op_##name,
#define TEST_LABELS(name, flags) &&op_##name, &&op_UNLESS_##name,
#define UPDATE_LABELS(form)                                                                                  \
    &&op_RETAIN_##form, &&op_RELEASE_##form, &&op_INLINE_RETAIN_##form, &&op_INLINE_RELEASE_##form,
    static const void *const labels[] = {OPERATIONS(OPERATION_LABEL) TESTS(TEST_LABELS)
                                             UPDATES(UPDATE_LABELS)};
    if (!t) {
        handlers = labels;
        return;
    }
    tally_mutator *const m = t->m;
    const Instruction *pc = t->vm->bottom;
    Value *fp = t->stack + pc->y;
    const Code *code;
    int fuel = FUEL;
    size_t count = argument != NULL;
    fp[0] = procedure;
    fp[1] = argument;
    CALL();

    /* ---- Calls ---- */

op_CALL:
    PUSH_FRAME();
    count = pc->z;
    CALL();
op_TAIL_CALL:
    count = pc->z;
    CALL();
op_CALL_KNOWN:
    PUSH_FRAME();
    code = K;
    ENTER();
op_TAIL_CALL_KNOWN:
    code = K;
    ENTER();
op_RETURN : {
    Value result = X;
    pc = fp[-1];
    fp -= pc->y;
    GIVE(result);
}
op_UNDERFLOW : {
    Value result = fp[0];
    if (!stack_refill(t))
        return;
    pc = t->pc;
    fp = t->fp;
    GIVE(result);
}
op_SLOW_PRIMITIVE:
    SAVE();
    BEFORE_PRIMITIVE();
op_PRIMITIVE : {
    const Primitive *primitive = K;
    const uint16_t *from = pc->site->slots + pc->site->live;
    Value *args = fp + pc->y;
    for (size_t i = 0; i < pc->z; i++)
        args[i] = fp[from[i]];
    SAVE();
    t->primitive = primitive->name;
    GIVE(primitive->run(t, args, pc->z));
}
call_slowly : {
    SAVE_CALL(count);
    BEFORE_PRIMITIVE();
    Value result = call_other(t);
    count = t->row_count - 1;
    t->row_count = 0;
    if (result == CALL_AGAIN) {
        fp = t->row;
        CALL();
    }
    pc = t->pc;
    fp = t->fp;
    GIVE(result);
}
adapt_arguments:
    SAVE_CALL(count);
    gather_rest(t, code);
    t->row_count = 0;
    ENTER();
interrupt:
    if (!code->has_captures) /* A known call leaves the closure out. */
        fp[0] = FALSE;
    SAVE_CALL(code->required + code->has_rest);
    if (fp > t->stack_limit)
        stack_spill(t, SPAN_OF_OVERFLOW);
    thread_poll(t);
    t->row_count = 0;
    fuel = FUEL;
    fp = t->row;
    ENTER();
op_LOOP:
    if (UNLIKELY(--fuel < 0)) {
        SAVE();
        thread_poll(t);
        fuel = FUEL;
    }
    JUMP();
op_JUMP:
    JUMP();

    /* ---- Variables ---- */

op_PARAMETER: /* Only the IR has it. */
op_MOVE:
    GIVE(X);
op_MOVE_TWO:
    Y = X;
    GIVE(Z);
op_CONSTANT:
    GIVE(K);
op_GLOBAL : {
    Value value = slot_of(K, 0);
    CHECK(value != UNBOUND, fail(t, NULL, "unbound variable: %s", pc->site->name));
    GIVE(value);
}
op_SET_GLOBAL:
    CHECK(!pc->z || slot_of(K, 0) != UNBOUND, fail(t, NULL, "set!: unbound variable: %s", pc->site->name));
    tally_store(m, K, slots_of(K), X);
    NEXT();
op_BOX : {
    SAVE();
    Value box = make_object(t, MORTAL, KIND_BOX, 1);
    tally_store(m, box, slots_of(box), X);
    GIVE(box);
}
op_UNBOX : {
    Value value = slot_of(X, 0);
    CHECK(value != UNBOUND, fail(t, NULL, "variable used before its definition: %s", pc->site->name));
    GIVE(value);
}
op_SET_BOX:
    tally_store(m, X, slots_of(X), Y);
    NEXT();
op_CLOSURE : {
    SAVE();
    Closure *closure = make_closure(t, MORTAL, K, pc->site->operands);
    store_operands(m, closure, closure->slots, fp, pc->site);
    GIVE(closure);
}
op_CAPTURED:
    GIVE(tally_load(&((Closure *)X)->slots[pc->z]));
op_SET_CAPTURED:
    tally_store(m, X, &((Closure *)X)->slots[pc->z], Y);
    NEXT();

    /* ---- Data ---- */

op_CONS : {
    SAVE();
    Pair *pair = allocate(t, MORTAL, KIND_PAIR, sizeof *pair);
    tally_store(m, pair, &pair->car, X);
    tally_store(m, pair, &pair->cdr, Y);
    GIVE((char *)pair + TAG_PAIR);
}
op_CAR:
    CHECK_TYPE(is_pair(X), "car", "a pair", X);
    GIVE(car(X));
op_CDR:
    CHECK_TYPE(is_pair(X), "cdr", "a pair", X);
    GIVE(cdr(X));
op_SET_CAR:
    CHECK_TYPE(is_pair(X), "set-car!", "a pair", X);
    set_car(t, X, Y);
    NEXT();
op_SET_CDR:
    CHECK_TYPE(is_pair(X), "set-cdr!", "a pair", X);
    set_cdr(t, X, Y);
    NEXT();
op_VECTOR:
op_RECORD : {
    SAVE();
    Value object = make_object(t, MORTAL, (uint32_t)bits(K), pc->site->operands);
    store_operands(m, object, slots_of(object), fp, pc->site);
    GIVE(object);
}
op_FIELD:
    CHECK(has_tag(X, (uint32_t)bits(K)), fail_record(t, X));
    GIVE(slot_of(X, pc->z));
op_SET_FIELD:
    CHECK(has_tag(X, (uint32_t)bits(K)), fail_record(t, X));
    set_slot(t, X, pc->z, Y);
    NEXT();
op_VECTOR_LENGTH:
    CHECK_TYPE(has_tag(X, KIND_VECTOR), "vector-length", "a vector", X);
    GIVE(fixnum((int64_t)length_of(X)));
op_VECTOR_REF:
    CHECK_INDEX("vector-ref", KIND_VECTOR, X, Y);
    GIVE(slot_of(X, (size_t)fixnum_of(Y)));
op_VECTOR_REF_K:
    CHECK_INDEX("vector-ref", KIND_VECTOR, X, K);
    GIVE(slot_of(X, (size_t)fixnum_of(K)));
op_VECTOR_SET:
    CHECK_INDEX("vector-set!", KIND_VECTOR, X, Y);
    set_slot(t, X, (size_t)fixnum_of(Y), Z);
    NEXT();
op_STRING_LENGTH:
    CHECK_TYPE(has_tag(X, KIND_STRING), "string-length", "a string", X);
    GIVE(fixnum((int64_t)length_of(X)));
op_STRING_REF:
    CHECK_INDEX("string-ref", KIND_STRING, X, Y);
    GIVE(character(chars_of(X)[fixnum_of(Y)]));
op_BYTE_REF:
    CHECK_INDEX("bytevector-u8-ref", KIND_BYTEVECTOR, X, Y);
    GIVE(fixnum((uint8_t)bytes_of(X)[fixnum_of(Y)]));
op_BYTE_SET:
    CHECK_INDEX("bytevector-u8-set!", KIND_BYTEVECTOR, X, Y);
    CHECK_TYPE(is_byte(Z), "bytevector-u8-set!", "a byte", Z);
    bytes_of(X)[fixnum_of(Y)] = (char)fixnum_of(Z);
    NEXT();

    /* ---- Numbers and tests ---- */

    // clang-format off
    OPERATOR(ADD, OP_ADD, Y, +, __builtin_add_overflow(bits(a), bits(b) - 1, &n))
    OPERATOR(ADD_K, OP_ADD, K, +, __builtin_add_overflow(bits(a), bits(b) - 1, &n))
    OPERATOR(SUBTRACT, OP_SUBTRACT, Y, -, __builtin_sub_overflow(bits(a), bits(b) - 1, &n))
    OPERATOR(SUBTRACT_K, OP_SUBTRACT, K, -, __builtin_sub_overflow(bits(a), bits(b) - 1, &n))
    OPERATOR(MULTIPLY, OP_MULTIPLY, Y, *, __builtin_mul_overflow(fixnum_of(a), bits(b) - 1, &n) || (n++, false))
    OPERATOR(DIVIDE, OP_DIVIDE, Y, /, (n = 0, true))
    DIVISION(QUOTIENT, /)
    DIVISION(REMAINDER, %)
    DIVISION(MODULO, %)

    BRANCH(EQ, X == Y)
    BRANCH(EQ_K, X == K)
    BRANCH(EQV, is_eqv(X, Y))
    BRANCH(IS_PAIR, is_pair(X))
    BRANCH(IS_CHAR, is_char(X))
    BRANCH(IS_NUMBER, is_number(X))
    BRANCH(HAS_TAG, has_tag(X, (uint32_t)bits(K)))
    BRANCH(CHAR_EQUAL, LIKELY(is_char(X) && is_char(Y)) ? X == Y
                       : (SAVE(), fail_type(t, "char=?", "a character", is_char(X) ? Y : X), false))
    COMPARISON(EQUAL, ==)
    COMPARISON(LESS, <)
    COMPARISON(GREATER, >)
    COMPARISON(AT_MOST, <=)
    COMPARISON(AT_LEAST, >=)

    /* ---- Counted roots. An acyclic operand is a leaf or a fixnum. ---- */

    UPDATE(RETAIN_GENERAL, true, retain_any)
    UPDATE(RELEASE_GENERAL, true, release_any)
    UPDATE(RETAIN_ACYCLIC, !is_fixnum(X), retain_reference)
    UPDATE(RELEASE_ACYCLIC, !is_fixnum(X), release_reference)
    UPDATE(RETAIN_REFERENCE, true, retain_reference)
    UPDATE(RELEASE_REFERENCE, true, release_reference)
    UPDATE(INLINE_RETAIN_GENERAL, is_reference(X), tally_retain)
    UPDATE(INLINE_RELEASE_GENERAL, is_reference(X), tally_release)
    UPDATE(INLINE_RETAIN_ACYCLIC, !is_fixnum(X), tally_retain)
    UPDATE(INLINE_RELEASE_ACYCLIC, !is_fixnum(X), tally_release)
    UPDATE(INLINE_RETAIN_REFERENCE, true, tally_retain)
    UPDATE(INLINE_RELEASE_REFERENCE, true, tally_release)
    // clang-format on
}
