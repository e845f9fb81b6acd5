#include "runtime/text.h"

#define NAME_BYTES 63

/* The length of the UTF-8 character at `text`, or 0 if it is cut short, overlong, a surrogate or
 * too large. */
static size_t character_bytes(const char *text) {
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    const unsigned char *bytes = (const unsigned char *)text;
    if (bytes[0] < 0x80)
        return 1;
    if (bytes[0] < 0xC0 || bytes[0] >= 0xF8)
        return 0;
    size_t length = bytes[0] < 0xE0 ? 2 : bytes[0] < 0xF0 ? 3 : 4;
    uint32_t code = bytes[0] & (0x7Fu >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xC0) != 0x80)
            return 0;
        code = code << 6 | (bytes[i] & 0x3Fu);
    }
    return code < least[length] || code > 0x10FFFF || (code >= 0xD800 && code <= 0xDFFF) ? 0 : length;
}

static bool is_control(unsigned char byte) {
    return byte < ' ' || byte == 0x7F;
}

void tl_text_json(tl_output *file, const char *text) {
    tl_output_text(file, "\"");
    while (*text) {
        unsigned char byte = (unsigned char)*text;
        size_t length = character_bytes(text);
        if (!length)
            tl_output_text(file, "\\ufffd");
        else if (is_control(byte))
            tl_output_format(file, "\\u%04x", byte);
        else if (byte == '"' || byte == '\\')
            tl_output_format(file, "\\%c", byte);
        else
            tl_output_bytes(file, text, length);
        text += length ? length : 1;
    }
    tl_output_text(file, "\"");
}

void tl_text_line(char *line, size_t size, const char *format, va_list arguments) {
    char raw[TL_TEXT_BYTES];
    vsnprintf(raw, sizeof raw, format, arguments);
    size = tl_min(size, sizeof raw);
    size_t used = 0;
    for (const char *text = raw; *text;) {
        unsigned char byte = (unsigned char)*text;
        size_t length = character_bytes(text);
        char piece[8] = {0};
        if (byte == '\n')
            memcpy(piece, "\\n", 3);
        else if (!length || is_control(byte))
            snprintf(piece, sizeof piece, "\\x%02x", byte);
        else
            memcpy(piece, text, length);
        size_t bytes = strlen(piece);
        if (used + bytes >= size)
            break;
        memcpy(line + used, piece, bytes);
        used += bytes;
        text += length ? length : 1;
    }
    line[used] = '\0';
}

void tl_text_format(char *line, size_t size, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    tl_text_line(line, size, format, arguments);
    va_end(arguments);
}

size_t tl_text_distance(const char *a, const char *b) {
    size_t rows = strnlen(a, NAME_BYTES), columns = strnlen(b, NAME_BYTES);
    size_t edits[NAME_BYTES + 1];
    for (size_t j = 0; j <= NAME_BYTES; j++)
        edits[j] = j;
    for (size_t i = 0; i < rows; i++) {
        size_t diagonal = edits[0]++;
        for (size_t j = 0; j < columns; j++) {
            size_t replace = diagonal + (tl_text_upper(a[i]) != tl_text_upper(b[j]));
            diagonal = edits[j + 1];
            edits[j + 1] = tl_min(replace, tl_min(edits[j], edits[j + 1]) + 1);
        }
    }
    return edits[columns];
}
