#include "runtime/large_index.h"

#include "runtime/tables.h"

/* A parent outranks its children. Addresses often lie at an even stride, which one multiplication would leave
 * in order for some strides. */
static uint64_t rank(const tl_large *large) {
    uint64_t mixed = tl_hash(large, 64);
    return tl_hash((const void *)(uintptr_t)(mixed ^ mixed >> 32), 64);
}

static tl_large **toward(tl_large *from, const tl_large *large) {
    return (uintptr_t)large < (uintptr_t)from ? &from->lower : &from->higher;
}

void tl_large_index_add(tl_large **index, tl_large *large) {
    while (*index && rank(*index) > rank(large))
        index = toward(*index, large);
    /* What hung here is split between its two sides. */
    tl_large **lower = &large->lower, **higher = &large->higher;
    for (tl_large *at = *index; at; at = *toward(at, large)) {
        if ((uintptr_t)at < (uintptr_t)large) {
            *lower = at;
            lower = &at->higher;
        } else {
            *higher = at;
            higher = &at->lower;
        }
    }
    *lower = *higher = NULL;
    *index = large;
}

void tl_large_index_remove(tl_large **index, const tl_large *large) {
    while (*index != large)
        index = toward(*index, large);
    tl_large *lower = large->lower, *higher = large->higher;
    while (lower && higher) {
        if (rank(lower) > rank(higher)) {
            *index = lower;
            index = &lower->higher;
            lower = *index;
        } else {
            *index = higher;
            index = &higher->lower;
            higher = *index;
        }
    }
    *index = lower ? lower : higher;
}

tl_large *tl_large_index_find(tl_large *index, const void *word) {
    while (index) {
        uintptr_t start = (uintptr_t)tl_large_object(index) - TL_REACH_BEFORE;
        if ((uintptr_t)word - start <= TL_REACH_BEFORE + index->bytes)
            break;
        index = (uintptr_t)word < start ? index->lower : index->higher;
    }
    return index;
}
