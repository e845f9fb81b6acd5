#include "stress/plan.h"

#include "stress/arguments.h"
#include "stress/scenarios/scenario.h"

#include <inttypes.h>
#include <stdio.h>

/* A 0 asks for the library's default. */
static void draw_thresholds(dice *d, tally_config *config) {
    config->epoch_bytes = ROLL_AMONG(d, uint64_t, 0, 1, 1, KIB, 16 * KIB, 256 * KIB);
    config->deletion_queue = ROLL_AMONG(d, uint64_t, 0, TALLY_ZERO, TALLY_ZERO, 1, 8, 200);
    config->nursery = ROLL_AMONG(d, uint64_t, 0, 0, 32 * KIB, 64 * KIB, 256 * KIB);
    config->region_cap = ROLL_AMONG(d, uint64_t, 0, 0, TALLY_ZERO, 2, 5, 32);
    config->growth = ROLL_AMONG(d, uint64_t, 0, 0, 1, 5, 100);
    config->idle_ms = ROLL_AMONG(d, uint64_t, 0, 0, 0, 1);
}

static void draw_timing(dice *d, plan *p) {
    p->dawdle_odds = ROLL_AMONG(d, uint32_t, 0, 0, 3, 20, 200, 5000);
    p->slow_odds = ROLL_AMONG(d, uint32_t, 0, 0, 0, 500);
    p->collect_odds = ROLL_AMONG(d, uint32_t, 0, 0, 0, 2000, 100000);
    p->async_ns = ROLL_AMONG(d, uint64_t, 0, 0, 0, MILLISECOND / 20, MILLISECOND, 10 * MILLISECOND);
}

plan plan_draw(const arguments *args, const scenario *s, uint64_t round) {
    plan p = {.dice = {mix(mix(args->seed) + round)}, .threads = (uint32_t)args->threads};
    dice *d = &p.dice;
    for (const char *letter = s->name; *letter; letter++)
        d->state = mix(d->state + (uint64_t)*letter);

    /* Most rounds are short, to try many plans. Some are long enough for pacing to matter. */
    p.duration_ns = MILLISECOND * ROLL_AMONG(d, uint64_t, 30, 60, 60, 120, 120, 250, 600);
    if (args->seconds >= 30 && one_in(d, 32))
        p.duration_ns = 4 * SECOND;
    p.audits = 1 + roll(d, 3);
    p.encoding =
        ROLL_AMONG(d, encoding, PLAIN, PLAIN, PLAIN, FINGERPRINTED, FINGERPRINTED, LOW_TAGS, NAN_BOXED);
    p.rooting = one_in(d, 2) ? BY_FRAME : (rooting)roll(d, BY_C_STACK);
    p.hand = ROLL_AMONG(d, uint32_t, 2, 3, 4, 8, MAX_HAND);
    p.board = ROLL_AMONG(d, uint32_t, 1, 2, 4, 16, 128, 1024);
    p.shelf = ROLL_AMONG(d, uint32_t, 1, 4, 64, 1024);
    p.most_slots = ROLL_AMONG(d, uint32_t, 1, 2, 2, 3, 4, 8);
    p.mixed_layouts = one_in(d, 3);
    p.large_odds = ROLL_AMONG(d, uint32_t, 0, 0, 8, 64);
    p.witnesses = one_in(d, 2);
    p.inserts = one_in(d, 2);
    p.poll_odds = ROLL_AMONG(d, uint32_t, 1, 1, 4, 32);
    for (size_t i = 0; i < MAX_MOVES; i++)
        p.weights[i] = ROLL_AMONG(d, uint8_t, 1, 4, 4, 8, 8, 32);

    /* The first round is what a program that sets nothing gets. */
    if (round > 1) {
        draw_thresholds(d, &p.config);
        draw_timing(d, &p);
    }
    if (s->adjust)
        s->adjust(&p);
    p.config.tags = encoding_tags(p.encoding);
    return p;
}

void plan_describe(const plan *p, char *text, size_t size) {
    static const char *const rootings[ROOTINGS] = {"frame",  "scanner", "retain",
                                                   "handle", "global",  "C stack"};
    const tally_config *c = &p->config;
    const struct {
        const char *name;
        uint64_t value;
    } numbers[] = {{"hand", p->hand},
                   {"board", p->board},
                   {"dawdle_odds", p->dawdle_odds},
                   {"collect_odds", p->collect_odds},
                   {"slow_odds", p->slow_odds},
                   {"large_odds", p->mixed_layouts ? p->large_odds : 0},
                   {"async_ns", p->async_ns},
                   {"witnesses", p->witnesses},
                   {"heap_limit", c->heap_limit},
                   {"nursery", c->nursery},
                   {"epoch_bytes", c->epoch_bytes},
                   {"deletion_queue", c->deletion_queue},
                   {"region_cap", c->region_cap},
                   {"growth", c->growth},
                   {"idle_ms", c->idle_ms}};
    size_t used = (size_t)snprintf(text, size, "%s values, roots by %s%s%s", encoding_name(p->encoding),
                                   rootings[p->rooting], c->trials == TALLY_OFF ? ", no trials" : "",
                                   c->marking == TALLY_OFF ? ", no marking" : "");
    for (size_t i = 0; i < COUNT_OF(numbers) && used < size; i++)
        if (numbers[i].value)
            used += (size_t)snprintf(text + used, size - used, ", %s=%" PRIu64, numbers[i].name,
                                     numbers[i].value == TALLY_ZERO ? 0 : numbers[i].value);
}
