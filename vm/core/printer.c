#include "core/printer.h"

#include "core/number.h"
#include "core/primitive.h"
#include "core/reader.h"

#include <string.h>

/* What t->seen says of a pair or vector. Once a label is printed, the entry is LABELLED plus its number. */
enum { UNSEEN, OPEN, CLOSED, NEEDS_LABEL, LABELLED };
enum { BRIEF_BYTES = 200 };
enum { MOST_ATTEMPTS = 8 }; /* At data in which other threads keep making cycles. */

typedef struct Printer {
    Thread *t;
    Buffer *out;
    Style style;
    size_t start;
    uintptr_t labels;
    bool raced; /* It met a cycle that was not there when the labels were chosen. */
} Printer;

static bool is_compound(Value v) {
    return is_pair(v) || has_tag(v, KIND_VECTOR);
}
static uintptr_t mark_of(Printer *p, Value v) {
    return (uintptr_t)table_get(&p->t->seen, v, NULL);
}
static void set_mark(Printer *p, Value v, uintptr_t mark) {
    *table_at(&p->t->seen, v, NULL) = (void *)mark;
}

static void check_depth(Printer *p, int depth) {
    if (depth > NESTING_LIMIT)
        fail(p->t, NULL, "write: nesting is deeper than the limit of %d", NESTING_LIMIT);
}

/* Whether a walk ends within the budget, which proves that there is no cycle. */
static bool is_small_tree(Value v, int *budget) {
    for (; is_pair(v); v = cdr(v))
        if (--*budget < 0 || !is_small_tree(car(v), budget))
            return false;
    for (size_t i = 0; has_tag(v, KIND_VECTOR) && i < length_of(v); i++)
        if (--*budget < 0 || !is_small_tree(slot_of(v, i), budget))
            return false;
    return true;
}

static void find_labels(Printer *p, Value v, int depth) {
    check_depth(p, depth);
    Value first = v;
    size_t opened = 0;
    for (; is_compound(v); v = is_pair(v) ? cdr(v) : NIL, opened++) {
        uintptr_t mark = mark_of(p, v);
        if (mark == OPEN || (mark == CLOSED && p->style == STYLE_SHARED))
            set_mark(p, v, NEEDS_LABEL);
        if (mark != UNSEEN)
            break;
        set_mark(p, v, OPEN);
        for (size_t i = 0; i < (is_pair(v) ? 1 : length_of(v)); i++)
            find_labels(p, is_pair(v) ? car(v) : slot_of(v, i), depth + 1);
    }
    for (v = first; opened-- && is_compound(v); v = is_pair(v) ? cdr(v) : NIL)
        if (mark_of(p, v) == OPEN)
            set_mark(p, v, CLOSED);
}

static void add_escaped(Buffer *out, uint32_t c, char quote) {
    static const char meanings[] = "\a\b\t\n\r\\", letters[] = "abtnr\\";
    const char *meaning = c && c < 128 ? strchr(meanings, (int)c) : NULL;
    if (meaning || c == (uint32_t)quote)
        buffer_format(out, "\\%c", meaning ? letters[meaning - meanings] : quote);
    else if (c < ' ' || c == 127)
        buffer_format(out, "\\x%x;", c);
    else
        buffer_add_char(out, c);
}

static bool is_full(const Printer *p) {
    return p->raced || (p->style == STYLE_BRIEF && p->out->length > p->start + BRIEF_BYTES);
}

/* Sharing with no cycle has no labels, so the text can be exponentially larger than the data. */
static void check_length(Printer *p) {
    if (p->out->length - p->start > (size_t)WRITE_LIMIT_MIB << 20)
        fail(p->t, NULL, "write: the text is longer than the limit of %d MiB", WRITE_LIMIT_MIB);
}

static void print_string(Printer *p, Value string) {
    bool plain = p->style == STYLE_DISPLAY;
    buffer_add(p->out, "\"", !plain);
    for (size_t i = 0; i < length_of(string) && !is_full(p); i++) {
        if (plain)
            buffer_add_char(p->out, chars_of(string)[i]);
        else
            add_escaped(p->out, chars_of(string)[i], '"');
    }
    buffer_add(p->out, "\"", !plain);
}

static bool needs_bars(const char *name, size_t length) {
    for (size_t i = 0; i < length; i++)
        if ((uint8_t)name[i] < ' ' || is_delimiter((uint8_t)name[i]) || strchr("'`,\\", name[i]))
            return true;
    return !length || name[0] == '#' || !strcmp(name, ".") || looks_like_number(name);
}

static void print_symbol(Printer *p, Value symbol) {
    const char *name = bytes_of(symbol);
    size_t length = length_of(symbol);
    if (p->style == STYLE_DISPLAY || !needs_bars(name, length)) {
        buffer_add(p->out, name, length);
        return;
    }
    buffer_add_char(p->out, '|');
    for (size_t at = 0; at < length;)
        add_escaped(p->out, utf8_next(name, length, &at), '|');
    buffer_add_char(p->out, '|');
}

