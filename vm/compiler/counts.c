/* Counted roots, and Joisha's six optimisations of them (ISMM 2006).
 *
 * Each instruction has a set, `held`, of the slots that hold a count while it runs. The retains and releases
 * are just the differences between neighbouring sets, so they balance on every path whatever the sets are.
 * At first every live slot is held. A pass may shrink the sets for as long as it keeps one invariant:
 *
 *   COVERED. At a safepoint, each live slot is held, or has no mortal object in it, or has one that a held
 *   slot of the same frame leads to through read-only fields.
 *
 * Arguments and results travel without a count, since no safepoint comes between the release on one side and
 * the retain on the other. So no frame depends on its caller's counts, which a tail call or a continuation
 * could take away. An instruction roots its own operands, and a poll counts every live slot as an operand. */
#include "compiler/ir.h"

static void hold_every_live_slot(Procedure *p) {
    EACH_BLOCK(p, block) {
        EACH_IR(block->code, ir) {
            ir->held = set_create(p, ir->live);
            ir->retains_result = ir->to != NO_SLOT;
        }
    }
}

SlotSet held_during(const Block *block, const Ir *ir) {
    return is_jump(ir->op) ? block->successors[0]->code.items[0]->held : ir->held;
}

static void add_update(Procedure *p, Block *block, Op op, int slot, const Ir *at) {
    Ir *update = arena_take(&p->c->scratch, sizeof *update);
    *update = (Ir){.op = op, .to = NO_SLOT, .location = at->location};
    APPEND(&p->c->scratch, update->uses, slot);
    APPEND(&p->c->scratch, block->counted, update);
}

static void add_difference(Procedure *p, Block *block, Op op, SlotSet in, SlotSet not_in, const Ir *at) {
    for (size_t word = 0; word < set_words(p); word++)
        for (uint64_t slots = in[word] & ~not_in[word]; slots; slots &= slots - 1)
            add_update(p, block, op, (int)word * 64 + __builtin_ctzll(slots), at);
}

/* Rebuilds each block's `counted` list from the sets. */
static void place_updates(Procedure *p) {
    SlotSet now = set_create(p, NULL);
    EACH_BLOCK(p, block) {
        block->counted = (Irs){0};
        set_assign(p, now, block->test ? last_of(block->test)->held : block->code.items[0]->held);
        EACH_IR(block->code, ir) {
            SlotSet wanted = held_during(block, ir);
            add_difference(p, block, OP_RETAIN_GENERAL, wanted, now, ir);
            add_difference(p, block, OP_RELEASE_GENERAL, now, wanted, ir);
            APPEND(&p->c->scratch, block->counted, ir);
            set_assign(p, now, wanted);
            if (ir->retains_result) {
                add_update(p, block, OP_RETAIN_GENERAL, ir->to, ir);
                set_add(now, ir->to);
            }
        }
    }
}

/* A slot with an overlooking root leaves its count to the root. No thread can change a read-only field, so
 * no race can cut the path between them. */
static void subsume(Procedure *p) {
    EACH_BLOCK(p, block) {
        Fact *facts = copy_facts(p, block);
        EACH_IR(block->code, ir) {
            step_facts(p, facts, ir);
            for (int slot = 0; slot < p->slots; slot++) {
                int root = facts[slot].root;
                if (root == NO_SLOT)
                    continue;
                if (slot == ir->to)
                    ir->retains_result = false;
                if (slot == ir->to ? ir->result_is_live : set_has(ir->live, slot)) {
                    set_remove(ir->held, slot);
                    set_add(ir->held, root);
                    set_add(ir->live, root);
                }
            }
        }
    }
}

/* Literals, procedures that capture nothing, and values that are no references. */
static void spare_immortals(Procedure *p) {
    EACH_BLOCK(p, block) {
        Fact *facts = copy_facts(p, block);
        EACH_IR(block->code, ir) {
            step_facts(p, facts, ir);
            for (int slot = 0; slot < p->slots; slot++) {
                if (!(facts[slot].may & MAY_BE_MORTAL)) {
                    set_remove(ir->held, slot);
                    ir->retains_result &= slot != ir->to;
                }
            }
        }
    }
}

