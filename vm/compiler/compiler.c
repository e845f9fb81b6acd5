#include "compiler/ir.h"
#include "compiler/syntax.h"
#include "core/reader.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

extern const char prelude_text[]; /* The build makes it from the files in prelude/. */

static void load_library(Compiler *c) {
    Thread *t = c->t;
    c->program.outer = &c->library;
    c->ellipsis = symbol_named(c, "...");
    c->underscore = symbol_named(c, "_");
    register_intrinsics(c);
    bind_expression_forms(c);
    bind_definition_forms(c);
    for (Primitive *primitive = primitives; primitive; primitive = primitive->next) {
        Global *global = bind_global(c, symbol_named(c, primitive->name), &c->library);
        global->value = make_constant(c, make_foreign(t, IMMORTAL, KIND_PRIMITIVE, primitive));
        global->definitions = 1;
    }
    Port text = {.fd = NO_FILE, .buffer = {.bytes = (char *)prelude_text, .length = strlen(prelude_text)}};
    expand_top_level(c, read_source(t, &text, PRELUDE_FILE), &c->library);
}

static Global *library_global(Compiler *c, const char *name) {
    return lookup(c, symbol_named(c, name), &c->library)->global;
}

static Node *refer_to(Compiler *c, const char *name) {
    return refer_to_global(c, library_global(c, name));
}

static bool is_used(Compiler *c, const char *name) {
    return library_global(c, name)->references;
}

/* Expands the parts of the prelude that have been referred to, and returns code that sets its variables. */
static Node *expand_wanted(Compiler *c) {
    c->t->location = (Location){0};
    for (int i = 0; i < c->wanted.count; i++) {
        Global *global = c->wanted.items[i];
        global->value = named(expand(c, global->source, &c->library), global->name);
    }
    Node *sequence = make_node(c, NODE_SEQUENCE, NULL, NULL);
    for (int i = 0; i < c->library_globals.count; i++) {
        Global *global = c->library_globals.items[i];
        if (global->value && !constant_definition(global)) {
            add_child(c, sequence, make_node(c, NODE_DEFINE, global->value, NULL));
            last_child(sequence)->global = global;
        }
    }
    return sequence;
}

static void compile_procedure(Compiler *c, Lambda *lambda) {
    Procedure p = {.c = c, .lambda = lambda};
    lower(&p);
    find_liveness(&p);
    if (c->t->vm->counted || c->options->dump_ir)
        find_facts(&p);
    EACH_BLOCK(&p, block) {
        block->counted = block->code;
    }
    if (c->t->vm->counted)
        count_locals(&p);
    else
        dump(&p, "with scanned roots", "");
    emit(&p);
    arena_free(&c->scratch);
}

static Value compile(Compiler *c) {
    Vm *vm = c->t->vm;
    load_library(c);
    Node *program = make_lambda(c, "top-level");
    program->lambda->body = expand_top_level(c, read_file(c, vm->arguments[0], false), &c->program);
    program->lambda->location.line = 1;

    c->t->location = (Location){0};
    Node *start = make_lambda(c, "start"),
         *run = make_node(c, NODE_CALL, refer_to(c, "%run-program"), program);
    Node *on_error = refer_to(c, "raise"), *on_terminate = refer_to(c, "%on-terminate");
    start->lambda->body = expand_wanted(c);
    add_child(c, start->lambda->body, run);

    c->sets_cars = is_used(c, "set-car!");
    c->sets_cdrs = is_used(c, "set-cdr!");
    c->sets_vectors = is_used(c, "vector-set!") || is_used(c, "vector-fill!") || is_used(c, "vector-copy!");
    c->has_ephemerons = is_used(c, "make-ephemeron");

    vm->on_error = known_value(c, on_error);
    vm->on_terminate = known_value(c, on_terminate);
    Value thunk = known_value(c, start);
    for (int i = 0; i < c->pending.count; i++)
        compile_procedure(c, c->pending.items[i]);
    if (c->options->dump_only && !c->has_dumped)
        fprintf(stderr, "tally-scheme: warning: --dump-ir: no procedure named '%s' was compiled\n",
                c->options->dump_only);
    return thunk;
}

static Value compile_or_report(Compiler *c) {
    if (!setjmp(c->t->unwind))
        return compile(c);
    report_pending_error(c->t);
    return NULL;
}

Value compile_program(Thread *t, const CompileOptions *options) {
    Compiler *c = zeroed(sizeof *c);
    c->t = t;
    c->options = options;
    Value thunk = compile_or_report(c);
    arena_free(&c->arena);
    arena_free(&c->scratch);
    table_clear(&c->bindings);
    table_clear(&c->intrinsics);
    table_clear(&c->macro_vectors);
    free(c);
    return thunk;
}
