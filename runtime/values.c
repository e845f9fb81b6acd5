#include "runtime/values.h"

#include "runtime/text.h"

#include <inttypes.h>

#define SPACE " \t\r\n\v\f"
#define DIGITS "0123456789"
#define FRACTION_SCALE UINT64_C(1000000000000000000)

static const char prefixes[] = "KMGTP";

/* whole + fraction / FRACTION_SCALE, and the unit that followed it. */
typedef struct decimal {
    uint64_t whole, fraction;
    const char *unit;
} decimal;

static void strip_space(const char **start, const char **end) {
    while (*start < *end && strchr(SPACE, **start))
        ++*start;
    while (*start < *end && strchr(SPACE, (*end)[-1]))
        --*end;
}

bool tl_value_trim(const char *text, char *trimmed, size_t size) {
    const char *end = text + strlen(text);
    strip_space(&text, &end);
    if (end - text >= 2 && (*text == '"' || *text == '\'') && end[-1] == *text) {
        text++;
        end--;
        strip_space(&text, &end);
    }
    size_t length = (size_t)(end - text);
    if (length >= size)
        return false;
    memcpy(trimmed, text, length);
    trimmed[length] = '\0';
    return true;
}

bool tl_value_is(const char *text, const char *words) {
    for (size_t length; *words; words += length + (words[length] == ' ')) {
        length = strcspn(words, " ");
        size_t same = 0;
        while (same < length && tl_text_upper(text[same]) == tl_text_upper(words[same]))
            same++;
        if (same == length && !text[same])
            return true;
    }
    return false;
}

static bool read_decimal(const char *text, decimal *number) {
    *number = (decimal){0};
    size_t digits = strspn(text, DIGITS), places = 0;
    for (size_t i = 0; i < digits; i++)
        if (__builtin_mul_overflow(number->whole, 10, &number->whole) ||
            __builtin_add_overflow(number->whole, *text++ - '0', &number->whole))
            return false;
    if (*text == '.') {
        places = strspn(++text, DIGITS);
        uint64_t weight = FRACTION_SCALE;
        for (size_t i = 0; i < places; i++) {
            weight /= 10;
            number->fraction += weight * (uint64_t)(*text++ - '0');
        }
    }
    number->unit = text + strspn(text, SPACE);
    return digits + places > 0;
}

/* A fraction needs a unit, and may not round down to 0, which often means "off". */
static bool scale(const decimal *number, uint64_t unit, uint64_t *value) {
    unsigned __int128 exact = (unsigned __int128)number->whole * unit;
    exact += (unsigned __int128)number->fraction * unit / FRACTION_SCALE;
    if (exact > UINT64_MAX || (number->fraction && (unit == 1 || !exact)))
        return false;
    *value = (uint64_t)exact;
    return true;
}

static bool read_prefixed(const char *text, const char *bare_units, const char *after_prefix,
                          uint64_t *value) {
    decimal number;
    if (!read_decimal(text, &number))
        return false;
    if (!*number.unit || tl_value_is(number.unit, bare_units))
        return scale(&number, 1, value);
    const char *prefix = strchr(prefixes, tl_text_upper(*number.unit));
    if (!prefix || (number.unit[1] && !tl_value_is(number.unit + 1, after_prefix)))
        return false;
    return scale(&number, TL_KIB << (10 * (prefix - prefixes)), value);
}

bool tl_value_bytes(const char *text, uint64_t *value) {
    return read_prefixed(text, "B", "i B iB", value);
}

bool tl_value_count(const char *text, uint64_t *value) {
    return read_prefixed(text, "", "i", value);
}

bool tl_value_ms(const char *text, uint64_t *value) {
    decimal number;
    if (!read_decimal(text, &number))
        return false;
    if (tl_value_is(number.unit, "s"))
        return scale(&number, 1000, value);
    return (!*number.unit || tl_value_is(number.unit, "ms")) && scale(&number, 1, value);
}

bool tl_value_percent(const char *text, uint64_t *value) {
    decimal number;
    return read_decimal(text, &number) && (!*number.unit || tl_value_is(number.unit, "%")) &&
           scale(&number, 1, value);
}

bool tl_value_switch(const char *text, uint64_t *value) {
    *value = tl_value_is(text, "on true yes 1");
    return *value || tl_value_is(text, "off false no 0");
}

void tl_value_show_bytes(uint64_t bytes, char *text, size_t size) {
    size_t steps = 0;
    for (; bytes && bytes % TL_KIB == 0 && prefixes[steps]; steps++)
        bytes /= TL_KIB;
    char prefix[] = {(char)(steps ? prefixes[steps - 1] : 0), 0};
    snprintf(text, size, "%" PRIu64 "%s", bytes, prefix);
}
