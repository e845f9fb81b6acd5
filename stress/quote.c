#include "stress/quote.h"

#include <ctype.h>
#include <locale.h>
#include <stdbool.h>
#include <string.h>
#include <wchar.h>

void quote_shell(FILE *out, const char *text) {
    bool plain = *text;
    for (const char *c = text; *c; c++)
        plain &= isalnum((unsigned char)*c) || strchr("_-+./:,%", *c);
    if (plain) {
        fputs(text, out);
        return;
    }
    fputc('\'', out);
    for (; *text; text++) {
        if (*text == '\'')
            fputs("'\\''", out);
        else
            fputc(*text, out);
    }
    fputc('\'', out);
}

void quote_json(FILE *out, const char *text) {
    locale_t utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", NULL), before = uselocale(utf8);
    fputc('"', out);
    for (size_t left = strlen(text), length; left; text += length, left -= length) {
        wchar_t letter = 0;
        length = mbrtowc(&letter, text, left, &(mbstate_t){0});
        if (length > left || letter > 0x10FFFF) {
            length = 1;
            fputs("\\ufffd", out);
        } else if (letter == '"' || letter == '\\') {
            fprintf(out, "\\%c", *text);
        } else if (letter < ' ') {
            fprintf(out, "\\u%04x", (unsigned)letter);
        } else {
            fwrite(text, 1, length, out);
        }
    }
    fputc('"', out);
    uselocale(before);
    if (utf8)
        freelocale(utf8);
}
