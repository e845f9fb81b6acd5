/* From the tree of one lambda to its control-flow graph. */
#include "compiler/builder.h"

static void lower_test(Builder *b, Node *node, Block *if_true, Block *if_false);

/* The slot that has a variable's value, or its box. A captured one is loaded into `destination`. */
static int home_of(Builder *b, const Variable *variable, int destination) {
    const Lambda *lambda = b->p->lambda;
    if (variable->owner == lambda)
        return variable->slot;
    if (variable == lambda->self)
        return 0;
    Ir *ir = add(b, OP_CAPTURED, result_slot(b, destination));
    use(b, ir, 0);
    ir->read_only = true;
    ir->who = variable->name;
    while (lambda->captures.items[ir->index] != variable)
        ir->index++;
    return ir->to;
}

int operand(Builder *b, Node *node) {
    if (node->kind == NODE_LOCAL && !node->variable->assigned && !node->variable->constant)
        return home_of(b, node->variable, DISCARD);
    int slot = new_slot(b, NULL);
    lower_to(b, node, slot);
    return slot;
}

Ir *add_with_operands(Builder *b, Op op, Node **nodes, int count, int to) {
    Ir operands = {0};
    for (int i = 0; i < count; i++)
        use(b, &operands, operand(b, nodes[i]));
    Ir *ir = add(b, op, to);
    ir->uses = operands.uses;
    return ir;
}

static void deliver_constant(Builder *b, Value constant, int destination) {
    if (destination == DISCARD)
        return;
    int slot = result_slot(b, destination);
    add_constant(b, slot, constant);
    deliver(b, slot, destination);
}

/* The form of an operation that has its second operand in `k`, or the operation itself. */
static Op with_constant(Op op, Value constant) {
    switch (op) {
    case OP_ADD:
    case OP_SUBTRACT:
    case OP_VECTOR_REF:
        return op + 1;
    case OP_EQV:
        return is_flonum(constant) ? op : OP_EQ_K;
    case OP_EQ:
    case OP_EQUAL:
    case OP_LESS:
    case OP_GREATER:
    case OP_AT_MOST:
    case OP_AT_LEAST:
        return op + 2;
    default:
        return op;
    }
}

static bool reads_constant_field(const Compiler *c, const Node *node) {
    return node->read_only || (node->op == OP_CAR && !c->sets_cars) ||
           (node->op == OP_CDR && !c->sets_cdrs) || (node->op == OP_VECTOR_REF && !c->sets_vectors);
}

static void add_operation(Builder *b, Node *node, int to) {
    Op op = node->op;
    void *k = node->k;
    Node **operands = node->children.items;
    int count = node->children.count;
    if (count == 2) {
        bool commutes = op == OP_ADD || op == OP_EQ || op == OP_EQV || op == OP_EQUAL;
        int at = commutes && operands[0]->kind == NODE_CONSTANT ? 0 : 1;
        Value constant = known_value(b->c, operands[at]);
        if (constant && with_constant(op, constant) != op) {
            op = with_constant(op, constant);
            k = constant;
            operands += 1 - at;
            count = 1;
        }
    }
    Ir *ir = add_with_operands(b, op, operands, count, to);
    ir->k = k;
    ir->index = node->index;
    ir->who = node->who;
    ir->read_only = reads_constant_field(b->c, node);
}

static void lower_arm(Builder *b, Block *start, Node *node, int destination, Block *end) {
    place(b, start);
    lower_to(b, node, destination);
    jump(b, end);
}

static void lower_if(Builder *b, Node *test, Node *consequent, Node *alternative, int destination) {
    Block *if_true = new_block(b), *if_false = new_block(b), *end = new_block(b);
    lower_test(b, test, if_true, if_false);
    lower_arm(b, if_true, consequent, destination, end);
    lower_arm(b, if_false, alternative, destination, end);
    place(b, end);
}

static void lower_operation(Builder *b, Node *node, int destination) {
    if (flags_of(node->op) & IS_TEST) {
        lower_if(b, node, make_constant(b->c, TRUE), make_constant(b->c, FALSE), destination);
    } else if (flags_of(node->op) & GIVES_NOTHING) {
        add_operation(b, node, NO_SLOT);
        deliver_constant(b, UNSPECIFIED, destination);
    } else {
        int slot = result_slot(b, destination);
        add_operation(b, node, slot);
        deliver(b, slot, destination);
    }
}

static void branch_on(Builder *b, int slot, Block *if_true, Block *if_false) {
    Ir *ir = add(b, OP_EQ_K, NO_SLOT);
    use(b, ir, slot);
    ir->k = FALSE;
    branch(b, if_false, if_true);
}

