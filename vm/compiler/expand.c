/* Expressions. The derived forms that are not here are macros, in prelude/syntax.scm. */
#include "compiler/syntax.h"

static const char anonymous[] = "lambda";

Node *named(Node *node, const char *name) {
    if (node->kind == NODE_LAMBDA && node->lambda->name == anonymous)
        node->lambda->name = name;
    return node;
}

/* A variable has no location of its own, but the pair that holds it has. */
static Node *expand_first(Compiler *c, Value forms, Scope *scope) {
    Location outer = c->t->location;
    c->t->location = source_of(forms)->location;
    Node *node = expand(c, car(forms), scope);
    c->t->location = outer;
    return node;
}

static Node *expand_children(Compiler *c, NodeKind kind, Value forms, Scope *scope) {
    Node *node = make_node(c, kind, NULL, NULL);
    for (; forms != NIL; forms = cdr(forms))
        add_child(c, node, expand_first(c, forms, scope));
    return node;
}

static Binding *lookup_variable(Compiler *c, Value identifier, Scope *scope) {
    Binding *binding = lookup(c, identifier, scope);
    if (!binding) {
        bind_global(c, symbol_of(identifier), &c->program);
        binding = lookup(c, symbol_of(identifier), &c->program);
    }
    if (!binding->variable && !binding->global)
        bad_syntax(c, identifier, "a keyword is used as a variable:");
    return binding;
}

static Node *expand_variable(Compiler *c, Value identifier, Scope *scope) {
    Binding *binding = lookup_variable(c, identifier, scope);
    if (binding->variable)
        return make_reference(c, binding->variable);
    Global *global = binding->global;
    if (!global->in_library && !global->definitions && !c->lambda_depth) {
        /* It runs before the definition, as in (define old-map map) (define (map ...) ...). */
        Binding *standard = global->name[0] == '%' ? NULL : lookup(c, symbol_of(identifier), &c->library);
        if (standard && standard->global)
            return refer_to_global(c, standard->global);
        global->assigned = true;
    }
    return refer_to_global(c, global);
}

static Node *expand_call(Compiler *c, Value form, Scope *scope) {
    check_form(c, form, 1, MANY);
    if (list_length(form) >= FRAME_LIMIT)
        fail(c->t, NULL, "a call has more than the limit of %d operands", FRAME_LIMIT);
    Node *call = expand_children(c, NODE_CALL, form, scope), *callee = call->children.items[0];
    if (callee->kind != NODE_LAMBDA || callee->lambda->has_rest ||
        callee->lambda->parameters.count != call->children.count - 1)
        return simplify_call(c, call);
    Node *let = make_node(c, NODE_LET, NULL, NULL);
    let->variables = callee->lambda->parameters;
    for (int i = 1; i < call->children.count; i++)
        add_child(c, let, call->children.items[i]);
    return finish_let(c, let, callee->lambda->body);
}

static Node *expand_combination(Compiler *c, Value form, Scope *scope) {
    Binding *binding = is_identifier(car(form)) ? lookup(c, car(form), scope) : NULL;
    if (!binding || binding->variable || binding->global)
        return expand_call(c, form, scope);
    if (binding->macro)
        return expand(c, expand_macro(c, binding->macro, form, scope), scope);
    if (!binding->expand)
        bad_syntax(c, form, "a definition is where an expression should be:");
    return binding->expand(c, form, scope);
}

Node *expand(Compiler *c, Value form, Scope *scope) {
    if (is_identifier(form))
        return expand_variable(c, form, scope);
    if (form == NIL)
        bad_syntax(c, form, "an empty list is not an expression:");
    if (!is_pair(form))
        return make_constant(c, strip(c, form));
    Location outer = c->t->location;
    c->t->location = source_of(form)->location;
    descend(c);
    Node *node = expand_combination(c, form, scope);
    c->depth--;
    c->t->location = outer;
    return node;
}

static Node *expand_quote(Compiler *c, Value form, Scope *scope UNUSED) {
    check_form(c, form, 2, 2);
    return make_constant(c, strip(c, element(form, 1)));
}

static Node *expand_if(Compiler *c, Value form, Scope *scope) {
    check_form(c, form, 3, 4);
    Node *node = expand_children(c, NODE_IF, cdr(form), scope);
    if (node->children.count == 2)
        add_child(c, node, make_constant(c, UNSPECIFIED));
    return node;
}

static Node *expand_or(Compiler *c, Value form, Scope *scope) {
    check_form(c, form, 1, MANY);
    return cdr(form) == NIL ? make_constant(c, FALSE) : expand_children(c, NODE_OR, cdr(form), scope);
}

static Node *expand_set(Compiler *c, Value form, Scope *scope) {
    check_form(c, form, 3, 3);
    if (!is_identifier(element(form, 1)))
        bad_syntax(c, form, "malformed form:");
    Binding *binding = lookup_variable(c, element(form, 1), scope);
    Node *node =
        expand_children(c, binding->variable ? NODE_SET_LOCAL : NODE_SET_GLOBAL, cdr(cdr(form)), scope);
    if (binding->variable) {
        node->variable = binding->variable;
        node->variable->assigned = true;
        node->variable->references++;
    } else if (binding->global->in_library) {
        bad_syntax(c, element(form, 1), "an imported variable cannot be assigned:");
    } else {
        node->global = binding->global;
        node->global->assigned = true;
    }
    return node;
}

