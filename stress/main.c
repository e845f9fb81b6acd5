/* tally-stress: runs threads against the collector, under an oracle that does not rely on it.
 *
 * A scenario (scenarios/) runs in a supervised process (supervise.c), as a series of rounds (rounds.c). Each
 * round has a random plan (plan.c) and a new heap (world.c). Workers (worker.c) check every object that they
 * touch (node.c), and now and then all stand still for an audit of the whole heap (audit.c). */
#include "stress/arguments.h"
#include "stress/outcome.h"
#include "stress/report.h"
#include "stress/rounds.h"
#include "stress/supervise.h"

#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

static arguments args;
static const scenario *running;

static void print_warning(const tally_event *event, void *data) {
    (void)data;
    if (event->kind == TALLY_EVENT_WARNING)
        fprintf(stderr, "tally-stress: warning: %s\n", event->message);
}

/* Makes a heap from the variables alone, so that a wrong one is named before anything runs. */
static int read_settings(void) {
    tally_error error;
    tally_heap *heap = tally_heap_create(&(tally_config){.on_event = print_warning}, &error);
    if (!heap) {
        fprintf(stderr, "tally-stress: %s\n", error.message);
        return error.status == TALLY_ERROR_MEMORY ? EXIT_FOUND_FAILURE : EXIT_WRONG_CALL;
    }
    if (args.command == COMMAND_SETTINGS)
        report_settings(&args, heap);
    tally_heap_destroy(heap);
    return EXIT_FINE;
}

static void report_in_process(void) {
    report_scenario(&args, running);
    report_end(&args);
}

static int run(void) {
    int status = read_settings();
    if (status != EXIT_FINE)
        return status;
    current = mmap(NULL, sizeof *current, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (current == MAP_FAILED) {
        perror("tally-stress: mmap");
        return EXIT_FOUND_FAILURE;
    }
    if (args.no_fork)
        outcome_last_words = report_in_process;

    report_begin(&args);
    for (size_t i = 0; i < args.chosen_count; i++) {
        running = args.chosen[i];
        memset(current, 0, sizeof *current);
        uint64_t start = now_ns();
        (args.no_fork ? rounds_run : supervise)(&args, running);
        current->seconds = (double)(now_ns() - start) / SECOND;
        report_scenario(&args, running);
    }
    return report_end(&args);
}

static int obey(void) {
    switch (args.command) {
    case COMMAND_RUN:
        return run();
    case COMMAND_SETTINGS:
        return read_settings();
    case COMMAND_LIST:
        report_list(&args);
        break;
    case COMMAND_VERSION:
        printf("tally-stress %s\n", tally_version());
        break;
    case COMMAND_HELP:
        fputs(arguments_help, stdout);
        break;
    }
    return EXIT_FINE;
}

int main(int argc, char **argv) {
    if (!arguments_parse(&args, argc, argv))
        return EXIT_WRONG_CALL;
    int status = obey();
    if (fflush(stdout) || ferror(stdout)) {
        fputs("tally-stress: cannot write the report to standard output\n", stderr);
        return EXIT_FOUND_FAILURE;
    }
    return status;
}