static void lower_if_as_test(Builder *b, Node *node, Block *if_true, Block *if_false) {
    Node **arms = node->children.items + 1;
    Block *starts[2];
    for (int i = 0; i < 2; i++)
        starts[i] = arms[i]->kind != NODE_CONSTANT ? new_block(b)
                    : arms[i]->constant != FALSE   ? if_true
                                                   : if_false;
    lower_test(b, node->children.items[0], starts[0], starts[1]);
    for (int i = 0; i < 2; i++) {
        if (arms[i]->kind != NODE_CONSTANT) {
            place(b, starts[i]);
            lower_test(b, arms[i], if_true, if_false);
        }
    }
}

static void lower_test(Builder *b, Node *node, Block *if_true, Block *if_false) {
    int top = b->top;
    Location outer = b->location;
    node = try_inline(b, node);
    b->location = node->location;
    if (node->kind == NODE_CONSTANT) {
        jump(b, node->constant != FALSE ? if_true : if_false);
    } else if (node->kind == NODE_IF) {
        lower_if_as_test(b, node, if_true, if_false);
    } else if (node->kind == NODE_OR) {
        for (int i = 0; i < node->children.count - 1; i++) {
            Block *next = new_block(b);
            lower_test(b, node->children.items[i], if_true, next);
            place(b, next);
        }
        lower_test(b, last_child(node), if_true, if_false);
    } else if (node->kind == NODE_OPERATION && flags_of(node->op) & IS_TEST) {
        add_operation(b, node, NO_SLOT);
        branch(b, if_true, if_false);
    } else {
        branch_on(b, operand(b, node), if_true, if_false);
    }
    b->top = top;
    b->location = outer;
}

static void lower_or(Builder *b, Node *node, int destination) {
    Block *end = new_block(b);
    for (int i = 0, top = b->top; i < node->children.count - 1; i++, b->top = top) {
        Node *child = try_inline(b, node->children.items[i]);
        Block *found = new_block(b), *next = new_block(b);
        if (destination == DISCARD || (child->kind == NODE_OPERATION && flags_of(child->op) & IS_TEST)) {
            lower_test(b, child, found, next);
            place(b, found);
            deliver_constant(b, TRUE, destination);
        } else {
            int slot = operand(b, child);
            branch_on(b, slot, found, next);
            place(b, found);
            deliver(b, slot, destination);
        }
        jump(b, end);
        place(b, next);
    }
    lower_to(b, last_child(node), destination);
    jump(b, end);
    place(b, end);
}

static void give_slot(Builder *b, Variable *variable) {
    variable->slot = new_slot(b, variable->name);
    variable->owner = b->p->lambda;
}

static void box_if_assigned(Builder *b, const Variable *variable) {
    if (variable->assigned)
        use(b, add(b, OP_BOX, variable->slot), variable->slot);
}

static void lower_let(Builder *b, Node *node, int destination) {
    for (int i = 0; i < node->variables.count; i++) {
        Variable *variable = node->variables.items[i];
        Node *value = node->children.items[i];
        variable->constant = variable->assigned ? NULL : known_value(b->c, value);
        if (!variable->constant) {
            give_slot(b, variable);
            lower_to(b, value, variable->slot);
        }
    }
    /* Only now, since a continuation may return to one of the values again, and that must make new boxes. */
    for (int i = 0; i < node->variables.count; i++)
        box_if_assigned(b, node->variables.items[i]);
    lower_to(b, last_child(node), destination);
}

static void add_closure(Builder *b, Lambda *lambda, int to) {
    Ir operands = {0};
    int top = b->top;
    for (int i = 0; i < lambda->captures.count; i++)
        use(b, &operands, home_of(b, lambda->captures.items[i], DISCARD));
    Ir *ir = add(b, OP_CLOSURE, to);
    ir->uses = operands.uses;
    ir->k = code_of(b->c, lambda);
    ir->who = lambda->name;
    b->top = top;
}

/* A closure that captures a later one of the group gets #f at first, and is mended once all exist. */
static void lower_fix(Builder *b, Node *node, int destination) {
    Variable **variables = node->variables.items;
    int count = node->variables.count, first = b->top;
    bind_procedures(b->c, node, b->p->lambda);
    for (int i = 0; i < count; i++) {
        if (!variables[i]->constant)
            give_slot(b, variables[i]);
        if (!variables[i]->constant && variables[i]->slot > first)
            add_constant(b, variables[i]->slot, FALSE);
    }
    for (int i = 0; i < count; i++)
        if (!variables[i]->constant)
            add_closure(b, variables[i]->lambda, variables[i]->slot);
    for (int i = 0; i < count; i++) {
        const Variables *captures = &variables[i]->lambda->captures;
        for (int index = 0; index < captures->count; index++) {
            const Variable *captured = captures->items[index];
            if (captured->owner == b->p->lambda && captured->slot > variables[i]->slot) {
                Ir *ir = add(b, OP_SET_CAPTURED, NO_SLOT);
                use(b, ir, variables[i]->slot);
                use(b, ir, captured->slot);
                ir->index = index;
            }
        }
    }
    lower_to(b, last_child(node), destination);
}

