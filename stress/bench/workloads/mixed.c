/* Buffers of 16 bytes to 1 MiB, each written in full. One in four joins a pool, from which random ones leave
 * to keep it within a budget. The sizes shift from phase to phase, so that memory freed in one size is wanted
 * in another. Each mutator has a pool of its own. */
#include "workload.h"

#include <string.h>

enum { TABLE };
enum { POOL_BYTES = 64 << 20, MEAN_LEAST_BYTES = 96, KEEP_ONE_IN = 4, ANY_SIZE_ONE_IN = 4096 };
enum { LEAST_BITS = 4, MOST_BITS = 20, BYTES_IN_TICK = 1024 };

/* Most of a phase's sizes lie between two powers of two. Each phase keeps about a poolful. */
static const struct phase {
    unsigned least_bits, most_bits;
    size_t buffers;
} phases[] = {{4, 8, 3000000}, {10, 14, 50000}, {16, 20, 800}, {6, 10, 750000},
              {13, 17, 6000},  {4, 7, 3000000}, {4, 20, 3000}, {8, 12, 200000}};

typedef struct buffer {
    size_t bytes;
    unsigned char data[];
} buffer;

typedef struct pool {
    slot *table;
    size_t count, capacity, bytes, budget;
} pool;

static size_t choose_size(worker *w, const struct phase *now) {
    bool any = random_below(w, ANY_SIZE_ONE_IN) == 0;
    unsigned least = any ? LEAST_BITS : now->least_bits, most = any ? MOST_BITS : now->most_bits;
    size_t power = (size_t)1 << (least + random_below(w, most - least));
    return (power + random_below(w, power + 1)) & ~(size_t)7;
}

/* Writes in pieces, so that a large buffer is many operations and not one long gap. */
static buffer *make_buffer(worker *w, size_t bytes) {
    buffer *made = alloc_leaf(w, bytes);
    made->bytes = bytes;
    for (size_t done = 0, all = bytes - sizeof *made; done < all; done += BYTES_IN_TICK) {
        memset(made->data + done, (int)(bytes >> 3 & 255),
               all - done < BYTES_IN_TICK ? all - done : BYTES_IN_TICK);
        tick(w);
    }
    return made;
}

static uint64_t read_and_drop(buffer *old) {
    uint64_t sum = old->bytes + old->data[0] + old->data[old->bytes - sizeof *old - 1];
    release(old, old->bytes);
    return sum;
}

static uint64_t evict(worker *w, pool *p) {
    slot *place = &p->table[random_below(w, p->count)], *last = &p->table[--p->count];
    buffer *old = load(place);
    p->bytes -= old->bytes;
    store(w, p->table, place, load(last));
    store(w, p->table, last, NULL);
    uint64_t sum = read_and_drop(old);
    safepoint(w);
    tick(w);
    return sum;
}

static uint64_t admit(worker *w, pool *p, buffer *added) {
    store(w, p->table, &p->table[p->count++], added);
    p->bytes += added->bytes;
    uint64_t sum = 0;
    while (p->count == p->capacity || p->bytes > p->budget)
        sum += evict(w, p);
    return sum;
}

static size_t pool_capacity(const worker *w) {
    return scaled(w, POOL_BYTES / MEAN_LEAST_BYTES, 2 * MAX_MUTATORS) / w->task.mutators;
}

static void *setup(worker *w) {
    return alloc(w, TABLE, w->task.mutators * sizeof(slot));
}

static uint64_t run(worker *w, void *tables) {
    pool p = {.capacity = pool_capacity(w), .budget = share(w, POOL_BYTES, 1)};
    p.table = alloc(w, TABLE, p.capacity * sizeof(slot));
    store(w, tables, (slot *)tables + w->task.index, p.table);
    uint64_t sum = 0;
    for (size_t i = 0; i < COUNT_OF(phases); i++) {
        for (size_t left = share(w, phases[i].buffers, 1); left; left--) {
            buffer *made = make_buffer(w, choose_size(w, &phases[i]));
            sum += random_below(w, KEEP_ONE_IN) ? read_and_drop(made) : admit(w, &p, made);
        }
    }
    return sum;
}

static uint64_t finish(worker *w, void *tables) {
    uint64_t sum = 0;
    for (unsigned i = 0; i < w->task.mutators; i++) {
        slot *table = load((slot *)tables + i);
        for (const slot *place = table; load(place); place++, safepoint(w))
            sum += read_and_drop(load(place));
        release(table, pool_capacity(w) * sizeof(slot));
    }
    release(tables, w->task.mutators * sizeof(slot));
    return sum;
}

const workload ON_BACKEND(mixed) = {{{.name = "table", .slots = ALL_SLOTS}}, 128, setup, run, finish};
