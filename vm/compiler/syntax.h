/* The expander's parts. Macros are hygienic by renaming: each identifier that a template inserts becomes a
 * new Alias, which means what its name meant where the macro was defined, unless something binds
 * the Alias. */
#ifndef SCHEME_SYNTAX_H
#define SCHEME_SYNTAX_H

#include "compiler/tree.h"

typedef struct Alias {
    Header header;
    Value name; /* A symbol or another Alias. It lies where Foreign has its pointer, for the printer. */
    Scope *scope;
} Alias;

typedef struct Macro {
    Value ellipsis, literals, rules;
    Scope *scope;
} Macro;

/* One form of a body: a definition of `name`, or an expression if that is NULL. */
typedef struct Item {
    Value name, source;
    Location location;
    Node *node;     /* The expansion of `source`, or what stands in for it. */
    Global *global; /* What it defines, at the top level. */
} Item;

typedef struct Body {
    Scope *scope;
    LIST(Item) items;
} Body;

typedef Node *ExpandFn(Compiler *c, Value form, Scope *scope);
typedef void DeclareFn(Compiler *c, Value form, Body *body);

typedef struct Binding {
    /* One of these is set, but that a form such as `begin` has both of the last two. */
    Variable *variable;
    Global *global;
    Macro *macro;
    ExpandFn *expand;
    DeclareFn *declare;

    Value auxiliary; /* The standard name of a keyword such as `else`, whose `expand` only refuses it. */

    struct Binding *replaced; /* What the name means in the top level's items before `first_item`. */
    int first_item;
} Binding;

/* ---- scopes.c ---- */

INLINE bool is_identifier(Value v) {
    return has_tag(v, KIND_SYMBOL) || has_tag(v, KIND_ALIAS);
}
Value symbol_of(Value identifier);
INLINE const char *name_of(Value identifier) {
    return bytes_of(symbol_of(identifier));
}
bool is_named(Value v, const char *name);
Value symbol_named(Compiler *c, const char *name);
Value make_alias(Compiler *c, Value name, Scope *scope);
/* The datum without its aliases. */
Value strip(Compiler *c, Value datum);

Scope *make_scope(Compiler *c, Scope *outer);
Binding *bind_name(Compiler *c, Value identifier, Scope *scope, Binding binding);
Variable *bind_variable(Compiler *c, Value identifier, Scope *scope);
Global *bind_global(Compiler *c, Value identifier, Scope *scope);
/* NULL if it is not bound. */
Binding *lookup(Compiler *c, Value identifier, Scope *scope);
/* The symbol that an identifier is, or the auxiliary keyword that an import made it stand for. */
Value standard_name(Compiler *c, Value v, Scope *scope);
/* Counts a reference, and asks for the prelude's definition if it is the first. */
Node *refer_to_global(Compiler *c, Global *global);

_Noreturn void bad_syntax(Compiler *c, Value form, const char *problem);
/* Checks that a form is a list of at least `least` and at most `most` elements. */
void check_form(Compiler *c, Value form, int64_t least, int64_t most);
Value element(Value list, int index);
/* Each level of the expander's recursion begins with this, and ends with c->depth--. */
void descend(Compiler *c);

/* ---- macro.c ---- */

Macro *make_macro(Compiler *c, Value spec, Scope *scope);
Value expand_macro(Compiler *c, const Macro *macro, Value form, Scope *scope);

/* ---- expand.c ---- */

void bind_expression_forms(Compiler *c);
Node *expand(Compiler *c, Value form, Scope *scope);
/* Gives an anonymous lambda the name of the variable that it is bound to. */
Node *named(Node *node, const char *name);

/* ---- definitions.c ---- */

void bind_definition_forms(Compiler *c);
void declare(Compiler *c, Body *body, Value name, Value source, Node *node);
void declare_all(Compiler *c, Value forms, Body *body);
Node *expand_body(Compiler *c, Value forms, Scope *outer);
Node *expand_top_level(Compiler *c, Value forms, Scope *scope);

/* ---- records.c and libraries.c ---- */

DeclareFn declare_record_type, declare_import;
/* The forms that a cond-expand or an include stands for. */
Value cond_expand_forms(Compiler *c, Value form, Scope *scope);
Value included_forms(Compiler *c, Value form, bool fold_case);
Value read_file(Compiler *c, const char *path, bool fold_case);

#endif
