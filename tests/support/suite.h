/* What each file named NAME_test.c gives to the shared main.
 *
 * Tag a test case with tcase_set_tags:
 *   fork    It forks while threads run. Left out under ThreadSanitizer.
 *   heavy   It needs much time or memory, or the fast path. Left out under every sanitizer and valgrind. */
#ifndef TESTS_SUITE_H
#define TESTS_SUITE_H

#include <check.h>

/* Runs in the parent of every test, which forks: start no thread here. */
Suite *test_suite(void);

#endif
