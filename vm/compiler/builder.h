/* What lower.c and calls.c share. Slots are handed out as a stack, so that a call's arguments are computed
 * where the callee's frame will be. */
#ifndef SCHEME_BUILDER_H
#define SCHEME_BUILDER_H

#include "compiler/ir.h"

typedef struct Builder {
    Compiler *c;
    Procedure *p;
    Block *block;
    int top;                  /* The first free slot. */
    LIST(const char *) names; /* The variable in each slot, or NULL. */
    Location location;
} Builder;

/* Where a value goes: a slot, or one of these. */
enum { DISCARD = NO_SLOT, TAIL = -2 };

/* ---- builder.c ---- */

Block *new_block(Builder *b);
void place(Builder *b, Block *block);
int new_slot(Builder *b, const char *name);
Ir *add(Builder *b, Op op, int to);
void use(Builder *b, Ir *ir, int slot);
void add_move(Builder *b, int to, int from);
void add_constant(Builder *b, int to, Value constant);
/* Each of these ends the block. What follows is unreachable until another block is placed. */
void end_block(Builder *b);
void jump(Builder *b, Block *target);
void branch(Builder *b, Block *if_true, Block *if_false);
/* The slot for the result of the next instruction; and what to do once it is there. */
int result_slot(Builder *b, int destination);
void deliver(Builder *b, int slot, int destination);

/* ---- lower.c ---- */

void lower_to(Builder *b, Node *node, int destination);
/* A slot that holds the value: a variable's own, or a new one. */
int operand(Builder *b, Node *node);
/* Evaluates the nodes, and adds an instruction that uses them. */
Ir *add_with_operands(Builder *b, Op op, Node **nodes, int count, int to);

/* ---- calls.c ---- */

/* The call with its callee's body in its place, or the call itself. */
Node *try_inline(Builder *b, Node *call);
void lower_call(Builder *b, Node *call, int destination);

#endif
