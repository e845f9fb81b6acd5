/* Any bytes are read or refused, and whatever is read can be written and read back. */
#include "core/printer.h"
#include "core/reader.h"

#include <stdlib.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void read_back(Thread *t, Value datum, Buffer *written) {
    tally_frame frame;
    tally_roots_push(t->m, &frame, &datum, 1);
    written->length = 0;
    print(t, written, datum, STYLE_SHARED);
    if (!is_equal(t, datum, read_datum(t, &(Port){.fd = NO_FILE, .buffer = *written})))
        abort();
    tally_roots_pop(t->m, &frame);
}

/* An error unwinds to here. Only the first reading may have one. */
static void read_all(Thread *t, Port *port) {
    static Buffer written;
    static bool reading_back;
    if (setjmp(t->unwind)) {
        if (reading_back)
            abort();
        return;
    }
    for (Value datum; (datum = read_datum(t, port)) != END_OF_FILE;) {
        reading_back = true;
        read_back(t, datum, &written);
        reading_back = false;
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    enum { INPUTS_PER_HEAP = 5000 }; /* Symbols are never freed. */
    static Vm vm;
    static Thread thread;
    static unsigned inputs;
    if (inputs++ % INPUTS_PER_HEAP == 0) {
        if (vm.heap) {
            thread_detach(&thread);
            vm_destroy(&vm);
        }
        vm = (Vm){0};
        thread = (Thread){.vm = &vm};
        if (!vm_create(&vm, NULL) || !thread_attach(&thread))
            abort();
    }
    read_all(&thread,
             &(Port){.fd = NO_FILE, .buffer = {.bytes = (char *)data, .length = size, .capacity = size}});
    return 0;
}
