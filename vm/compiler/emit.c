/* From the IR to bytecode, with a Site for each instruction that can collect or fail. */
#include "compiler/ir.h"

#include <string.h>

typedef struct Pending {
    Instruction instruction;
    Op op;
    const Block *target;
} Pending;

typedef struct Emitter {
    Procedure *p;
    LIST(Pending) code;
    uint16_t slots[2 * FRAME_LIMIT]; /* Room to build one Site. */
} Emitter;

static uint16_t list_slots(Emitter *e, uint16_t count, SlotSet in, SlotSet not_in) {
    for (size_t word = 0; in && word < set_words(e->p); word++)
        for (uint64_t slots = in[word] & ~(not_in ? not_in[word] : 0); slots; slots &= slots - 1)
            e->slots[count++] = (uint16_t)(word * 64 + (size_t)__builtin_ctzll(slots));
    return count;
}

static const Site *make_site(Emitter *e, const Block *block, const Ir *ir) {
    bool is_safepoint = flags_of(ir->op) & SAFEPOINT;
    SlotSet held = held_during(block, ir);
    Site site = {.location = ir->location, .name = ir->who, .held = list_slots(e, 0, held, NULL)};
    uint16_t count = site.live = is_safepoint ? list_slots(e, site.held, ir->live, held) : site.held;
    if (ir->op == OP_LOOP)
        count = list_slots(e, count, ir->live, held);
    for (int i = 0; is_safepoint && !is_call(ir->op) && i < ir->uses.count; i++)
        e->slots[count++] = (uint16_t)ir->uses.items[i];
    site.operands = count - site.live;
    Site *copy = arena_take(&e->p->c->t->vm->code, sizeof site + count * sizeof(uint16_t));
    *copy = site;
    memcpy(copy->slots, e->slots, count * sizeof(uint16_t));
    return copy;
}

static Instruction encode(Emitter *e, const Block *block, const Ir *ir) {
    uint16_t operands[3] = {0, (uint16_t)ir->base, (uint16_t)ir->index};
    int direct = ir->op == OP_PRIMITIVE || (ir->op >= OP_CALL && ir->op <= OP_TAIL_CALL_KNOWN) ? 1 : 3;
    for (int i = 0; i < direct && i < ir->uses.count; i++)
        operands[i] = (uint16_t)ir->uses.items[i];
    bool needs_site = !is_update(ir->op) && ir->op != OP_MOVE && ir->op != OP_CONSTANT;
    return (Instruction){.x = operands[0],
                         .y = operands[1],
                         .z = operands[2],
                         .to = (uint16_t)ir->to,
                         .k = ir->k,
                         .site = needs_site ? make_site(e, block, ir) : NULL};
}

static void put(Emitter *e, Op op, Instruction instruction, const Block *target) {
    APPEND(&e->p->c->scratch, e->code, ((Pending){instruction, op, target}));
}

static bool only_jumps(const Block *block) {
    return block->number && block->counted.items[0]->op == OP_JUMP;
}

static const Block *destination_of(const Block *block) {
    while (only_jumps(block))
        block = block->successors[0];
    return block;
}

/* `next` is the block that this one falls into. */
static void emit_exit(Emitter *e, const Block *block, const Block *next) {
    const Ir *ir = last_of(block);
    Instruction instruction = encode(e, block, ir);
    const Block *first = block->successors[0] ? destination_of(block->successors[0]) : NULL;
    const Block *second = block->successors[1] ? destination_of(block->successors[1]) : NULL;
    if (second && first == next)
        put(e, ir->op + 1, instruction, second);
    else if (ir->op != OP_JUMP || first != next)
        put(e, ir->op, instruction, first);
    if (second && first != next && second != next)
        put(e, OP_JUMP, (Instruction){0}, second);
}

static void emit_block(Emitter *e, Block *block, const Block *next) {
    block->address = e->code.count;
    for (int i = 0; i < block->counted.count - 1; i++) {
        const Ir *ir = block->counted.items[i], *following = block->counted.items[i + 1];
        if (ir->op == OP_MOVE && following->op == OP_MOVE) {
            Instruction both = {.x = (uint16_t)ir->uses.items[0],
                                .y = (uint16_t)ir->to,
                                .z = (uint16_t)following->uses.items[0],
                                .to = (uint16_t)following->to};
            put(e, OP_MOVE_TWO, both, NULL);
            i++;
        } else if (ir->op != OP_PARAMETER) {
            bool is_slow = ir->op == OP_PRIMITIVE && !((const Primitive *)ir->k)->is_quick;
            put(e, is_slow ? OP_SLOW_PRIMITIVE : ir->op, encode(e, block, ir), NULL);
        }
    }
    emit_exit(e, block, next);
}

void emit(Procedure *p) {
    Emitter e; /* Its `slots` are too many to clear for every procedure. */
    e.p = p;
    e.code.items = NULL;
    e.code.count = 0;
    for (int at = 0, next; at < p->blocks.count; at = next) {
        for (next = at + 1; next < p->blocks.count && only_jumps(p->blocks.items[next]);)
            next++;
        emit_block(&e, p->blocks.items[at], next < p->blocks.count ? p->blocks.items[next] : NULL);
    }
    Instruction *code = arena_take(&p->c->t->vm->code, (size_t)e.code.count * sizeof *code);
    for (int i = 0; i < e.code.count; i++) {
        const Pending *pending = &e.code.items[i];
        code[i] = pending->instruction;
        code[i].handler = handler_of(pending->op);
        if (pending->target)
            code[i].jump = (pending->target->address - i) * (int32_t)sizeof *code;
    }
    p->lambda->code->entry = code;
    p->lambda->code->has_captures = p->lambda->captures.count;
}
