/* Input and output. Each procedure holds its port's lock throughout, so threads never tear one write. */
#include "core/primitive.h"
#include "core/printer.h"
#include "core/reader.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <string.h>
#include <unistd.h>

enum {
    TEXT_IN = PORT_TEXTUAL | PORT_INPUT,
    TEXT_OUT = PORT_TEXTUAL | PORT_OUTPUT,
    BYTES_IN = PORT_BINARY | PORT_INPUT,
    BYTES_OUT = PORT_BINARY | PORT_OUTPUT
};

/* The register keeps it alive. */
static Value current_port(Thread *t, int number) {
    for (Value rest = t->registers[REGISTER_DYNAMIC]; rest != NIL; rest = cdr(rest))
        if (car(car(rest)) == fixnum(number))
            return cdr(car(rest));
    return t->vm->standard_ports[number];
}

static Port *lock_port(Thread *t, Value object) {
    Port *port = pointer_of(object_arg(t, object, KIND_PORT));
    thread_lock_or_stop(t, &port->lock);
    return port;
}

INLINE void check_flags(Thread *t, Value object, unsigned flags) {
    unsigned missing = (flags | PORT_OPEN) & ~port_flags(pointer_of(object));
    expect(t, !missing,
           missing & PORT_INPUT     ? "an input port"
           : missing & PORT_OUTPUT  ? "an output port"
           : missing & PORT_TEXTUAL ? "a textual port"
           : missing & PORT_BINARY  ? "a binary port"
                                    : "an open port",
           object);
}

/* Locks args[at], or the current port if there is no such argument. `done` unlocks it. */
static Value port_arg(Thread *t, const Value *args, size_t count, size_t at, unsigned flags) {
    Value object = count > at ? args[at] : current_port(t, flags & PORT_INPUT ? 0 : 1);
    lock_port(t, object);
    check_flags(t, object, flags);
    return object;
}

static Port *input_arg(Thread *t, const Value *args, size_t count, size_t at, unsigned flags) {
    return pointer_of(port_arg(t, args, count, at, flags));
}

static Value done(Thread *t, Value result) {
    thread_unlock(t);
    return result;
}

/* ---- Opening and closing ---- */

PRIMITIVE("%current-port", 1, 1) {
    return current_port(t, (int)fixnum_of(args[0]));
}

PRIMITIVE("%port-has?", 2, 2) {
    t->primitive = "port";
    return boolean(port_flags(pointer_of(object_arg(t, args[0], KIND_PORT))) & fixnum_of(args[1]));
}

static Value open_memory(Thread *t, unsigned flags, const char *bytes, size_t count) {
    Value object = port_create(t, MORTAL, flags, NO_FILE);
    port_write(t, object, bytes, count); /* With no file, it is not a safepoint. */
    return object;
}

PRIMITIVE("open-input-string", 1, 1) {
    const char *text = encode_arg(t, args[0]);
    return open_memory(t, TEXT_IN, text, t->text.length);
}

PRIMITIVE("open-input-bytevector", 1, 1) {
    Value bytes = object_arg(t, args[0], KIND_BYTEVECTOR);
    return open_memory(t, BYTES_IN, bytes_of(bytes), length_of(bytes));
}

PRIMITIVE("open-output-string", 0, 0) {
    return open_memory(t, TEXT_OUT, NULL, 0);
}

PRIMITIVE("open-output-bytevector", 0, 0) {
    return open_memory(t, BYTES_OUT, NULL, 0);
}

static const char *path_arg(Thread *t, Value v) {
    const char *path = text_or_null(t, v);
    if (!path) {
        t->category = CATEGORY_FILE;
        fail_type(t, t->primitive, "a file name with no NUL", v);
    }
    return path;
}

PRIMITIVE("open-input-file", 1, 1) {
    return port_open(t, path_arg(t, args[0]), TEXT_IN);
}

PRIMITIVE("open-binary-input-file", 1, 1) {
    return port_open(t, path_arg(t, args[0]), BYTES_IN);
}

