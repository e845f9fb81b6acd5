/* The register machine. The IR uses the same operations, on the same numbered slots.
 *
 * A frame is a row of slots. fp[-1] is the call instruction to return to, fp[0] the closure, and the
 * arguments follow. The callee's frame begins at the caller's slot `y`. */
#ifndef SCHEME_BYTECODE_H
#define SCHEME_BYTECODE_H

#include "core/value.h"

/* What the compiler knows of an operation. */
enum {
    SAFEPOINT = 1,       /* It may allocate, call or block. */
    GIVES_IMMEDIATE = 2, /* Its result is no reference. */
    GIVES_NUMBER = 4,
    GIVES_AGGREGATE = 8, /* Its result is a new object with slots. */
    GIVES_NOTHING = 16,
    NEEDS_REFERENCE = 32, /* It fails unless its first operand is a reference. */
    IS_TEST = 64,
    USES_K = 128 /* `k` is a Value. */
};

#define ARITHMETIC (SAFEPOINT | GIVES_NUMBER)

#define OPERATIONS(X)                                                                                        \
    X(PARAMETER, 0)                                                                                          \
    X(MOVE, 0)                                                                                               \
    X(MOVE_TWO, 0)                                                                                           \
    X(CONSTANT, USES_K)                                                                                      \
    X(GLOBAL, 0)                                                                                             \
    X(SET_GLOBAL, GIVES_NOTHING)                                                                             \
    X(BOX, SAFEPOINT | GIVES_AGGREGATE)                                                                      \
    X(UNBOX, NEEDS_REFERENCE)                                                                                \
    X(SET_BOX, GIVES_NOTHING | NEEDS_REFERENCE)                                                              \
    X(CLOSURE, SAFEPOINT | GIVES_AGGREGATE)                                                                  \
    X(CAPTURED, NEEDS_REFERENCE)                                                                             \
    X(SET_CAPTURED, GIVES_NOTHING)                                                                           \
    X(CONS, SAFEPOINT | GIVES_AGGREGATE)                                                                     \
    X(CAR, NEEDS_REFERENCE)                                                                                  \
    X(CDR, NEEDS_REFERENCE)                                                                                  \
    X(SET_CAR, GIVES_NOTHING | NEEDS_REFERENCE)                                                              \
    X(SET_CDR, GIVES_NOTHING | NEEDS_REFERENCE)                                                              \
    X(VECTOR, SAFEPOINT | GIVES_AGGREGATE)                                                                   \
    X(VECTOR_LENGTH, GIVES_IMMEDIATE | NEEDS_REFERENCE)                                                      \
    X(VECTOR_REF, NEEDS_REFERENCE)                                                                           \
    X(VECTOR_REF_K, NEEDS_REFERENCE | USES_K)                                                                \
    X(VECTOR_SET, GIVES_NOTHING | NEEDS_REFERENCE)                                                           \
    X(STRING_LENGTH, GIVES_IMMEDIATE | NEEDS_REFERENCE)                                                      \
    X(STRING_REF, GIVES_IMMEDIATE | NEEDS_REFERENCE)                                                         \
    X(BYTE_REF, GIVES_IMMEDIATE | NEEDS_REFERENCE)                                                           \
    X(BYTE_SET, GIVES_NOTHING | NEEDS_REFERENCE)                                                             \
    X(RECORD, SAFEPOINT | GIVES_AGGREGATE)                                                                   \
    X(FIELD, NEEDS_REFERENCE)                                                                                \
    X(SET_FIELD, GIVES_NOTHING | NEEDS_REFERENCE)                                                            \
    X(ADD, ARITHMETIC)                                                                                       \
    X(ADD_K, ARITHMETIC | USES_K)                                                                            \
    X(SUBTRACT, ARITHMETIC)                                                                                  \
    X(SUBTRACT_K, ARITHMETIC | USES_K)                                                                       \
    X(MULTIPLY, ARITHMETIC)                                                                                  \
    X(DIVIDE, ARITHMETIC)                                                                                    \
    X(QUOTIENT, ARITHMETIC)                                                                                  \
    X(REMAINDER, ARITHMETIC)                                                                                 \
    X(MODULO, ARITHMETIC)                                                                                    \
    X(PRIMITIVE, SAFEPOINT)                                                                                  \
    X(SLOW_PRIMITIVE, SAFEPOINT) /* Only the bytecode has it. */                                             \
    X(CALL, SAFEPOINT)                                                                                       \
    X(CALL_KNOWN, SAFEPOINT)                                                                                 \
    X(TAIL_CALL, 0)                                                                                          \
    X(TAIL_CALL_KNOWN, 0)                                                                                    \
    X(RETURN, 0)                                                                                             \
    X(JUMP, 0)                                                                                               \
    X(LOOP, 0)                                                                                               \
    X(UNDERFLOW, 0)

