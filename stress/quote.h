/* Writes any bytes as one word of the shell, or as one JSON string. */
#ifndef STRESS_QUOTE_H
#define STRESS_QUOTE_H

#include <stdio.h>

void quote_shell(FILE *out, const char *text);
void quote_json(FILE *out, const char *text);

#endif
