/* tally-bench: reads the flags, runs the plan, and prints the report. */
#include "process.h"
#include "report.h"

#include <errno.h>
#include <getopt.h>
#include <stdlib.h>
#include <string.h>
#include <tally.h>

static const char usage[] =
    "Usage: tally-bench [WORKLOAD]... [OPTION]...\n"
    "Runs each workload on Tally, on Boehm's collector, and freed by hand (manual). Runs take turns, each in "
    "a\n"
    "process of its own, and their checksums must agree. It reports medians, and which targets Tally meets.\n"
    "\n"
    "  --workloads LIST  Names with commas between, as arguments are (default: all)\n"
    "  --backends LIST   From tally, boehm and manual (default: all)\n"
    "  --mutators LIST   Numbers of threads, which share the work (default: 1,2)\n"
    "  --runs N          Runs of each, from 1 to 99 (default: 3)\n"
    "  --scale X         Multiplies the live data and the work, from 0.001 to 100 (default: 1)\n"
    "  --extra           Also judge growth, small programs, blocked threads, and one CPU\n"
    "  --json            Print JSON, not tables\n"
    "  --plot FILE       Also write percentiles of the gaps, as SVG\n"
    "  --in-process      One run in this process, for a profiler. Takes one workload, one back end\n"
    "                    (default: tally) and one number of mutators (default: 1).\n"
    "  --techniques      Instead, measure each of Tally's techniques off and on, and print Markdown.\n"
    "                    Takes only --runs and --scale.\n"
    "  --list            List the workloads\n"
    "  --help, --version\n"
    "\n"
    "A gap is the time that a mutator takes over a fixed batch of operations, some 10 microseconds of work.\n"
    "TALLY_* variables set up Tally's heap.\n"
    "Exit status: 0 fine, targets met or not; 1 a run failed or checksums differ; 2 a wrong call.\n";

typedef struct options {
    plan plan;
    bool extra, json, in_process, techniques;
    const char *plot;
} options;

static unsigned parse_count(const char *flag, const char *text, unsigned most) {
    char *end;
    long count = strtol(text, &end, 10);
    if (*end || count < 1 || count > most)
        quit(EXIT_WRONG_CALL, "%s takes a whole number from 1 to %u, not '%s'", flag, most, text);
    return (unsigned)count;
}

static double parse_scale(const char *text) {
    char *end;
    double scale = strtod(text, &end);
    if (*end || !(scale >= 0.001 && scale <= 100))
        quit(EXIT_WRONG_CALL, "--scale takes a number from 0.001 to 100, not '%s'", text);
    return scale;
}

static size_t parse_name(const char *flag, const char *text, const char *const *names, size_t count) {
    char known[128] = "";
    for (size_t i = 0; i < count; i++) {
        if (strcmp(text, names[i]) == 0)
            return i;
        size_t used = strlen(known);
        snprintf(known + used, sizeof known - used, "%s%s", i ? ", " : "", names[i]);
    }
    quit(EXIT_WRONG_CALL, "%s has no '%s'. It takes: %s", flag, text, known);
}

/* A list of names, or of numbers from 1 to `count` if there are no names. */
static uint64_t parse_set(const char *flag, char *list, const char *const *names, unsigned count) {
    uint64_t set = 0;
    for (const char *item; (item = strsep(&list, ","));)
        set |= UINT64_C(1) << (names ? parse_name(flag, item, names, count)
                                     : parse_count(flag, item, count) - 1);
    return set;
}

static void list_workloads(void) {
    for (size_t i = 0; i < WORKLOAD_COUNT; i++)
        printf("%-6s %s\n", workload_names[i], workload_shapes[i]);
}

static void parse_flags(int argc, char **argv, options *o) {
    static const struct option flags[] = {{"workloads", required_argument, NULL, 'w'},
                                          {"backends", required_argument, NULL, 'b'},
                                          {"mutators", required_argument, NULL, 'm'},
                                          {"runs", required_argument, NULL, 'r'},
                                          {"scale", required_argument, NULL, 's'},
                                          {"plot", required_argument, NULL, 'p'},
                                          {"extra", no_argument, NULL, 'e'},
                                          {"json", no_argument, NULL, 'j'},
                                          {"in-process", no_argument, NULL, 'i'},
                                          {"techniques", no_argument, NULL, 't'},
                                          {"list", no_argument, NULL, 'l'},
                                          {"help", no_argument, NULL, 'h'},
                                          {"version", no_argument, NULL, 'v'},
                                          {NULL, 0, NULL, 0}};
    for (int flag; (flag = getopt_long(argc, argv, "-h", flags, NULL)) != -1;) {
        switch (flag) {
        case 1: /* An argument that is no flag. */
        case 'w':
            o->plan.workloads |= parse_set("--workloads", optarg, workload_names, WORKLOAD_COUNT);
            break;
        case 'b':
            o->plan.backends |= parse_set("--backends", optarg, backend_names, BACKEND_COUNT);
            break;
        case 'm':
            o->plan.mutators |= parse_set("--mutators", optarg, NULL, MAX_MUTATORS);
            break;
        case 'r':
            o->plan.runs = parse_count("--runs", optarg, MAX_RUNS);
            break;
        case 's':
            o->plan.scale = parse_scale(optarg);
            break;
        case 'p':
            o->plot = optarg;
            break;
        case 'e':
            o->extra = true;
            break;
        case 'j':
            o->json = true;
            break;
        case 'i':
            o->in_process = true;
            break;
        case 't':
            o->techniques = true;
            break;
        case 'l':
            list_workloads();
            exit(0);
        case 'h':
            fputs(usage, stdout);
            exit(0);
        case 'v':
            printf("tally-bench %s\n", tally_version());
            exit(0);
        default:
            quit(EXIT_WRONG_CALL, "see tally-bench --help"); /* getopt has named the flag. */
        }
    }
    while (optind < argc)
        o->plan.workloads |= parse_set("--workloads", argv[optind++], workload_names, WORKLOAD_COUNT);
}

