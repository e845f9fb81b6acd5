/* All that the program prints: results on stdout, and progress and failures on stderr. */
#ifndef STRESS_REPORT_H
#define STRESS_REPORT_H

#include "stress/base.h"

void report_begin(const arguments *args);

/* These two describe `current`. Progress shows only on a terminal. */
void report_progress(const arguments *args, const scenario *s, double elapsed);
void report_scenario(const arguments *args, const scenario *s);

/* Returns the exit status. */
int report_end(const arguments *args);

void report_list(const arguments *args);
void report_settings(const arguments *args, tally_heap *heap);

#endif