static Node *expand_procedure(Compiler *c, Value formals, Value body, Scope *outer) {
    Scope *scope = make_scope(c, outer);
    Node *node = make_lambda(c, anonymous);
    Lambda *lambda = node->lambda;
    for (; is_pair(formals); formals = cdr(formals))
        APPEND(&c->arena, lambda->parameters, bind_variable(c, car(formals), scope));
    lambda->has_rest = formals != NIL;
    if (lambda->has_rest)
        APPEND(&c->arena, lambda->parameters, bind_variable(c, formals, scope));
    c->lambda_depth++;
    lambda->body = expand_body(c, body, scope);
    c->lambda_depth--;
    return node;
}

static Node *expand_lambda(Compiler *c, Value form, Scope *scope) {
    check_form(c, form, 3, MANY);
    return expand_procedure(c, element(form, 1), cdr(cdr(form)), scope);
}

/* Checks a form such as (let ((name value) ...) body ...), and returns its bindings. */
static Value bindings_of(Compiler *c, Value form) {
    check_form(c, form, 3, MANY);
    check_form(c, element(form, 1), 0, MANY);
    for (Value rest = element(form, 1); rest != NIL; rest = cdr(rest))
        if (list_length(car(rest)) != 2 || !is_identifier(car(car(rest))))
            bad_syntax(c, car(rest), "malformed binding:");
    return element(form, 1);
}

/* The form begins at the name. */
static Node *expand_named_let(Compiler *c, Value form, Scope *outer) {
    Scope *scope = make_scope(c, outer);
    Variable *name = bind_variable(c, car(form), scope);
    Node *call = make_node(c, NODE_CALL, make_reference(c, name), NULL);
    ListBuilder formals;
    list_begin(c->t, &formals);
    for (Value rest = bindings_of(c, form); rest != NIL; rest = cdr(rest)) {
        list_link(c->t, &formals, source_cons(c->t, car(car(rest)), NIL, c->t->location));
        add_child(c, call, expand_first(c, cdr(car(rest)), outer));
    }
    Node *lambda =
        named(expand_procedure(c, list_end(c->t, &formals, NIL), cdr(cdr(form)), scope), name->name);
    Node *binding = make_node(c, NODE_LET, name->assigned ? make_constant(c, UNBOUND) : lambda, NULL);
    APPEND(&c->arena, binding->variables, name);
    if (!name->assigned)
        return finish_fix(c, binding, call);
    Node *set = make_node(c, NODE_SET_LOCAL, lambda, NULL);
    set->variable = name;
    return finish_let(c, binding, make_node(c, NODE_SEQUENCE, set, call));
}

static Node *expand_let(Compiler *c, Value form, Scope *outer) {
    check_form(c, form, 3, MANY);
    if (is_identifier(element(form, 1)))
        return expand_named_let(c, cdr(form), outer);
    Scope *scope = make_scope(c, outer);
    Node *let = make_node(c, NODE_LET, NULL, NULL);
    for (Value rest = bindings_of(c, form); rest != NIL; rest = cdr(rest)) {
        Value name = car(car(rest));
        add_child(c, let, named(expand_first(c, cdr(car(rest)), outer), name_of(name)));
        APPEND(&c->arena, let->variables, bind_variable(c, name, scope));
    }
    return finish_let(c, let, expand_body(c, cdr(cdr(form)), scope));
}

static Node *expand_syntax_bindings(Compiler *c, Value form, Scope *outer, bool recursive) {
    Scope *scope = make_scope(c, outer);
    for (Value rest = bindings_of(c, form); rest != NIL; rest = cdr(rest))
        bind_name(c, car(car(rest)), scope,
                  (Binding){.macro = make_macro(c, element(car(rest), 1), recursive ? scope : outer)});
    return expand_body(c, cdr(cdr(form)), scope);
}

static Node *expand_let_syntax(Compiler *c, Value form, Scope *scope) {
    return expand_syntax_bindings(c, form, scope, false);
}

static Node *expand_letrec_syntax(Compiler *c, Value form, Scope *scope) {
    return expand_syntax_bindings(c, form, scope, true);
}

static Node *expand_syntax_error(Compiler *c, Value form, Scope *scope UNUSED) {
    check_form(c, form, 2, MANY);
    c->t->primitive = "syntax-error";
    Value irritants = cdr(cdr(form));
    fail(c->t,
         irritants == NIL        ? NULL
         : cdr(irritants) == NIL ? car(irritants)
                                 : irritants,
         "syntax: %s", text_arg(c->t, element(form, 1)));
}

static Node *refuse_library(Compiler *c, Value form UNUSED, Scope *scope UNUSED) {
    fail(c->t, NULL, "define-library is not supported");
}

static Node *refuse_auxiliary(Compiler *c, Value form, Scope *scope UNUSED) {
    bad_syntax(c, form, "a keyword is out of place:");
}

void bind_expression_forms(Compiler *c) {
    static const char *const auxiliaries[] = {
        "else", "=>", "...", "_", "syntax-rules", "unquote", "unquote-splicing"};
    for (size_t i = 0; i < COUNT_OF(auxiliaries); i++) {
        Value name = symbol_named(c, auxiliaries[i]);
        bind_name(c, name, &c->library, (Binding){.expand = refuse_auxiliary, .auxiliary = name});
    }
    static const struct {
        const char *name;
        ExpandFn *expand;
    } forms[] = {{"quote", expand_quote},
                 {"if", expand_if},
                 {"or", expand_or},
                 {"set!", expand_set},
                 {"lambda", expand_lambda},
                 {"let", expand_let},
                 {"let-syntax", expand_let_syntax},
                 {"letrec-syntax", expand_letrec_syntax},
                 {"syntax-error", expand_syntax_error},
                 {"define-library", refuse_library}};
    for (size_t i = 0; i < COUNT_OF(forms); i++)
        bind_name(c, symbol_named(c, forms[i].name), &c->library, (Binding){.expand = forms[i].expand});
}