static void complete_plan(options *o) {
    plan *p = &o->plan;
    if (o->techniques &&
        (p->workloads || p->backends || p->mutators || o->extra || o->json || o->plot || o->in_process))
        quit(EXIT_WRONG_CALL, "--techniques goes only with --runs and --scale");
    if (!p->workloads)
        p->workloads = (1u << WORKLOAD_COUNT) - 1;
    if (!p->backends)
        p->backends = o->in_process ? 1u << ON_TALLY : (1u << BACKEND_COUNT) - 1;
    if (!p->mutators)
        p->mutators = o->in_process ? 0x1 : 0x3;
    if (!p->runs)
        p->runs = o->in_process ? 1 : 3;

    int mutator_counts = __builtin_popcountll(p->mutators);
    int kinds = __builtin_popcountll(p->workloads) * __builtin_popcountll(p->backends) * mutator_counts;
    if (mutator_counts > MAX_MUTATOR_COUNTS)
        quit(EXIT_WRONG_CALL, "--mutators takes at most %d numbers", MAX_MUTATOR_COUNTS);
    if (o->in_process && (kinds > 1 || p->runs > 1 || o->extra))
        quit(EXIT_WRONG_CALL,
             "--in-process makes one run: give one workload, back end and number of mutators");
    if (o->extra && !chosen(p->backends, ON_TALLY))
        quit(EXIT_WRONG_CALL, "--extra needs tally among --backends");
}

static void measure_row(const options *o, row *at) {
    series *group[BACKEND_COUNT];
    size_t count = 0;
    for (backend_id b = 0; b < BACKEND_COUNT; b++) {
        at->on[b].asked = (request){
            .workload = at->workload, .backend = b, .mutators = at->mutators, .scale = o->plan.scale};
        if (!chosen(o->plan.backends, b))
            continue;
        if (o->in_process) {
            result run;
            run_here(&at->on[b].asked, &run);
            series_add(&at->on[b], &run);
        } else {
            group[count++] = &at->on[b];
        }
    }
    series_measure(group, count, o->plan.runs);
}

static void compare_backends(const options *o) {
    static report r;
    r.plan = o->plan;
    FILE *plot = o->plot ? fopen(o->plot, "we") : NULL; /* Now, so that a wrong path wastes no runs. */
    if (o->plot && !plot)
        quit(EXIT_WRONG_CALL, "--plot cannot write %s: %s", o->plot, strerror(errno));

    for (workload_id w = 0; w < (workload_id)WORKLOAD_COUNT; w++) {
        for (unsigned mutators = 1; mutators <= MAX_MUTATORS; mutators++) {
            if (chosen(r.plan.workloads, w) && chosen(r.plan.mutators, mutators - 1)) {
                row *at = &r.rows[r.row_count++];
                at->workload = w;
                at->mutators = mutators;
                measure_row(o, at);
            }
        }
    }
    judge_rows(&r);
    if (o->extra)
        judge_extra(&r);
    (o->json ? print_json : print_tables)(&r);
    if (plot) {
        print_plot(&r, plot);
        if (ferror(plot) | fclose(plot))
            quit(1, "cannot write %s: %s", o->plot, strerror(errno));
    }
}

int main(int argc, char **argv) {
    if (argc == 1 && strcmp(argv[0], CHILD_NAME) == 0) {
        serve_request();
        return 0;
    }
    options o = {.plan.scale = 1};
    parse_flags(argc, argv, &o);
    complete_plan(&o);
    if (o.techniques)
        print_techniques(&o.plan);
    else
        compare_backends(&o);
    if (fflush(stdout) != 0 || ferror(stdout))
        quit(1, "cannot write the report: %s", strerror(errno));
    return 0;
}
