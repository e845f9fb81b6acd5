/* Records whose declared types allow no cycle: orders share customers, and each customer has an address. An
 * order that is replaced takes one of several references from its customer. */
#include "workload.h"

enum { TABLE, ORDER, CUSTOMER, ADDRESS };
enum { ORDERS = 400000, REPLACEMENTS = 3000000, NEW_CUSTOMER_ONE_IN = 4 };

typedef struct record {
    slot part;
    uint64_t number;
} record;

static record *wrap(worker *w, unsigned kind, void *part, uint64_t number) {
    frame roots;
    keep(w, &roots, &part, 1);
    record *made = alloc(w, kind, sizeof *made);
    unkeep(w, &roots);
    made->number = number;
    store(w, made, &made->part, part);
    return made;
}

static void *setup(worker *w) {
    return alloc(w, TABLE, scaled(w, ORDERS, 1) * sizeof(slot));
}

static uint64_t run(worker *w, void *shared) {
    slot *table = shared;
    size_t count = scaled(w, ORDERS, 1);
    uint64_t sum = 0;
    for (size_t left = scaled(w, REPLACEMENTS, 1); left; left--) {
        const record *earlier = load(&table[random_below(w, count)]);
        record *customer = earlier && random_below(w, NEW_CUSTOMER_ONE_IN) ? load(&earlier->part) : NULL;
        if (!customer)
            customer = wrap(w, CUSTOMER, wrap(w, ADDRESS, alloc_leaf(w, 24), left), left);
        sum += customer->number;
        store(w, table, &table[left % count], wrap(w, ORDER, customer, left));
        tick(w);
    }
    return sum;
}

#define HOLDS(type_name)                                                                                     \
    .holds = (const char *const[]) {                                                                         \
        type_name, NULL                                                                                      \
    }

const workload ON_BACKEND(orders) = {{{.name = "table", .slots = ALL_SLOTS, HOLDS("order")},
                                      {.name = "order", .slots = 1, HOLDS("customer")},
                                      {.name = "customer", .slots = 1, HOLDS("address")},
                                      {.name = "address", .slots = 1, HOLDS("leaf")}},
                                     64,
                                     setup,
                                     run,
                                     NULL};
