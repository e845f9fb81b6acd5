#include "core/port.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { FILE_BUFFER_BYTES = 16384 };

void fail_file(Thread *t, const char *action, const char *what, int error) {
    t->category = CATEGORY_FILE;
    fail(t, NULL, "cannot %s %s: %s", action, what, strerror(error));
}

/* Returns 0 or an errno. */
static int write_out(Port *port) {
    if (port->fd == NO_FILE || !(port->flags & PORT_OUTPUT))
        return 0;
    size_t length = port->buffer.length;
    port->buffer.length = 0;
    for (size_t done = 0; done < length;) {
        ssize_t count = write(port->fd, port->buffer.bytes + done, length - done);
        if (count < 0 && errno != EINTR)
            return errno;
        done += count < 0 ? 0 : (size_t)count;
    }
    return 0;
}

static int write_out_blocking(Thread *t, Port *port) {
    if (port->fd == NO_FILE || !port->buffer.length)
        return 0;
    tally_blocking_begin(t->m);
    int error = write_out(port);
    tally_blocking_end(t->m);
    return error;
}

/* For a write that the program did not ask for, and so cannot be told of. `error` may be 0. */
static void report_loss(Port *port, int error) {
    if (!error)
        return;
    fprintf(stderr, "tally-scheme: cannot write %s: %s\n", port->path ? port->path : "the program's output",
            strerror(error));
    __atomic_store_n(&port->vm->lost_output, true, __ATOMIC_RELAXED);
}

static void close_file(Port *port) {
    if (port->fd > STDERR_FILENO)
        close(port->fd);
    port->fd = NO_FILE;
    __atomic_store_n(&port->flags, port->flags & ~(unsigned)PORT_OPEN, __ATOMIC_RELAXED);
}

static void port_free(Port *port) {
    close_file(port);
    pthread_mutex_destroy(&port->lock);
    free(port->buffer.bytes);
    free(port->path);
    free(port);
}

static void finalize_port(tally_mutator *m, void *object, void *data) {
    (void)m, (void)object;
    Port *port = data;
    pthread_mutex_lock(&port->vm->ports_lock);
    *port->link = port->next;
    if (port->next)
        port->next->link = port->link;
    pthread_mutex_unlock(&port->vm->ports_lock);
    report_loss(port, write_out(port));
    port_free(port);
}

Value port_create(Thread *t, Lifetime lifetime, unsigned flags, int fd) {
    Vm *vm = t->vm;
    tally_finalizers_run(t->m, 16); /* Each new port pays for several dead ones. */
    Foreign *object = make_foreign(t, lifetime, KIND_PORT, NULL);
    Port *port = object->pointer = zeroed(sizeof *port);
    *port = (Port){.flags = flags | PORT_OPEN, .fd = fd, .line = 1, .vm = vm, .link = &vm->ports};
    pthread_mutex_init(&port->lock, NULL);
    pthread_mutex_lock(&vm->ports_lock);
    port->next = vm->ports;
    if (port->next)
        port->next->link = &port->next;
    vm->ports = port;
    pthread_mutex_unlock(&vm->ports_lock);

    if (lifetime == MORTAL &&
        !(tally_finalizer_add(t->m, object, finalize_port, port) && tally_charge(t->m, object, sizeof *port)))
        fail_memory(t);
    return object;
}

/* Threads share a port, so its buffer has no owner. */
static char *make_room(Thread *t, Port *port, size_t count) {
    if (!buffer_try_reserve(&port->buffer, count))
        fail_buffer(t);
    return port->buffer.bytes + port->buffer.length;
}

/* Tells Tally how much memory the port has taken. */
static void charge(Thread *t, Value object) {
    Port *port = pointer_of(object);
    size_t growth = port->buffer.capacity - port->charged;
    if (growth && port->fd == NO_FILE && !tally_charge(t->m, object, (int64_t)growth))
        fail_memory(t);
    port->charged += growth;
}

static int open_blocking(Thread *t, const char *path, unsigned flags) {
    tally_blocking_begin(t->m);
    int fd = open(path, O_CLOEXEC | (flags & PORT_INPUT ? O_RDONLY : O_WRONLY | O_CREAT | O_TRUNC), 0666);
    int result = fd < 0 ? -errno : fd;
    tally_blocking_end(t->m);
    return result;
}

Value port_open(Thread *t, const char *path, unsigned flags) {
    /* The object comes first, or a full heap would leave the file open with nothing to close it. */
    Value object = port_create(t, MORTAL, flags, NO_FILE);
    tally_frame frame;
    tally_roots_push(t->m, &frame, &object, 1);
    int fd = open_blocking(t, path, flags);
    if (fd == -EMFILE) { /* Dead ports may be holding the descriptors. */
        tally_collect(t->m);
        tally_finalizers_run(t->m, SIZE_MAX);
        fd = open_blocking(t, path, flags);
    }
    if (fd < 0)
        fail_file(t, "open", path, -fd);
    Port *port = pointer_of(object);
    thread_lock(t, &port->lock); /* ports_finish can see it already. */
    port->fd = fd;
    port->path = memcpy(zeroed(strlen(path) + 1), path, strlen(path));
    thread_unlock(t);
    tally_roots_pop(t->m, &frame);
    return object;
}