PRIMITIVE("open-output-file", 1, 1) {
    return port_open(t, path_arg(t, args[0]), TEXT_OUT);
}

PRIMITIVE("open-binary-output-file", 1, 1) {
    return port_open(t, path_arg(t, args[0]), BYTES_OUT);
}

static Buffer *written_to(Thread *t, Value object, unsigned flags) {
    Port *port = lock_port(t, object);
    expect(t, port->fd == NO_FILE && (port->flags & flags) == flags, "a port that writes to memory", object);
    return &port->buffer;
}

PRIMITIVE("get-output-string", 1, 1) {
    const Buffer *text = written_to(t, args[0], TEXT_OUT);
    return done(t, string_from_utf8(t, MORTAL, text->bytes, text->length));
}

PRIMITIVE("get-output-bytevector", 1, 1) {
    const Buffer *bytes = written_to(t, args[0], BYTES_OUT);
    return done(t, make_bytes(t, MORTAL, KIND_BYTEVECTOR, bytes->bytes, bytes->length));
}

PRIMITIVE("close-port", 1, 1) {
    port_close(t, lock_port(t, args[0]));
    return done(t, UNSPECIFIED);
}

PRIMITIVE("file-exists?", 1, 1) {
    const char *path = text_or_null(t, args[0]);
    return boolean(path && !access(path, F_OK));
}

PRIMITIVE("delete-file", 1, 1) {
    if (unlink(path_arg(t, args[0])))
        fail_file(t, "delete", t->text.bytes, errno);
    return UNSPECIFIED;
}

/* ---- Input ---- */

static Value char_or_end(int32_t c) {
    return c == PORT_END ? END_OF_FILE : character((uint32_t)c);
}

PRIMITIVE("eof-object", 0, 0) {
    return END_OF_FILE;
}

PRIMITIVE("read", 0, 1) {
    return done(t, read_datum(t, input_arg(t, args, count, 0, TEXT_IN)));
}

PRIMITIVE("read-char", 0, 1) {
    return done(t, char_or_end(port_next(t, input_arg(t, args, count, 0, TEXT_IN))));
}

PRIMITIVE("peek-char", 0, 1) {
    return done(t, char_or_end(port_peek(t, input_arg(t, args, count, 0, TEXT_IN))));
}

static Value read_text(Thread *t, Port *port, size_t most, bool one_line) {
    if (most && port_peek(t, port) == PORT_END)
        return END_OF_FILE;
    t->text.length = 0;
    for (int32_t c; most-- && (c = port_next(t, port)) != PORT_END;) {
        if (one_line && c == '\r' && port_peek(t, port) == '\n')
            port_next(t, port);
        if (one_line && (c == '\n' || c == '\r'))
            break;
        buffer_add_char(&t->text, (uint32_t)c);
    }
    return string_from_utf8(t, MORTAL, t->text.bytes, t->text.length);
}

PRIMITIVE("read-line", 0, 1) {
    return done(t, read_text(t, input_arg(t, args, count, 0, TEXT_IN), SIZE_MAX, true));
}

PRIMITIVE("read-string", 1, 2) {
    size_t most = size_arg(t, args[0]);
    return done(t, read_text(t, input_arg(t, args, count, 1, TEXT_IN), most, false));
}

static Value next_byte(Thread *t, Port *port, size_t step) {
    if (!port_fill(t, port, 1))
        return END_OF_FILE;
    Value byte = fixnum((uint8_t)port->buffer.bytes[port->position]);
    port->position += step;
    return byte;
}

PRIMITIVE("read-u8", 0, 1) {
    return done(t, next_byte(t, input_arg(t, args, count, 0, BYTES_IN), 1));
}

PRIMITIVE("peek-u8", 0, 1) {
    return done(t, next_byte(t, input_arg(t, args, count, 0, BYTES_IN), 0));
}

