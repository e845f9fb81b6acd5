/* The program after macro expansion, and the state of the compiler. */
#ifndef SCHEME_TREE_H
#define SCHEME_TREE_H

#include "compiler/compiler.h"
#include "core/primitive.h"

typedef struct Node Node;
typedef struct Lambda Lambda;
typedef LIST(Node *) Nodes;

typedef struct Variable {
    const char *name;
    int references;
    bool assigned; /* So it lives in a box. */

    /* Set by lower.c, when it reaches the binding. */
    Lambda *owner;
    int slot;
    Value constant;
    Lambda *lambda; /* The procedure that it always holds. */
} Variable;

typedef LIST(Variable *) Variables;

typedef struct Global {
    const char *name;
    int references;
    int definitions;
    bool assigned; /* Or used before its definition. Either way it is no constant. */
    bool in_library;
    Node *value;
    Value source; /* The prelude's expression for it, until something refers to it. */
    Value cell;
} Global;

struct Lambda {
    const char *name;
    Location location;
    Variables parameters;
    bool has_rest;
    Node *body;

    /* Set by lower.c. */
    Variables captures;
    Variable *self;
    Code *code;
    Value closure;       /* The one closure of a lambda that captures nothing. */
    struct Block *label; /* Where a loop begins. */
};

typedef enum NodeKind {
    NODE_CONSTANT,
    NODE_LOCAL,
    NODE_GLOBAL,
    NODE_SET_LOCAL,
    NODE_SET_GLOBAL,
    NODE_DEFINE,
    NODE_IF,
    NODE_OR,
    NODE_SEQUENCE,
    NODE_LAMBDA,
    NODE_LET,      /* Children: a value for each variable, then the body. */
    NODE_FIX,      /* As NODE_LET, for lambdas that may refer to each other. */
    NODE_LOOP,     /* A NODE_FIX of one lambda that is only called in tail position. */
    NODE_CALL,     /* Children: the operator, then the operands. */
    NODE_OPERATION /* One instruction. */
} NodeKind;

struct Node {
    NodeKind kind;
    Location location;
    Nodes children;
    Variables variables;
    union {
        Value constant;
        Variable *variable;
        Global *global;
        Lambda *lambda;
        struct {
            Op op;
            int index;
            void *k;
            const char *who;
            bool read_only; /* A field of a record that has no modifier. */
        };
    };
};

typedef struct Scope {
    struct Scope *outer;
} Scope;

typedef struct Compiler {
    Thread *t;
    const CompileOptions *options;
    bool has_dumped;
    Arena arena;
    Arena scratch; /* For one procedure. */

    Table bindings; /* From an identifier and a Scope. */
    Table intrinsics;
    Table macro_vectors; /* The vectors that templates made, which may hold aliases. */
    Scope library, program;
    LIST(Value) library_names; /* Those that programs may use. */
    LIST(Global *) library_globals;
    LIST(Global *) wanted; /* Those whose source waits to be expanded. */
    int depth, lambda_depth;
    int top_level_item; /* The one being expanded. It is past them all while they are being declared. */
    Value ellipsis, underscore;
    bool renames_auxiliaries; /* An import has given another name to a keyword such as `else`. */

    LIST(Lambda *) pending; /* Those that wait to be compiled. */
    bool sets_cars, sets_cdrs, sets_vectors, has_ephemerons;
} Compiler;

#define NEW(c, type) ((type *)arena_take(&(c)->arena, sizeof(type)))

/* ---- tree.c: each node gets the location of the form at hand ---- */

Node *make_node(Compiler *c, NodeKind kind, Node *first, Node *second);
void add_child(Compiler *c, Node *node, Node *child);
Node *make_constant(Compiler *c, Value constant);
Variable *make_variable(Compiler *c, const char *name);
Node *make_reference(Compiler *c, Variable *variable);
Node *make_if(Compiler *c, Node *test, Node *consequent, Node *alternative);
Node *make_lambda(Compiler *c, const char *name);
/* Finish a NODE_LET or a NODE_FIX that has its variables and their values. */
Node *finish_let(Compiler *c, Node *let, Node *body);
Node *finish_fix(Compiler *c, Node *fix, Node *body);
INLINE Node *last_child(const Node *node) {
    return node->children.items[node->children.count - 1];
}

/* The expression that a global always has the value of, or NULL. */
Node *constant_definition(const Global *global);

/* ---- intrinsics.c ---- */

void register_intrinsics(Compiler *c);
/* Turns a call of a standard procedure into instructions, where there are some for it. */
Node *simplify_call(Compiler *c, Node *call);
/* The body of a procedure that only wraps an instruction, applied to the call's operands. Or NULL. */
Node *inline_wrapper(Compiler *c, const Lambda *callee, const Node *call);

#endif