/* Each test is two opcodes: it jumps if it holds, and the next one jumps unless it does. */
#define TESTS(X)                                                                                             \
    X(EQ, 0)                                                                                                 \
    X(EQ_K, USES_K)                                                                                          \
    X(EQV, 0)                                                                                                \
    X(IS_PAIR, 0)                                                                                            \
    X(IS_CHAR, 0)                                                                                            \
    X(IS_NUMBER, 0)                                                                                          \
    X(HAS_TAG, 0)                                                                                            \
    X(CHAR_EQUAL, 0)                                                                                         \
    X(EQUAL, 0)                                                                                              \
    X(EQUAL_K, USES_K)                                                                                       \
    X(LESS, 0)                                                                                               \
    X(LESS_K, USES_K)                                                                                        \
    X(GREATER, 0)                                                                                            \
    X(GREATER_K, USES_K)                                                                                     \
    X(AT_MOST, 0)                                                                                            \
    X(AT_MOST_K, USES_K)                                                                                     \
    X(AT_LEAST, 0)                                                                                           \
    X(AT_LEAST_K, USES_K)

/* The forms of a count update. Each is four opcodes: a retain, a release, and the same two inlined. */
#define UPDATES(X) X(GENERAL) X(ACYCLIC) X(REFERENCE)

typedef enum Op {
#define X(name, flags) OP_##name,
    OPERATIONS(X)
#undef X
#define X(name, flags) OP_##name, OP_UNLESS_##name,
        TESTS(X)
#undef X
#define X(form) OP_RETAIN_##form, OP_RELEASE_##form, OP_INLINE_RETAIN_##form, OP_INLINE_RELEASE_##form,
            UPDATES(X)
#undef X
                OP_COUNT
} Op;

enum { UPDATE_RELEASE = 1, UPDATE_INLINE = 2, UPDATE_OPS = OP_COUNT - OP_RETAIN_GENERAL };

/* Line 0 stands for the prelude, which errors never point at. */
typedef struct Location {
    uint32_t line;
    uint16_t file;
} Location;

INLINE Value pack_location(Location where) {
    return fixnum((int64_t)where.file << 32 | where.line);
}
INLINE Location unpack_location(Value v) {
    return (Location){(uint32_t)fixnum_of(v), (uint16_t)(fixnum_of(v) >> 32)};
}

/* The frame at one instruction. `slots` lists first those that hold a count, then the others that are needed
 * afterwards, and then the instruction's operands. */
typedef struct Site {
    Location location;
    const char *name; /* Of the variable or procedure, for errors. */
    uint16_t held, live, operands;
    uint16_t slots[];
} Site;

typedef struct Instruction {
    const void *handler;
    uint16_t x, y; /* Operands. */
    union {
        struct {
            uint16_t z, to; /* A third operand, an index or a number of arguments; the result's slot. */
        };
        int32_t jump; /* In bytes. */
    };
    void *k;
    const Site *site;
} Instruction;

typedef struct Code {
    const Instruction *entry;
    uint32_t required;
    bool has_rest;
    bool has_captures;
    const char *name;
} Code;

enum { FRAME_LIMIT = 30000 }; /* Slots in one frame. */

/* Where the interpreter's code for an opcode is. */
const void *handler_of(Op op);

#endif
