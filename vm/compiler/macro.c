/* syntax-rules. */
#include "compiler/syntax.h"

/* What a pattern variable matched: a form, or under an ellipsis one Match for each repetition. */
typedef struct Match {
    Value variable, form;
    int depth; /* How many ellipses it is under. */
    LIST(struct Match *) repetitions;
    struct Match *next;
} Match;

typedef struct Expansion {
    Compiler *c;
    const Macro *macro;
    Scope *scope; /* Of the use. */
    LIST(Alias *) aliases;
} Expansion;

Macro *make_macro(Compiler *c, Value spec, Scope *scope) {
    if (!is_pair(spec) || !is_named(standard_name(c, car(spec), scope), "syntax-rules"))
        bad_syntax(c, spec, "expected syntax-rules, but got");
    check_form(c, spec, 2, MANY);
    Macro *macro = NEW(c, Macro);
    *macro = (Macro){.ellipsis = c->ellipsis, .scope = scope};
    if (is_identifier(element(spec, 1))) {
        check_form(c, spec, 3, MANY);
        spec = cdr(spec);
        macro->ellipsis = standard_name(c, car(spec), scope);
    }
    macro->literals = element(spec, 1);
    macro->rules = cdr(cdr(spec));
    check_form(c, macro->literals, 0, MANY);
    for (Value rules = macro->rules; rules != NIL; rules = cdr(rules))
        if (list_length(car(rules)) != 2 || !is_pair(car(car(rules))))
            bad_syntax(c, car(rules), "malformed rule:");
    return macro;
}

static bool is_literal(const Expansion *e, Value identifier) {
    for (Value rest = e->macro->literals; rest != NIL; rest = cdr(rest))
        if (car(rest) == identifier)
            return true;
    return false;
}

static Value name_in_macro(const Expansion *e, Value v) {
    return standard_name(e->c, v, e->macro->scope);
}

static bool starts_with_ellipsis(const Expansion *e, Value list) {
    return is_pair(list) && name_in_macro(e, car(list)) == e->macro->ellipsis && !is_literal(e, car(list));
}

static Value macro_cons(Compiler *c, Value first, Value rest) {
    Value pair = source_cons(c->t, first, rest, c->t->location);
    source_of(pair)->from_macro = true;
    return pair;
}

static Value elements_of(Compiler *c, Value vector) {
    Value list = NIL;
    for (size_t i = length_of(vector); i > 0; i--)
        list = macro_cons(c, slot_of(vector, i - 1), list);
    return list;
}

static Match *find(Match *matches, Value variable) {
    while (matches && matches->variable != variable)
        matches = matches->next;
    return matches;
}

static Match *push(Compiler *c, Match **matches, Match match) {
    match.next = *matches;
    *matches = NEW(c, Match);
    **matches = match;
    return *matches;
}

/* An identifier in a pattern or a template, and how many ellipses it is under there. */
typedef struct Occurrence {
    Value identifier;
    int depth;
} Occurrence;

typedef LIST(Occurrence) Occurrences;

/* Steps *list over the ellipses at its start, and counts them. */
static int skip_ellipses(const Expansion *e, Value *list) {
    int count = 0;
    for (; count < NESTING_LIMIT && starts_with_ellipsis(e, *list); *list = cdr(*list))
        count++;
    return count;
}

static void collect_identifiers(Expansion *e, Value form, int depth, Occurrences *found) {
    Compiler *c = e->c;
    descend(c);
    if (is_identifier(form)) {
        APPEND(&c->arena, *found, ((Occurrence){form, depth}));
    } else if (is_pair(form)) {
        Value rest = cdr(form);
        collect_identifiers(e, car(form), depth + skip_ellipses(e, &rest), found);
        collect_identifiers(e, rest, depth, found);
    } else if (has_tag(form, KIND_VECTOR)) {
        collect_identifiers(e, elements_of(c, form), depth, found);
    }
    c->depth--;
}

static int64_t count_pairs(Compiler *c, Value list) {
    enum { TOO_LONG = 1 << 24 };
    int64_t count = 0;
    for (; is_pair(list); list = cdr(list))
        if (++count == TOO_LONG)
            bad_syntax(c, NULL, "a form is circular");
    return count;
}

static bool match(Expansion *e, Value pattern, Value form, Match **matches);

/* The pattern is (repeated <ellipsis> . after). */
static bool match_repetition(Expansion *e, Value pattern, Value form, Match **matches) {
    Compiler *c = e->c;
    Value repeated = car(pattern), after = cdr(cdr(pattern));
    Occurrences variables = {0};
    collect_identifiers(e, repeated, 1, &variables);
    Match *before = *matches;
    for (int i = 0; i < variables.count; i++) {
        Value variable = variables.items[i].identifier, symbol = name_in_macro(e, variable);
        if (!is_literal(e, variable) && symbol != e->macro->ellipsis && symbol != c->underscore)
            push(c, matches, (Match){.variable = variable, .depth = variables.items[i].depth});
    }
    for (int64_t left = count_pairs(c, form) - count_pairs(c, after); left > 0; left--, form = cdr(form)) {
        Match *one = NULL;
        if (!match(e, repeated, car(form), &one))
            return false;
        for (Match *all = *matches; all != before; all = all->next)
            APPEND(&c->arena, all->repetitions, find(one, all->variable));
    }
    return match(e, after, form, matches);
}

static bool match_literal(Expansion *e, Value literal, Value form) {
    if (!is_identifier(form))
        return false;
    Binding *binding = lookup(e->c, literal, e->macro->scope);
    return binding == lookup(e->c, form, e->scope) && (binding || symbol_of(literal) == symbol_of(form));
}

