/* Keeps names that come from outside, which may hold any bytes, from breaking a file or a line. */
#ifndef TL_TEXT_H
#define TL_TEXT_H

#include "runtime/output.h"

#include <stdarg.h>
#include <stdio.h>

#define TL_TEXT_BYTES 1024

/* Writes `text` as a JSON string, with its quotes. Each byte that is not valid UTF-8 becomes U+FFFD. */
void tl_text_json(tl_output *file, const char *text);

/* As vsnprintf, but gives one line of valid UTF-8, shorter than TL_TEXT_BYTES: control characters and stray
 * bytes become escapes such as \n and \xff. */
void tl_text_line(char *line, size_t size, const char *format, va_list arguments)
    __attribute__((format(printf, 3, 0)));
void tl_text_format(char *line, size_t size, const char *format, ...) TL_PRINTF(3);

/* The edits that turn one name into the other, whatever their case. Only the first 63 bytes count. */
size_t tl_text_distance(const char *a, const char *b);

/* For ASCII alone, so that the host's locale has no say. */
TL_INLINE char tl_text_upper(char letter) {
    return letter >= 'a' && letter <= 'z' ? (char)(letter - 'a' + 'A') : letter;
}

#endif
