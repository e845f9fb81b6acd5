/* Builds objects with placement new. A slot that the constructor leaves alone must still be NULL. */
#include <new>
#include <tally.h>

namespace {

struct node {
    tally_slot left, right;
    long id;
    node(tally_mutator *m, void *child, long number) : id(number) {
        tally_store(m, this, &left, child);
    }
};

__attribute__((noinline)) node *make(tally_mutator *m, tally_type type, long id) {
    void *memory = tally_alloc(m, type, sizeof(node));
    return memory ? new (memory) node(m, nullptr, id) : nullptr;
}

} /* namespace */

int main() {
    tally_heap *heap = tally_heap_create(nullptr, nullptr);
    tally_type_spec spec{};
    spec.name = "node";
    spec.slots = 2;
    tally_type type = tally_type_register(heap, &spec);
    tally_mutator *m = tally_attach(heap);
    /* Enough to use each cell of the nursery again. */
    for (long id = 0; id < 1000000; id++) {
        node *fresh = make(m, type, id);
        if (!fresh || tally_load(&fresh->right))
            return 1;
        tally_store(m, fresh, &fresh->right, fresh);
    }
    tally_heap_destroy(heap);
}
