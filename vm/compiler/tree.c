#include "compiler/tree.h"

void add_child(Compiler *c, Node *node, Node *child) {
    APPEND(&c->arena, node->children, child);
}

Node *make_node(Compiler *c, NodeKind kind, Node *first, Node *second) {
    Node *node = NEW(c, Node);
    node->kind = kind;
    node->location = c->t->location;
    if (first)
        add_child(c, node, first);
    if (second)
        add_child(c, node, second);
    return node;
}

Node *make_constant(Compiler *c, Value constant) {
    Node *node = make_node(c, NODE_CONSTANT, NULL, NULL);
    node->constant = constant;
    return node;
}

Variable *make_variable(Compiler *c, const char *name) {
    Variable *variable = NEW(c, Variable);
    variable->name = name;
    return variable;
}

Node *make_reference(Compiler *c, Variable *variable) {
    Node *node = make_node(c, NODE_LOCAL, NULL, NULL);
    node->variable = variable;
    variable->references++;
    return node;
}

Node *make_if(Compiler *c, Node *test, Node *consequent, Node *alternative) {
    Node *node = make_node(c, NODE_IF, test, consequent);
    add_child(c, node, alternative);
    return node;
}

Node *make_lambda(Compiler *c, const char *name) {
    Node *node = make_node(c, NODE_LAMBDA, NULL, NULL);
    node->lambda = NEW(c, Lambda);
    node->lambda->name = name;
    node->lambda->location = node->location;
    return node;
}

static int count_tail_calls(const Node *node, const Variable *callee, int operands) {
    Node *const *children = node->children.items;
    switch (node->kind) {
    case NODE_CALL:
        return children[0]->kind == NODE_LOCAL && children[0]->variable == callee &&
               node->children.count == 1 + operands;
    case NODE_IF:
        return count_tail_calls(children[1], callee, operands) +
               count_tail_calls(children[2], callee, operands);
    case NODE_LOOP:
        return count_tail_calls(children[0]->lambda->body, callee, operands) +
               count_tail_calls(children[1], callee, operands);
    case NODE_OR:
    case NODE_SEQUENCE:
    case NODE_LET:
    case NODE_FIX:
        return count_tail_calls(last_child(node), callee, operands);
    default:
        return 0;
    }
}

Node *finish_fix(Compiler *c, Node *fix, Node *body) {
    fix->kind = NODE_FIX;
    add_child(c, fix, body);
    if (fix->variables.count != 1)
        return fix;
    const Variable *name = fix->variables.items[0];
    const Lambda *lambda = fix->children.items[0]->lambda;
    int operands = lambda->parameters.count;
    if (!lambda->has_rest && name->references &&
        name->references ==
            count_tail_calls(body, name, operands) + count_tail_calls(lambda->body, name, operands))
        fix->kind = NODE_LOOP;
    return fix;
}

Node *finish_let(Compiler *c, Node *let, Node *body) {
    if (!let->variables.count)
        return body;
    if (let->variables.count == 1 && let->children.items[0]->kind == NODE_LAMBDA &&
        !let->variables.items[0]->assigned)
        return finish_fix(c, let, body);
    add_child(c, let, body);
    return let;
}

Node *constant_definition(const Global *global) {
    const Global *mark = NULL;
    for (size_t steps = 1; global != mark; steps++) {
        Node *value = global->assigned || global->definitions != 1 ? NULL : global->value;
        if (!value || value->kind != NODE_GLOBAL)
            return value && (value->kind == NODE_CONSTANT || value->kind == NODE_LAMBDA) ? value : NULL;
        if (!(steps & (steps - 1))) /* Brent's search for a cycle of names that stand for each other. */
            mark = global;
        global = value->global;
    }
    return NULL;
}
