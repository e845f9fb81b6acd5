/* --dump-ir. */
#include "compiler/ir.h"
#include "core/printer.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

static void add_op_name(Buffer *out, Op op) {
    static const char *const names[OP_COUNT] = {
#define NAME(name, flags) [OP_##name] = #name,
        OPERATIONS(NAME) TESTS(NAME)};
    for (const char *c = names[op]; *c && strcmp(c, "_K"); c++)
        buffer_add_char(out, *c == '_' ? '-' : (uint32_t)tolower(*c));
}

static void add_slot(Buffer *out, int slot, const char *name) {
    if (name)
        buffer_format(out, "%s", name);
    else
        buffer_format(out, "%%%d", slot);
}

static void add_update(Buffer *out, const Ir *ir, const Fact *facts) {
    static const char *const forms[] = {"", " [acyclic]", " [reference]"};
    unsigned variant = ir->op - OP_RETAIN_GENERAL;
    buffer_add_text(out, variant & UPDATE_RELEASE ? "release " : "retain ");
    add_slot(out, ir->uses.items[0], facts[ir->uses.items[0]].name);
    buffer_format(out, "%s%s", forms[variant / 4], variant & UPDATE_INLINE ? " [inline]" : "");
}

static void add_instruction(Thread *t, Buffer *out, const Ir *ir, const Fact *facts) {
    if (ir->to != NO_SLOT) {
        add_slot(out, ir->to, ir->to_name);
        buffer_add_text(out, " = ");
    }
    buffer_add_text(out, flags_of(ir->op) & IS_TEST ? "if " : "");
    add_op_name(out, ir->op);
    if (ir->who)
        buffer_format(out, " <%s>", ir->who);
    for (int i = 0; i < ir->uses.count; i++) {
        buffer_add_char(out, ' ');
        add_slot(out, ir->uses.items[i], facts[ir->uses.items[i]].name);
    }
    if (flags_of(ir->op) & USES_K) {
        buffer_add_char(out, ' ');
        print(t, out, ir->k, STYLE_BRIEF);
    }
}

void dump(Procedure *p, const char *stage, const char *pass) {
    const CompileOptions *options = p->c->options;
    const char *name = p->lambda->name;
    if (!options->dump_ir ||
        (options->dump_only ? strcmp(options->dump_only, name) : !p->lambda->location.line))
        return;
    p->c->has_dumped = true;
    Thread *t = p->c->t;
    Buffer *out = &t->text;
    out->length = 0;
    buffer_format(out, "procedure %s, %s%s\n", name, stage, pass);
    EACH_BLOCK(p, block) {
        Fact *facts = copy_facts(p, block);
        buffer_format(out, "  block %d\n", block->number);
        EACH_IR(block->counted, ir) {
            buffer_add_text(out, "    ");
            if (is_update(ir->op))
                add_update(out, ir, facts);
            else
                add_instruction(t, out, ir, facts);
            for (int i = 0; ir == last_of(block) && i < 2 && block->successors[i]; i++)
                buffer_format(out, i ? " else %d" : " to %d", block->successors[i]->number);
            buffer_add_char(out, '\n');
            step_facts(p, facts, ir);
        }
    }
    fprintf(stderr, "%s\n", buffer_text(out));
}
