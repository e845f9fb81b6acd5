#include "runtime/output.h"

#include "runtime/guest.h"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio_ext.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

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

static ssize_t stream_write(void *cookie, const char *bytes, size_t count) {
    TL_DEFER_CANCEL();
    sigset_t fatal, mask, pending;
    sigemptyset(&fatal);
    sigaddset(&fatal, SIGPIPE);
    sigaddset(&fatal, SIGXFSZ);
    pthread_sigmask(SIG_BLOCK, &fatal, &mask);
    sigpending(&pending);

    int failure = write_all((int)(intptr_t)cookie, bytes, count);
    if (failure == EPIPE || failure == EFBIG)
        swallow(failure == EPIPE ? SIGPIPE : SIGXFSZ, &pending);

    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    if (!failure)
        return (ssize_t)count;
    errno = failure;
    return 0;
}

static int stream_close(void *cookie) {
    return tl_descriptor_close((int)(intptr_t)cookie);
}

static FILE *give_up(int fd) {
    TL_KEEP_ERRNO();
    tl_descriptor_close(fd);
    return NULL;
}

static FILE *stream_of(int fd) {
    if (fd < 0)
        return NULL;
    cookie_io_functions_t functions = {.write = stream_write, .close = stream_close};
    FILE *file = fopencookie((void *)(intptr_t)fd, "w", functions);
    return file ? file : give_up(fd);
}

/* Empties a regular file, once it is ours alone. A file system without locks gets the benefit of
 * the doubt. */
static bool claim(int fd) {
    struct stat status;
    if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode))
        return true;
    if (flock(fd, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK)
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

FILE *tl_output_open(const char *path, tl_output_mode mode) {
    if (tl_output_is_standard(path))
        return stream_of(fcntl(standard_stream(path), F_DUPFD_CLOEXEC, STDERR_FILENO + 1));
    int how = mode == TL_OUTPUT_REPLACE ? O_TRUNC : mode == TL_OUTPUT_APPEND ? O_APPEND : 0;
    int fd =
        tl_descriptor_keep(open(path, O_WRONLY | O_CREAT | O_CLOEXEC | O_NOCTTY | O_NONBLOCK | how, 0666));
    if (fd >= 0 && mode == TL_OUTPUT_EXCLUSIVE && !claim(fd))
        return give_up(fd);
    return stream_of(fd);
}

int tl_output_close(FILE *file) {
    int earlier = !ferror(file) ? 0 : errno ? errno : EIO;
    return fclose(file) == 0 ? earlier : errno;
}

void tl_output_abandon(FILE *file) {
    __fpurge(file);
    fclose(file);
}
