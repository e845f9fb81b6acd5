#include "threads/own_stack.h"

#include "runtime/mappings.h"

#include <errno.h>
#include <sys/mman.h>

/* A whole number of pages of any size. */
#define GUARD_BYTES (64 * TL_KIB)

static bool map(tl_own_stack *stack, const pthread_attr_t *attributes) {
    size_t bytes;
    if (pthread_attr_getstacksize(attributes, &bytes))
        return false;
    bytes += -bytes % GUARD_BYTES + GUARD_BYTES;
    *stack = (tl_own_stack){tl_map_pages(bytes, 1), bytes};
    if (stack->start && mprotect(stack->start, GUARD_BYTES, PROT_NONE))
        tl_own_stack_unmap(stack);
    return stack->start;
}

int tl_own_stack_start(tl_own_stack *stack, pthread_t *thread, void *(*run)(void *), void *context) {
    pthread_attr_t attributes;
    int failure = pthread_attr_init(&attributes);
    if (failure)
        return failure;
    failure = stack->start || map(stack, &attributes)
                  ? pthread_attr_setstack(&attributes, stack->start + GUARD_BYTES, stack->bytes - GUARD_BYTES)
                  : EAGAIN;
    if (!failure)
        failure = pthread_create(thread, &attributes, run, context);
    pthread_attr_destroy(&attributes);
    return failure;
}

void tl_own_stack_unmap(tl_own_stack *stack) {
    if (stack->start)
        munmap(stack->start, stack->bytes);
    *stack = (tl_own_stack){0};
}
