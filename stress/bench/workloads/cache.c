/* A server's cache. Every mutator reads and replaces any entry of one table, with no lock. An entry's
 * contents follow from its key, so the answers are the same whichever thread wrote it last. */
#include "workload.h"

enum { ENTRY, TOKEN, RESPONSE, TABLE };
enum { ENTRIES = 1000000, REQUESTS = 2000000, REPLACE_ONE_IN = 4, TOKENS = 18, VALUE_WORDS = 4 };

#define VALUE_BYTES (VALUE_WORDS * sizeof(uint64_t))

typedef struct entry {
    slot value;
    uint64_t key;
} entry;

typedef struct token {
    slot next;
    uint64_t number;
} token;

/* With its text and its tokens, a response is a request's 20 temporaries. */
typedef struct response {
    slot tokens, entry, text;
    uint64_t key;
} response;

static entry *make_entry(worker *w, uint64_t key) {
    uint64_t *words = alloc_leaf(w, VALUE_BYTES);
    for (size_t i = 0; i < VALUE_WORDS; i++)
        words[i] = key * 7 + i;
    void *value = words;
    frame roots;
    keep(w, &roots, &value, 1);
    entry *made = alloc(w, ENTRY, sizeof *made);
    unkeep(w, &roots);
    made->key = key;
    store(w, made, &made->value, value);
    return made;
}

static void release_entry(void *object) {
    entry *old = object;
    release(load(&old->value), VALUE_BYTES);
    release(old, sizeof *old);
}

static response *respond(worker *w, const slot *table, uint64_t key) {
    response *made = alloc(w, RESPONSE, sizeof *made);
    made->key = key;
    void *root = made;
    frame roots;
    keep(w, &roots, &root, 1);
    for (uint64_t i = 0; i < TOKENS; i++) {
        token *parsed = alloc(w, TOKEN, sizeof *parsed);
        parsed->number = key ^ i;
        store(w, parsed, &parsed->next, load(&made->tokens));
        store(w, made, &made->tokens, parsed);
    }
    entry *found = load_shared(&table[key]);
    store(w, made, &made->entry, found);
    uint64_t *text = alloc_leaf(w, VALUE_BYTES);
    unkeep(w, &roots);
    const uint64_t *value = load(&found->value);
    for (size_t i = 0; i < VALUE_WORDS; i++)
        text[i] = value[i] + found->key;
    store(w, made, &made->text, text);
    return made;
}

static uint64_t send_and_drop(response *sent) {
    uint64_t *text = load(&sent->text);
    uint64_t sum = sent->key;
    for (size_t i = 0; i < VALUE_WORDS; i++)
        sum += text[i];
    for (token *at = load(&sent->tokens), *next; at; at = next) {
        sum += at->number;
        next = load(&at->next);
        release(at, sizeof *at);
    }
    release(text, VALUE_BYTES);
    release(sent, sizeof *sent);
    return sum;
}

static void *setup(worker *w) {
    size_t count = scaled(w, ENTRIES, 1);
    slot *table = alloc(w, TABLE, count * sizeof(slot));
    void *root = table;
    frame roots;
    keep(w, &roots, &root, 1);
    for (size_t key = 0; key < count; key++) {
        store(w, table, &table[key], make_entry(w, key));
        tick(w);
    }
    unkeep(w, &roots);
    return table;
}

static uint64_t run(worker *w, void *shared) {
    slot *table = shared;
    size_t count = scaled(w, ENTRIES, 1);
    uint64_t sum = 0;
    for (size_t requests = share(w, REQUESTS, 1); requests; requests--) {
        size_t key = random_below(w, count);
        sum += send_and_drop(respond(w, table, key));
        if (random_below(w, REPLACE_ONE_IN) == 0)
            replace(w, table, &table[key], make_entry(w, key), release_entry);
        quiesce(w);
        tick(w);
    }
    return sum;
}

static uint64_t finish(worker *w, void *shared) {
    size_t count = scaled(w, ENTRIES, 1);
    uint64_t sum = 0;
    for (size_t key = 0; key < count; key++)
        sum += send_and_drop(respond(w, shared, key));
    release_table(shared, count, release_entry);
    return sum;
}

const workload ON_BACKEND(cache) = {{{.name = "entry", .slots = 1},
                                     {.name = "token", .slots = 1},
                                     {.name = "response", .slots = 3},
                                     {.name = "table", .slots = ALL_SLOTS}},
                                    64,
                                    setup,
                                    run,
                                    finish};
