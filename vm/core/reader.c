#include "core/reader.h"

#include "core/number.h"
#include "core/primitive.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <wctype.h>

const CharName char_names[] = {{"alarm", 7},      {"backspace", 8}, {"delete", 127},    {"escape", 27},
                               {"newline", '\n'}, {"null", 0},      {"return", '\r'},   {"space", ' '},
                               {"tab", '\t'},     {"nul", 0},       {"linefeed", '\n'}, {"page", 12},
                               {NULL, 0}};

/* Tokens that are not data. */
#define CLOSE CONSTANT(16)
#define DOT CONSTANT(17)

enum { BYTE_ORDER_MARK = 0xFEFF };

typedef struct Reader {
    Thread *t;
    Port *port;
    Lifetime lifetime; /* IMMORTAL for source code. */
    uint16_t file;
    int depth;
    uint32_t line; /* Where the last datum began. */
    Value labels; /* A root: a list of (number . box). The box stands for the datum until that is complete. */
} Reader;

static Value read_token(Reader *r);

static Location location_at(const Reader *r, uint32_t line) {
    return r->file == PRELUDE_FILE ? (Location){0} : (Location){line, r->file};
}

static _Noreturn void bad(Reader *r, uint32_t line, const char *problem, const char *detail) {
    r->t->category = CATEGORY_READ;
    if (r->lifetime == IMMORTAL)
        r->t->location = location_at(r, line);
    fail(r->t, NULL, "read: %s%s", problem, detail);
}

static int32_t peek(Reader *r) {
    return port_peek(r->t, r->port);
}
static int32_t next(Reader *r) {
    return port_next(r->t, r->port);
}

static bool is_space(int32_t c) {
    return c == ' ' || (c >= '\t' && c <= '\r') || c == BYTE_ORDER_MARK;
}

bool is_delimiter(int32_t c) {
    return c == PORT_END || is_space(c) || c == '(' || c == ')' || c == '[' || c == ']' || c == '"' ||
           c == ';' || c == '|';
}

static Value join(Reader *r, Value first, Value rest, uint32_t line) {
    return r->lifetime == IMMORTAL ? source_cons(r->t, first, rest, location_at(r, line))
                                   : cons(r->t, first, rest);
}

/* The text from `first` to the next delimiter, in t->text. */
static const char *read_word(Reader *r, int32_t first) {
    Buffer *text = &r->t->text;
    text->length = 0;
    for (int32_t c = first;; c = next(r)) {
        if (!c)
            bad(r, r->port->line, "a NUL is outside a string", "");
        buffer_add_char(text, r->port->fold_case ? (uint32_t)towlower((wint_t)c) : (uint32_t)c);
        if (is_delimiter(peek(r)))
            return buffer_text(text);
    }
}

static Value read_required(Reader *r) {
    Value datum = read_token(r);
    if (datum == END_OF_FILE || datum == CLOSE || datum == DOT)
        bad(r, r->line, "a datum is missing before ",
            datum == CLOSE ? "')'"
            : datum == DOT ? "'.'"
                           : "the end of input");
    return datum;
}

static Value read_list(Reader *r, uint32_t line) {
    ListBuilder list;
    list_begin(r->t, &list);
    for (;;) {
        Value datum = read_token(r);
        if (datum == END_OF_FILE)
            bad(r, line, "unexpected end of input: this '(' is never closed", "");
        if (datum == CLOSE)
            return list_end(r->t, &list, NIL);
        if (datum == DOT)
            break;
        list_link(r->t, &list, join(r, datum, NIL, list.head == NIL ? line : r->line));
    }
    if (list.head == NIL)
        bad(r, r->line, "a datum is missing before '.'", "");
    list_link(r->t, &list, read_required(r));
    if (read_token(r) != CLOSE)
        bad(r, r->line, "expected ')' after the datum that follows '.'", "");
    tally_roots_pop(r->t->m, &list.frame);
    return list.head;
}

static Value read_vector(Reader *r, uint32_t line, Kind kind) {
    Thread *t = r->t;
    Value list = read_list(r, line);
    if (list_length(list) < 0)
        bad(r, line, "a vector cannot have a '.'", "");
    size_t length = (size_t)list_length(list);
    tally_frame frame;
    tally_roots_push(t->m, &frame, &list, 1);
    Value vector = kind == KIND_VECTOR ? make_object(t, r->lifetime, kind, length)
                                       : make_bytes(t, r->lifetime, kind, NULL, length);
    tally_roots_pop(t->m, &frame);
    for (size_t i = 0; i < length; i++, list = cdr(list)) {
        if (kind == KIND_VECTOR)
            set_slot(t, vector, i, car(list));
        else if (is_byte(car(list)))
            bytes_of(vector)[i] = (char)fixnum_of(car(list));
        else
            bad(r, line, "a bytevector holds only integers from 0 to 255", "");
    }
    return vector;
}

