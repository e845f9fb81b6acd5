#include "runtime/mappings.h"

#include "runtime/guest.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#define LEAST_PAGE (4 * TL_KIB)
#define RANGE_BYTES ((uintptr_t)1024 * TL_MIB)

/* Half of the kernel's default vm.max_map_count. */
#define MOST_EDGES 32768

/* So many holes of this size take over 100 GiB. jemalloc's metadata comes in no smaller pieces. */
#define ALWAYS_GOES (2 * TL_MIB)

/* The pages with ONE_LEFT, in all heaps. Each run of pieces ends in one, so they bound the kernel's mappings.
 */
static size_t edges;

/* Both are clear for a page that is not the arena's. */
typedef enum page_flag {
    STARTS,  /* It is the first of its mapping. */
    ONE_LEFT /* Pieces met after it and one of the two has gone, or it is the last of its mapping. */
} page_flag;

/* For one aligned range of addresses. Most of it is never touched. */
typedef struct tl_page_flags {
    struct tl_page_flags *next;
    uintptr_t range;
    uint64_t words[RANGE_BYTES / LEAST_PAGE * 2 / 64];
} tl_page_flags;

static size_t page_bytes(void) {
    return (size_t)sysconf(_SC_PAGESIZE);
}

void *tl_map_pages(size_t bytes, size_t alignment) {
    size_t slack = tl_excess(alignment, page_bytes());
    char *start = mmap(NULL, bytes + slack, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED)
        return NULL;
    size_t before = slack ? -(uintptr_t)start % alignment : 0;
    if (before)
        munmap(start, before);
    if (before < slack)
        munmap(start + before + bytes, slack - before);
    return start + before;
}

static tl_page_flags *find(tl_page_flags *flags, uintptr_t range) {
    while (flags && flags->range != range)
        flags = flags->next;
    return flags;
}

static bool cover(tl_mappings *mappings, uintptr_t range) {
    tl_page_flags *first = TL_ACQUIRE(mappings->flags); /* Pairs with the exchange below. */
    if (find(first, range))
        return true;
    tl_page_flags *fresh = tl_map_pages(sizeof *fresh, 1);
    if (!fresh)
        return false;
    fresh->range = range;
    do {
        fresh->next = first;
        if (TL_CAS(mappings->flags, &first, fresh))
            return true;
    } while (!find(first, range));
    munmap(fresh, sizeof *fresh);
    return true;
}

static uint64_t *word_of(const tl_mappings *mappings, const char *page) {
    tl_page_flags *flags =
        find(TL_ACQUIRE(mappings->flags), (uintptr_t)page / RANGE_BYTES); /* As in cover. */
    return &flags->words[(uintptr_t)page % RANGE_BYTES / LEAST_PAGE / 32];
}

static uint64_t bit_of(const char *page, page_flag flag) {
    return UINT64_C(1) << ((uintptr_t)page / LEAST_PAGE % 32 * 2 + flag);
}

static bool has(const tl_mappings *mappings, const char *page, page_flag flag) {
    return TL_ACQUIRE(*word_of(mappings, page)) & bit_of(page, flag); /* Pairs with flip. */
}

/* Returns whether the flag was set. */
static bool flip(tl_mappings *mappings, const char *page, page_flag flag) {
    uint64_t bit = bit_of(page, flag);
    bool was_set = __atomic_fetch_xor(word_of(mappings, page), bit, __ATOMIC_ACQ_REL) & bit;
    if (flag == ONE_LEFT)
        TL_ADD(edges, was_set ? SIZE_MAX : 1);
    return was_set;
}

void *tl_mappings_add(tl_mappings *mappings, size_t bytes, size_t alignment) {
    char *start = tl_map_pages(bytes, alignment);
    if (!start)
        return NULL;
    const char *last = start + bytes - page_bytes();
    for (uintptr_t range = (uintptr_t)start / RANGE_BYTES; range <= (uintptr_t)last / RANGE_BYTES; range++) {
        if (!cover(mappings, range)) {
            munmap(start, bytes);
            return NULL;
        }
    }
    flip(mappings, start, STARTS);
    flip(mappings, last, ONE_LEFT);
    return start;
}

