/* import, cond-expand and include. Every standard name is visible whatever a program imports, so an import
 * only checks that the library exists and adds the names that `prefix` and `rename` make. */
#include "compiler/syntax.h"
#include "core/printer.h"
#include "core/reader.h"

#include <string.h>

static bool is_among(const char *word, size_t length, const char *const *words) {
    while (*words && (strlen(*words) != length || strcmp(*words, word)))
        words++;
    return *words;
}

static bool is_library(Compiler *c, Value name) {
    static const char *const libraries[] = {"(scheme base)",
                                            "(scheme case-lambda)",
                                            "(scheme char)",
                                            "(scheme complex)",
                                            "(scheme cxr)",
                                            "(scheme eval)",
                                            "(scheme file)",
                                            "(scheme inexact)",
                                            "(scheme lazy)",
                                            "(scheme load)",
                                            "(scheme process-context)",
                                            "(scheme read)",
                                            "(scheme repl)",
                                            "(scheme time)",
                                            "(scheme write)",
                                            "(scheme r5rs)",
                                            "(scheme ephemeron)",
                                            "(srfi 6)",
                                            "(srfi 9)",
                                            "(srfi 11)",
                                            "(srfi 16)",
                                            "(srfi 18)",
                                            "(srfi 23)",
                                            "(srfi 34)",
                                            "(srfi 39)",
                                            "(srfi 124)",
                                            "(tally)",
                                            "(tally gc)",
                                            NULL};
    c->t->text.length = 0;
    print(c->t, &c->t->text, name, STYLE_BRIEF);
    return is_among(buffer_text(&c->t->text), c->t->text.length, libraries);
}

/* A name that an import set provides. */
typedef struct Import {
    Value name;
    Binding *binding; /* NULL once it is excepted. */
    Value new_name;   /* The names of one `rename` change together, so that it can swap them. */
} Import;

typedef LIST(Import) Imports;

static void add_prefix(Compiler *c, Import *import, Value prefix) {
    Buffer *text = &c->t->text;
    text->length = 0;
    buffer_add(text, name_of(prefix), length_of(symbol_of(prefix)));
    buffer_add(text, name_of(import->name), length_of(symbol_of(import->name)));
    import->name = intern(c->t, text->bytes, text->length);
}

static Import *find_import(Compiler *c, const Imports *imports, Value name) {
    for (int i = 0; i < imports->count; i++)
        if (imports->items[i].binding && imports->items[i].name == symbol_of(name))
            return &imports->items[i];
    bad_syntax(c, name, "the library has no such name:");
}

static Imports resolve_import_set(Compiler *c, Value set) {
    Imports imports = {0};
    check_form(c, set, 1, MANY);
    if (cdr(set) == NIL || !is_pair(element(set, 1))) {
        if (!is_library(c, set))
            fail(c->t, set, "import: unknown library:");
        for (int i = 0; i < c->library_names.count; i++) {
            Value name = c->library_names.items[i];
            APPEND(&c->arena, imports, ((Import){.name = name, .binding = lookup(c, name, &c->library)}));
        }
        return imports;
    }
    descend(c);
    Imports inner = resolve_import_set(c, element(set, 1));
    c->depth--;
    for (Value rest = cdr(cdr(set)); rest != NIL; rest = cdr(rest)) {
        Value item = car(rest);
        if (is_named(car(set), "only")) {
            APPEND(&c->arena, imports, *find_import(c, &inner, item));
        } else if (is_named(car(set), "rename") && list_length(item) == 2 &&
                   is_identifier(element(item, 1))) {
            find_import(c, &inner, car(item))->new_name = element(item, 1);
        } else if (is_named(car(set), "prefix") && is_identifier(item)) {
            for (int i = 0; i < inner.count; i++)
                if (inner.items[i].binding)
                    add_prefix(c, &inner.items[i], item);
        } else if (is_named(car(set), "except")) {
            find_import(c, &inner, item)->binding = NULL;
        } else {
            bad_syntax(c, set, "malformed import:");
        }
    }
    for (int i = 0; i < inner.count; i++)
        if (inner.items[i].new_name)
            inner.items[i] = (Import){.name = inner.items[i].new_name, .binding = inner.items[i].binding};
    return is_named(car(set), "only") ? imports : inner;
}

