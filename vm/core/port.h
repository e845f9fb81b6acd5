/* Ports. The buffer is C memory, which is charged to the port object and freed by its finalizer. */
#ifndef SCHEME_PORT_H
#define SCHEME_PORT_H

#include "core/heap.h"

enum { PORT_INPUT = 1, PORT_OUTPUT = 2, PORT_TEXTUAL = 4, PORT_BINARY = 8, PORT_OPEN = 16 };
enum { NO_FILE = -1, PORT_END = -1 };

typedef struct Port {
    unsigned flags;    /* Changed under the lock, and atomically, so that port_flags needs no lock. */
    bool awaits_input; /* Atomic. The lock's holder has run out of input, and may wait for ever. */

    pthread_mutex_t lock; /* Guards the next group. The functions that take a Port need it held. */
    int fd;
    Buffer buffer;
    size_t position; /* Of the next byte to read. */
    size_t charged;
    uint32_t line;
    bool fold_case;
    bool flush_lines;

    Vm *vm;
    char *path;                /* Of a file that the program opened, or NULL. */
    struct Port *next, **link; /* In vm->ports, so that the end of the program can flush them all. */
} Port;

INLINE unsigned port_flags(const Port *port) {
    return __atomic_load_n(&port->flags, __ATOMIC_RELAXED);
}

_Noreturn void fail_file(Thread *t, const char *action, const char *what, int error);

void ports_create(Thread *t);
/* Flushes every port, and frees them if no thread is left. Returns false if any output was ever lost. */
bool ports_finish(Vm *vm, bool free_them);

Value port_create(Thread *t, Lifetime lifetime, unsigned flags, int fd);
/* Opens a file, or raises a file error. */
Value port_open(Thread *t, const char *path, unsigned flags);
void port_close(Thread *t, Port *port);

/* These are safepoints, since a file may block. */
bool port_fill(Thread *t, Port *port, size_t bytes); /* Whether that many bytes could be had. */
int32_t port_peek(Thread *t, Port *port);            /* A character, or PORT_END. */
int32_t port_next(Thread *t, Port *port);
void port_write(Thread *t, Value object, const char *bytes, size_t count);
void port_flush(Thread *t, Port *port);
void port_flush_quietly(Thread *t, Value object); /* It takes the lock itself. */

#endif
