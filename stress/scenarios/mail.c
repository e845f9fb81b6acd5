#include "stress/scenarios/mail.h"

#include "stress/audit.h"

static node *open_letter(worker *w, letter l) {
    node *n = memo_recall(w, l.known, l.handle ? "a handle in a C queue" : "a retain in a C queue");
    if (l.handle) {
        EXPECT(tally_handle_get(l.handle) == n, "the handle of %p gives another object", (void *)n);
        tally_handle_destroy(w->m, l.handle);
    } else {
        tally_release(w->m, node_value(w, n));
    }
    return n;
}

void mail_send(worker *w, mail *queue, node *n, bool by_handle) {
    letter l = {.known = memo_of(n)};
    if (by_handle) {
        l.handle = world_expect_memory(w->world, tally_handle_create(w->m, n));
    } else {
        tally_retain(w->m, node_value(w, n));
        tally_publish(w->m, node_value(w, n));
    }
    pthread_mutex_lock(&queue->lock);
    bool room = queue->sent - queue->received < MAIL_CAPACITY;
    if (room)
        queue->letters[queue->sent++ % MAIL_CAPACITY] = l;
    pthread_mutex_unlock(&queue->lock);
    if (!room)
        open_letter(w, l);
}

node *mail_receive(worker *w, mail *queue) {
    pthread_mutex_lock(&queue->lock);
    letter l =
        queue->received < queue->sent ? queue->letters[queue->received++ % MAIL_CAPACITY] : (letter){0};
    pthread_mutex_unlock(&queue->lock);
    return open_letter(w, l);
}

void mail_begin(worker *lead) {
    mail *queue = lead->world->state = must_allocate(1, sizeof *queue);
    pthread_mutex_init(&queue->lock, NULL);
}

void mail_roots(audit *a, world *wd) {
    mail *queue = wd->state;
    for (uint64_t i = queue->received; i < queue->sent; i++)
        audit_root(a, queue->letters[i % MAIL_CAPACITY].known, "a C queue");
}

void mail_end(worker *lead) {
    while (mail_receive(lead, lead->world->state))
        continue;
}
