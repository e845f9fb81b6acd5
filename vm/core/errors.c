/* An error in C code never resumes. So it unwinds to thread_run, which drops the Scheme stack and calls
 * `raise` on an empty one. Handlers and winders are registers, and outlive the stack. */
#include "core/heap.h"
#include "core/port.h"
#include "core/printer.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

void unwind(Thread *t, Unwind reason) {
    /* Popping a frame pops all those above it, which C functions that will not return had pushed. */
    tally_roots_pop(t->m, &t->base);
    tally_roots_push(t->m, &t->base, NULL, 0);
    if (t->held_lock)
        thread_unlock(t);
    stack_drop(t);
    buffer_free(&t->text); /* They may have taken all the memory that there is. */
    buffer_free(&t->work);
    longjmp(t->unwind, (int)reason);
}

static bool continues_character(char byte) {
    return (byte & 0xC0) == 0x80;
}

/* A message that is too long loses its middle, since the reason often follows a name of any length. */
__attribute__((format(printf, 3, 0))) static void keep_ending(Thread *t, size_t length, const char *format,
                                                              va_list arguments) {
    static const char gap[] = "...";
    char *whole = malloc(length + 1);
    if (!whole)
        return;
    vsnprintf(whole, length + 1, format, arguments);
    size_t head = sizeof t->message / 2, tail = length - (head - sizeof gap);
    while (head && continues_character(whole[head]))
        head--;
    while (continues_character(whole[tail]))
        tail++;
    snprintf(t->message + head, sizeof t->message - head, "%s%s", gap, whole + tail);
    free(whole);
}

void fail(Thread *t, Value irritant, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(t->message, sizeof t->message, format, arguments);
    va_end(arguments);
    if (length >= (int)sizeof t->message) {
        va_start(arguments, format);
        keep_ending(t, (size_t)length, format, arguments);
        va_end(arguments);
    }
    t->registers[REGISTER_IRRITANT] = irritant;
    t->location = current_location(t);
    unwind(t, UNWIND_ERROR);
}

void fail_type(Thread *t, const char *who, const char *expected, Value found) {
    fail(t, found, "%s: expected %s, but got", who, expected);
}

void fail_memory(Thread *t) {
    static const char message[] = "out of memory: the heap is full";
    if (!reserve_drop(t->vm, t->m) && t->short_of_memory) {
        /* There is not even room to handle the last such error. */
        report(t, t->location, "error", message, NIL);
        vm_stop(t->vm, 1);
        unwind(t, UNWIND_EXIT);
    }
    t->short_of_memory = true;
    fail(t, NULL, message);
}

void fail_buffer(Thread *t) {
    fail(t, NULL, "out of memory: the system has no more for a buffer");
}

Value pending_error(Thread *t) {
    Value fields[ERROR_SLOTS] = {[ERROR_IRRITANTS] = NIL,
                                 [ERROR_CATEGORY] = fixnum(t->category),
                                 [ERROR_LOCATION] = pack_location(t->location)};
    t->category = CATEGORY_GENERAL;
    tally_frame frame;
    tally_roots_push(t->m, &frame, fields, ERROR_SLOTS);
    if (t->registers[REGISTER_IRRITANT])
        fields[ERROR_IRRITANTS] = cons(t, t->registers[REGISTER_IRRITANT], NIL);
    t->registers[REGISTER_IRRITANT] = NULL;
    fields[ERROR_MESSAGE] = string_from_text(t, t->message);
    Value error = object_of(t, KIND_ERROR, fields, ERROR_SLOTS);
    tally_roots_pop(t->m, &frame);
    return error;
}

static void begin_report(Thread *t, Buffer *line, Location where, const char *label, const char *text) {
    if (where.line)
        buffer_format(line, "%s:%u: %s: %s", t->vm->files.items[where.file], where.line, label, text);
    else
        buffer_format(line, "%s: %s: %s", t->vm->arguments[0], label, text);
}

static void end_report(Thread *t, Buffer *line) {
    port_flush_quietly(t, t->vm->standard_ports[1]); /* What the program printed comes first. */
    fprintf(stderr, "%s\n", buffer_text(line));
    free(line->bytes);
}

void report(Thread *t, Location where, const char *label, const char *text, Value irritants) {
    enum { MOST_IRRITANTS = 20 };
    Buffer line = {0};
    begin_report(t, &line, where, label, text);
    for (int i = 0; is_pair(irritants) && i < MOST_IRRITANTS; irritants = cdr(irritants), i++) {
        buffer_add_char(&line, ' ');
        print(t, &line, car(irritants), STYLE_BRIEF);
    }
    end_report(t, &line);
}

void report_pending_error(Thread *t) {
    Buffer line = {0};
    begin_report(t, &line, t->location, "error", t->message);
    if (t->registers[REGISTER_IRRITANT]) {
        buffer_add_char(&line, ' ');
        print(t, &line, t->registers[REGISTER_IRRITANT], STYLE_BRIEF);
    }
    end_report(t, &line);
}
