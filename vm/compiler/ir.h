/* The IR: a control-flow graph of instructions on the numbered slots of one frame. */
#ifndef SCHEME_IR_H
#define SCHEME_IR_H

#include "compiler/tree.h"

enum { NO_SLOT = -1 };

typedef uint64_t *SlotSet;

typedef struct Ir {
    Op op;
    int to; /* The slot that it defines, or NO_SLOT. */
    LIST(int) uses;
    int index; /* Of a field; or a call's number of arguments. */
    int base;  /* Where a call's frame begins. It destroys the slots from base - 1 up. */
    void *k;
    const char *who;     /* The global, procedure or accessor that it names. */
    const char *to_name; /* The variable that it defines. */
    bool read_only;
    Location location;

    SlotSet live; /* Slots that are needed after it, other than `to`. */
    bool result_is_live;
    SlotSet held; /* Slots that hold a count while it runs. */
    bool retains_result;
} Ir;

typedef LIST(Ir *) Irs;

/* What may be in a slot. */
enum {
    MAY_FIXNUM = 1,
    MAY_IMMEDIATE = 2,
    MAY_LEAF = 4,
    MAY_AGGREGATE = 8,
    MAY_BE_MORTAL = 16,
    MAY_ANYTHING = 31
};

typedef struct Fact {
    int may;
    int root; /* A slot whose value leads to this one's through read-only fields, or NO_SLOT. */
    const char *name;
} Fact;

/* It ends in a jump (one successor), a test (two: where it holds, and where not), a return or a tail call.
 * A test's successors have no other predecessor, so every edge has a place for updates. */
typedef struct Block {
    Irs code;
    Irs counted; /* The code with its updates. */
    struct Block *successors[2];
    int predecessors;
    struct Block *test; /* The predecessor, if that ends in a test. */
    bool placed;
    int number;
    SlotSet entry; /* For whichever analysis is running. */
    Fact *facts;   /* At its entry. */
    int address;
} Block;

typedef struct Procedure {
    Compiler *c;
    Lambda *lambda;
    LIST(Block *) blocks; /* In the order of the bytecode. */
    int slots;
} Procedure;

INLINE Ir *last_of(const Block *block) {
    return block->code.items[block->code.count - 1];
}
INLINE bool is_update(Op op) {
    return op >= OP_RETAIN_GENERAL;
}
INLINE bool is_jump(Op op) {
    return op == OP_JUMP || op == OP_LOOP;
}
INLINE bool is_call(Op op) {
    return op == OP_CALL || op == OP_CALL_KNOWN;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): the second argument is a name to declare. */
#define EACH_BLOCK(p, block)                                                                                 \
    for (Block **block##_at = (p)->blocks.items, *block;                                                     \
         block##_at < (p)->blocks.items + (p)->blocks.count && (block = *block##_at); block##_at++)
#define EACH_IR(list, ir)                                                                                    \
    for (Ir **ir##_at = (list).items, *ir; ir##_at < (list).items + (list).count && (ir = *ir##_at);         \
         ir##_at++)
/* NOLINTEND(bugprone-macro-parentheses) */

/* ---- flow.c ---- */

unsigned flags_of(Op op);

INLINE size_t set_words(const Procedure *p) {
    return (size_t)p->slots / 64 + 1;
}
INLINE bool set_has(const uint64_t *set, int slot) {
    return set[slot / 64] >> slot % 64 & 1;
}
INLINE void set_add(SlotSet set, int slot) {
    set[slot / 64] |= UINT64_C(1) << slot % 64;
}
INLINE void set_remove(SlotSet set, int slot) {
    set[slot / 64] &= ~(UINT64_C(1) << slot % 64);
}
/* A new set, with the members of `from` unless that is NULL. */
SlotSet set_create(Procedure *p, const uint64_t *from);
void set_assign(const Procedure *p, SlotSet set, const uint64_t *from);
bool set_unite(const Procedure *p, SlotSet set, const uint64_t *with); /* Returns whether it grew. */
void set_intersect(const Procedure *p, SlotSet set, const uint64_t *with);
/* Makes `set` the union of the entry sets of the block's successors. */
void set_at_exit(const Procedure *p, SlotSet set, const Block *block);

/* Drops the blocks that nothing reaches or needs, and links the rest. */
void tidy_graph(Procedure *p);
void find_liveness(Procedure *p);
void find_facts(Procedure *p);
/* To walk a block, copy its facts, and then step them over each instruction. */
Fact *copy_facts(Procedure *p, const Block *block);
void step_facts(const Procedure *p, Fact *facts, const Ir *ir);

/* ---- lower.c, closures.c, counts.c, dump.c and emit.c ---- */

void lower(Procedure *p);

/* The Code of a lambda, which will be compiled in its turn. */
Code *code_of(Compiler *c, Lambda *lambda);
/* The value that an expression always has, or NULL; and likewise the lambda. */
Value known_value(Compiler *c, Node *node);
Lambda *known_lambda(const Node *node);
Value cell_of(Compiler *c, Global *global);
/* Finds the variables that a lambda must capture, once those in scope have been bound. */
void find_captures(Compiler *c, Lambda *lambda);
/* Binds the variables of a NODE_FIX. Those that need no closure become constants. */
void bind_procedures(Compiler *c, const Node *fix, Lambda *owner);

void count_locals(Procedure *p);
/* The slots that hold a count once the updates before the instruction have run. */
SlotSet held_during(const Block *block, const Ir *ir);
/* Prints the procedure, if the options ask for it. */
void dump(Procedure *p, const char *stage, const char *pass);
void emit(Procedure *p);

#endif
