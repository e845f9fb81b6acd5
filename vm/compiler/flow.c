/* Analyses of the control-flow graph. */
#include "compiler/ir.h"

#include <string.h>

unsigned flags_of(Op op) {
    static const unsigned flags[OP_COUNT] = {
#define OPERATION_FLAGS(name, flags) [OP_##name] = (flags),
#define TEST_FLAGS(name, flags) [OP_##name] = (flags) | IS_TEST,
        OPERATIONS(OPERATION_FLAGS) TESTS(TEST_FLAGS)};
    return flags[op];
}

SlotSet set_create(Procedure *p, const uint64_t *from) {
    SlotSet set = arena_take(&p->c->scratch, set_words(p) * sizeof *set);
    if (from)
        set_assign(p, set, from);
    return set;
}

void set_assign(const Procedure *p, SlotSet set, const uint64_t *from) {
    memcpy(set, from, set_words(p) * sizeof *set);
}

bool set_unite(const Procedure *p, SlotSet set, const uint64_t *with) {
    uint64_t gained = 0;
    for (size_t i = 0; i < set_words(p); i++) {
        gained |= with[i] & ~set[i];
        set[i] |= with[i];
    }
    return gained;
}

void set_intersect(const Procedure *p, SlotSet set, const uint64_t *with) {
    for (size_t i = 0; i < set_words(p); i++)
        set[i] &= with[i];
}

void set_at_exit(const Procedure *p, SlotSet set, const Block *block) {
    memset(set, 0, set_words(p) * sizeof *set);
    for (int i = 0; i < 2 && block->successors[i]; i++)
        set_unite(p, set, block->successors[i]->entry);
}

/* Only a loop jumps backwards, and to a block that is entered from above, so one pass finds all. */
static void keep_reachable(Procedure *p) {
    int kept = 0;
    EACH_BLOCK(p, block) {
        block->predecessors = 0;
    }
    for (int at = 0; at < p->blocks.count; at++) {
        Block *block = p->blocks.items[at];
        if (at && !block->predecessors)
            continue;
        for (int i = 0; i < 2 && block->successors[i]; i++) {
            block->successors[i]->predecessors++;
            block->successors[i]->test = block->successors[1] ? block : NULL;
        }
        block->number = kept;
        p->blocks.items[kept++] = block;
    }
    p->blocks.count = kept;
}

void tidy_graph(Procedure *p) {
    keep_reachable(p);
    EACH_BLOCK(p, block) {
        for (int i = 0; i < 2 && block->successors[1]; i++) {
            Block *target = block->successors[i]->successors[0];
            if (target->predecessors == 1)
                block->successors[i] = target;
        }
    }
    keep_reachable(p);
}

void find_liveness(Procedure *p) {
    SlotSet live = set_create(p, NULL);
    EACH_BLOCK(p, block) {
        block->entry = set_create(p, NULL);
        EACH_IR(block->code, ir) {
            ir->live = set_create(p, NULL);
        }
    }
    for (bool changed = true; changed;) {
        changed = false;
        for (int at = p->blocks.count - 1; at >= 0; at--) {
            Block *block = p->blocks.items[at];
            set_at_exit(p, live, block);
            for (int i = block->code.count - 1; i >= 0; i--) {
                Ir *ir = block->code.items[i];
                if (ir->to != NO_SLOT) {
                    ir->result_is_live = set_has(live, ir->to);
                    set_remove(live, ir->to);
                }
                set_assign(p, ir->live, live);
                for (int u = 0; u < ir->uses.count; u++)
                    set_add(live, ir->uses.items[u]);
            }
            changed |= set_unite(p, block->entry, live);
        }
    }
}

