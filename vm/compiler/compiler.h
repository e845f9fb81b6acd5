/* The compiler's steps, in order:
 *
 *   expand.c, definitions.c, macro.c   source to a tree, for the whole program at once
 *   lower.c                            each lambda to a control-flow graph
 *   flow.c                             liveness, and facts about slots
 *   counts.c                           retains and releases, and the passes that remove them
 *   emit.c                             bytecode
 *
 * There is no eval, so the compiler sees every assignment. That tells it which globals are constants and
 * which fields are read-only. */
#ifndef SCHEME_COMPILER_H
#define SCHEME_COMPILER_H

#include "core/vm.h"

/* In the order that they run. */
typedef enum Pass {
    PASS_SUBSUMPTION,
    PASS_IMMORTAL,
    PASS_COALESCING,
    PASS_ACYCLIC,
    PASS_REFERENCES,
    PASS_INLINING,
    PASS_COUNT
} Pass;

const char *pass_name(Pass pass);

typedef struct CompileOptions {
    unsigned passes; /* A bit for each Pass. */
    bool dump_ir;
    const char *dump_only; /* A procedure's name, or NULL for all of the program's. */
} CompileOptions;

/* Compiles vm->arguments[0] and the parts of the prelude that it needs, and returns a thunk that runs it.
 * Returns NULL once it has reported an error. */
Value compile_program(Thread *t, const CompileOptions *options);

#endif