void declare_import(Compiler *c, Value form, Body *body) {
    check_form(c, form, 1, MANY);
    for (Value sets = cdr(form); sets != NIL; sets = cdr(sets)) {
        if (is_library(c, car(sets)))
            continue;
        Imports imports = resolve_import_set(c, car(sets));
        for (int i = 0; i < imports.count; i++) {
            const Import *import = &imports.items[i];
            if (import->binding && import->binding != lookup(c, import->name, &c->library)) {
                *table_at(&c->bindings, import->name, body->scope) = import->binding;
                c->renames_auxiliaries |= import->binding->auxiliary != NULL;
            }
        }
    }
}

static bool has_feature(Compiler *c, Value requirement) {
    if (is_identifier(requirement))
        return is_named(requirement, "else") ||
               is_among(name_of(requirement), length_of(symbol_of(requirement)), features);
    check_form(c, requirement, 1, MANY);
    Value keyword = car(requirement), rest = cdr(requirement);
    bool is_and = is_named(keyword, "and"), result = is_and;
    descend(c);
    if (is_and || is_named(keyword, "or")) {
        for (; rest != NIL && result == is_and; rest = cdr(rest))
            result = has_feature(c, car(rest));
    } else if (list_length(rest) == 1 && is_named(keyword, "not")) {
        result = !has_feature(c, car(rest));
    } else if (list_length(rest) == 1 && is_named(keyword, "library")) {
        result = is_library(c, car(rest));
    } else {
        bad_syntax(c, requirement, "malformed requirement:");
    }
    c->depth--;
    return result;
}

Value cond_expand_forms(Compiler *c, Value form, Scope *scope) {
    for (Value clauses = cdr(form); clauses != NIL; clauses = cdr(clauses)) {
        check_form(c, car(clauses), 1, MANY);
        if (has_feature(c, standard_name(c, car(car(clauses)), scope)))
            return cdr(car(clauses));
    }
    return NIL;
}

Value read_file(Compiler *c, const char *path, bool fold_case) {
    Thread *t = c->t;
    Vm *vm = t->vm;
    if (vm->files.count == PRELUDE_FILE)
        fail(t, NULL, "include: too many files");
    size_t bytes = strlen(path) + 1;
    path = APPEND(&vm->code, vm->files, memcpy(arena_take(&vm->code, bytes), path, bytes));
    Value object = port_open(t, path, PORT_INPUT);
    Port *port = pointer_of(object);
    port->fold_case = fold_case;
    tally_frame frame;
    tally_roots_push(t->m, &frame, &object, 1);
    Value forms = read_source(t, port, (uint16_t)(vm->files.count - 1));
    port_close(t, port);
    tally_roots_pop(t->m, &frame);
    return forms;
}

/* A relative path starts at the folder of the file that names it. */
Value included_forms(Compiler *c, Value form, bool fold_case) {
    Thread *t = c->t;
    const char *includer = t->vm->files.items[t->location.file], *slash = strrchr(includer, '/');
    ListBuilder all;
    list_begin(t, &all);
    for (Value names = cdr(form); names != NIL; names = cdr(names)) {
        t->primitive = "include";
        const char *name = text_arg(t, car(names));
        t->work.length = 0;
        buffer_format(&t->work, "%.*s%s", slash && *name != '/' ? (int)(slash + 1 - includer) : 0, includer,
                      name);
        for (Value forms = read_file(c, t->work.bytes, fold_case); forms != NIL; forms = cdr(forms))
            list_link(t, &all, forms);
    }
    return list_end(t, &all, NIL);
}
