/* A temporary folder for a test's files. */
#ifndef TESTS_SCRATCH_H
#define TESTS_SCRATCH_H

#include <check.h>

/* Adds a case whose tests each run in a fresh, empty working directory. */
TCase *scratch_case(Suite *suite, const char *name);

/* Makes the folders on the way, too. */
void scratch_write(const char *path, const char *text);

/* The whole file, valid until the next call. */
const char *scratch_read(const char *path);

/* Has node parse the file as strict UTF-8 and JSON into `json`, and asserts that the expression is true. */
void scratch_assert_json(const char *path, const char *expression);

#endif