void port_close(Thread *t, Port *port) {
    port_flush(t, port);
    close_file(port);
}

void ports_create(Thread *t) {
    for (int fd = 0; fd < 3; fd++) {
        unsigned flags = PORT_TEXTUAL | PORT_BINARY | (fd == STDIN_FILENO ? PORT_INPUT : PORT_OUTPUT);
        Value port = t->vm->standard_ports[fd] = port_create(t, IMMORTAL, flags, fd);
        ((Port *)pointer_of(port))->flush_lines = fd == STDERR_FILENO || isatty(fd);
    }
}

bool ports_finish(Vm *vm, bool free_them) {
    pthread_mutex_lock(&vm->ports_lock);
    for (Port *port = vm->ports, *next; port; port = next) {
        next = port->next;
        if (pthread_mutex_trylock(&port->lock))
            continue;
        report_loss(port, write_out(port));
        pthread_mutex_unlock(&port->lock);
        if (free_them)
            port_free(port);
    }
    if (free_them)
        vm->ports = NULL;
    pthread_mutex_unlock(&vm->ports_lock);
    return !__atomic_load_n(&vm->lost_output, __ATOMIC_RELAXED);
}

/* A safepoint. Does not return if the thread must stop, which a read that blocked could not notice. */
static void await_input(Thread *t, Port *port) {
    struct pollfd file = {.fd = port->fd, .events = POLLIN};
    for (int wait_ms = 0;; wait_ms = WAIT_SLICE_MS) {
        if (thread_must_stop(t)) {
            __atomic_store_n(&port->awaits_input, false, __ATOMIC_RELAXED);
            thread_poll(t);
        }
        tally_blocking_begin(t->m);
        int count = poll(&file, 1, wait_ms);
        bool ready = count > 0 || (count < 0 && errno != EINTR);
        __atomic_store_n(&port->awaits_input, !ready, __ATOMIC_RELAXED);
        tally_blocking_end(t->m);
        if (ready)
            return;
    }
}

bool port_fill(Thread *t, Port *port, size_t bytes) {
    Buffer *buffer = &port->buffer;
    while (buffer->length - port->position < bytes) {
        if (port->fd == NO_FILE)
            return false;
        await_input(t, port);
        char *unread = make_room(t, port, FILE_BUFFER_BYTES) - (buffer->length - port->position);
        buffer->length -= port->position;
        port->position = 0;
        memmove(buffer->bytes, unread, buffer->length);
        tally_blocking_begin(t->m);
        ssize_t count = read(port->fd, buffer->bytes + buffer->length, FILE_BUFFER_BYTES);
        int error = errno;
        tally_blocking_end(t->m);
        if (count == 0)
            return false;
        if (count < 0 && error != EINTR)
            fail_file(t, "read", "the file", error);
        buffer->length += count < 0 ? 0 : (size_t)count;
    }
    return true;
}

static int32_t decode(Thread *t, Port *port, size_t *end) {
    bool has_more = port_fill(t, port, 1);
    if (has_more)
        port_fill(t, port, utf8_length(port->buffer.bytes[port->position]));
    *end = port->position;
    return has_more ? (int32_t)utf8_next(port->buffer.bytes, port->buffer.length, end) : PORT_END;
}

INLINE bool has_ascii(const Port *port) {
    return port->position < port->buffer.length && !(port->buffer.bytes[port->position] & 0x80);
}

int32_t port_peek(Thread *t, Port *port) {
    size_t end;
    return has_ascii(port) ? port->buffer.bytes[port->position] : decode(t, port, &end);
}

int32_t port_next(Thread *t, Port *port) {
    int32_t c = has_ascii(port) ? port->buffer.bytes[port->position++] : decode(t, port, &port->position);
    port->line += c == '\n';
    return c;
}

void port_write(Thread *t, Value object, const char *bytes, size_t count) {
    Port *port = pointer_of(object);
    if (count)
        make_room(t, port, count);
    buffer_add(&port->buffer, bytes, count);
    if (port->fd == NO_FILE)
        charge(t, object);
    else if (port->buffer.length >= FILE_BUFFER_BYTES ||
             (port->flush_lines && count && memchr(bytes, '\n', count)))
        port_flush(t, port);
}

void port_flush(Thread *t, Port *port) {
    int error = write_out_blocking(t, port);
    if (error)
        fail_file(t, "write", "the file", error);
}

void port_flush_quietly(Thread *t, Value object) {
    if (!object)
        return;
    Port *port = pointer_of(object);
    if (t->held_lock)
        thread_unlock(t);
    thread_lock(t, &port->lock);
    report_loss(port, write_out_blocking(t, port));
    thread_unlock(t);
}
