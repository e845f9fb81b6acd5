/* Huge buffers through a queue of two. They make few objects and few stores, so only their bytes can tell the
 * collector to keep up. */
#include "stress/scenarios/shapes.h"

#include <inttypes.h>

#define BUFFER_BYTES (24 * MIB)
#define CEILING (256 * MIB)
#define STRIDE (64 * KIB)

/* In turn in the heap, and outside it, for some buffers at a time. */
static bool is_external(uint64_t number) {
    return number / 32 % 2;
}

static void expect_under_ceiling(const char *what, uint64_t bytes) {
    EXPECT(bytes < CEILING, "%s reached %" PRIu64 " MiB, with at most four buffers of 24 MiB alive", what,
           bytes / MIB);
}

static void produce(worker *w, node *queue, uint32_t index) {
    uint64_t *made = w->world->state;
    bool external = is_external((*made)++);
    node *buffer = node_new(w, (node_spec){.raw_bytes = external ? 0 : BUFFER_BYTES});
    if (external)
        EXPECT(tally_charge(w->m, buffer, BUFFER_BYTES), "no memory to charge external bytes");
    for (uint32_t i = 0; i < buffer->raw_bytes; i += STRIDE)
        ((uint8_t *)node_raw(buffer))[i] = (uint8_t)(buffer->serial + i / STRIDE);
    node_set(w, queue, index, buffer);
    expect_under_ceiling("peak_heap_bytes", tally_stat(w->world->heap, "peak_heap_bytes"));
    expect_under_ceiling("external_bytes", tally_stat(w->world->heap, "external_bytes"));
}

static void consume(worker *w, node *buffer) {
    for (uint32_t i = 0; i < buffer->raw_bytes; i += STRIDE, w->checked++)
        EXPECT(((uint8_t *)node_raw(buffer))[i] == (uint8_t)(buffer->serial + i / STRIDE),
               "byte %u of buffer %#" PRIx64 " has changed", i, buffer->serial);
    outcome_count_item();
    worker_report(w);
}

/* The first worker produces and the last consumes. */
static void move_buffer(worker *w) {
    node *queue = w->world->board.known.node;
    uint32_t index = any_slot(w, queue);
    bool full = node_get(w, queue, index);
    if (!full && w->index == 0)
        produce(w, queue, index);
    else if (full && w->index == w->plan->threads - 1)
        consume(w, node_set(w, queue, index, NULL));
    else if (w->plan->threads > 1)
        worker_sleep(w, MILLISECOND / 20);
}

static void adjust(plan *p) {
    plan_steady(p);
    p->threads = p->threads > 1 ? 2 : 1;
    p->board = 2;
}

static const char *unfit(const world *wd) {
    if (world_setting(wd, "heap_limit") < 5 * BUFFER_BYTES + 8 * MIB)
        return "it needs a heap limit of at least 128M";
    return world_setting(wd, "epoch_bytes") > BUFFER_BYTES ? "TALLY_EPOCH_BYTES is larger than a buffer"
                                                           : NULL;
}

static void begin(worker *lead) {
    lead->world->state = must_allocate(1, sizeof(uint64_t));
}

static void end(worker *lead) {
    world *wd = lead->world;
    for (uint32_t i = 0; i < wd->plan.board; i++)
        node_set(lead, wd->board.known.node, i, NULL);
    tally_collect(lead->m);
    uint64_t left = tally_stat(wd->heap, "external_bytes");
    EXPECT(wd->conservative || !left, "%" PRIu64 " external bytes are still charged, with every buffer dead",
           left);
}

const scenario buffers_scenario = {
    .name = "buffers",
    .summary = "Buffers of 24 MiB, in the heap and as external bytes, through a queue of two, in 256 MiB",
    .unit = "buffers",
    .acyclic = true,
    .adjust = adjust,
    .unfit = unfit,
    .begin = begin,
    .end = end,
    .moves = {move_buffer},
};
