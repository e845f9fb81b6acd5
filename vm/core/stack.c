/* A thread's stack of frames, and how Tally learns what is on it.
 *
 * The stack is small. When it fills, or a continuation is captured, its frames move to the heap, and
 * returns bring them back a few at a time. So a scan is short however deep the recursion is.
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

/* A segment is a run of frames in the heap. Slot 0 is the segment below it, or #f. Then for each frame,
 * oldest first, come its instruction, disguised as a fixnum, and its live slots. */
static const Instruction *instruction_at(Value segment, size_t at) {
    return (const Instruction *)(bits(slot_of(segment, at)) - 1);
}

/* Copies the frames that begin within `span` words of *newest, and steps that past them. */
static Value copy_segment(Thread *t, Cursor *newest, ptrdiff_t span, uint32_t *depth) {
    size_t length = 1;
    Cursor end = *newest;
    for (; !at_bottom(t, end) && newest->fp - end.fp <= span; end = caller(end))
        length += 1u + end.pc->site->live;
    Value segment = make_object(t, MORTAL, KIND_SEGMENT | *depth << 8, length);
    for (; newest->fp != end.fp; *newest = caller(*newest), --*depth) {
        const Site *site = newest->pc->site;
        length -= 1u + site->live;
        set_slot(t, segment, length, (Value)((uintptr_t)newest->pc + 1));
        for (size_t i = 0; i < site->live; i++)
            set_slot(t, segment, length + 1 + i, newest->fp[site->slots[i]]);
    }
    return segment;
}

void stack_spill(Thread *t, ptrdiff_t span) {
    Value *frames = &t->registers[REGISTER_FRAMES];
    uint32_t depth = *frames == FALSE ? 0 : tag_of(*frames) >> 8;
    for (Cursor frame = top(t); !at_bottom(t, frame); frame = caller(frame))
        depth++;
    if (depth > RECURSION_LIMIT)
        fail(t, NULL, "recursion is deeper than the limit of %d calls", RECURSION_LIMIT);

    Value newest = NULL, oldest = NULL;
    tally_frame roots;
    tally_roots_push(t->m, &roots, &newest, 1);
    for (Cursor frame = top(t); !at_bottom(t, frame);) {
        Value segment = copy_segment(t, &frame, span, &depth);
        if (oldest)
            set_slot(t, oldest, 0, segment);
        else
            newest = segment;
        oldest = segment;
    }
    tally_roots_pop(t->m, &roots);
    if (oldest) {
        set_slot(t, oldest, 0, *frames);
        *frames = newest;
    }
    release_frames(t);
    t->row = memmove(t->stack + FIRST_FRAME, t->row, t->row_count * sizeof(Value));
}

bool stack_refill(Thread *t) {
    make_empty(t);
    Value segment = t->registers[REGISTER_FRAMES];
    if (segment == FALSE)
        return false;
    t->registers[REGISTER_FRAMES] = slot_of(segment, 0);
    for (size_t at = 1; at < length_of(segment);) {
        t->fp += t->pc->y;
        t->fp[-1] = (Value)t->pc;
        t->pc = instruction_at(segment, at++);
        const Site *site = t->pc->site;
        for (size_t i = 0; i < site->live; i++) {
            Value value = t->fp[site->slots[i]] = slot_of(segment, at++);
            if (i < site->held && is_reference(value))
                tally_retain(t->m, value);
        }
        t->statistics.frame_updates += site->held;
    }
    return true;
}

Location current_location(Thread *t) {
    if (t->row_count && t->call->site->location.line)
        return t->call->site->location;
    for (Cursor frame = top(t); !at_bottom(t, frame); frame = caller(frame))
        if (frame.pc->site->location.line)
            return frame.pc->site->location;
    Location found = {0};
    for (Value segment = t->registers[REGISTER_FRAMES]; segment != FALSE && !found.line;
         segment = slot_of(segment, 0)) {
        for (size_t at = 1; at < length_of(segment);) {
            const Site *site = instruction_at(segment, at)->site;
            found = site->location.line ? site->location : found;
            at += 1u + site->live;
        }
    }
    return found.line ? found : t->location;
}
