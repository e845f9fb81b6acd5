#include "stress/census.h"

#include "stress/outcome.h"

#include <stdlib.h>

#define FIRST_CAPACITY 1024

static node **find(const census *c, const node *n) {
    for (size_t i = mix((uintptr_t)n);; i++) {
        node **entry = &c->table[i & (c->capacity - 1)];
        if (!*entry || *entry == n)
            return entry;
    }
}

static void grow(census *c) {
    census larger = {.count = c->count, .capacity = c->capacity ? 4 * c->capacity : FIRST_CAPACITY};
    larger.table = must_allocate(larger.capacity, sizeof(node *));
    larger.members = must_allocate(larger.capacity / 2, sizeof(node *));
    for (size_t i = 0; i < c->count; i++)
        *find(&larger, c->members[i]) = larger.members[i] = c->members[i];
    census_free(c);
    *c = larger;
}

void census_add(census *c, node *n) {
    if (c->count == c->capacity / 2)
        grow(c);
    node **entry = find(c, n);
    if (!*entry)
        *entry = c->members[c->count++] = n;
}

bool census_has(const census *c, memo known) {
    return c->count && *find(c, known.node) && known.node->serial == known.serial;
}

void census_free(census *c) {
    free(c->table);
    free(c->members);
}
