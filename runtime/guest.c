#include "runtime/guest.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

bool tl_advise(void *address, size_t bytes, int advice) {
    TL_KEEP_ERRNO();
    return !madvise(address, bytes, advice);
}

int tl_descriptor_close(int descriptor) {
    TL_DEFER_CANCEL();
    return close(descriptor);
}

int tl_descriptor_keep(int descriptor) {
    if (descriptor < 0 || descriptor > STDERR_FILENO)
        return descriptor;
    int moved = fcntl(descriptor, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    TL_KEEP_ERRNO();
    tl_descriptor_close(descriptor);
    return moved;
}
