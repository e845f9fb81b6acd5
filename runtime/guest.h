/* Calls into the C library, made so that the host notices nothing.
 *
 * A call that takes a mutator keeps errno, since it may lie between the host's system call and its look at
 * the error. No call is a cancellation point, since a thread that ended in one could leave locks held. */
#ifndef TL_GUEST_H
#define TL_GUEST_H

#include "runtime/base.h"

#include <errno.h>
#include <pthread.h>

TL_INLINE void tl_restore_errno(const int *saved) {
    errno = *saved;
}

TL_INLINE int tl_disable_cancel(void) {
    int before;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &before);
    return before;
}

TL_INLINE void tl_restore_cancel(const int *before) {
    pthread_setcancelstate(*before, NULL);
}

/* Each lasts to the end of its block. */
#define TL_KEEP_ERRNO() __attribute__((cleanup(tl_restore_errno), unused)) const int kept_errno = errno
#define TL_DEFER_CANCEL()                                                                                    \
    __attribute__((cleanup(tl_restore_cancel), unused)) const int cancel_state = tl_disable_cancel()

/* Returns whether the kernel took the advice. */
bool tl_advise(void *address, size_t bytes, int advice);

/* As close. */
int tl_descriptor_close(int descriptor);

/* Moves a new descriptor off the numbers of the standard streams, which are free if the host has closed them.
 * It passes -1 through, and returns -1 with errno set on failure. */
int tl_descriptor_keep(int descriptor);

/* As strerror, for any thread. The text lasts to the end of the block. */
#define TL_STRERROR(number) strerror_r(number, (char[128]){0}, 128)

#endif
