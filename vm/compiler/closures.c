/* Which procedures need closures, and what those hold. A closure has a copy of each variable that it uses. */
#include "compiler/ir.h"

Code *code_of(Compiler *c, Lambda *lambda) {
    if (!lambda->code) {
        lambda->code = arena_take(&c->t->vm->code, sizeof(Code));
        *lambda->code = (Code){.required = (uint32_t)(lambda->parameters.count - lambda->has_rest),
                               .has_rest = lambda->has_rest,
                               .name = lambda->name};
        APPEND(&c->arena, c->pending, lambda);
    }
    return lambda->code;
}

static Value only_closure(Compiler *c, Lambda *lambda) {
    if (!lambda->closure)
        lambda->closure = make_closure(c->t, IMMORTAL, code_of(c, lambda), 0);
    return lambda->closure;
}

/* A variable that has no owner yet is bound inside the lambda. */
static void add_captures(Compiler *c, Lambda *lambda, const Node *node) {
    if (node->kind == NODE_LOCAL || node->kind == NODE_SET_LOCAL) {
        Variable *variable = node->variable;
        bool needed = variable->owner && !variable->constant && variable != lambda->self;
        for (int i = 0; needed && i < lambda->captures.count; i++)
            needed = lambda->captures.items[i] != variable;
        if (needed)
            APPEND(&c->arena, lambda->captures, variable);
    }
    if (node->kind == NODE_LAMBDA)
        add_captures(c, lambda, node->lambda->body);
    for (int i = 0; i < node->children.count; i++)
        add_captures(c, lambda, node->children.items[i]);
}

void find_captures(Compiler *c, Lambda *lambda) {
    if (!lambda->code)
        add_captures(c, lambda, lambda->body);
}

Value known_value(Compiler *c, Node *node) {
    switch (node->kind) {
    case NODE_CONSTANT:
        return node->constant;
    case NODE_LOCAL:
        return node->variable->constant;
    case NODE_GLOBAL:
        node = constant_definition(node->global);
        return node ? known_value(c, node) : NULL;
    case NODE_LAMBDA:
        find_captures(c, node->lambda);
        return node->lambda->captures.count ? NULL : only_closure(c, node->lambda);
    default:
        return NULL;
    }
}

Lambda *known_lambda(const Node *node) {
    if (node->kind == NODE_LOCAL)
        return node->variable->lambda;
    node = node->kind == NODE_GLOBAL ? constant_definition(node->global) : NULL;
    return node && node->kind == NODE_LAMBDA ? node->lambda : NULL;
}

Value cell_of(Compiler *c, Global *global) {
    if (!global->cell) {
        global->cell = make_object(c->t, IMMORTAL, KIND_BOX, 1);
        set_slot(c->t, global->cell, 0, UNBOUND);
    }
    return global->cell;
}

/* It assumes that all are constants, and takes that back from each that then captures something. */
void bind_procedures(Compiler *c, const Node *fix, Lambda *owner) {
    Variable **variables = fix->variables.items;
    int count = fix->variables.count;
    for (int i = 0; i < count; i++) {
        variables[i]->owner = owner;
        variables[i]->constant = TRUE;
        variables[i]->lambda = fix->children.items[i]->lambda;
        variables[i]->lambda->self = variables[i];
    }
    for (bool changed = true; changed;) {
        changed = false;
        for (int i = 0; i < count; i++) {
            find_captures(c, variables[i]->lambda);
            if (variables[i]->constant && variables[i]->lambda->captures.count) {
                variables[i]->constant = NULL;
                changed = count > 1;
            }
        }
    }
    for (int i = 0; i < count; i++)
        if (variables[i]->constant)
            variables[i]->constant = only_closure(c, variables[i]->lambda);
}
