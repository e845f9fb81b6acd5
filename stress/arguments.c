#include "stress/arguments.h"

#include "stress/scenarios/scenario.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MAX_SECONDS 1e7

const char arguments_help[] =
    "Usage: tally-stress [SCENARIO]... [OPTION]...\n"
    "Runs threads against the collector, and checks that no object is freed early or kept too long.\n"
    "With no scenario, it runs them all.\n"
    "\n"
    "  --threads N   Mutator threads, from 1 to 1024 (default: 4)\n"
    "  --seconds S   Time for each scenario, such as 60 or 0.5 (default: 2)\n"
    "  --seed K      Seed of every random choice (default: a new one)\n"
    "  --round R     Repeat round R of that seed for the whole time\n"
    "  --timeout S   Call it a hang after this long with no progress (default: 60)\n"
    "  --no-fork     Run in this process, for a debugger; crashes and hangs are not caught\n"
    "  --json        Print the report as JSON\n"
    "  --list        List the scenarios\n"
    "  --settings    List the TALLY_* variables, each with its value, default and meaning\n"
    "  --version     Print the version\n"
    "  --help        Print this text\n"
    "\n"
    "Exit status: 0 if all is fine, 1 if a failure was found, 2 for a wrong flag or setting.\n";

__attribute__((format(printf, 1, 2))) static bool refuse(const char *format, ...) {
    va_list rest;
    va_start(rest, format);
    fputs("tally-stress: ", stderr);
    vfprintf(stderr, format, rest);
    fputc('\n', stderr);
    va_end(rest);
    return false;
}

static bool parse_whole(const char *flag, const char *text, uint64_t least, uint64_t most, uint64_t *out) {
    char *end;
    errno = 0;
    *out = strtoull(text, &end, 10);
    if (isdigit((unsigned char)*text) && !*end && !errno && *out >= least && *out <= most)
        return true;
    return refuse("%s takes a whole number from %" PRIu64 " to %" PRIu64 ", not '%s'", flag, least, most,
                  text);
}

static bool parse_seconds(const char *flag, const char *text, double *out) {
    char *end;
    *out = strtod(text, &end);
    if (!*end && *out > 0 && *out <= MAX_SECONDS)
        return true;
    return refuse("%s takes a number of seconds above 0 and up to %.0f, not '%s'", flag, MAX_SECONDS, text);
}

/* Exactly one of the last four fields is set. */
typedef struct option {
    const char *name;
    uint64_t least, most;
    uint64_t *whole;
    double *seconds;
    bool *truth;
    command command;
} option;

static bool apply(arguments *args, const option *o, const char *value) {
    if (o->whole || o->seconds) {
        if (!value)
            return refuse("%s needs a value", o->name);
        return o->whole ? parse_whole(o->name, value, o->least, o->most, o->whole)
                        : parse_seconds(o->name, value, o->seconds);
    }
    if (value)
        return refuse("%s takes no value", o->name);
    if (o->truth)
        *o->truth = true;
    else
        args->command = o->command;
    return true;
}

/* Reads the flag at **cursor, and steps over its value if that is a word of its own. */
static bool parse_flag(arguments *args, char ***cursor) {
    const option options[] = {
        {"--threads", .least = 1, .most = MAX_THREADS, .whole = &args->threads},
        {"--seed", .most = UINT64_MAX, .whole = &args->seed},
        {"--round", .least = 1, .most = UINT32_MAX, .whole = &args->round},
        {"--seconds", .seconds = &args->seconds},
        {"--timeout", .seconds = &args->timeout},
        {"--json", .truth = &args->json},
        {"--no-fork", .truth = &args->no_fork},
        {"--list", .command = COMMAND_LIST},
        {"--settings", .command = COMMAND_SETTINGS},
        {"--version", .command = COMMAND_VERSION},
        {"--help", .command = COMMAND_HELP},
        {"-h", .command = COMMAND_HELP},
    };
    const char *word = **cursor;
    size_t length = strcspn(word, "=");
    for (const option *o = options; o < options + COUNT_OF(options); o++) {
        if (strlen(o->name) != length || strncmp(o->name, word, length))
            continue;
        const char *value = word[length] ? word + length + 1 : NULL;
        if (!value && (o->whole || o->seconds) && (*cursor)[1])
            value = *++*cursor;
        return apply(args, o, value);
    }
    return refuse("there is no option '%s'; --help lists them", word);
}

static bool choose(arguments *args, const char *name) {
    if (args->chosen_count == MAX_CHOSEN)
        return refuse("name at most %d scenarios", MAX_CHOSEN);
    for (const scenario *const *s = scenarios; *s; s++) {
        if (!strcmp((*s)->name, name)) {
            args->chosen[args->chosen_count++] = *s;
            return true;
        }
    }
    return refuse("there is no scenario '%s'; --list names them", name);
}

bool arguments_parse(arguments *args, int argc, char **argv) {
    *args = (arguments){.program = argc ? argv[0] : "tally-stress",
                        .threads = 4,
                        .seconds = 2,
                        .timeout = 60,
                        .seed = mix(now_ns() ^ (uint64_t)getpid() << 40) % 1000000000};
    for (char **cursor = argv + (argc > 0); *cursor; cursor++)
        if (!(**cursor == '-' ? parse_flag(args, &cursor) : choose(args, *cursor)))
            return false;
    if (!args->chosen_count)
        for (const scenario *const *s = scenarios; *s; s++)
            args->chosen[args->chosen_count++] = *s;
    return true;
}
