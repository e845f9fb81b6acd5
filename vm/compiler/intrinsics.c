/* Calls that become instructions. */
#include "compiler/tree.h"

#include <string.h>

enum { ANY = -1, FOLDED = -2 }; /* FOLDED: two operands or more, from left to right. */

typedef struct Intrinsic {
    const char *name;
    int operands;
    Op op;
    void *k;
} Intrinsic;

#define TAG(kind) ((void *)(kind))
#define FIXNUM_ZERO ((void *)1)

static const Intrinsic intrinsics[] = {
    {"cons", 2, OP_CONS, NULL},
    {"set-car!", 2, OP_SET_CAR, NULL},
    {"set-cdr!", 2, OP_SET_CDR, NULL},
    {"vector", ANY, OP_VECTOR, TAG(KIND_VECTOR)},
    {"vector-length", 1, OP_VECTOR_LENGTH, NULL},
    {"vector-ref", 2, OP_VECTOR_REF, NULL},
    {"vector-set!", 3, OP_VECTOR_SET, NULL},
    {"string-length", 1, OP_STRING_LENGTH, NULL},
    {"string-ref", 2, OP_STRING_REF, NULL},
    {"bytevector-u8-ref", 2, OP_BYTE_REF, NULL},
    {"bytevector-u8-set!", 3, OP_BYTE_SET, NULL},
    {"+", FOLDED, OP_ADD, NULL},
    {"-", FOLDED, OP_SUBTRACT, NULL},
    {"*", FOLDED, OP_MULTIPLY, NULL},
    {"/", FOLDED, OP_DIVIDE, NULL},
    {"quotient", 2, OP_QUOTIENT, NULL},
    {"remainder", 2, OP_REMAINDER, NULL},
    {"modulo", 2, OP_MODULO, NULL},
    {"=", 2, OP_EQUAL, NULL},
    {"<", 2, OP_LESS, NULL},
    {">", 2, OP_GREATER, NULL},
    {"<=", 2, OP_AT_MOST, NULL},
    {">=", 2, OP_AT_LEAST, NULL},
    {"zero?", 1, OP_EQUAL_K, FIXNUM_ZERO},
    {"positive?", 1, OP_GREATER_K, FIXNUM_ZERO},
    {"negative?", 1, OP_LESS_K, FIXNUM_ZERO},
    {"eq?", 2, OP_EQ, NULL},
    {"eqv?", 2, OP_EQV, NULL},
    {"char=?", 2, OP_CHAR_EQUAL, NULL},
    {"null?", 1, OP_EQ_K, NIL},
    {"eof-object?", 1, OP_EQ_K, END_OF_FILE},
    {"pair?", 1, OP_IS_PAIR, NULL},
    {"char?", 1, OP_IS_CHAR, NULL},
    {"number?", 1, OP_IS_NUMBER, NULL},
    {"vector?", 1, OP_HAS_TAG, TAG(KIND_VECTOR)},
    {"string?", 1, OP_HAS_TAG, TAG(KIND_STRING)},
    {"symbol?", 1, OP_HAS_TAG, TAG(KIND_SYMBOL)},
    {"bytevector?", 1, OP_HAS_TAG, TAG(KIND_BYTEVECTOR)},
    {"port?", 1, OP_HAS_TAG, TAG(KIND_PORT)},
    {"error-object?", 1, OP_HAS_TAG, TAG(KIND_ERROR)},
    {"ephemeron?", 1, OP_HAS_TAG, TAG(KIND_EPHEMERON)},
};

/* A Global's name is its symbol's own bytes, so the address is a key. */
void register_intrinsics(Compiler *c) {
    for (size_t i = 0; i < COUNT_OF(intrinsics); i++) {
        Value symbol = intern(c->t, intrinsics[i].name, strlen(intrinsics[i].name));
        *table_at(&c->intrinsics, bytes_of(symbol), NULL) = (void *)&intrinsics[i];
    }
}

static Node *make_operation(Compiler *c, Op op, Node *first, Node *second) {
    Node *node = make_node(c, NODE_OPERATION, first, second);
    node->op = op;
    return node;
}

static Node *apply_intrinsic(Compiler *c, const Intrinsic *intrinsic, Node **operands, int count) {
    if (intrinsic->operands == FOLDED && count >= 2) {
        Node *result = operands[0];
        for (int i = 1; i < count; i++)
            result = make_operation(c, intrinsic->op, result, operands[i]);
        return result;
    }
    if (intrinsic->operands != ANY && intrinsic->operands != count)
        return NULL;
    Node *node = make_operation(c, intrinsic->op, NULL, NULL);
    node->k = intrinsic->k;
    for (int i = 0; i < count; i++)
        add_child(c, node, operands[i]);
    return node;
}

/* car, cdr, cadr and the rest. */
static Node *apply_path(Compiler *c, const char *name, Node *operand) {
    size_t steps = name[0] == 'c' ? strspn(name + 1, "ad") : 0;
    if (!steps || strcmp(name + 1 + steps, "r"))
        return NULL;
    for (; steps; steps--)
        operand = make_operation(c, name[steps] == 'a' ? OP_CAR : OP_CDR, operand, NULL);
    return operand;
}

Node *simplify_call(Compiler *c, Node *call) {
    enum { SHORT_LIST = 4, MOST_OPERANDS = 64 };
    Node *callee = call->children.items[0], **operands = call->children.items + 1, *result = NULL;
    int count = call->children.count - 1;
    if (callee->kind != NODE_GLOBAL || !callee->global->in_library || count > MOST_OPERANDS)
        return call;
    const char *name = callee->global->name;
    const Intrinsic *intrinsic = table_get(&c->intrinsics, name, NULL);
    if (intrinsic) {
        result = apply_intrinsic(c, intrinsic, operands, count);
    } else if (!strcmp(name, "list") && count <= SHORT_LIST) {
        for (result = make_constant(c, NIL); count; count--)
            result = make_operation(c, OP_CONS, operands[count - 1], result);
    } else if (count == 1 && !strcmp(name, "not")) {
        result = make_if(c, operands[0], make_constant(c, FALSE), make_constant(c, TRUE));
    } else if (count == 1) {
        result = apply_path(c, name, operands[0]);
    }
    return result ? result : call;
}

/* Copies a tree of operations, provided that it uses the parameters once each and in order. */
static Node *substitute(Compiler *c, const Node *node, const Lambda *callee, const Node *call, int *used) {
    if (node->kind == NODE_LOCAL && *used < callee->parameters.count &&
        node->variable == callee->parameters.items[*used])
        return call->children.items[++*used];
    if (node->kind == NODE_CONSTANT)
        return make_constant(c, node->constant);
    /* With two operands, a nested operation would run before the second was evaluated. */
    if (node->kind != NODE_OPERATION || (node != callee->body && callee->parameters.count > 1))
        return NULL;
    Node *copy = NEW(c, Node);
    *copy = *node;
    copy->children = (Nodes){0};
    if (!node->location.line || node->who)
        copy->location = call->location;
    for (int i = 0; i < node->children.count; i++) {
        Node *child = substitute(c, node->children.items[i], callee, call, used);
        if (!child)
            return NULL;
        add_child(c, copy, child);
    }
    return copy;
}

Node *inline_wrapper(Compiler *c, const Lambda *callee, const Node *call) {
    int used = 0;
    Node *body =
        callee->body->kind == NODE_OPERATION ? substitute(c, callee->body, callee, call, &used) : NULL;
    return used == callee->parameters.count ? body : NULL;
}