static uint32_t parse_hex_char(Reader *r, const char *digits) {
    char *end;
    long c = strtol(digits, &end, 16);
    if (*end || end == digits || !is_scalar_value(c))
        bad(r, r->port->line, "not a character code: x", digits);
    return (uint32_t)c;
}

static void skip_blanks(Reader *r) {
    while (peek(r) == ' ' || peek(r) == '\t' || peek(r) == '\r')
        next(r);
}

static void read_escape(Reader *r, Buffer *text) {
    static const char letters[] = "abtnr\"\\|", meanings[] = "\a\b\t\n\r\"\\|";
    if (is_space(peek(r))) {
        skip_blanks(r);
        if (next(r) != '\n')
            bad(r, r->port->line, "only blanks may follow '\\' at the end of a line", "");
        skip_blanks(r);
        return;
    }
    int32_t c = next(r);
    if (c == 'x' || c == 'X') {
        char digits[16] = "";
        for (size_t i = 0; (c = next(r)) != ';'; i++) {
            if (c <= ' ' || c > 'z' || i == sizeof digits - 1)
                bad(r, r->port->line, "a \\x escape must end with ';'", "");
            digits[i] = (char)c;
        }
        buffer_add_char(text, parse_hex_char(r, digits));
        return;
    }
    const char *letter = c > 0 && c < 128 ? strchr(letters, c) : NULL;
    if (!letter)
        bad(r, r->port->line, "unknown escape after '\\'", "");
    buffer_add(text, &meanings[letter - letters], 1);
}

static Value read_quoted(Reader *r, int32_t quote, uint32_t line) {
    Buffer *text = &r->t->text;
    text->length = 0;
    for (int32_t c; (c = next(r)) != quote;) {
        if (c == PORT_END)
            bad(r, line, "unexpected end of input in a ", quote == '"' ? "string" : "symbol");
        if (c == '\\')
            read_escape(r, text);
        else if (c != '\r' || peek(r) != '\n')
            buffer_add_char(text, (uint32_t)c);
    }
    const char *bytes = buffer_text(text);
    return quote == '"' ? string_from_utf8(r->t, r->lifetime, bytes, text->length)
                        : intern(r->t, bytes, text->length);
}

static Value read_character(Reader *r) {
    int32_t first = next(r);
    if (first == PORT_END)
        bad(r, r->port->line, "unexpected end of input in a character", "");
    if (is_delimiter(first) || is_delimiter(peek(r)))
        return character((uint32_t)first);
    const char *word = read_word(r, first);
    for (const CharName *name = char_names; name->name; name++)
        if (!strcasecmp(word, name->name))
            return character(name->c);
    if (first != 'x')
        bad(r, r->port->line, "unknown character name: #\\", word);
    return character(parse_hex_char(r, word + 1));
}

/* Replaces a label's box with its datum, throughout that datum and the labels that were defined inside it.
 * One of those may stand for the box itself, or for a datum that a comment dropped. t->work is the stack. */
static void patch(Thread *t, Value labels, Value own_entry, Value datum) {
    Value box = cdr(own_entry);
    table_clear(&t->seen);
    t->work.length = 0;
    buffer_add(&t->work, &datum, sizeof datum);
    for (Value entry; (entry = car(labels)) != own_entry; labels = cdr(labels))
        buffer_add(&t->work, &entry, sizeof entry);
    while (t->work.length) {
        Value v;
        t->work.length -= sizeof v;
        memcpy(&v, t->work.bytes + t->work.length, sizeof v);
        if ((!is_pair(v) && !has_tag(v, KIND_VECTOR)) || table_get(&t->seen, v, NULL))
            continue;
        *table_at(&t->seen, v, NULL) = v;
        void *object = is_pair(v) ? pair_of(v) : v;
        for (size_t i = 0, count = is_pair(v) ? 2 : length_of(v); i < count; i++) {
            tally_slot *slot = !is_pair(v) ? &slots_of(v)[i] : i ? &pair_of(v)->cdr : &pair_of(v)->car;
            Value element = tally_load(slot);
            if (element == box)
                tally_store(t->m, object, slot, datum);
            else
                buffer_add(&t->work, &element, sizeof element);
        }
    }
}

static Value read_label(Reader *r) {
    Thread *t = r->t;
    int64_t number = 0;
    while (peek(r) >= '0' && peek(r) <= '9' && number < INT32_MAX)
        number = number * 10 + next(r) - '0';
    int32_t c = next(r);
    if (c == '#')
        for (Value rest = r->labels; rest != NIL; rest = cdr(rest))
            if (car(car(rest)) == fixnum(number))
                return cdr(car(rest));
    if (c != '=')
        bad(r, r->port->line, c == '#' ? "undefined" : "malformed", " datum label");
    Value box = make_object(t, r->lifetime, KIND_BOX, 0), entry = cons(t, fixnum(number), box);
    r->labels = cons(t, entry, r->labels);
    Value datum = read_required(r);
    if (datum == box)
        bad(r, r->line, "a datum label refers to nothing but itself", "");
    patch(t, r->labels, entry, datum);
    set_cdr(t, entry, datum);
    return datum;
}

