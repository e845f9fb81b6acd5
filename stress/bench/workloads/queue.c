/* Messages of three objects pass through a bounded queue in the heap. Mutators pair off as producer and
 * consumer. One that has no partner takes both parts in turn. */
#include "workload.h"

#include <pthread.h>

enum { MESSAGE, TABLE };
enum { MESSAGES = 24000000, BURST = 256, BURSTS_QUEUED = 64, LEAST_WORDS = 2, MOST_WORDS = 16 };
enum { CAPACITY = BURST * BURSTS_QUEUED };

typedef struct header {
    uint64_t sequence, words;
} header;

typedef struct message {
    slot header, body;
} message;

/* How many bursts have been made, and how many dropped. */
typedef struct channel {
    _Alignas(64) pthread_mutex_t lock;
    pthread_cond_t changed;
    size_t made, dropped;
} channel;

static channel channels[MAX_MUTATORS / 2];

static size_t channel_count(const worker *w) {
    return (w->task.mutators + 1) / 2;
}

static message *make_message(worker *w, uint64_t sequence) {
    size_t words = LEAST_WORDS + random_below(w, MOST_WORDS - LEAST_WORDS + 1);
    message *made = alloc(w, MESSAGE, sizeof *made);
    void *root = made;
    frame roots;
    keep(w, &roots, &root, 1);
    header *head = alloc_leaf(w, sizeof *head);
    head->sequence = sequence;
    head->words = words;
    store(w, made, &made->header, head);
    uint64_t *body = alloc_leaf(w, words * sizeof *body);
    for (size_t i = 0; i < words; i++)
        body[i] = sequence + i;
    store(w, made, &made->body, body);
    unkeep(w, &roots);
    return made;
}

static void produce(worker *w, slot *queue, size_t burst) {
    for (size_t i = burst * BURST; i < (burst + 1) * BURST; i++) {
        store(w, queue, &queue[i % CAPACITY], make_message(w, i));
        tick(w);
    }
}

static uint64_t consume(worker *w, slot *queue, size_t burst) {
    uint64_t sum = 0;
    for (size_t i = burst * BURST; i < (burst + 1) * BURST; i++) {
        message *taken = load(&queue[i % CAPACITY]);
        header *head = load(&taken->header);
        uint64_t *body = load(&taken->body);
        expect(head->sequence == i, "a message is out of order");
        for (size_t word = 0; word < head->words; word++)
            sum += body[word];
        store(w, queue, &queue[i % CAPACITY], NULL);
        release(body, head->words * sizeof *body);
        release(head, sizeof *head);
        release(taken, sizeof *taken);
        tick(w);
    }
    safepoint(w);
    return sum;
}

/* Waits until *progress + lead passes `burst`. Time spent waiting for the partner is no gap. */
static void await(worker *w, channel *c, const size_t *progress, size_t lead, size_t burst) {
    if (__atomic_load_n(progress, __ATOMIC_ACQUIRE) + lead > burst) /* Pairs with advance. */
        return;
    blocking_begin(w);
    uint64_t start = now_ns();
    pthread_mutex_lock(&c->lock);
    while (*progress + lead <= burst)
        pthread_cond_wait(&c->changed, &c->lock);
    pthread_mutex_unlock(&c->lock);
    w->task.batch_start_ns += now_ns() - start;
    blocking_end(w);
}

/* Wakes the partner only when it has a good stretch of work, or the last of it. */
static void advance(channel *c, size_t *progress, size_t bursts) {
    pthread_mutex_lock(&c->lock);
    size_t done = *progress + 1;
    __atomic_store_n(progress, done, __ATOMIC_RELEASE);
    pthread_mutex_unlock(&c->lock);
    if (done % (BURSTS_QUEUED / 4) == 0 || done == bursts)
        pthread_cond_signal(&c->changed);
}

static void *setup(worker *w) {
    slot *queues = alloc(w, TABLE, channel_count(w) * sizeof(slot));
    void *root = queues;
    frame roots;
    keep(w, &roots, &root, 1);
    for (size_t i = 0; i < channel_count(w); i++) {
        store(w, queues, &queues[i], alloc(w, TABLE, CAPACITY * sizeof(slot)));
        pthread_mutex_init(&channels[i].lock, NULL);
        pthread_cond_init(&channels[i].changed, NULL);
    }
    unkeep(w, &roots);
    return queues;
}

static uint64_t run(worker *w, void *queues) {
    unsigned index = w->task.index;
    slot *queue = load((slot *)queues + index / 2);
    channel *c = &channels[index / 2];
    bool produces = index % 2 == 0, consumes = !produces || index + 1 == w->task.mutators;
    size_t bursts = scaled(w, MESSAGES / BURST, MAX_MUTATORS) / channel_count(w);
    size_t lag = produces ? BURSTS_QUEUED / 2 : 0; /* Alone, a mutator keeps the queue half full. */
    uint64_t sum = 0;
    for (size_t step = 0; step < bursts + lag; step++) {
        if (produces && step < bursts) {
            await(w, c, &c->dropped, BURSTS_QUEUED, step);
            produce(w, queue, step);
            advance(c, &c->made, bursts);
        }
        if (consumes && step >= lag) {
            await(w, c, &c->made, 0, step - lag);
            sum += consume(w, queue, step - lag);
            advance(c, &c->dropped, bursts);
        }
    }
    return sum;
}

static void release_queue(void *queue) {
    release(queue, CAPACITY * sizeof(slot));
}

static uint64_t finish(worker *w, void *queues) {
    release_table(queues, channel_count(w), release_queue);
    return 0;
}

const workload ON_BACKEND(queue) = {
    {{.name = "message", .slots = 2}, {.name = "table", .slots = ALL_SLOTS}}, 256, setup, run, finish};
