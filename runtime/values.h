/* Reads values as people type them. Case never matters, nor does the locale. */
#ifndef TL_VALUES_H
#define TL_VALUES_H

#include "runtime/base.h"

/* Copies `text` without the space and the quotes around it. Returns false if it does not fit. */
bool tl_value_trim(const char *text, char *trimmed, size_t size);

/* Whether `text` is one of `words`, which have a space between them. */
bool tl_value_is(const char *text, const char *words);

/* Each takes trimmed text, and returns false if it is malformed, negative or too large. */
bool tl_value_bytes(const char *text, uint64_t *value);   /* 512, 1.5G, 1Gi, 64 mb: powers of 1024. */
bool tl_value_count(const char *text, uint64_t *value);   /* 300, 10K */
bool tl_value_ms(const char *text, uint64_t *value);      /* 250, 250ms, 1.5s */
bool tl_value_percent(const char *text, uint64_t *value); /* 25, 25% */
bool tl_value_switch(const char *text, uint64_t *value);  /* on, no, true, 0 */

/* The shortest text that tl_value_bytes reads back exactly, without a fraction. */
void tl_value_show_bytes(uint64_t bytes, char *text, size_t size);

#endif
