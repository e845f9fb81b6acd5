#include "runtime/base.h"

#include "runtime/guest.h"
#include "runtime/testing.h"
#include "runtime/text.h"

#include <limits.h>
#include <linux/futex.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define SECOND (1000 * TL_MS)
#define QUOTE(text) #text
#define DOTTED(major, minor, patch) QUOTE(major) "." QUOTE(minor) "." QUOTE(patch)

const char *tally_version(void) {
    return DOTTED(TALLY_VERSION_MAJOR, TALLY_VERSION_MINOR, TALLY_VERSION_PATCH);
}

uint64_t tl_now(void) {
    uint64_t simulated = TL_CLOCK();
    if (simulated)
        return simulated;
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

bool tl_all_zero(const uint64_t *words, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (words[i])
            return false;
    return true;
}

bool tl_fail(tally_error *error, tally_status status, const char *format, ...) {
    if (!error)
        return false;
    va_list arguments;
    va_start(arguments, format);
    tl_text_line(error->message, sizeof error->message, format, arguments);
    va_end(arguments);
    error->status = status;
    return false;
}

void tl_abort(const char *format, ...) {
    tl_disable_cancel();
    char line[TL_TEXT_BYTES];
    va_list arguments;
    va_start(arguments, format);
    tl_text_line(line, sizeof line, format, arguments);
    va_end(arguments);
    fprintf(stderr, "tally: %s\n", line);
    fflush(stderr);
    abort();
}

void tl_futex_wait(uint32_t *word, uint32_t expected, uint64_t timeout_ns) {
    TL_KEEP_ERRNO();
    struct timespec timeout = {(time_t)(timeout_ns / SECOND), (long)(timeout_ns % SECOND)};
    syscall(SYS_futex, word, FUTEX_WAIT_PRIVATE, expected, timeout_ns == TL_FOREVER ? NULL : &timeout, NULL,
            0);
}

void tl_futex_wake(uint32_t *word) {
    TL_KEEP_ERRNO();
    syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, INT_MAX, NULL, NULL, 0);
}