static void print_char(Printer *p, uint32_t c) {
    const CharName *name = char_names;
    while (name->name && name->c != c)
        name++;
    if (p->style != STYLE_DISPLAY)
        buffer_add_text(p->out, "#\\");
    if (p->style == STYLE_DISPLAY || (!name->name && c > ' '))
        buffer_add_char(p->out, c);
    else if (name->name)
        buffer_add_text(p->out, name->name);
    else
        buffer_format(p->out, "x%x", c);
}

static void print_object(Printer *p, Value v) {
    Vm *vm = p->t->vm;
    switch (kind_of(v)) {
    case KIND_STRING:
        print_string(p, v);
        break;
    case KIND_SYMBOL:
        print_symbol(p, v);
        break;
    case KIND_ALIAS:
        print_object(p, pointer_of(v));
        break;
    case KIND_BYTEVECTOR:
        buffer_add_text(p->out, "#u8(");
        for (size_t i = 0; i < length_of(v) && !is_full(p); i++)
            buffer_format(p->out, i ? " %d" : "%d", (uint8_t)bytes_of(v)[i]);
        buffer_add_char(p->out, ')');
        break;
    case KIND_CLOSURE:
        buffer_format(p->out, "#<procedure %s>", ((Closure *)v)->code->name);
        break;
    case KIND_PRIMITIVE:
        buffer_format(p->out, "#<procedure %s>", ((const Primitive *)pointer_of(v))->name);
        break;
    case KIND_RECORD:
        buffer_format(p->out, "#<%s>", vm->record_names.items[tag_of(v) >> 8]);
        break;
    case KIND_ERROR:
        buffer_add_text(p->out, "#<error ");
        if (has_tag(slot_of(v, ERROR_MESSAGE), KIND_STRING))
            print_string(p, slot_of(v, ERROR_MESSAGE));
        buffer_add_char(p->out, '>');
        break;
    default:
        buffer_format(p->out, "#<%s>", tally_type_name(vm->heap, tally_type_of(v)));
    }
}

static void print_atom(Printer *p, Value v) {
    static const char *const constants[] = {"#f", "#t", "()", "#<unspecified>", "#<eof>", "#<unbound>"};
    if (is_number(v))
        format_number(p->out, v, 10);
    else if (is_char(v))
        print_char(p, char_of(v));
    else if (is_object(v))
        print_object(p, v);
    else
        buffer_add_text(p->out, constants[bits(v) >> 8]);
}

static void print_value(Printer *p, Value v, int depth);

static void print_elements(Printer *p, Value v, int depth) {
    if (!is_pair(v)) {
        for (size_t i = 0; i < length_of(v) && !is_full(p); i++) {
            buffer_add(p->out, " ", i > 0);
            print_value(p, slot_of(v, i), depth);
        }
        return;
    }
    print_value(p, car(v), depth);
    Value passed = NULL;
    size_t length = 0;
    for (v = cdr(v); is_pair(v) && mark_of(p, v) < NEEDS_LABEL && !is_full(p); v = cdr(v)) {
        p->raced = v == passed && p->style != STYLE_BRIEF;
        length++;
        if (!(length & (length - 1))) /* Brent's search for a cycle. */
            passed = v;
        buffer_add_char(p->out, ' ');
        print_value(p, car(v), depth);
    }
    if (v != NIL && !is_full(p)) {
        buffer_add_text(p->out, " . ");
        print_value(p, v, depth);
    }
}

static void print_value(Printer *p, Value v, int depth) {
    check_depth(p, depth);
    check_length(p);
    if (!is_compound(v)) {
        print_atom(p, v);
        return;
    }
    uintptr_t mark = mark_of(p, v);
    if (mark >= LABELLED) {
        buffer_format(p->out, "#%zu#", (size_t)(mark - LABELLED));
        return;
    }
    if (mark == NEEDS_LABEL) {
        buffer_format(p->out, "#%zu=", (size_t)p->labels);
        set_mark(p, v, LABELLED + p->labels++);
    }
    buffer_add_text(p->out, is_pair(v) ? "(" : "#(");
    if (!is_full(p))
        print_elements(p, v, depth + 1);
    buffer_add(p->out, ")", !is_full(p));
}

/* Returns false, and adds nothing, if it lost a race. */
static bool try_print(Thread *t, Buffer *out, Value v, Style style) {
    Printer p = {.t = t, .out = out, .style = style, .start = out->length};
    int budget = 1000;
    table_clear(&t->seen);
    if (style == STYLE_SHARED || (style != STYLE_BRIEF && !is_small_tree(v, &budget)))
        find_labels(&p, v, 0);
    print_value(&p, v, 0);
    if (p.raced)
        out->length = p.start;
    else if (is_full(&p))
        buffer_add_text(out, "...");
    return !p.raced;
}

void print(Thread *t, Buffer *out, Value v, Style style) {
    for (int attempts = 1; !try_print(t, out, v, style); attempts++)
        if (attempts == MOST_ATTEMPTS)
            fail(t, NULL, "write: another thread keeps changing the data");
}
