#include "stress/report.h"

#include "stress/arguments.h"
#include "stress/outcome.h"
#include "stress/quote.h"
#include "stress/scenarios/scenario.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static const char *const verdict_names[] = {"passed", "skipped", "failed"};

static struct {
    uint64_t checked;
    unsigned scenarios, by_verdict[COUNT_OF(verdict_names)];
    bool progress_shown;
} total;

static void json_field(const char *before, const char *name, const char *text) {
    printf("%s\"%s\": ", before, name);
    quote_json(stdout, text);
}

static void json_number(const char *before, const char *name, uint64_t number) {
    printf("%s\"%s\": %" PRIu64, before, name, number);
}

void report_begin(const arguments *args) {
    if (args->json)
        printf("{\"version\": \"%s\", \"seed\": %" PRIu64 ", \"threads\": %" PRIu64
               ", \"seconds\": %.10g, \"scenarios\": [",
               tally_version(), args->seed, args->threads, args->seconds);
    else
        printf("Tally %s, seed %" PRIu64 ", %" PRIu64 " thread%s, %.10g s for each scenario\n",
               tally_version(), args->seed, args->threads, args->threads == 1 ? "" : "s", args->seconds);
    fflush(stdout);
}

void report_progress(const arguments *args, const scenario *s, double elapsed) {
    /* JSON on the same terminal has a line open, which this would overwrite. */
    if (!isatty(STDERR_FILENO) || (args->json && isatty(STDOUT_FILENO)))
        return;
    fprintf(stderr, "\r%-13s %.1f of %.10g s, round %" PRIu64 ", %" PRIu64 " checked\033[K", s->name, elapsed,
            args->seconds, current->round, current->checked);
    total.progress_shown = true;
}

/* The caller frees it. */
static char *repeat_command(const arguments *args, const scenario *s) {
    char *text = NULL;
    size_t length;
    FILE *out = open_memstream(&text, &length);
    if (!out)
        return NULL;
    for (char **variable = environ; *variable; variable++) {
        const char *equals = strchr(*variable, '=');
        if (equals && !strncmp(*variable, "TALLY_", strlen("TALLY_"))) {
            fprintf(out, "%.*s=", (int)(equals - *variable), *variable);
            quote_shell(out, equals + 1);
            fputc(' ', out);
        }
    }
    quote_shell(out, args->program);
    fprintf(out, " %s --threads %" PRIu64 " --seconds %.10g --seed %" PRIu64, s->name, args->threads,
            args->seconds, args->seed);
    if (current->round)
        fprintf(out, " --round %" PRIu64, current->round);
    fclose(out);
    return text;
}

static void print_json(const scenario *s, const char *repeat) {
    json_field(total.scenarios ? ",\n  {" : "\n  {", "name", s->name);
    json_field(", ", "result", verdict_names[current->verdict]);
    if (*current->message)
        json_field(", ", "message", current->message);
    if (repeat)
        json_field(", ", "repeat", repeat);
    printf(", \"seconds\": %.3f", current->seconds);
    json_number(", ", "checked_operations", current->checked);
    json_number(", ", "rounds", current->rounds);
    json_number(", ", "audits", current->audits);
    json_number(", ", "exact_audits", current->exact_audits);
    if (s->unit) {
        json_field(", ", "unit", s->unit);
        json_number(", ", "items", current->items);
    }
    json_number(", \"counters\": {", "peak_heap_bytes", current->peak_heap_bytes);
    json_number(", ", "peak_log_bytes", current->peak_log_bytes);
    for (size_t i = 0; i < SUMMED_COUNTERS; i++)
        json_number(", ", summed_counter_names[i], current->counters[i]);
    fputs("}}", stdout);
}

static void print_line(const scenario *s) {
    printf("%-13s %-7s ", s->name, current->verdict == FAILED ? "FAILED" : verdict_names[current->verdict]);
    if (current->verdict == SKIPPED) {
        puts(current->message);
        return;
    }
    printf("%11" PRIu64 " checked %4" PRIu64 " audits %6" PRIu64 " epochs", current->checked, current->audits,
           current->counters[0]);
    if (s->unit)
        printf("  %" PRIu64 " %s", current->items, s->unit);
    putchar('\n');
}

void report_scenario(const arguments *args, const scenario *s) {
    if (total.progress_shown)
        fputs("\r\033[K", stderr);
    total.progress_shown = false;

    char *repeat = current->verdict == FAILED ? repeat_command(args, s) : NULL;
    if (args->json)
        print_json(s, repeat);
    else
        print_line(s);
    fflush(stdout);
    if (current->verdict == FAILED)
        fprintf(stderr, "tally-stress: %s: %s\n  in round %" PRIu64 ", while %s\n  plan: %s\n  repeat: %s\n",
                s->name, current->message, current->round, current->stage ? current->stage : "starting",
                current->plan, repeat ? repeat : "(no memory to print it)");
    free(repeat);

    total.scenarios++;
    total.by_verdict[current->verdict]++;
    total.checked += current->checked;
}

int report_end(const arguments *args) {
    unsigned failed = total.by_verdict[FAILED];
    if (args->json)
        printf("\n], \"checked_operations\": %" PRIu64 ", \"failures\": %u, \"ok\": %s}\n", total.checked,
               failed, failed ? "false" : "true");
    else
        printf("%u passed, %u skipped, %u failed; %" PRIu64 " checked operations\n", total.by_verdict[PASSED],
               total.by_verdict[SKIPPED], failed, total.checked);
    fflush(stdout);
    return failed ? EXIT_FOUND_FAILURE : EXIT_FINE;
}

void report_list(const arguments *args) {
    for (const scenario *const *s = scenarios; *s; s++) {
        if (args->json) {
            json_field(s == scenarios ? "[\n  {" : "},\n  {", "name", (*s)->name);
            json_field(", ", "summary", (*s)->summary);
        } else {
            printf("%-13s %s\n", (*s)->name, (*s)->summary);
        }
    }
    if (args->json)
        puts("}\n]");
}

void report_settings(const arguments *args, tally_heap *heap) {
    tally_description setting = {0};
    for (size_t i = 0; tally_describe_setting(heap, i, &setting); i++) {
        char variable[64];
        snprintf(variable, sizeof variable, "TALLY_%s", setting.name);
        for (char *c = variable; *c; c++)
            *c = (char)toupper((unsigned char)*c);
        if (args->json) {
            json_field(i ? "},\n  {" : "[\n  {", "name", variable);
            json_field(", ", "value", setting.value);
            json_field(", ", "default", setting.default_value);
            json_field(", ", "help", setting.help);
        } else {
            printf("%s=%s (default: %s)\n    %s\n", variable, setting.value, setting.default_value,
                   setting.help);
        }
    }
    if (args->json)
        puts("}\n]");
}
