/* Four threads race to replace the entries of a shared table. Each entry is a cycle of two objects. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <tally.h>

enum { THREADS = 4, ENTRIES = 1000, ROUNDS = 100000 };

typedef struct node {
    tally_slot partner; /* Slots come first, and raw data after them. */
    long round;
} node;

static tally_heap *heap;
static tally_type node_type;
static tally_handle *table; /* A root that every thread may read. */

static void *need(void *pointer) {
    if (!pointer) {
        fputs("out of memory\n", stderr);
        exit(1);
    }
    return pointer;
}

static void warn(const tally_event *event, void *stream) {
    if (event->kind == TALLY_EVENT_WARNING)
        fprintf(stream, "tally: %s\n", event->message);
}

static void *work(void *unused) {
    tally_mutator *m = need(tally_attach(heap));
    tally_slot *entries = tally_handle_get(table);
    void *roots[1] = {NULL};
    tally_frame frame;
    tally_roots_push(m, &frame, roots, 1);
    for (long round = 0; round < ROUNDS; round++) {
        /* The second allocation may collect, so the first object needs a root. */
        node *a = roots[0] = need(tally_alloc(m, node_type, sizeof(node)));
        node *b = need(tally_alloc(m, node_type, sizeof(node)));
        a->round = b->round = round;
        tally_store(m, a, &a->partner, b);
        tally_store(m, b, &b->partner, a);
        tally_store(m, entries, &entries[round % ENTRIES], a); /* The old entry is now a dead cycle. */
    }
    tally_roots_pop(m, &frame);
    tally_detach(m);
    return unused;
}

int main(void) {
    tally_error error;
    heap = tally_heap_create(&(tally_config){.on_event = warn, .data = stderr}, &error);
    if (!heap) {
        fprintf(stderr, "%s\n", error.message);
        return 2;
    }
    node_type = tally_type_register(heap, &(tally_type_spec){.name = "node", .slots = 1});
    tally_type array =
        tally_type_register(heap, &(tally_type_spec){.name = "array", .slots = TALLY_ALL_SLOTS});
    tally_mutator *m = need(node_type && array ? tally_attach(heap) : NULL);
    table = need(tally_handle_create(m, need(tally_alloc(m, array, ENTRIES * sizeof(tally_slot)))));

    tally_blocking_begin(m); /* So that nobody waits for this thread while it sleeps. */
    pthread_t threads[THREADS];
    int started = 0;
    while (started < THREADS && pthread_create(&threads[started], NULL, work, NULL) == 0)
        started++;
    for (int i = 0; i < started; i++)
        pthread_join(threads[i], NULL);
    tally_blocking_end(m);

    tally_collect(m);
    unsigned long live = tally_stat(heap, "live_objects");
    printf("%d threads made %d nodes, and %lu objects are alive\n", started, started * ROUNDS * 2, live);
    tally_heap_destroy(heap);
    return live == 1 + 2 * ENTRIES ? 0 : 1;
}
