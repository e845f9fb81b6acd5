/* Bodies and the top level. Each is expanded in two steps: the first finds its definitions, and the second
 * expands its expressions, which may then refer to any of them. */
#include "compiler/syntax.h"

static bool is_top_level(const Compiler *c, const Body *body) {
    return body->scope == &c->program || body->scope == &c->library;
}

static void expand_item(Compiler *c, Item *item, Scope *scope) {
    c->t->location = item->location;
    if (!item->node)
        item->node = expand(c, item->source, scope);
    if (item->name)
        named(item->node, name_of(item->name));
}

/* The prelude's definitions wait until they are wanted. */
static void expand_top_level_item(Compiler *c, Item *item, Scope *scope) {
    Global *global = item->global;
    if (global && global->in_library && !item->node)
        global->source = item->source;
    else
        expand_item(c, item, scope);
    if (global) {
        global->definitions++;
        global->value = item->node;
        item->node = make_node(c, NODE_DEFINE, item->node, NULL);
        item->node->global = global;
    }
}

/* The top level may redefine a keyword, or make one of a variable. The forms before see the old meaning. */
static void keep_old_meaning(Compiler *c, const Body *body, Value name, Binding *old) {
    if (body->scope != &c->program || !old)
        return;
    Binding *binding = table_get(&c->bindings, name, body->scope);
    binding->replaced = old;
    binding->first_item = body->items.count;
}

void declare(Compiler *c, Body *body, Value name, Value source, Node *node) {
    Binding *old = name ? table_get(&c->bindings, name, body->scope) : NULL;
    Global *global = NULL;
    if (name && is_top_level(c, body)) {
        global = bind_global(c, name, body->scope);
        if (old && !old->global)
            keep_old_meaning(c, body, name, old);
    } else if (name) {
        (old && old->variable ? old->variable : bind_variable(c, name, body->scope))->assigned = old != NULL;
    }
    APPEND(&c->arena, body->items, ((Item){name, source, c->t->location, node, global}));
}

static void declare_form(Compiler *c, Value form, Body *body) {
    const Binding *binding =
        is_pair(form) && is_identifier(car(form)) ? lookup(c, car(form), body->scope) : NULL;
    if (is_pair(form))
        c->t->location = source_of(form)->location;
    descend(c);
    if (binding && binding->macro)
        declare_form(c, expand_macro(c, binding->macro, form, body->scope), body);
    else if (binding && binding->declare)
        binding->declare(c, form, body);
    else
        declare(c, body, NULL, form, NULL);
    c->depth--;
}

void declare_all(Compiler *c, Value forms, Body *body) {
    check_form(c, forms, 0, MANY);
    for (; forms != NIL; forms = cdr(forms)) {
        c->t->location = source_of(forms)->location;
        declare_form(c, car(forms), body);
    }
}

static void declare_define(Compiler *c, Value form, Body *body) {
    check_form(c, form, 2, MANY);
    Thread *t = c->t;
    Value target = element(form, 1), rest = cdr(cdr(form));
    for (int depth = 0; is_pair(target) && depth < NESTING_LIMIT; target = car(target), depth++) {
        Value keyword = make_alias(c, symbol_named(c, "lambda"), &c->library);
        Value lambda = source_cons(t, keyword, source_cons(t, cdr(target), rest, t->location), t->location);
        rest = source_cons(t, lambda, NIL, t->location);
    }
    if (!is_identifier(target) || list_length(rest) > 1)
        bad_syntax(c, form, "malformed definition:");
    declare(c, body, target, rest == NIL ? UNSPECIFIED : car(rest), NULL);
}

static void declare_syntax(Compiler *c, Value form, Body *body) {
    check_form(c, form, 3, 3);
    Value name = element(form, 1);
    Binding *old = lookup(c, name, body->scope);
    bind_name(c, name, body->scope, (Binding){.macro = make_macro(c, element(form, 2), body->scope)});
    keep_old_meaning(c, body, name, old);
}

/* The forms that begin, cond-expand or include splices in. */
static Value spliced_forms(Compiler *c, Value form, Scope *scope);

static void declare_splice(Compiler *c, Value form, Body *body) {
    declare_all(c, spliced_forms(c, form, body->scope), body);
}

/* Where an expression is wanted, definitions among the forms are local to them. */
static Node *expand_splice(Compiler *c, Value form, Scope *scope) {
    Value forms = spliced_forms(c, form, scope);
    return forms == NIL ? make_constant(c, UNSPECIFIED) : expand_body(c, forms, scope);
}

static Value spliced_forms(Compiler *c, Value form, Scope *scope) {
    const Binding *binding = lookup(c, car(form), scope);
    check_form(c, form, 1, MANY);
    if (binding == lookup(c, symbol_named(c, "begin"), &c->library))
        return cdr(form);
    if (binding == lookup(c, symbol_named(c, "cond-expand"), &c->library))
        return cond_expand_forms(c, form, scope);
    return included_forms(c, form, binding == lookup(c, symbol_named(c, "include-ci"), &c->library));
}

