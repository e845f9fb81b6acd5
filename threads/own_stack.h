/* A stack for the collector thread in the child of a fork. There glibc would give it that of a thread that
 * was left behind, where the host may still keep its globals. */
#ifndef TL_OWN_STACK_H
#define TL_OWN_STACK_H

#include "runtime/base.h"

#include <pthread.h>

/* All zero at first. */
typedef struct tl_own_stack {
    char *start; /* Of its guard. */
    size_t bytes;
} tl_own_stack;

/* As pthread_create. It maps the stack unless it has one, which no thread may be using. */
int tl_own_stack_start(tl_own_stack *stack, pthread_t *thread, void *(*run)(void *), void *context);
void tl_own_stack_unmap(tl_own_stack *stack);

#endif
