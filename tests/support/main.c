/* The main of every Check program: picks the cases that suit this build, and fails if none ran. */
#include "tests/support/suite.h"

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#if __has_include(<valgrind/valgrind.h>)
#include <valgrind/valgrind.h>
#else
#define RUNNING_ON_VALGRIND 0
#endif

enum { EXIT_SKIPPED = 77 };

static const char *unsuited_tags(void) {
    if (strstr(SUITE_SANITIZE, "thread"))
        return "fork heavy";
    return *SUITE_SANITIZE || RUNNING_ON_VALGRIND ? "heavy" : "";
}

int main(void) {
    const char *unsuited = unsuited_tags();
    const char *unwanted = getenv("CK_EXCLUDE_TAGS");
    char excluded[256];
    snprintf(excluded, sizeof excluded, "%s %s", unsuited, unwanted ? unwanted : "");

    /* The limit is there to end a hang, never to judge speed. */
    setenv("CK_DEFAULT_TIMEOUT", "120", false);
    if (*unsuited)
        setenv("CK_TIMEOUT_MULTIPLIER", "3", false);

    SRunner *runner = srunner_create(test_suite());
    srunner_run_tagged(runner, NULL, NULL, NULL, excluded, CK_ENV);
    int ran = srunner_ntests_run(runner);
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    if (ran > 0)
        return failed ? EXIT_FAILURE : EXIT_SUCCESS;

    bool chosen = getenv("CK_RUN_CASE") || getenv("CK_RUN_SUITE") || getenv("CK_INCLUDE_TAGS");
    if (!chosen && (*unsuited || unwanted)) {
        fprintf(stderr, "Skipped: every case has one of the tags: %s\n", excluded);
        return EXIT_SKIPPED;
    }
    fprintf(stderr, "No test ran.\n");
    return EXIT_FAILURE;
}