PRIMITIVE("read-bytevector", 1, 2) {
    size_t most = size_arg(t, args[0]);
    Port *port = input_arg(t, args, count, 1, BYTES_IN);
    size_t length = port_fill(t, port, most) ? most : port->buffer.length - port->position;
    if (most && !length)
        return done(t, END_OF_FILE);
    Value bytes = make_bytes(t, MORTAL, KIND_BYTEVECTOR, buffer_text(&port->buffer) + port->position, length);
    port->position += length;
    return done(t, bytes);
}

/* It waits for a thread that is using the port, but not for one that is waiting for input. */
static Value is_ready(Thread *t, const Value *args, size_t count, unsigned flags) {
    Value object = count ? object_arg(t, args[0], KIND_PORT) : current_port(t, 0);
    Port *port = pointer_of(object);
    while (!thread_try_lock(t, &port->lock)) {
        check_flags(t, object, flags);
        if (__atomic_load_n(&port->awaits_input, __ATOMIC_RELAXED))
            return FALSE;
        thread_poll(t);
        sched_yield();
    }
    check_flags(t, object, flags);
    struct pollfd file = {.fd = port->fd, .events = POLLIN};
    return done(
        t, boolean(port->fd == NO_FILE || port->position < port->buffer.length || poll(&file, 1, 0) > 0));
}

PRIMITIVE("char-ready?", 0, 1) {
    return is_ready(t, args, count, TEXT_IN);
}

PRIMITIVE("u8-ready?", 0, 1) {
    return is_ready(t, args, count, BYTES_IN);
}

/* ---- Output ---- */

/* Writes t->text to the port that is args[at]. */
static Value write_text(Thread *t, const Value *args, size_t count, size_t at, unsigned flags) {
    port_write(t, port_arg(t, args, count, at, flags), t->text.bytes, t->text.length);
    return done(t, UNSPECIFIED);
}

static Value write_value(Thread *t, const Value *args, size_t count, Style style) {
    t->text.length = 0;
    print(t, &t->text, args[0], style);
    return write_text(t, args, count, 1, TEXT_OUT);
}

PRIMITIVE("display", 1, 2) {
    return write_value(t, args, count, STYLE_DISPLAY);
}

PRIMITIVE("write", 1, 2) {
    return write_value(t, args, count, STYLE_WRITE);
}

PRIMITIVE("write-simple", 1, 2) {
    return write_value(t, args, count, STYLE_WRITE);
}

PRIMITIVE("write-shared", 1, 2) {
    return write_value(t, args, count, STYLE_SHARED);
}

PRIMITIVE("write-char", 1, 2) {
    t->text.length = 0;
    buffer_add_char(&t->text, char_arg(t, args[0]));
    return write_text(t, args, count, 1, TEXT_OUT);
}

PRIMITIVE("newline", 0, 1) {
    port_write(t, port_arg(t, args, count, 0, TEXT_OUT), "\n", 1);
    return done(t, UNSPECIFIED);
}

PRIMITIVE("write-string", 1, 4) {
    encode_range(t, args[0], range_args(t, args, count, 0, KIND_STRING, 2));
    return write_text(t, args, count, 1, TEXT_OUT);
}

PRIMITIVE("write-u8", 1, 2) {
    char byte = byte_arg(t, args[0]);
    port_write(t, port_arg(t, args, count, 1, BYTES_OUT), &byte, 1);
    return done(t, UNSPECIFIED);
}

PRIMITIVE("write-bytevector", 1, 4) {
    Range range = range_args(t, args, count, 0, KIND_BYTEVECTOR, 2);
    port_write(t, port_arg(t, args, count, 1, BYTES_OUT), bytes_of(args[0]) + range.start, range.count);
    return done(t, UNSPECIFIED);
}

PRIMITIVE("flush-output-port", 0, 1) {
    port_flush(t, pointer_of(port_arg(t, args, count, 0, PORT_OUTPUT)));
    return done(t, UNSPECIFIED);
}
