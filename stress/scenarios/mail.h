/* A queue in C memory that carries nodes between threads, each kept by a handle or by a retain. */
#ifndef STRESS_MAIL_H
#define STRESS_MAIL_H

#include "stress/scenarios/scenario.h"

#define MAIL_CAPACITY 64

typedef struct letter {
    memo known;
    tally_handle *handle; /* NULL if it is retained. */
} letter;

typedef struct mail {
    pthread_mutex_t lock; /* Guards the rest. No holder reaches a safepoint. */
    letter letters[MAIL_CAPACITY];
    uint64_t sent, received;
} mail;

/* Neither is a safepoint. A full queue drops the node, and an empty one gives NULL. The node that is received
 * is not rooted. */
void mail_send(worker *w, mail *queue, node *n, bool by_handle);
node *mail_receive(worker *w, mail *queue);

/* A scenario's hooks, for a world whose state is a mail. */
void mail_begin(worker *lead);
void mail_roots(audit *a, world *wd);
void mail_end(worker *lead);

#endif