static void lower_loop(Builder *b, Node *node, int destination) {
    Lambda *loop = node->variables.items[0]->lambda = node->children.items[0]->lambda;
    Block *end = new_block(b);
    loop->label = new_block(b);
    for (int i = 0; i < loop->parameters.count; i++)
        give_slot(b, loop->parameters.items[i]);
    lower_to(b, last_child(node), destination);
    jump(b, end);
    place(b, loop->label);
    for (int i = 0; i < loop->parameters.count; i++)
        box_if_assigned(b, loop->parameters.items[i]);
    lower_to(b, loop->body, destination);
    jump(b, end);
    place(b, end);
}

static void lower_variable(Builder *b, Node *node, int destination) {
    if (node->kind == NODE_LOCAL && !node->variable->assigned) {
        deliver(b, home_of(b, node->variable, destination), destination);
        return;
    }
    int box = node->kind == NODE_LOCAL ? home_of(b, node->variable, DISCARD) : NO_SLOT;
    Ir *ir = add(b, box == NO_SLOT ? OP_GLOBAL : OP_UNBOX, result_slot(b, destination));
    if (box == NO_SLOT)
        ir->k = cell_of(b->c, node->global);
    else
        use(b, ir, box);
    ir->who = box == NO_SLOT ? node->global->name : node->variable->name;
    deliver(b, ir->to, destination);
}

static void lower_assignment(Builder *b, Node *node) {
    Node *value = node->children.items[0];
    if (node->kind == NODE_SET_LOCAL) {
        int slot = operand(b, value), box = home_of(b, node->variable, DISCARD);
        Ir *ir = add(b, OP_SET_BOX, NO_SLOT);
        use(b, ir, box);
        use(b, ir, slot);
    } else if (constant_definition(node->global)) {
        known_value(b->c, value); /* So that even a procedure that is never called is compiled. */
    } else {
        Ir *ir = add_with_operands(b, OP_SET_GLOBAL, &value, 1, NO_SLOT);
        ir->k = cell_of(b->c, node->global);
        ir->who = node->global->name;
        ir->index = node->kind == NODE_SET_GLOBAL; /* Whether it must be bound already. */
    }
}

static void lower_unknown(Builder *b, Node *node, int destination) {
    Node **children = node->children.items;
    switch (node->kind) {
    case NODE_SET_LOCAL:
    case NODE_SET_GLOBAL:
    case NODE_DEFINE:
        lower_assignment(b, node);
        deliver_constant(b, UNSPECIFIED, destination);
        break;
    case NODE_IF:
        lower_if(b, children[0], children[1], children[2], destination);
        break;
    case NODE_OR:
        lower_or(b, node, destination);
        break;
    case NODE_SEQUENCE:
        for (int i = 0; i < node->children.count; i++)
            lower_to(b, children[i], i == node->children.count - 1 ? destination : DISCARD);
        break;
    case NODE_LAMBDA: {
        int slot = result_slot(b, destination);
        add_closure(b, node->lambda, slot);
        deliver(b, slot, destination);
        break;
    }
    case NODE_LET:
        lower_let(b, node, destination);
        break;
    case NODE_FIX:
        lower_fix(b, node, destination);
        break;
    case NODE_LOOP:
        lower_loop(b, node, destination);
        break;
    case NODE_CALL:
        lower_call(b, node, destination);
        break;
    case NODE_OPERATION:
        lower_operation(b, node, destination);
        break;
    default:
        lower_variable(b, node, destination);
    }
}

void lower_to(Builder *b, Node *node, int destination) {
    int top = b->top;
    Location outer = b->location;
    node = try_inline(b, node);
    b->location = node->location;
    Value constant = known_value(b->c, node);
    if (constant)
        deliver_constant(b, constant, destination);
    else
        lower_unknown(b, node, destination);
    b->top = top;
    b->location = outer;
}

void lower(Procedure *p) {
    Lambda *lambda = p->lambda;
    Builder b = {.c = p->c, .p = p, .location = lambda->location};
    place(&b, new_block(&b));
    new_slot(&b, "self");
    if (lambda->captures.count)
        add(&b, OP_PARAMETER, 0);
    for (int i = 0; i < lambda->parameters.count; i++) {
        give_slot(&b, lambda->parameters.items[i]);
        add(&b, OP_PARAMETER, 1 + i);
    }
    for (int i = 0; i < lambda->parameters.count; i++)
        box_if_assigned(&b, lambda->parameters.items[i]);
    lower_to(&b, lambda->body, TAIL);
    tidy_graph(p);
}