static bool makes_leaf(const char *primitive) {
    static const char *const names[] = {
        "make-string",       "string",          "substring",      "string-append",
        "string-copy",       "list->string",    "symbol->string", "number->string",
        "get-output-string", "make-bytevector", "bytevector",     "bytevector-copy",
        "bytevector-append", "string->utf8",    "utf8->string",   "inexact"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (!strcmp(primitive, names[i]))
            return true;
    return false;
}

static int may_give(const Ir *ir, const Fact *facts) {
    unsigned flags = flags_of(ir->op);
    if (ir->op == OP_MOVE)
        return facts[ir->uses.items[0]].may;
    if (ir->op == OP_CONSTANT)
        return is_fixnum(ir->k)       ? MAY_FIXNUM
               : !is_reference(ir->k) ? MAY_IMMEDIATE
               : is_flonum(ir->k)     ? MAY_LEAF
                                      : MAY_LEAF | MAY_AGGREGATE;
    if (flags & GIVES_IMMEDIATE)
        return ir->op == OP_STRING_REF ? MAY_IMMEDIATE : MAY_FIXNUM;
    if (flags & GIVES_NUMBER)
        return MAY_FIXNUM | MAY_LEAF | MAY_BE_MORTAL;
    if (flags & GIVES_AGGREGATE || (ir->op == OP_PARAMETER && ir->to == 0))
        return MAY_AGGREGATE | MAY_BE_MORTAL;
    return ir->op == OP_PRIMITIVE && makes_leaf(ir->who) ? MAY_LEAF | MAY_BE_MORTAL : MAY_ANYTHING;
}

/* The paper's overlooking root, for the result of a copy or of a load from a read-only field.
 *
 * The paper takes a formal to live as long as its call. Here that goes for any variable, until its slot is
 * reused. */
static int root_of_result(const Ir *ir, const Fact *facts) {
    if (ir->op != OP_MOVE && !ir->read_only)
        return NO_SLOT;
    int source = ir->uses.items[0];
    if (facts[source].root != NO_SLOT)
        return facts[source].root;
    return facts[source].name || set_has(ir->live, source) ? source : NO_SLOT;
}

static void apply_checks(Fact *facts, const Ir *ir) {
    bool on_numbers = flags_of(ir->op) & GIVES_NUMBER || (ir->op >= OP_EQUAL && !is_update(ir->op));
    if (flags_of(ir->op) & NEEDS_REFERENCE)
        facts[ir->uses.items[0]].may &= ~(MAY_FIXNUM | MAY_IMMEDIATE);
    for (int i = 0; on_numbers && i < ir->uses.count; i++)
        facts[ir->uses.items[i]].may &= ~(MAY_IMMEDIATE | MAY_AGGREGATE);
}

/* An ephemeron could tell that a dead variable was kept as a root. With those about, a root must be live. */
static void forget_dead_roots(const Procedure *p, Fact *facts, const Ir *ir) {
    for (int slot = 0; slot < p->slots; slot++)
        if (facts[slot].root != NO_SLOT && !set_has(ir->live, facts[slot].root))
            facts[slot].root = NO_SLOT;
}

void step_facts(const Procedure *p, Fact *facts, const Ir *ir) {
    apply_checks(facts, ir);
    if (ir->to != NO_SLOT)
        facts[ir->to] = (Fact){may_give(ir, facts), root_of_result(ir, facts), ir->to_name};
    if (p->c->has_ephemerons && !is_update(ir->op))
        forget_dead_roots(p, facts, ir);
    if (ir->to == NO_SLOT)
        return;
    int destroyed = is_call(ir->op) || ir->op == OP_PRIMITIVE ? ir->base - is_call(ir->op) : p->slots;
    for (int slot = 0; slot < p->slots; slot++) {
        int root = facts[slot].root;
        if (root == ir->to || root >= destroyed)
            facts[slot].root = NO_SLOT;
    }
}

Fact *copy_facts(Procedure *p, const Block *block) {
    size_t bytes = (size_t)p->slots * sizeof(Fact);
    return memcpy(arena_take(&p->c->scratch, bytes), block->facts, bytes);
}

/* Returns whether the block's facts changed. */
static bool merge_facts(Procedure *p, Block *block, Fact *incoming) {
    if (!block->facts) {
        block->facts = copy_facts(p, &(Block){.facts = incoming});
        return true;
    }
    bool changed = false;
    for (int slot = 0; slot < p->slots; slot++) {
        Fact *fact = &block->facts[slot], merged = incoming[slot];
        if (block->predecessors > 1) {
            merged.may |= fact->may;
            merged.root = merged.root == fact->root ? merged.root : NO_SLOT;
            merged.name = fact->name;
        }
        changed |= merged.may != fact->may || merged.root != fact->root;
        *fact = merged;
    }
    return changed;
}

void find_facts(Procedure *p) {
    size_t bytes = (size_t)p->slots * sizeof(Fact);
    Fact *facts = arena_take(&p->c->scratch, bytes);
    for (int slot = 0; slot < p->slots; slot++)
        facts[slot] = (Fact){MAY_ANYTHING, NO_SLOT, NULL};
    merge_facts(p, p->blocks.items[0], facts);
    for (bool changed = true; changed;) {
        changed = false;
        EACH_BLOCK(p, block) {
            memcpy(facts, block->facts, bytes);
            EACH_IR(block->code, ir) {
                step_facts(p, facts, ir);
            }
            for (int i = 0; i < 2 && block->successors[i]; i++)
                changed |= merge_facts(p, block->successors[i], facts);
        }
    }
}
