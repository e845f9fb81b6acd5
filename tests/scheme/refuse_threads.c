/* Preloaded, it refuses each detached thread but the first. Only the VM's are detached. */
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <string.h>

__attribute__((visibility("default"))) int pthread_create(pthread_t *thread, const pthread_attr_t *attr,
                                                          void *(*start_routine)(void *), void *arg) {
    static int detached;
    int state = PTHREAD_CREATE_JOINABLE;
    if (attr)
        pthread_attr_getdetachstate(attr, &state);
    if (state == PTHREAD_CREATE_DETACHED && __atomic_fetch_add(&detached, 1, __ATOMIC_RELAXED))
        return EAGAIN;
    __typeof__(pthread_create) *real;
    void *found = dlsym(RTLD_NEXT, "pthread_create");
    memcpy((void *)&real, (void *)&found, sizeof found);
    return real(thread, attr, start_routine, arg);
}
