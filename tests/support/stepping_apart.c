/* Runs what is meant to corrupt a heap in a process of its own. */
#include "tests/support/stepping.h"

#include <check.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

outcome run_apart(tl_rule removed, void (*run)(const void *context), const void *context) {
    FILE *said = tmpfile();
    ck_assert_ptr_nonnull(said);
    fflush(NULL);
    pid_t child = fork();
    ck_assert_int_ge(child, 0);
    if (!child) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0});
        dup2(fileno(said), STDERR_FILENO);
        tl_test.removed = removed;
        run(context);
        _exit(EXIT_SUCCESS);
    }
    int status;
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    outcome result = {.passed = !status};
    if (pread(fileno(said), result.said, sizeof result.said - 1, 0) <= 0)
        snprintf(result.said, sizeof result.said, "it ended with the wait status %d", status);
    fclose(said);
    return result;
}

bool lost_an_object(const outcome *result) {
    static const char *const signs[] = {"while reachable", "was freed", "has no count left", "is corrupt",
                                        "use-after-poison"};
    for (size_t i = 0; i < TL_COUNT_OF(signs) && !result->passed; i++)
        if (strstr(result->said, signs[i]))
            return true;
    return false;
}

static void play(const void *context) {
    const rule_case *scenario = context;
    stage_open(scenario->config);
    scenario->play();
    stage_collect();
    stage.a.roots[0] = stage.b.roots[0] = NULL;
    for (size_t slot = 0; slot < NODE_SLOTS; slot++)
        set(&stage.a, stage.hub, slot, NULL);
    REQUIRE(stage_collect() == 0);
    stage_close();
}

void check_rule(const rule_case *scenario) {
    outcome with = run_apart(TL_RULE_NONE, play, scenario);
    ck_assert_msg(with.passed, "with the rule: %s", with.said);
    if (scenario->rule == TL_RULE_NONE)
        return;
    outcome without = run_apart(scenario->rule, play, scenario);
    ck_assert_msg(lost_an_object(&without), "without the rule, no object was lost: %s", without.said);
}