static bool match(Expansion *e, Value pattern, Value form, Match **matches) {
    Compiler *c = e->c;
    bool matched = true;
    descend(c);
    if (is_identifier(pattern)) {
        if (is_literal(e, pattern))
            matched = match_literal(e, pattern, form);
        else if (name_in_macro(e, pattern) != c->underscore)
            push(c, matches, (Match){.variable = pattern, .form = form});
    } else if (is_pair(pattern) && starts_with_ellipsis(e, cdr(pattern))) {
        matched = match_repetition(e, pattern, form, matches);
    } else if (is_pair(pattern)) {
        matched = is_pair(form) && match(e, car(pattern), car(form), matches) &&
                  match(e, cdr(pattern), cdr(form), matches);
    } else if (has_tag(pattern, KIND_VECTOR)) {
        matched =
            has_tag(form, KIND_VECTOR) && match(e, elements_of(c, pattern), elements_of(c, form), matches);
    } else {
        matched = is_equal(c->t, pattern, form);
    }
    c->depth--;
    return matched;
}

static Value rename_identifier(Expansion *e, Value identifier) {
    for (int i = 0; i < e->aliases.count; i++)
        if (e->aliases.items[i]->name == identifier)
            return e->aliases.items[i];
    return APPEND(&e->c->arena, e->aliases, make_alias(e->c, identifier, e->macro->scope));
}

static Value fill(Expansion *e, Value template, Match *matches, bool escaped);

/* The variables that an ellipsis steps through. One that the inner ellipses could use up is left to them, as
 * b is in ((a b ...) ...), unless they have a deeper variable, as a is in (((a b) ...) ...). */
static Match *find_drivers(Expansion *e, Value template, Match *matches, int inner_ellipses) {
    Occurrences used = {0};
    collect_identifiers(e, template, inner_ellipses, &used);
    int deepest = -1;
    for (int i = 0; i < used.count; i++) {
        const Match *found = find(matches, used.items[i].identifier);
        if (found && found->depth > used.items[i].depth && used.items[i].depth > deepest)
            deepest = used.items[i].depth;
    }
    Match *drivers = NULL;
    for (int i = 0; i < used.count; i++) {
        const Match *found = find(matches, used.items[i].identifier);
        if (found && found->depth && (deepest < 0 || used.items[i].depth <= deepest))
            push(e->c, &drivers, *found);
    }
    return drivers;
}

/* Adds the copies of a template that is followed by `ellipses` ellipses. */
static void fill_repeatedly(Expansion *e, Value template, Match *matches, int ellipses, ListBuilder *out) {
    Compiler *c = e->c;
    if (!ellipses) {
        list_link(c->t, out, macro_cons(c, fill(e, template, matches, false), NIL));
        return;
    }
    Match *drivers = find_drivers(e, template, matches, ellipses - 1);
    if (!drivers)
        bad_syntax(c, template, "nothing to repeat before an ellipsis:");
    for (int i = 0;; i++) {
        Match *inner = matches;
        for (const Match *driver = drivers; driver; driver = driver->next) {
            if (i == driver->repetitions.count)
                return;
            push(c, &inner, *driver->repetitions.items[i]);
        }
        fill_repeatedly(e, template, inner, ellipses - 1, out);
    }
}

static Value fill_pair(Expansion *e, Value template, Match *matches, bool escaped) {
    if (!escaped && starts_with_ellipsis(e, template) && is_pair(cdr(template)))
        return fill(e, element(template, 1), matches, true);
    Value rest = cdr(template);
    int ellipses = escaped ? 0 : skip_ellipses(e, &rest);
    if (!ellipses) {
        Value first = fill(e, car(template), matches, escaped);
        return macro_cons(e->c, first, fill(e, rest, matches, escaped));
    }
    ListBuilder out;
    list_begin(e->c->t, &out);
    fill_repeatedly(e, car(template), matches, ellipses, &out);
    return list_end(e->c->t, &out, fill(e, rest, matches, escaped));
}

static Value fill_vector(Expansion *e, Value template, Match *matches, bool escaped) {
    Compiler *c = e->c;
    Value list = fill(e, elements_of(c, template), matches, escaped);
    Value vector = make_object(c->t, IMMORTAL, KIND_VECTOR, (size_t)count_pairs(c, list));
    for (size_t i = 0; is_pair(list); list = cdr(list))
        set_slot(c->t, vector, i++, car(list));
    return *table_at(&c->macro_vectors, vector, NULL) = vector;
}

static Value fill(Expansion *e, Value template, Match *matches, bool escaped) {
    Value result = template;
    descend(e->c);
    if (is_identifier(template)) {
        const Match *found = find(matches, template);
        if (found && found->depth)
            bad_syntax(e->c, template, "an ellipsis is missing after");
        result = found ? found->form : rename_identifier(e, template);
    } else if (is_pair(template)) {
        result = fill_pair(e, template, matches, escaped);
    } else if (has_tag(template, KIND_VECTOR)) {
        result = fill_vector(e, template, matches, escaped);
    }
    e->c->depth--;
    return result;
}

Value expand_macro(Compiler *c, const Macro *macro, Value form, Scope *scope) {
    Expansion e = {.c = c, .macro = macro, .scope = scope};
    for (Value rules = macro->rules; rules != NIL; rules = cdr(rules)) {
        Match *matches = NULL;
        if (match(&e, cdr(car(car(rules))), cdr(form), &matches))
            return fill(&e, element(car(rules), 1), matches, false);
    }
    bad_syntax(c, form, "no rule of the macro matches");
}
