/* Lowering calls: of loops, of primitives, of known procedures and of anything else. */
#include "compiler/builder.h"

#include <string.h>

static bool mentions(const Ir *ir, int slot) {
    for (int i = 0; i < ir->uses.count; i++)
        if (ir->uses.items[i] == slot)
            return true;
    return ir->to == slot;
}

static bool is_source(const int *sources, int count, int slot) {
    for (int i = 0; i < count; i++)
        if (sources[i] == slot)
            return true;
    return false;
}

/* Has the instruction that computed a temporary put it straight in `target`, if nothing later minds. */
static bool retarget(Builder *b, int temporary, int target) {
    for (int i = b->block->code.count - 1; i >= 0; i--) {
        Ir *ir = b->block->code.items[i];
        if (ir->to == temporary) {
            ir->to = target;
            ir->to_name = b->names.items[target];
            return true;
        }
        if (mentions(ir, target) || mentions(ir, temporary))
            break;
    }
    return false;
}

/* Moves each sources[i] to first + i, as if all at once. */
static void move_together(Builder *b, int *sources, int count, int first) {
    for (;;) {
        int waiting = NO_SLOT;
        bool moved = false;
        for (int i = 0; i < count; i++) {
            if (sources[i] == NO_SLOT)
                continue;
            if (sources[i] != first + i && is_source(sources, count, first + i)) {
                waiting = i;
                continue;
            }
            add_move(b, first + i, sources[i]);
            sources[i] = NO_SLOT;
            moved = true;
        }
        if (waiting == NO_SLOT)
            return;
        if (!moved) { /* The rest are in cycles. */
            int spare = new_slot(b, NULL);
            add_move(b, spare, sources[waiting]);
            sources[waiting] = spare;
        }
    }
}

/* Evaluates the nodes into the slots from `first` up, whose old values they may read. */
static void assign_together(Builder *b, Node **nodes, int count, int first) {
    while (b->top < first + count)
        new_slot(b, NULL);
    int temporaries = b->top, *sources = arena_take(&b->c->scratch, (size_t)count * sizeof(int));
    for (int i = 0; i < count; i++)
        sources[i] = known_value(b->c, nodes[i]) ? NO_SLOT : operand(b, nodes[i]);
    for (int i = 0; i < count; i++)
        if (sources[i] >= temporaries && !is_source(sources, count, first + i) &&
            retarget(b, sources[i], first + i))
            sources[i] = NO_SLOT;
    move_together(b, sources, count, first);
    for (int i = 0; i < count; i++)
        if (known_value(b->c, nodes[i]))
            add_constant(b, first + i, known_value(b->c, nodes[i]));
}

static Lambda *known_callee(const Node *call) {
    Lambda *callee = known_lambda(call->children.items[0]);
    return callee && !callee->has_rest && callee->parameters.count == call->children.count - 1 ? callee
                                                                                               : NULL;
}

Node *try_inline(Builder *b, Node *call) {
    Lambda *callee = call->kind == NODE_CALL ? known_callee(call) : NULL;
    Node *body = callee && !callee->label ? inline_wrapper(b->c, callee, call) : NULL;
    return body ? body : call;
}

static bool lower_primitive(Builder *b, Node *call, int destination) {
    int count = call->children.count - 1;
    Value callee = known_value(b->c, call->children.items[0]);
    Primitive *primitive = callee && has_tag(callee, KIND_PRIMITIVE) ? pointer_of(callee) : NULL;
    if (!primitive || primitive->calls_again || (size_t)count < primitive->least ||
        (size_t)count > primitive->most)
        return false;
    Ir *ir = add_with_operands(b, OP_PRIMITIVE, call->children.items + 1, count, result_slot(b, destination));
    ir->k = primitive;
    ir->who = primitive->name;
    ir->index = count;
    ir->base = b->top;
    deliver(b, ir->to, destination);
    return true;
}

/* A call from the program to the prelude keeps its frame, so that an error there can name the program's line.
 * R7RS requires the tail call of only a few, and of the body that let-values gives to %apply-values. */
static bool keeps_frame(const Node *call) {
    const Node *callee = call->children.items[0];
    if (!call->location.line || callee->kind != NODE_GLOBAL || !callee->global->in_library)
        return false;
    const char *name = callee->global->name;
    return strcmp(name, "apply") && strcmp(name, "%apply-values") && strcmp(name, "call/cc") &&
           strcmp(name, "call-with-current-continuation") && strcmp(name, "call-with-values");
}

static void describe_call(Builder *b, Ir *ir, const Node *call, Lambda *callee) {
    ir->index = call->children.count - 1;
    if (callee) {
        ir->k = code_of(b->c, callee);
        ir->who = callee->name;
    }
}

static void lower_tail_call(Builder *b, Node *call, Lambda *callee, bool needs_closure) {
    int first = !needs_closure, count = call->children.count;
    size_t bytes = (size_t)b->top * sizeof *b->names.items;
    void *names = memcpy(arena_take(&b->c->scratch, bytes), b->names.items, bytes);
    memset(b->names.items, 0, bytes); /* The slots become the callee's. */
    assign_together(b, call->children.items + first, count - first, first);
    memcpy(b->names.items, names, bytes);
    Ir *ir = add(b, callee ? OP_TAIL_CALL_KNOWN : OP_TAIL_CALL, NO_SLOT);
    for (int slot = first; slot < count; slot++)
        use(b, ir, slot);
    describe_call(b, ir, call, callee);
    end_block(b);
}

static void lower_plain_call(Builder *b, Node *call, Lambda *callee, bool needs_closure, int destination) {
    int result = result_slot(b, destination), count = call->children.count;
    new_slot(b, NULL); /* For the return address. */
    int base = new_slot(b, NULL);
    for (int i = 1; i < count; i++)
        lower_to(b, call->children.items[i], new_slot(b, NULL));
    int closure = needs_closure ? operand(b, call->children.items[0]) : NO_SLOT;
    Ir *ir = add(b, callee ? OP_CALL_KNOWN : OP_CALL, result);
    if (needs_closure)
        use(b, ir, closure);
    for (int i = 1; i < count; i++)
        use(b, ir, base + i);
    ir->base = base;
    describe_call(b, ir, call, callee);
    deliver(b, result, destination);
}

void lower_call(Builder *b, Node *call, int destination) {
    Lambda *callee = known_callee(call);
    if (callee && callee->label) {
        int count = callee->parameters.count;
        assign_together(b, call->children.items + 1, count, count ? callee->parameters.items[0]->slot : 0);
        jump(b, callee->label);
    } else if (!lower_primitive(b, call, destination)) {
        bool needs_closure = !callee || callee->captures.count;
        if (destination == TAIL && !keeps_frame(call))
            lower_tail_call(b, call, callee, needs_closure);
        else
            lower_plain_call(b, call, callee, needs_closure, destination);
    }
}
