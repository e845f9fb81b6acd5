#include "tests/support/scratch.h"

#include <ftw.h>
#include <limits.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

static char folder[PATH_MAX];
static char *contents;

static void enter_folder(void) {
    const char *parent = getenv("TMPDIR");
    snprintf(folder, sizeof folder, "%s/tally-test-XXXXXX", parent && *parent == '/' ? parent : "/tmp");
    ck_assert_ptr_nonnull(mkdtemp(folder));
    ck_assert_int_eq(chdir(folder), 0);
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk) {
    (void)status, (void)kind, (void)walk;
    return remove(path);
}

static void remove_folder(void) {
    ck_assert_int_eq(nftw(folder, remove_entry, 8, FTW_DEPTH | FTW_PHYS), 0);
}

TCase *scratch_case(Suite *suite, const char *name) {
    TCase *tests = tcase_create(name);
    tcase_add_checked_fixture(tests, enter_folder, remove_folder);
    suite_add_tcase(suite, tests);
    return tests;
}

void scratch_write(const char *path, const char *text) {
    for (const char *slash = strchr(path, '/'); slash; slash = strchr(slash + 1, '/')) {
        char parent[PATH_MAX];
        snprintf(parent, sizeof parent, "%.*s", (int)(slash - path), path);
        mkdir(parent, 0777);
    }
    FILE *file = fopen(path, "w");
    ck_assert_msg(file, "cannot write %s", path);
    fputs(text, file);
    ck_assert_int_eq(fclose(file), 0);
}

const char *scratch_read(const char *path) {
    static size_t size;
    FILE *file = fopen(path, "r");
    ck_assert_msg(file, "cannot read %s", path);
    ssize_t length = getdelim(&contents, &size, '\0', file);
    fclose(file);
    return length > 0 ? contents : "";
}

void scratch_assert_json(const char *path, const char *expression) {
    char *script = "const bytes = require('fs').readFileSync(process.argv[1]);"
                   "const json = JSON.parse(new TextDecoder('utf-8', {fatal: true}).decode(bytes));"
                   "process.exit(eval(process.argv[2]) === true ? 0 : 1);";
    char *arguments[] = {"node", "-e", script, (char *)path, (char *)expression, NULL};
    pid_t child;
    int status;
    ck_assert_msg(posix_spawnp(&child, "node", NULL, NULL, arguments, environ) == 0, "this test needs node");
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    ck_assert_msg(status == 0, "%s is not JSON, or this is false of it: %s", path, expression);
}
