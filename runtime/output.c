#include "runtime/output.h"

#include "runtime/guest.h"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#define RECORD_BYTES (4 * TL_KIB)

struct tl_output {
    int fd, failure;
    dev_t device;
    ino_t inode;
    tl_output_mode mode;
    size_t used;
    char buffer[4 * RECORD_BYTES];
};

/* Returns 0 or an errno value. */
static int write_all(int fd, const char *bytes, size_t count) {
    while (count) {
        ssize_t written = write(fd, bytes, count);
        if (written > 0) {
            bytes += written;
            count -= (size_t)written;
        } else if (written == 0) {
            return EIO;
        } else if (errno == EAGAIN) {
            poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, -1);
        } else if (errno != EINTR) {
            return errno;
        }
    }
    return 0;
}

/* Takes the signal that a failed write raised, unless it merged with one that the host had coming. */
static void swallow(int number, const sigset_t *pending_before) {
    if (sigismember(pending_before, number))
        return;
    sigset_t only;
    sigemptyset(&only);
    sigaddset(&only, number);
    sigtimedwait(&only, NULL, &(struct timespec){0});
}

static int write_quietly(int fd, const char *bytes, size_t count) {
    TL_KEEP_ERRNO();
    TL_DEFER_CANCEL();
    sigset_t fatal, mask, pending;
    sigemptyset(&fatal);
    sigaddset(&fatal, SIGPIPE);
    sigaddset(&fatal, SIGXFSZ);
    pthread_sigmask(SIG_BLOCK, &fatal, &mask);
    sigpending(&pending);

    int failure = write_all(fd, bytes, count);
    if (failure == EPIPE || failure == EFBIG)
        swallow(failure == EPIPE ? SIGPIPE : SIGXFSZ, &pending);

    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    return failure;
}

int tl_output_failure(const tl_output *out) {
    return out->failure;
}

/* A daemon may close every descriptor, and then open a file of its own under the same number. */
static bool is_still_open(const tl_output *out) {
    TL_KEEP_ERRNO();
    struct stat status;
    return out->fd <= STDERR_FILENO ||
           (!fstat(out->fd, &status) && status.st_dev == out->device && status.st_ino == out->inode);
}

int tl_output_flush(tl_output *out) {
    if (out->used && !out->failure)
        out->failure = is_still_open(out) ? write_quietly(out->fd, out->buffer, out->used) : EBADF;
    out->used = 0;
    return out->failure;
}

void tl_output_begin_record(tl_output *out) {
    if (sizeof out->buffer - out->used < RECORD_BYTES)
        tl_output_flush(out);
}

void tl_output_bytes(tl_output *out, const char *bytes, size_t count) {
    for (size_t i = 0; i < count; i++) {
        if (out->used == sizeof out->buffer)
            tl_output_flush(out);
        out->buffer[out->used++] = bytes[i];
    }
}

void tl_output_text(tl_output *out, const char *text) {
    tl_output_bytes(out, text, strlen(text));
}

void tl_output_format(tl_output *out, const char *format, ...) {
    for (;;) {
        size_t room = sizeof out->buffer - out->used;
        va_list arguments;
        va_start(arguments, format);
        size_t length = (size_t)vsnprintf(out->buffer + out->used, room, format, arguments);
        va_end(arguments);
        if (length < room) {
            out->used += length;
            return;
        }
        if (!out->used) {
            out->failure = out->failure ? out->failure : EOVERFLOW;
            return;
        }
        tl_output_flush(out);
    }
}

/* Unlike flock, with which it does not clash, this lock is never held for long. */
static void set_turn(int fd, short type) {
    TL_DEFER_CANCEL();
    while (fcntl(fd, F_OFD_SETLKW, &(struct flock){.l_type = type}) != 0 && errno == EINTR)
        continue;
}

/* Empties a regular file, once it is ours alone. A file system without locks gets the benefit of
 * the doubt. */
static bool claim(int fd, tl_output_mode mode) {
    struct stat status;
    if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode))
        return true;
    if (mode == TL_OUTPUT_IN_TURN)
        set_turn(fd, F_WRLCK);
    else if (flock(fd, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK)
        return false;
    return ftruncate(fd, 0) == 0;
}

/* Returns its descriptor, or -1. Opening it by its name in /dev would empty a file that it is redirected to.
 */
static int standard_stream(const char *path) {
    const char *name = strncmp(path, "/dev/", 5) ? path : path + 5;
    return !strcmp(name, "stdout") ? STDOUT_FILENO : !strcmp(name, "stderr") ? STDERR_FILENO : -1;
}

bool tl_output_is_standard(const char *path) {
    return standard_stream(path) >= 0;
}

/* A standard stream is used by its own number, and so follows the host's redirections. */
static int open_descriptor(const char *path, tl_output_mode mode) {
    if (tl_output_is_standard(path))
        return fcntl(standard_stream(path), F_GETFD) < 0 ? -1 : standard_stream(path);
    int how = mode == TL_OUTPUT_REPLACE ? O_TRUNC : mode == TL_OUTPUT_APPEND ? O_APPEND : 0;
    int fd =
        tl_descriptor_keep(open(path, O_WRONLY | O_CREAT | O_CLOEXEC | O_NOCTTY | O_NONBLOCK | how, 0666));
    if (fd < 0 || how || claim(fd, mode))
        return fd;
    TL_KEEP_ERRNO();
    tl_descriptor_close(fd);
    return -1;
}

tl_output *tl_output_open(const char *path, tl_output_mode mode) {
    tl_output *out = malloc(sizeof *out);
    if (!out)
        return NULL;
    out->mode = mode;
    out->used = 0;
    out->failure = 0;
    out->fd = open_descriptor(path, mode);
    struct stat status;
    if (out->fd >= 0 && !fstat(out->fd, &status)) {
        out->device = status.st_dev;
        out->inode = status.st_ino;
        return out;
    }
    TL_KEEP_ERRNO();
    if (out->fd > STDERR_FILENO)
        tl_descriptor_close(out->fd);
    free(out);
    return NULL;
}

int tl_output_close(tl_output *out) {
    TL_KEEP_ERRNO();
    int failure = tl_output_flush(out);
    if (out->fd > STDERR_FILENO && is_still_open(out)) {
        if (out->mode == TL_OUTPUT_IN_TURN) /* Or a child that was forked meanwhile would keep the lock. */
            set_turn(out->fd, F_UNLCK);
        if (tl_descriptor_close(out->fd) != 0 && !failure)
            failure = errno;
    }
    free(out);
    return failure;
}

void tl_output_abandon(tl_output *out) {
    out->used = 0;
    tl_output_close(out);
}