void bind_definition_forms(Compiler *c) {
    static const struct {
        const char *name;
        DeclareFn *declare;
    } forms[] = {{"define", declare_define},
                 {"define-syntax", declare_syntax},
                 {"define-record-type", declare_record_type},
                 {"import", declare_import},
                 {"begin", declare_splice},
                 {"cond-expand", declare_splice},
                 {"include", declare_splice},
                 {"include-ci", declare_splice}};
    for (size_t i = 0; i < COUNT_OF(forms); i++)
        bind_name(c, symbol_named(c, forms[i].name), &c->library,
                  (Binding){.declare = forms[i].declare,
                            .expand = forms[i].declare == declare_splice ? expand_splice : NULL});
}

static Variable *variable_of(Compiler *c, const Body *body, int index) {
    Value name = body->items.items[index].name;
    const Binding *binding = name ? table_get(&c->bindings, name, body->scope) : NULL;
    return binding ? binding->variable : NULL;
}

static bool defines_procedure(Compiler *c, const Body *body, int index) {
    return variable_of(c, body, index) && body->items.items[index].node->kind == NODE_LAMBDA;
}

/* A run of procedures becomes one NODE_FIX, and any other definition a NODE_LET. A variable that is used
 * ahead of that binding has to be a box, made at the top of the body. */
static void expand_items(Compiler *c, Body *body) {
    int count = body->items.count, last_definition = count - 1;
    while (last_definition >= 0 && !body->items.items[last_definition].name)
        last_definition--;
    int *first_user = arena_take(&c->arena, (size_t)count * sizeof(int)); /* One more than its index. */
    for (int i = 0; i < count; i++) {
        expand_item(c, &body->items.items[i], body->scope);
        for (int later = i; later <= last_definition; later++) {
            const Variable *variable = variable_of(c, body, later);
            if (variable && variable->references && !first_user[later])
                first_user[later] = i + 1;
        }
    }
    for (int i = 0, run_start = 0; i < count; i++) {
        if (!defines_procedure(c, body, i))
            run_start = i + 1;
        if (first_user[i] && first_user[i] <= run_start)
            variable_of(c, body, i)->assigned = true;
    }
}

/* Puts in order a sequence that was built from its end. */
static Node *finish_sequence(Compiler *c, Node *reversed) {
    Node *sequence = make_node(c, NODE_SEQUENCE, NULL, NULL);
    for (int i = reversed->children.count - 1; i >= 0; i--)
        add_child(c, sequence, reversed->children.items[i]);
    return sequence->children.count == 1 ? last_child(sequence) : sequence;
}

static Node *nest_items(Compiler *c, const Body *body) {
    Node *boxes = make_node(c, NODE_LET, NULL, NULL), *rest = make_node(c, NODE_SEQUENCE, NULL, NULL),
         *group = NULL;
    if (body->items.items[body->items.count - 1].name)
        add_child(c, rest, make_constant(c, UNSPECIFIED));
    for (int i = body->items.count - 1; i >= 0; i--) {
        Variable *variable = variable_of(c, body, i);
        Node *node = body->items.items[i].node;
        if (variable && variable->assigned) {
            if (!table_get(&c->bindings, variable, NULL)) { /* It may be defined twice. */
                *table_at(&c->bindings, variable, NULL) = variable;
                APPEND(&c->arena, boxes->variables, variable);
                add_child(c, boxes, make_constant(c, UNBOUND));
            }
            node = make_node(c, NODE_SET_LOCAL, node, NULL);
            node->variable = variable;
        }
        bool is_procedure = defines_procedure(c, body, i);
        if (!variable || variable->assigned) {
            add_child(c, rest, node);
        } else {
            group = group ? group : make_node(c, NODE_LET, NULL, NULL);
            APPEND(&c->arena, group->variables, variable);
            add_child(c, group, node);
        }
        if (group && !(is_procedure && i > 0 && defines_procedure(c, body, i - 1))) {
            node = (is_procedure ? finish_fix : finish_let)(c, group, finish_sequence(c, rest));
            rest = make_node(c, NODE_SEQUENCE, node, NULL);
            group = NULL;
        }
    }
    return finish_let(c, boxes, finish_sequence(c, rest));
}

Node *expand_body(Compiler *c, Value forms, Scope *outer) {
    Location location = c->t->location;
    Body body = {.scope = make_scope(c, outer)};
    declare_all(c, forms, &body);
    if (!body.items.count)
        return make_constant(c, UNSPECIFIED);
    expand_items(c, &body);
    c->t->location = location;
    return nest_items(c, &body);
}

Node *expand_top_level(Compiler *c, Value forms, Scope *scope) {
    Body body = {.scope = scope};
    c->top_level_item = INT32_MAX;
    declare_all(c, forms, &body);
    Location location = c->t->location;
    for (c->top_level_item = 0; c->top_level_item < body.items.count; c->top_level_item++)
        expand_top_level_item(c, &body.items.items[c->top_level_item], scope);
    c->t->location = location;
    Node *sequence = make_node(c, NODE_SEQUENCE, NULL, NULL);
    for (int i = 0; i < body.items.count; i++)
        add_child(c, sequence, body.items.items[i].node);
    add_child(c, sequence, make_constant(c, UNSPECIFIED));
    return sequence;
}