static void skip_line(Reader *r) {
    for (int32_t c = 0; c != '\n' && c != PORT_END;)
        c = next(r);
}

static void skip_block_comment(Reader *r, uint32_t line) {
    for (size_t depth = 1; depth;) {
        int32_t c = next(r);
        if (c == PORT_END)
            bad(r, line, "unexpected end of input in a #| comment", "");
        if ((c == '|' && peek(r) == '#') || (c == '#' && peek(r) == '|'))
            depth = next(r) == '|' ? depth + 1 : depth - 1;
    }
}

static Value read_hash_word(Reader *r, uint32_t line) {
    const char *word = read_word(r, '#');
    if (!strcasecmp(word, "#t") || !strcasecmp(word, "#true"))
        return TRUE;
    if (!strcasecmp(word, "#f") || !strcasecmp(word, "#false"))
        return FALSE;
    if (!strcasecmp(word, "#u8") && next(r) == '(')
        return read_vector(r, line, KIND_BYTEVECTOR);
    if (!strcmp(word, "#!fold-case") || !strcmp(word, "#!no-fold-case")) {
        r->port->fold_case = word[2] == 'f';
        return NULL;
    }
    if (line == 1 && word[1] == '!' && (word[2] == '/' || !word[2])) {
        skip_line(r);
        return NULL;
    }
    Value number = parse_number(r->t, r->lifetime, word, 10);
    if (number == FALSE)
        bad(r, line, "unknown syntax: ", word);
    return number;
}

static Value read_hash(Reader *r, uint32_t line) {
    int32_t c = peek(r);
    if (c >= '0' && c <= '9')
        return read_label(r);
    if (c != '(' && c != '\\' && c != '|' && c != ';')
        return read_hash_word(r, line);
    next(r);
    if (c == '(')
        return read_vector(r, line, KIND_VECTOR);
    if (c == '\\')
        return read_character(r);
    if (c == '|')
        skip_block_comment(r, line);
    else
        read_required(r);
    return NULL;
}

static Value read_abbreviation(Reader *r, const char *name, uint32_t line) {
    Value keyword = intern(r->t, name, strlen(name));
    return join(r, keyword, join(r, read_required(r), NIL, line), line);
}

static Value read_atom(Reader *r, int32_t first) {
    const char *word = read_word(r, first);
    if (!strcmp(word, "."))
        return DOT;
    bool may_be_number = (first >= '0' && first <= '9') || first == '+' || first == '-' || first == '.';
    Value number = may_be_number ? parse_number(r->t, r->lifetime, word, 10) : FALSE;
    return number != FALSE ? number : intern(r->t, word, r->t->text.length);
}

/* Returns NULL for white space and comments. */
static Value read_from(Reader *r, int32_t c, uint32_t line) {
    switch (c) {
    case PORT_END:
        return END_OF_FILE;
    case '(':
    case '[':
        return read_list(r, line);
    case ')':
    case ']':
        return CLOSE;
    case '"':
    case '|':
        return read_quoted(r, c, line);
    case '#':
        return read_hash(r, line);
    case '\'':
        return read_abbreviation(r, "quote", line);
    case '`':
        return read_abbreviation(r, "quasiquote", line);
    case ',':
        return read_abbreviation(r, peek(r) == '@' && next(r) ? "unquote-splicing" : "unquote", line);
    case ';':
        skip_line(r);
        return NULL;
    default:
        return is_space(c) ? NULL : read_atom(r, c);
    }
}

static Value read_token(Reader *r) {
    if (r->depth++ > NESTING_LIMIT)
        bad(r, r->port->line, "nesting is deeper than the limit of 10000", "");
    Value token = NULL;
    while (!token) {
        uint32_t line = r->port->line;
        if (r->lifetime == IMMORTAL)
            r->t->location = location_at(r, line);
        token = read_from(r, next(r), line);
        r->line = line;
    }
    r->depth--;
    return token;
}

static Value read_outermost(Reader *r) {
    tally_frame frame;
    r->labels = NIL;
    tally_roots_push(r->t->m, &frame, &r->labels, 1);
    Value datum = read_token(r);
    tally_roots_pop(r->t->m, &frame);
    if (datum == CLOSE || datum == DOT)
        bad(r, r->line, "unexpected ", datum == CLOSE ? "')'" : "'.'");
    return datum;
}

Value read_datum(Thread *t, Port *port) {
    return read_outermost(&(Reader){.t = t, .port = port, .lifetime = MORTAL});
}

Value read_source(Thread *t, Port *port, uint16_t file) {
    Reader r = {.t = t, .port = port, .lifetime = IMMORTAL, .file = file};
    ListBuilder forms;
    list_begin(t, &forms);
    for (Value form; (form = read_outermost(&r)) != END_OF_FILE;)
        list_link(t, &forms, join(&r, form, NIL, r.line));
    return list_end(t, &forms, NIL);
}
