/* tally-scheme: an R7RS Scheme on Tally. docs/scheme.md is the manual, and says where to read first. */
#include "compiler/compiler.h"
#include "core/port.h"

#include <errno.h>
#include <inttypes.h>
#include <locale.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { STATUS_FAILED = 1, STATUS_WRONG_CALL = 2, ALL_PASSES = (1 << PASS_COUNT) - 1 };

static const char usage[] =
    "Usage: tally-scheme [OPTION]... FILE [ARGUMENT]...\n"
    "Runs an R7RS Scheme program on the Tally garbage collector.\n"
    "\n"
    "  --roots=scanned    the collector scans the VM's stack (the default)\n"
    "  --roots=counted    the compiler inserts retains and releases for locals\n"
    "  --optimize=LIST    passes for counted roots, with commas between: all (the default), none,\n"
    "                     subsumption, immortal, coalescing, acyclic, references or inlining;\n"
    "                     no-PASS takes one away, as in all,no-coalescing\n"
    "  --dump-ir[=NAME]   print each procedure, or that one, before and after each pass, on stderr\n"
    "  --stats            print the updates of counts that ran, on stderr\n"
    "  --help, --version\n"
    "\n"
    "TALLY_* variables set up the collector. Status: 0 fine, 1 an error in the program, 2 a wrong call.\n";

static _Noreturn void wrong_call(const char *problem, const char *detail) {
    fprintf(stderr, "tally-scheme: %s%s\nTry 'tally-scheme --help'.\n", problem, detail);
    exit(STATUS_WRONG_CALL);
}

static bool is_word(const char *text, size_t length, const char *word) {
    return strlen(word) == length && !strncmp(text, word, length);
}

static unsigned parse_passes(const char *list) {
    unsigned passes = strncmp(list, "no-", 3) ? 0 : ALL_PASSES;
    for (const char *item = list;; item++) {
        bool removes = !strncmp(item, "no-", 3);
        item += removes ? 3 : 0;
        size_t length = strcspn(item, ",");
        unsigned named = is_word(item, length, "all") || is_word(item, length, "none") ? ALL_PASSES : 0;
        for (Pass pass = 0; pass < PASS_COUNT; pass++)
            named |= (unsigned)is_word(item, length, pass_name(pass)) << pass;
        if (!named)
            wrong_call("--optimize takes all, none, subsumption, immortal, coalescing, acyclic, references "
                       "or inlining, not: ",
                       list);
        passes = removes || is_word(item, length, "none") ? passes & ~named : passes | named;
        item += length;
        if (!*item)
            return passes;
    }
}

/* The value of --name=VALUE or of --name VALUE. NULL if the argument is some other option. */
static const char *value_of(char ***argument, const char *name) {
    size_t length = strcspn(**argument, "=");
    if (!is_word(**argument, length, name))
        return NULL;
    const char *value = (**argument)[length] ? **argument + length + 1 : *++*argument;
    if (!value)
        wrong_call("a value is missing after ", name);
    return value;
}

static void parse_option(char ***argument, Vm *vm, CompileOptions *options) {
    const char *option = **argument, *roots = value_of(argument, "--roots");
    const char *passes = roots ? NULL : value_of(argument, "--optimize");
    if (roots) {
        vm->counted = !strcmp(roots, "counted");
        if (!vm->counted && strcmp(roots, "scanned"))
            wrong_call("--roots takes scanned or counted, not: ", roots);
    } else if (passes) {
        options->passes = parse_passes(passes);
    } else if (is_word(option, strcspn(option, "="), "--dump-ir")) {
        options->dump_ir = true;
        options->dump_only = strchr(option, '=') ? strchr(option, '=') + 1 : NULL;
    } else if (!strcmp(option, "--stats")) {
        vm->print_statistics = true;
    } else if (!strcmp(option, "--help") || !strcmp(option, "-h")) {
        fputs(usage, stdout);
        exit(0);
    } else if (!strcmp(option, "--version")) {
        printf("tally-scheme %s\n", tally_version());
        exit(0);
    } else {
        wrong_call("unknown option: ", option);
    }
}