/* Steps the set of slots that have been held ever since a safepoint, in either direction. */
static void step_from_safepoint(const Procedure *p, SlotSet set, const Ir *ir) {
    if (flags_of(ir->op) & SAFEPOINT)
        set_assign(p, set, ir->held);
    else
        set_intersect(p, set, ir->held);
}

static void clear_entries(Procedure *p) {
    EACH_BLOCK(p, block) {
        block->entry = set_create(p, NULL);
    }
}

/* Once the entries are stable, a last round narrows the held sets. */
static void drop_holds_after_last_safepoint(Procedure *p) {
    SlotSet set = set_create(p, NULL);
    clear_entries(p);
    for (bool stable = false, done = false; !done;) {
        done = stable;
        stable = true;
        for (int at = p->blocks.count - 1; at >= 0; at--) {
            Block *block = p->blocks.items[at];
            set_at_exit(p, set, block);
            for (int i = block->code.count - 1; i >= 0; i--) {
                step_from_safepoint(p, set, block->code.items[i]);
                if (done)
                    set_assign(p, block->code.items[i]->held, set);
            }
            stable &= !set_unite(p, block->entry, set);
        }
    }
}

static void drop_holds_before_first_safepoint(Procedure *p) {
    SlotSet set = set_create(p, NULL);
    clear_entries(p);
    for (bool stable = false, done = false; !done;) {
        done = stable;
        stable = true;
        EACH_BLOCK(p, block) {
            set_assign(p, set, block->entry);
            EACH_IR(block->code, ir) {
                step_from_safepoint(p, set, ir);
                ir->retains_result = false;
                if (done)
                    set_assign(p, ir->held, set);
            }
            for (int i = 0; i < 2 && block->successors[i]; i++)
                stable &= !set_unite(p, block->successors[i]->entry, set);
        }
    }
}

/* The paper cancels a retain with a release only if they are adjacent, because there any release may free an
 * object. Tally frees nothing that a thread has seen since its last safepoint. So here a pair cancels if no
 * safepoint lies between them, and never across one, which would be the paper's Figure 10. */
static void coalesce(Procedure *p) {
    drop_holds_after_last_safepoint(p);
    drop_holds_before_first_safepoint(p);
}

/* Gives another form to each update whose operand is none of `excluded`. */
static void specialise(Procedure *p, int excluded, Op retain) {
    EACH_BLOCK(p, block) {
        Fact *facts = copy_facts(p, block);
        EACH_IR(block->counted, ir) {
            if (is_update(ir->op) && !(facts[ir->uses.items[0]].may & excluded))
                ir->op = retain + (ir->op - OP_RETAIN_GENERAL) % 2;
            step_facts(p, facts, ir);
        }
    }
}

static void specialise_acyclic(Procedure *p) {
    specialise(p, MAY_AGGREGATE | MAY_IMMEDIATE, OP_RETAIN_ACYCLIC);
}

static void specialise_references(Procedure *p) {
    specialise(p, MAY_FIXNUM | MAY_IMMEDIATE, OP_RETAIN_REFERENCE);
}

static void inline_updates(Procedure *p) {
    EACH_BLOCK(p, block) {
        EACH_IR(block->counted, ir) {
            ir->op += is_update(ir->op) ? UPDATE_INLINE : 0;
        }
    }
}

static const struct {
    const char *name;
    void (*run)(Procedure *p);
    bool changes_sets; /* These come first. The others rewrite the updates that remain. */
} passes[PASS_COUNT] = {
    [PASS_SUBSUMPTION] = {"subsumption", subsume, true},
    [PASS_IMMORTAL] = {"immortal", spare_immortals, true},
    [PASS_COALESCING] = {"coalescing", coalesce, true},
    [PASS_ACYCLIC] = {"acyclic", specialise_acyclic, false},
    [PASS_REFERENCES] = {"references", specialise_references, false},
    [PASS_INLINING] = {"inlining", inline_updates, false},
};

const char *pass_name(Pass pass) {
    return passes[pass].name;
}

void count_locals(Procedure *p) {
    hold_every_live_slot(p);
    place_updates(p);
    dump(p, "with updates", "");
    for (Pass pass = 0; pass < PASS_COUNT; pass++) {
        if (!(p->c->options->passes >> pass & 1))
            continue;
        dump(p, "before ", passes[pass].name);
        passes[pass].run(p);
        if (passes[pass].changes_sets)
            place_updates(p);
        dump(p, "after ", passes[pass].name);
    }
}
