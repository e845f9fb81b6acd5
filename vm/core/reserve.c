/* To raise an error and to run its handler takes memory, while the data that filled the heap may still be
 * live. So the VM holds one large object, and drops it when an allocation fails.
 *
 * It is made as the heap nears its limit, or before an object so large that it could leap to the limit, and
 * from then on also at a poll. A small heap has no room for it by then, and so has it from the start. */
#include "core/vm.h"

#include <stdlib.h>
#include <string.h>

/* Each size of small object that a handler makes may need a block of 32 KiB to itself. */
enum { RESERVE_BYTES = 16 * 32768 };

static uint64_t bytes_in(const char *size) {
    static const char units[] = "KMGTP";
    char *end;
    uint64_t number = strtoull(size, &end, 10);
    const char *unit = *end ? strchr(units, *end) : NULL;
    return unit ? number << 10 * (unit - units + 1) : number;
}

void reserve_prepare(Vm *vm) {
    tally_description setting = {0};
    for (size_t i = 0; tally_describe_setting(vm->heap, i, &setting); i++)
        if (!strcmp(setting.name, "heap_limit"))
            vm->heap_limit = bytes_in(setting.value);
    vm->wants_reserve = vm->heap_limit && vm->heap_limit / 16 < RESERVE_BYTES;
}

static bool is_missing(Vm *vm) {
    return __atomic_load_n(&vm->wants_reserve, __ATOMIC_RELAXED) &&
           !__atomic_load_n(&vm->reserve, __ATOMIC_RELAXED);
}

static size_t at_most_full_size(uint64_t bytes) {
    return bytes < RESERVE_BYTES ? bytes : RESERVE_BYTES;
}

static void make(Vm *vm, tally_mutator *m, size_t bytes) {
    void *object = tally_alloc(m, vm->types[KIND_BYTEVECTOR], bytes);
    tally_handle *handle = object ? tally_handle_create(m, object) : NULL, *none = NULL;
    /* The release pairs with the acquire in reserve_drop. */
    if (handle &&
        !__atomic_compare_exchange_n(&vm->reserve, &none, handle, false, __ATOMIC_RELEASE, __ATOMIC_RELAXED))
        tally_handle_destroy(m, handle);
}

void reserve_renew(Vm *vm, tally_mutator *m) {
    size_t bytes = at_most_full_size(vm->heap_limit / 4);
    /* With less room than this, a handler may still be using what was dropped. */
    if (is_missing(vm) && tally_stat(vm->heap, "heap_bytes") + 2 * bytes <= vm->heap_limit)
        make(vm, m, bytes);
}

void reserve_before(Vm *vm, tally_mutator *m, size_t bytes) {
    /* A smaller one leaves on_near_limit at least half of the heap's last eighth. */
    if (!vm->heap_limit || bytes <= vm->heap_limit / 16)
        return;
    __atomic_store_n(&vm->wants_reserve, true, __ATOMIC_RELAXED);
    reserve_renew(vm, m);
}

void reserve_near_limit(tally_mutator *m, uint64_t heap_bytes, void *data) {
    Vm *vm = data;
    __atomic_store_n(&vm->wants_reserve, true, __ATOMIC_RELAXED);
    if (is_missing(vm) && heap_bytes < vm->heap_limit)
        make(vm, m, at_most_full_size((vm->heap_limit - heap_bytes) / 4 * 3));
}

bool reserve_drop(Vm *vm, tally_mutator *m) {
    /* The acquire pairs with the release in make. */
    tally_handle *handle = __atomic_exchange_n(&vm->reserve, NULL, __ATOMIC_ACQUIRE);
    if (handle)
        tally_handle_destroy(m, handle);
    return handle;
}
