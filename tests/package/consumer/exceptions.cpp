/* Throws out of each kind of callback that may be left by a jump. */
#include <tally.h>

namespace {

struct error {};

bool out_of_memory(tally_mutator *, size_t, void *) {
    throw error();
}

void finalize(tally_mutator *, void *, void *) {
    throw error();
}

} /* namespace */

int main() {
    tally_config config{};
    config.heap_limit = 32 << 20;
    config.on_out_of_memory = out_of_memory;
    tally_heap *heap = tally_heap_create(&config, nullptr);
    tally_type_spec spec{};
    spec.name = "bytes";
    tally_type type = tally_type_register(heap, &spec);
    tally_mutator *m = tally_attach(heap);
    int caught = 0;
    for (int round = 0; round < 4; round++) {
        tally_frame frame;
        tally_roots_push(m, &frame, nullptr, 0);
        try {
            tally_finalizer_add(m, tally_alloc(m, type, round % 2 ? 2 * config.heap_limit : 8), finalize,
                                nullptr);
            tally_collect(m);
            tally_finalizers_run(m, SIZE_MAX);
        } catch (const error &) {
            caught++;
        }
        tally_roots_pop(m, &frame);
    }
    tally_heap_destroy(heap);
    return caught != 4;
}
