/* A thread's stack of frames, and how Tally learns what is on it.
 *
 * The stack is small. When it fills, or a continuation is captured, its frames become heap objects, and
 * returns bring them back one at a time. So a scan is short however deep the recursion is.
 *
 * With scanned roots, scan_thread reports every live slot. With counted roots, the compiler's retains keep
 * the slots alive, and scan_thread reports only the operands of the instruction that is running. */
#include "core/heap.h"

#include <stdlib.h>
#include <string.h>

enum {
    STACK_WORDS = 32768,
    FIRST_FRAME = 2, /* Below it: the slot that vm->bottom receives a value in, and the return address. */
    SLACK_WORDS = 2 * FRAME_LIMIT
};

typedef struct Cursor {
    Value *fp;
    const Instruction *pc;
} Cursor;

static Cursor top(const Thread *t) {
    return (Cursor){t->fp, t->pc};
}

static bool at_bottom(const Thread *t, Cursor frame) {
    return frame.fp == t->stack;
}

static Cursor caller(Cursor frame) {
    const Instruction *call = frame.fp[-1];
    return (Cursor){frame.fp - call->y, call};
}

static void scan_thread(void *data, tally_root_fn *visit, void *context) {
    Thread *t = data;
    for (size_t i = 0; i < REGISTER_COUNT; i++)
        visit(&t->registers[i], context);
    for (size_t i = 0; i < t->row_count; i++)
        visit(&t->row[i], context);
    const Site *site = t->pc->site;
    for (size_t i = 0; i < site->operands; i++)
        visit(&t->fp[site->slots[site->live + i]], context);
    if (t->vm->counted)
        return;
    for (Cursor frame = top(t); !at_bottom(t, frame); frame = caller(frame))
        for (size_t i = 0; i < frame.pc->site->live; i++)
            visit(&frame.fp[frame.pc->site->slots[i]], context);
}

static void make_empty(Thread *t) {
    t->fp = t->stack;
    t->pc = t->vm->bottom;
    t->stack[FIRST_FRAME - 1] = t->vm->bottom;
}

void stack_prepare_bottom(Vm *vm) {
    static const Site nothing_live;
    vm->bottom[0] = (Instruction){.y = FIRST_FRAME, .site = &nothing_live};
    vm->bottom[1] = (Instruction){.handler = handler_of(OP_UNDERFLOW)};
}

void stack_create(Thread *t) {
    t->stack_words = STACK_WORDS + SLACK_WORDS;
    t->stack = resize(NULL, t->stack_words * sizeof(Value));
    t->stack_limit = t->stack + STACK_WORDS;
    make_empty(t);
    tally_scanner_push(t->m, &t->scanner, scan_thread, t);
}

void stack_destroy(Thread *t) {
    stack_drop(t);
    tally_roots_pop(t->m, &t->scanner.frame);
    free(t->stack);
}

void stack_reserve(Thread *t, size_t count) {
    size_t fp = (size_t)(t->fp - t->stack), row = (size_t)(t->row - t->stack);
    if (row + count < t->stack_words)
        return;
    t->stack_words = row + count + SLACK_WORDS;
    t->stack = resize(t->stack, t->stack_words * sizeof(Value));
    t->stack_limit = t->stack + STACK_WORDS;
    t->fp = t->stack + fp;
    t->row = t->stack + row;
}

static void release_frames(Thread *t) {
    for (Cursor frame = top(t); t->vm->counted && !at_bottom(t, frame); frame = caller(frame)) {
        const Site *site = frame.pc->site;
        for (size_t i = 0; i < site->held; i++)
            if (is_reference(frame.fp[site->slots[i]]))
                tally_release(t->m, frame.fp[site->slots[i]]);
        t->statistics.frame_updates += site->held;
    }
    make_empty(t);
}

void stack_drop(Thread *t) {
    release_frames(t);
    t->row_count = 0;
    t->registers[REGISTER_FRAMES] = FALSE;
}

/* Slot 0 of a frame in the heap is its caller. The live slots follow. */
static Closure *copy_frame(Thread *t, Cursor frame, uint32_t depth) {
    const Site *site = frame.pc->site;
    Closure *copy = make_closure(t, MORTAL, KIND_FRAME | depth << 8, frame.pc, 1u + site->live);
    for (size_t i = 0; i < site->live; i++)
        tally_store(t->m, copy, &copy->slots[1 + i], frame.fp[site->slots[i]]);
    return copy;
}

void stack_spill(Thread *t) {
    Value *frames = &t->registers[REGISTER_FRAMES];
    uint32_t depth = *frames == FALSE ? 0 : tag_of(*frames) >> 8;
    for (Cursor frame = top(t); !at_bottom(t, frame); frame = caller(frame))
        depth++;
    if (depth > RECURSION_LIMIT)
        fail(t, NULL, "recursion is deeper than the limit of %d calls", RECURSION_LIMIT);

    Value newest = NULL;
    Closure *oldest = NULL;
    tally_frame roots;
    tally_roots_push(t->m, &roots, &newest, 1);
    for (Cursor frame = top(t); !at_bottom(t, frame); frame = caller(frame)) {
        Closure *copy = copy_frame(t, frame, depth--);
        if (oldest)
            tally_store(t->m, oldest, &oldest->slots[0], copy);
        else
            newest = copy;
        oldest = copy;
    }
    tally_roots_pop(t->m, &roots);
    if (oldest) {
        tally_store(t->m, oldest, &oldest->slots[0], *frames);
        *frames = newest;
    }
    release_frames(t);
    t->row = memmove(t->stack + FIRST_FRAME, t->row, t->row_count * sizeof(Value));
}

bool stack_refill(Thread *t) {
    make_empty(t);
    if (t->registers[REGISTER_FRAMES] == FALSE)
        return false;
    const Closure *frame = t->registers[REGISTER_FRAMES];
    t->registers[REGISTER_FRAMES] = tally_load(&frame->slots[0]);
    t->fp = t->stack + FIRST_FRAME;
    t->pc = frame->code;
    const Site *site = t->pc->site;
    for (size_t i = 0; i < site->live; i++) {
        Value value = t->fp[site->slots[i]] = tally_load(&frame->slots[1 + i]);
        if (i < site->held && is_reference(value))
            tally_retain(t->m, value);
    }
    t->statistics.frame_updates += site->held;
    return true;
}

Location current_location(Thread *t) {
    if (t->row_count && t->call->site->location.line)
        return t->call->site->location;
    for (Cursor frame = top(t); !at_bottom(t, frame); frame = caller(frame))
        if (frame.pc->site->location.line)
            return frame.pc->site->location;
    for (const Closure *frame = t->registers[REGISTER_FRAMES]; frame != FALSE;
         frame = tally_load(frame->slots)) {
        const Instruction *pc = frame->code;
        if (pc->site->location.line)
            return pc->site->location;
    }
    return t->location;
}