bool tl_piece_starts_mapping(const tl_mappings *mappings, const void *piece) {
    return has(mappings, piece, STARTS);
}

bool tl_piece_should_stay(const tl_mappings *mappings, const void *piece, size_t bytes) {
    if (TL_READ(edges) < MOST_EDGES || bytes >= ALWAYS_GOES)
        return false;
    /* The kernel joins neighbouring mappings, so only a piece that follows a hole is sure to make none. */
    return has(mappings, piece, STARTS) || !has(mappings, (const char *)piece - page_bytes(), ONE_LEFT);
}

/* For each of the two pieces that meet after this page. The second to come unmaps it. */
static void leave(tl_mappings *mappings, char *page) {
    if (flip(mappings, page, ONE_LEFT))
        munmap(page, page_bytes());
}

/* No other thread can be changing these. They are cleared first, since a page that is unmapped may be in a
 * new mapping at once. */
static void flip_own(tl_mappings *mappings, const char *starting, const char *ending) {
    if (starting)
        flip(mappings, starting, STARTS);
    if (ending)
        flip(mappings, ending, ONE_LEFT);
}

bool tl_mappings_remove(tl_mappings *mappings, void *piece, size_t bytes) {
    size_t page = page_bytes();
    char *first = piece, *last = first + bytes - page;
    const char *starting = has(mappings, first, STARTS) ? first : NULL;
    const char *ending = has(mappings, last, ONE_LEFT) ? last : NULL;
    size_t own_bytes = ending ? bytes : bytes - page;
    flip_own(mappings, starting, ending);
    if (own_bytes && munmap(first, own_bytes)) {
        flip_own(mappings, starting, ending);
        return false;
    }
    if (!ending) {
        tl_advise(last, page, MADV_DONTNEED);
        leave(mappings, last);
    }
    if (!starting)
        leave(mappings, first - page);
    return true;
}

static void unmap_list(const tl_mappings *mappings) {
    if (mappings->capacity)
        munmap(mappings->abandoned, mappings->capacity * sizeof(tl_piece));
}

/* Not by realloc, which may take a lock. */
static bool make_room_to_abandon(tl_mappings *mappings) {
    if (mappings->count < mappings->capacity)
        return true;
    size_t capacity = tl_max(2 * mappings->capacity, page_bytes() / sizeof(tl_piece));
    tl_piece *grown = tl_map_pages(capacity * sizeof *grown, 1);
    if (!grown)
        return false;
    if (mappings->count)
        memcpy(grown, mappings->abandoned, mappings->count * sizeof *grown);
    unmap_list(mappings);
    mappings->abandoned = grown;
    mappings->capacity = capacity;
    return true;
}

void tl_mappings_abandon(tl_mappings *mappings, void *piece, size_t bytes) {
    if (tl_piece_should_stay(mappings, piece, bytes) && make_room_to_abandon(mappings))
        mappings->abandoned[mappings->count++] = (tl_piece){piece, bytes};
    else
        (void)tl_mappings_remove(mappings, piece, bytes);
}

static int by_address(const void *a, const void *b) {
    uintptr_t first = (uintptr_t)((const tl_piece *)a)->start,
              second = (uintptr_t)((const tl_piece *)b)->start;
    return (first > second) - (first < second);
}

void tl_mappings_destroy(tl_mappings *mappings) {
    if (mappings->count)
        qsort(mappings->abandoned, mappings->count, sizeof(tl_piece), by_address);
    for (size_t i = 0; i < mappings->count; i++)
        (void)tl_mappings_remove(mappings, mappings->abandoned[i].start, mappings->abandoned[i].bytes);
    unmap_list(mappings);
    for (tl_page_flags *flags = mappings->flags, *next; flags; flags = next) {
        next = flags->next;
        munmap(flags, sizeof *flags);
    }
}
