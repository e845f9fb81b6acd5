/* Messages that one thread makes and another drops. */
#include "stress/scenarios/mail.h"
#include "stress/scenarios/shapes.h"

#include <inttypes.h>

#define LONGEST_LIST 500

/* The board holds the two ends of a linked list, which starts with a spent link. A link's label is its
 * number. */
enum { HEAD, TAIL };
enum { LINK_NEXT, LINK_MESSAGE };

/* A chain of parts, each labelled with the number that follow it. */
static node *new_message(worker *w) {
    node *message = NULL;
    for (uint32_t i = 0, parts = 1 + roll(&w->dice, w->plan->most_slots); i < parts; i++) {
        node *part = node_new(w, (node_spec){.slots = 1, .raw_bytes = roll(&w->dice, 200), .label = i});
        node_set(w, part, 0, message);
        message = hold(w, BUILDER, part);
    }
    hold(w, BUILDER, NULL);
    return message;
}

/* The consumer's root is all that keeps the message while it reads. */
static void consume(worker *w, node *message) {
    if (!message)
        return;
    hold(w, SPARE, message);
    worker_hesitate(w);
    node *part = held(w, SPARE);
    for (uint32_t left = part->label; left; left--) {
        part = node_get(w, part, 0);
        EXPECT(part && part->label == left - 1, "message %#" PRIx64 " has lost a part", message->serial);
    }
    hold(w, SPARE, NULL);
    outcome_count_item();
}

/* Producers are the even workers, and consumers the odd. A lone worker is both. */
static bool produces(worker *w) {
    return w->plan->threads == 1 ? one_in(&w->dice, 2) : w->index % 2 == 0;
}

static void enqueue(worker *w, node *ends, pthread_mutex_t *lock) {
    hold(w, SPARE, new_message(w));
    node *link = node_new(w, (node_spec){.slots = 2});
    node_set(w, link, LINK_MESSAGE, held(w, SPARE));
    hold(w, SPARE, NULL);

    pthread_mutex_lock(lock);
    node *tail = node_get(w, ends, TAIL);
    if (tail->label - node_get(w, ends, HEAD)->label < LONGEST_LIST) {
        link->label = tail->label + 1;
        node_set(w, tail, LINK_NEXT, link);
        node_set(w, ends, TAIL, link);
    }
    pthread_mutex_unlock(lock);
}

/* Spent links still point at the list, so they die as one long chain. */
static node *dequeue(worker *w, node *ends, pthread_mutex_t *lock) {
    pthread_mutex_lock(lock);
    node *spent = node_get(w, ends, HEAD), *link = node_get(w, spent, LINK_NEXT);
    if (link)
        node_set(w, ends, HEAD, link);
    pthread_mutex_unlock(lock);
    return link ? node_set(w, link, LINK_MESSAGE, NULL) : NULL;
}

static void move_by_slots(worker *w) {
    pthread_mutex_t *lock = &((mail *)w->world->state)->lock;
    node *ends = w->world->board.known.node;
    if (produces(w))
        enqueue(w, ends, lock);
    else
        consume(w, dequeue(w, ends, lock));
}

static void move_by_mail(worker *w) {
    if (produces(w))
        mail_send(w, w->world->state, new_message(w), one_in(&w->dice, 2));
    else
        consume(w, mail_receive(w, w->world->state));
}

static void adjust_queue(plan *p) {
    p->board = 2;
}

static void begin_queue(worker *lead) {
    mail_begin(lead);
    node *spent = node_new(lead, (node_spec){.slots = 2});
    node_set(lead, lead->world->board.known.node, HEAD, spent);
    node_set(lead, lead->world->board.known.node, TAIL, spent);
}

const scenario queue_scenario = {
    .name = "queue",
    .summary = "Producers and consumers, through slots, through handles, and through a C queue with retains",
    .least_heap = {.base = MIB, .per_thread = 256 * KIB},
    .unit = "messages",
    .acyclic = true,
    .adjust = adjust_queue,
    .begin = begin_queue,
    .end = mail_end,
    .roots = mail_roots,
    .moves = {move_by_slots, move_by_mail},
};
