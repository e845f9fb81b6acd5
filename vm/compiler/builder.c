#include "compiler/builder.h"

Block *new_block(Builder *b) {
    return arena_take(&b->c->scratch, sizeof(Block));
}

void place(Builder *b, Block *block) {
    block->placed = true;
    b->block = APPEND(&b->c->scratch, b->p->blocks, block);
}

int new_slot(Builder *b, const char *name) {
    if (b->top == FRAME_LIMIT) {
        b->c->t->location = b->location;
        fail(b->c->t, NULL, "a procedure needs more than the limit of %d variables and operands",
             FRAME_LIMIT);
    }
    if (b->top == b->names.count)
        APPEND(&b->c->scratch, b->names, name);
    b->names.items[b->top] = name;
    b->p->slots = b->names.count;
    return b->top++;
}

Ir *add(Builder *b, Op op, int to) {
    Ir *ir = arena_take(&b->c->scratch, sizeof *ir);
    *ir = (Ir){
        .op = op, .to = to, .to_name = to == NO_SLOT ? NULL : b->names.items[to], .location = b->location};
    return APPEND(&b->c->scratch, b->block->code, ir);
}

void use(Builder *b, Ir *ir, int slot) {
    APPEND(&b->c->scratch, ir->uses, slot);
}

void add_move(Builder *b, int to, int from) {
    if (to != from)
        use(b, add(b, OP_MOVE, to), from);
}

void add_constant(Builder *b, int to, Value constant) {
    add(b, OP_CONSTANT, to)->k = constant;
}

void end_block(Builder *b) {
    place(b, new_block(b));
}

void jump(Builder *b, Block *target) {
    add(b, target->placed ? OP_LOOP : OP_JUMP, NO_SLOT);
    b->block->successors[0] = target;
    end_block(b);
}

void branch(Builder *b, Block *if_true, Block *if_false) {
    Block *test = b->block;
    end_block(b);
    test->successors[0] = b->block;
    jump(b, if_true);
    test->successors[1] = b->block;
    jump(b, if_false);
}

int result_slot(Builder *b, int destination) {
    return destination >= 0 ? destination : new_slot(b, NULL);
}

void deliver(Builder *b, int slot, int destination) {
    if (destination >= 0) {
        add_move(b, destination, slot);
    } else if (destination == TAIL) {
        use(b, add(b, OP_RETURN, NO_SLOT), slot);
        end_block(b);
    }
}
