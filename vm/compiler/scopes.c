/* Identifiers, and what they mean. */
#include "compiler/syntax.h"

#include <string.h>

Value symbol_of(Value identifier) {
    while (has_tag(identifier, KIND_ALIAS))
        identifier = ((Alias *)identifier)->name;
    return identifier;
}

bool is_named(Value v, const char *name) {
    return is_identifier(v) && length_of(symbol_of(v)) == strlen(name) && !strcmp(name_of(v), name);
}

Value symbol_named(Compiler *c, const char *name) {
    return intern(c->t, name, strlen(name));
}

Value make_alias(Compiler *c, Value name, Scope *scope) {
    Alias *alias = allocate(c->t, IMMORTAL, KIND_ALIAS, sizeof *alias);
    *alias = (Alias){{KIND_ALIAS, 0}, name, scope};
    return alias;
}

static bool is_from_macro(Value v) {
    return is_pair(v) && source_of(v)->from_macro;
}

/* It copies only what macros made, so a literal keeps its sharing and its cycles. */
Value strip(Compiler *c, Value datum) {
    Thread *t = c->t;
    Value result = symbol_of(datum);
    descend(c);
    if (is_from_macro(datum)) {
        ListBuilder copy;
        list_begin(t, &copy);
        for (; is_from_macro(datum); datum = cdr(datum))
            list_link(t, &copy, source_cons(t, strip(c, car(datum)), NIL, t->location));
        result = list_end(t, &copy, strip(c, datum));
    } else if (has_tag(datum, KIND_VECTOR) && table_get(&c->macro_vectors, datum, NULL)) {
        result = make_object(t, IMMORTAL, KIND_VECTOR, length_of(datum));
        for (size_t i = 0; i < length_of(datum); i++)
            set_slot(t, result, i, strip(c, slot_of(datum, i)));
    }
    c->depth--;
    return result;
}

Scope *make_scope(Compiler *c, Scope *outer) {
    Scope *scope = NEW(c, Scope);
    scope->outer = outer;
    return scope;
}

Binding *bind_name(Compiler *c, Value identifier, Scope *scope, Binding binding) {
    if (!is_identifier(identifier))
        bad_syntax(c, identifier, "expected an identifier, but got");
    if (scope == &c->library && name_of(identifier)[0] != '%')
        APPEND(&c->arena, c->library_names, identifier);
    Binding *copy = NEW(c, Binding);
    *copy = binding;
    return *table_at(&c->bindings, identifier, scope) = copy;
}

Variable *bind_variable(Compiler *c, Value identifier, Scope *scope) {
    if (table_get(&c->bindings, identifier, scope))
        bad_syntax(c, identifier, "a variable is bound twice:");
    Binding *binding = bind_name(c, identifier, scope, (Binding){0});
    return binding->variable = make_variable(c, name_of(identifier));
}

Global *bind_global(Compiler *c, Value identifier, Scope *scope) {
    Binding *binding = table_get(&c->bindings, identifier, scope);
    bool in_library = scope == &c->library;
    if (binding && binding->global && binding->global->in_library == in_library)
        return binding->global;
    Global *global = bind_name(c, identifier, scope, (Binding){.global = NEW(c, Global)})->global;
    global->name = name_of(identifier);
    global->in_library = in_library;
    if (in_library)
        APPEND(&c->arena, c->library_globals, global);
    return global;
}

Binding *lookup(Compiler *c, Value identifier, Scope *scope) {
    for (; scope; scope = scope->outer) {
        Binding *binding = table_get(&c->bindings, identifier, scope);
        while (binding && c->top_level_item < binding->first_item)
            binding = binding->replaced;
        if (binding)
            return binding;
        if (scope == &c->program && has_tag(identifier, KIND_SYMBOL) && bytes_of(identifier)[0] == '%')
            return NULL; /* The prelude's own procedures do not check their arguments. */
    }
    const Alias *alias = identifier;
    return has_tag(identifier, KIND_ALIAS) ? lookup(c, alias->name, alias->scope) : NULL;
}

Value standard_name(Compiler *c, Value v, Scope *scope) {
    const Binding *binding = c->renames_auxiliaries && is_identifier(v) ? lookup(c, v, scope) : NULL;
    return binding && binding->auxiliary ? binding->auxiliary : symbol_of(v);
}

Node *refer_to_global(Compiler *c, Global *global) {
    if (!global->references++ && global->source)
        APPEND(&c->arena, c->wanted, global);
    Node *node = make_node(c, NODE_GLOBAL, NULL, NULL);
    node->global = global;
    return node;
}

void bad_syntax(Compiler *c, Value form, const char *problem) {
    fail(c->t, form, "syntax: %s", problem);
}

void check_form(Compiler *c, Value form, int64_t least, int64_t most) {
    int64_t length = list_length(form);
    if (length < least || length > most)
        bad_syntax(c, form, "malformed form:");
}

Value element(Value list, int index) {
    while (index--)
        list = cdr(list);
    return car(list);
}

void descend(Compiler *c) {
    if (c->depth++ > NESTING_LIMIT)
        fail(c->t, NULL, "syntax: nesting or macro expansion is deeper than the limit of %d", NESTING_LIMIT);
}
