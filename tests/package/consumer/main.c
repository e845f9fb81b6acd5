/* Collects a cycle, and checks that linking Tally left malloc and operator new alone. Also valid as C++. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <tally.h>

#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void require(bool condition, const char *failure) {
    if (!condition) {
        fprintf(stderr, "consumer: %s\n", failure);
        exit(1);
    }
}

int main(void) {
    static tally_type_spec spec;
    spec.name = "link";
    spec.slots = 1;
    tally_error error;
    tally_heap *heap = tally_heap_create(NULL, &error);
    require(heap != NULL, error.message);
    tally_type type = tally_type_register(heap, &spec);
    tally_mutator *m = tally_attach(heap);
    require(type && m, "no memory");

    void *root = NULL;
    tally_frame frame;
    tally_roots_push(m, &frame, &root, 1);
    root = tally_alloc(m, type, sizeof(tally_slot));
    require(root != NULL, "no memory");
    tally_store(m, root, (tally_slot *)root, root);
    tally_collect(m);
    require(tally_stat(heap, "live_objects") == 1, "a rooted cycle was not kept");
    require(tally_load((tally_slot *)root) == root, "a rooted cycle was changed");
    tally_roots_pop(m, &frame);
    tally_collect(m);
    require(tally_stat(heap, "live_objects") == 0, "a dead cycle was not freed");
    tally_detach(m);
    tally_heap_destroy(heap);

    Dl_info owner;
    require(dladdr(dlsym(RTLD_DEFAULT, "malloc"), &owner) && strstr(owner.dli_fname, "/libc.so"),
            "malloc is no longer the C library's");
    void *operator_new = dlsym(RTLD_DEFAULT, "_Znwm");
    require(!operator_new || (dladdr(operator_new, &owner) && strstr(owner.dli_fname, "/libstdc++.so")),
            "operator new is not the C++ library's");
    printf("Tally %s works\n", tally_version());
    return 0;
}