static void parse_arguments(char **argument, Vm *vm, CompileOptions *options) {
    for (; *argument && **argument == '-' && strcmp(*argument, "--"); argument++)
        parse_option(&argument, vm, options);
    vm->arguments = argument + (*argument && !strcmp(*argument, "--"));
    const char *file = vm->arguments[0];
    if (!file)
        wrong_call("no program was given", "");
    struct stat status;
    int error = stat(file, &status) || access(file, R_OK) ? errno : S_ISDIR(status.st_mode) ? EISDIR : 0;
    if (error) {
        fprintf(stderr, "tally-scheme: cannot read %s: %s\n", file, strerror(error));
        exit(STATUS_WRONG_CALL);
    }
}

static void print_statistics(const Statistics *statistics) {
    static const char *const forms[] = {"general", "acyclic", "reference"};
    uint64_t by_form[COUNT_OF(forms)] = {0}, total = 0, releases = 0, inlined = 0;
    for (unsigned i = 0; i < UPDATE_OPS; i++) {
        uint64_t count = statistics->updates[i];
        total += count;
        by_form[i / 4] += count;
        releases += i & UPDATE_RELEASE ? count : 0;
        inlined += i & UPDATE_INLINE ? count : 0;
    }
    fprintf(stderr, "updates: %" PRIu64 "\n", total + statistics->frame_updates);
    fprintf(stderr, "retains: %" PRIu64 "\nreleases: %" PRIu64 "\n", total - releases, releases);
    fprintf(stderr, "moved-frames: %" PRIu64 "\n", statistics->frame_updates);
    for (size_t i = 0; i < COUNT_OF(forms); i++)
        fprintf(stderr, "%s: %" PRIu64 "\n", forms[i], by_form[i]);
    fprintf(stderr, "inlined: %" PRIu64 "\n", inlined);
}

static void run_program(Thread *t, void *options) {
    ports_create(t);
    Value program = compile_program(t, options);
    reserve_renew(t->vm, t->m);
    if (program)
        thread_run(t, program);
    else
        vm_stop(t->vm, STATUS_FAILED);
}

int main(int argc, char **argv) {
    static Vm vm;
    static CompileOptions options = {.passes = ALL_PASSES};
    parse_arguments(argv + (argc > 0), &vm, &options);
    setlocale(LC_CTYPE, "C.UTF-8"); /* For the case and the classes of characters. */
    signal(SIGPIPE, SIG_IGN);       /* A closed pipe is a file error. */

    tally_error error;
    if (!vm_create(&vm, &error)) {
        fprintf(stderr, "tally-scheme: %s\n", error.message);
        return error.status == TALLY_ERROR_INVALID ? STATUS_WRONG_CALL : STATUS_FAILED;
    }
    int refusal = thread_start(&vm, run_program, &options);
    if (refusal) {
        fprintf(stderr, "tally-scheme: cannot start a thread: %s\n", strerror(refusal));
        vm_stop(&vm, STATUS_FAILED);
    }
    vm_await_stop(&vm);
    ports_finish(&vm, false); /* So that a thread that is stuck holds back no output. */
    bool all_ended = vm_await_threads(&vm);
    int status = vm.status;
    if (!ports_finish(&vm, all_ended) && !status)
        status = STATUS_FAILED;
    if (vm.print_statistics)
        print_statistics(&vm.statistics);
    if (!all_ended) { /* A thread is still attached, so the heap must stay. */
        fputs("tally-scheme: warning: a thread did not stop, so its output may be cut short, and any "
              "TALLY_STATS file is not written\n",
              stderr);
        _exit(status);
    }
    vm_destroy(&vm);
    return status;
}
