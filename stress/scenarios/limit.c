/* Live data at 95% of what the heap can hold. An allocation may fail, but each must return, and the heap must
 * recover. The shelf holds the ballast, as chains. */
#include "stress/scenarios/shapes.h"

#include <inttypes.h>

#define LIMIT (16 * MIB)
#define HIGHEST_LIMIT (256 * MIB)
#define CHAINS 20
#define MEMBER ((node_spec){.slots = 0, .raw_bytes = 160})

/* Fills one chain after another, so that a dropped chain frees whole blocks. Returns the number of links. */
static uint64_t fill(worker *lead, uint64_t links_in_a_chain) {
    node *shelf = lead->world->shelf.known.node;
    for (uint64_t links = 0;; links++) {
        node *link = node_try_new(lead, (node_spec){.slots = 2, .raw_bytes = MEMBER.raw_bytes});
        if (!link)
            return links;
        uint32_t chain = (uint32_t)(links / links_in_a_chain % CHAINS);
        node_set(lead, link, 0, node_set(lead, shelf, chain, link));
        if (links % 1024 == 0)
            worker_report(lead);
    }
}

/* Returns the bytes that it asked for. */
static uint64_t fill_heap(worker *lead) {
    uint64_t link_bytes = sizeof(node) + 5 * sizeof(uint64_t) + MEMBER.raw_bytes;
    uint64_t limit = world_setting(lead->world, "heap_limit");
    uint64_t bytes = link_bytes * fill(lead, limit / link_bytes / CHAINS);
    EXPECT(bytes <= limit, "%" PRIu64 " bytes were allocated under a limit of %" PRIu64, bytes, limit);
    return bytes;
}

static void drop_chains(worker *lead, uint32_t count) {
    for (uint32_t i = 0; i < count; i++)
        node_set(lead, lead->world->shelf.known.node, i, NULL);
}

static void begin(worker *lead) {
    uint64_t bytes = fill_heap(lead), limit = world_setting(lead->world, "heap_limit");
    EXPECT(bytes >= limit / 2,
           "allocation failed with only %" PRIu64 " live bytes, under a limit of %" PRIu64, bytes, limit);
    drop_chains(lead, 1);
}

static void move_allocate(worker *w) {
    node *ring = ring_try_new(w, 1 + roll(&w->dice, 8), MEMBER);
    if (!ring)
        outcome_count_item();
    if (!ring || one_in(&w->dice, 4))
        ring_check(w, table_put(w, &w->world->board, ring));
}

static void end(worker *lead) {
    drop_chains(lead, CHAINS);
    uint64_t bytes = fill_heap(lead), limit = world_setting(lead->world, "heap_limit");
    EXPECT(bytes >= limit / 2 || lead->world->conservative,
           "with the ballast dropped, only %" PRIu64 " bytes could be allocated, of %" PRIu64, bytes, limit);
}

static void adjust(plan *p) {
    plan_steady(p);
    p->duration_ns = 2 * SECOND;
    p->config.heap_limit = LIMIT;
    p->shelf = CHAINS;
    p->board = ROLL_AMONG(&p->dice, uint32_t, 16, 128, 2048); /* The last does not fit. */
}

static const char *unfit(const world *wd) {
    uint64_t limit = world_setting(wd, "heap_limit");
    return limit < LIMIT / 2 || limit > HIGHEST_LIMIT ? "it needs a heap limit from 8M to 256M" : NULL;
}

const scenario limit_scenario = {
    .name = "limit",
    .summary = "Live data at 95% of the heap limit; each allocation must succeed or fail cleanly",
    .unit = "clean failures",
    .adjust = adjust,
    .unfit = unfit,
    .begin = begin,
    .end = end,
    .moves = {move_allocate, move_fetch},
};
