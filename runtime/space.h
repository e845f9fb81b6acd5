/* Where objects live. A chunk is cut into blocks, and a block into cells of one size. A block starts with its
 * map, one byte for each cell, which is not zero while a shared object has the cell. Private objects are not
 * in the map, so emptying a nursery costs nothing for the dead.
 *
 * STABLE BLOCKS. Only the collector makes a block empty, and only an empty block changes its size class. So
 * the collector can walk any block that it finds in use. "The collector" is whoever holds its lock. */
#ifndef TL_SPACE_H
#define TL_SPACE_H

#include "runtime/heap.h"
#include "runtime/list.h"
#include "runtime/object.h"

#define TL_BLOCK_BYTES (32 * TL_KIB)
#define TL_CHUNK_BLOCKS (TL_CHUNK_BYTES / TL_BLOCK_BYTES)
#define TL_INLINE_CLASSES (TALLY_FAST_BYTES / 8 + 1) /* Each is the number of words in the object. */
#define TL_CLASSES 72
#define TL_SMALL_BYTES 8152 /* The largest object in a block. */
#define TL_NODES 8
#define TL_EIGHTHS 8
#define TL_POISON 0xDB
#define TL_SEVERAL_PERIODS UINT16_MAX

enum { TL_CELL_FREE, TL_CELL_SHARED, TL_CELL_SUSPECT };

typedef enum tl_block_state {
    TL_BLOCK_EMPTY,   /* It has no size class. */
    TL_BLOCK_OWNED,   /* It is in a nursery. */
    TL_BLOCK_VACANT,  /* Its owner gave it back with nothing in it. */
    TL_BLOCK_PARTIAL, /* Worth allocating in. */
    TL_BLOCK_FULL     /* Too full for that, short of the heap limit. */
} tl_block_state;

/* Finds an object's byte in its block's map: the object's address over the size of a cell, plus `offset`. */
typedef struct tl_mapper {
    uint64_t reciprocal; /* Of that size, times 2^64 and rounded up, which is exact for a 48-bit address. */
    uintptr_t offset;
} tl_mapper;

typedef struct tl_block {
    /* Set when the block leaves the empty state. */
    _Alignas(TL_LINE) tl_mapper mapper;
    uint32_t reciprocal; /* Of cell_bytes, times 2^32. */
    uint16_t cell_bytes, cells;
    uint16_t first; /* The offset of the first object. */
    uint8_t size_class;

    /* The collector's. */
    bool touched, has_suspects;
    bool labels_bought; /* With the regions' credit. */
    uint32_t freed;
    uint32_t *labels; /* The region of each labelled cell, or NULL. */
    struct tl_block *next_touched, *next_with_suspects;

    /* Under the space's lock. The state is released, for walks. */
    _Alignas(TL_LINE) uint8_t state;
    bool resident; /* While empty: its pages have not gone back to the system. */
    uint8_t room;  /* The eighths that were free when it was filed, and at least 1 if any cell was. */

    /* The owner's, but for the link. The block holds published - freed shared objects. */
    bool cold;               /* It has not been allocated in since it was taken. */
    uint32_t own_cell_bytes; /* Copies, so that publishing reads no line that freeing writes. */
    tl_mapper own_mapper;
    tl_link link; /* Under the space's lock. */
    const void *owner;
    struct tl_block *next_owned;
    uint32_t published;
    uint32_t cursor; /* The cells before this one have been offered since the nursery was last emptied. */
} tl_block;

/* The start of a chunk. It fills block 0, which holds no objects. */
typedef struct tl_chunk {
    tl_block blocks[TL_CHUNK_BLOCKS];
    const tally_heap *heap;
    struct tl_chunk *next;
    unsigned node;
    unsigned empty;       /* How many of its blocks. Under the space's lock. */
    bool has_small_pages; /* Where it has none yet. The collector's, but any thread may read it. */
} tl_chunk;

/* What comes before a large object: whole cache lines, so that the header shares none with the object. */
typedef struct tl_large {
    uint64_t unused[6];
    struct tl_large *lower, *higher; /* See runtime/large_index.h. */
    tl_link link; /* In its thread's list while it is private, and then in the space's, under its lock. */
    union {
        const void *owner;    /* While it is private. */
        tl_link suspect_link; /* The collector's, as is the label. */
    };
    const tally_heap *heap;
    size_t bytes;
    uint32_t label;
    bool is_table; /* See tl_pages_advise_large. */
    tl_header header;
} tl_large;

typedef struct tl_class {
    uint16_t cell_bytes, cells, first;
    size_t waiting; /* Blocks that are vacant or partial. Any thread may read it. */
    tl_link vacant, full;
    tl_link partial[TL_EIGHTHS]; /* By their room. */
} tl_class;

/* See runtime/pages.h. */
typedef enum tl_paging { TL_PAGING_SMALL, TL_PAGING_HUGE, TL_PAGING_RESIDENT } tl_paging;

typedef struct tl_pages {
    uint64_t faulting_since; /* When the fault on a huge page that is under way began, or 0. */
    uint64_t quick;          /* How many of those in a row were quick. */
    uint64_t credit;         /* How many more chunks mutators may keep small. */

    /* Under the space's lock. */
    tl_large *table; /* The newest that may have pages to fault in, or NULL. Only the collector clears it. */
    size_t table_pages; /* How many it has had. */
} tl_pages;

typedef struct tl_space {
    tally_heap *heap;
    bool checked;                                    /* As the heap's. */
    uint8_t class_of[(TL_SMALL_BYTES + 8) / 16 + 1]; /* By cell size, in units of 16 bytes. */
    uint64_t *chunk_bits; /* For conservative scans: one bit for each chunk-sized piece of address space. */

    tl_pages pages;

    /* The collector's. */
    _Alignas(TL_LINE) tl_block *touched; /* Blocks that have had cells freed since they were filed. */
    tl_link *large_cursor;               /* Where the sweep is. Freeing that object moves it on. */

    _Alignas(TL_LINE) pthread_mutex_t lock;
    tl_chunk *chunks;         /* Released, for walks. */
    tl_link empty[TL_NODES];  /* Resident blocks come first. */
    size_t empties;           /* Any thread may read this one. */
    size_t vacancies;         /* Blocks that are vacant. Likewise. */
    size_t resident;          /* How many of the empty ones are. Likewise. */
    size_t fewest_resident;   /* Since the last trim. That many were not needed. */
    size_t holes;             /* The room in all partial blocks, in eighths. */
    uint64_t large_taken;     /* The bytes of all large objects so far. Any thread adds to it. */
    tl_link large;            /* The shared ones. */
    tl_large *large_index;    /* Of those, for conservative scans. */
    tl_large *quarantine[16]; /* In verify mode, freed large objects whose headers can be read. */
    size_t quarantined;
    tl_class classes[TL_CLASSES];

    /* For each chunk-sized piece of TL_KEY_PERIOD, which period of the address space has had shared objects
     * there: its number plus one, 0 for none, or TL_SEVERAL_PERIODS. Any thread may read it. */
    uint16_t periods[TL_KEY_PERIOD / TL_CHUNK_BYTES];
} tl_space;

/* ---- From an address to what is known of it ---- */

TL_INLINE tl_chunk *tl_chunk_of(const void *address) {
    return (tl_chunk *)((uintptr_t)address & ~(TL_CHUNK_BYTES - 1));
}

TL_INLINE tl_block *tl_block_of(const void *address) {
    return &tl_chunk_of(address)->blocks[(uintptr_t)address % TL_CHUNK_BYTES / TL_BLOCK_BYTES];
}

TL_INLINE size_t tl_piece_of_period(const void *address) {
    return (uintptr_t)address % TL_KEY_PERIOD / TL_CHUNK_BYTES;
}

/* Whether no other shared object has had this one's key. See tl_key. */
TL_INLINE bool tl_space_key_is_unique(const tl_space *space, const tl_object *object) {
    return TL_READ(space->periods[tl_piece_of_period(object)]) != TL_SEVERAL_PERIODS;
}

/* Under the space's lock, before an object at this address, or in the chunk there, is shared. */
void tl_space_note_period(tl_space *space, const void *address);

TL_INLINE uint8_t *tl_block_map(const tl_block *block) {
    tl_chunk *chunk = tl_chunk_of(block);
    return (uint8_t *)chunk + (size_t)(block - chunk->blocks) * TL_BLOCK_BYTES;
}

TL_INLINE tl_object *tl_block_object(const tl_block *block, size_t index) {
    return (tl_object *)(tl_block_map(block) + block->first + index * block->cell_bytes);
}

/* The cell of an object, or of any address from its start to its end inclusive. */
TL_INLINE size_t tl_cell_index(const tl_block *block, const void *address) {
    return ((uintptr_t)address % TL_BLOCK_BYTES - block->first) * block->reciprocal >> 32;
}

TL_INLINE uint8_t *tl_mapper_byte(const tl_mapper *mapper, const tl_object *object) {
    return (uint8_t *)((uintptr_t)((__uint128_t)(uintptr_t)object * mapper->reciprocal >> 64) +
                       mapper->offset);
}

TL_INLINE uint8_t *tl_map_byte(const tl_block *block, const tl_object *object) {
    return tl_mapper_byte(&block->mapper, object);
}

/* For the collector, which may then read the block's map. See STABLE BLOCKS. */
TL_INLINE bool tl_block_has_cells(const tl_block *block) {
    return TL_ACQUIRE(block->state) != TL_BLOCK_EMPTY; /* Pairs with restate. */
}

TL_INLINE uint32_t tl_block_used(const tl_block *block) {
    return block->published - TL_READ(block->freed);
}

/* Offering a block once a quarter is free bounds both the memory that is stranded and the work of stepping
 * over survivors. */
TL_INLINE bool tl_block_is_worth_offering(const tl_block *block, uint32_t used) {
    return 4 * used <= 3U * block->cells;
}

TL_INLINE tl_large *tl_large_of(const tl_object *object) {
    return (tl_large *)(uintptr_t)object - 1;
}

TL_INLINE tl_object *tl_large_object(tl_large *large) {
    return (tl_object *)(large + 1);
}

TL_INLINE size_t tl_object_bytes(const tl_object *object, tl_header header) {
    return header & TL_LARGE ? tl_large_of(object)->bytes : tl_block_of(object)->cell_bytes - sizeof header;
}

/* For at most TL_SMALL_BYTES. */
TL_INLINE unsigned tl_class_for(const tl_space *space, size_t bytes) {
    if (bytes <= TALLY_FAST_BYTES)
        return bytes ? (unsigned)(bytes + 7) / 8 : 1;
    return space->class_of[(bytes + 8 + 15) / 16];
}

/* The block around an arbitrary word, if the word is in this heap's chunks. Block 0 does not count, since a
 * large object may end where a chunk starts. Needs conservative scanning on. */
tl_block *tl_space_find_block(const tl_space *space, const void *word);

/* A word on a stack keeps the object that it points into, just past, or up to this many bytes before. For a
 * loop over `array[i - 1]`, compilers often keep only `array - 1`. */
#define TL_REACH_BEFORE sizeof(tl_header)

/* The cells that an arbitrary address in a block keeps: two at most, where it lies between them. */
typedef struct tl_cell_range {
    size_t first, end;
} tl_cell_range;

tl_cell_range tl_block_find_cells(const tl_block *block, const void *word);

/* ---- For any thread ---- */

void tl_classes_define(tl_space *space);
bool tl_space_create(tally_heap *heap);
void tl_space_destroy(tally_heap *heap);

typedef enum tl_shortage { TL_SHORT_OF_LIMIT, TL_SHORT_OF_CHUNKS } tl_shortage;

/* A block for `owner` to allocate in. If it is `choosy`, the heap may grow by a bounded amount so that the
 * block is mostly free. On NULL, *shortage says why. */
tl_block *tl_space_take(tl_space *space, unsigned size_class, unsigned node, const void *owner, bool choosy,
                        tl_shortage *shortage);

/* When no other can be had: any block of the class with a free cell, or any empty one on any node. */
tl_block *tl_space_take_any(tl_space *space, unsigned size_class, const void *owner);

/* Takes back blocks, linked by next_owned, that hold no private objects. */
void tl_space_give(tl_space *space, tl_block *blocks);

/* For the child of a fork, which holds the lock. The owner's blocks become nobody's, and are never reused. */
void tl_space_disown(tl_space *space, const void *owner);

/* Whether so many blocks are vacant that the collector should file them now. Until it does, only their own
 * size classes can use them. */
TL_INLINE bool tl_space_wants_filing(const tl_space *space) {
    return TL_READ(space->vacancies) >= TL_CHUNK_BLOCKS / 4;
}

/* Adds memory from tl_chunk_map. */
void tl_space_add_chunk(tl_space *space, void *memory, unsigned node, tl_paging paging);

/* Counts bytes towards the heap limit, unless they would pass it. */
bool tl_space_charge(tl_space *space, size_t bytes);

/* Makes a use of a dead object's bytes visible, to verify mode or to a memory checker. */
void tl_space_poison(const tl_space *space, tl_object *object, size_t bytes);

/* ---- For the collector ---- */

/* For a shared one. runtime/large.h has the rest. */
void tl_large_free(tl_space *space, tl_object *object);

/* The two halves of freeing a cell. Both come before the next tl_space_file. */
TL_INLINE void tl_cell_set_free(uint8_t *map_byte) {
    TL_RELEASE(*map_byte, TL_CELL_FREE); /* Pairs with tl_free_cells in threads/spans.h. */
}

TL_INLINE void tl_block_count_freed(tl_space *space, tl_block *block) {
    TL_WRITE(block->freed, block->freed + 1);
    if (TL_UNLIKELY(!block->touched)) {
        block->touched = true;
        block->next_touched = space->touched;
        space->touched = block;
    }
}

/* Lets the cells of small objects be used again, unpoisoned. Returns the bytes of the objects. */
size_t tl_space_free_each(tl_space *space, tl_object *const *objects, size_t count);

/* Lets a shared object's memory be used again. */
TL_INLINE void tl_space_free(tl_space *space, tl_object *object, tl_header header) {
    if (TL_UNLIKELY(header & TL_LARGE)) {
        tl_large_free(space, object);
        return;
    }
    tl_block *block = tl_block_of(object);
    uint8_t *byte = tl_map_byte(block, object);
    if (TL_UNLIKELY(space->checked))
        tl_space_poison(space, object, block->cell_bytes - sizeof header);
    tl_block_count_freed(space, block);
    tl_cell_set_free(byte);
}

/* Moves blocks whose cells were freed, and vacant ones, to the lists where they now belong. */
void tl_space_file(tl_space *space);

/* Giving empty blocks back to the system, in two passes over the chunks: whole chunks first, and then the
 * blocks of others. To begin, set `blocks` alone. Only one may be under way. */
typedef struct tl_trim {
    size_t blocks; /* Still to give back. 0 once it is over. */
    tl_chunk **place;
    bool by_blocks;
} tl_trim;

/* Goes on for about `slice` blocks, and returns how many bytes it gave back. It may unmap chunks, so no walk
 * may be under way, and no block may be on a list of the collector's unless it is flagged has_suspects. */
size_t tl_space_trim(tl_space *space, tl_trim *trim, size_t slice);

/* How many empty blocks have gone unused since the last call. */
size_t tl_space_surplus(tl_space *space);

/* A walk over the shared objects that are not freed. It may miss those published after it began. The visitor
 * must not free. Only one sliced walk may be under way. */
typedef void tl_object_fn(tl_object *object, tl_header header, void *context);
typedef struct tl_walk {
    tl_chunk *chunk;
    size_t block;
} tl_walk;

void tl_walk_begin(tl_space *space, tl_walk *walk);

/* Visits about `budget` objects. Returns false at the end. */
bool tl_walk_slice(tl_space *space, tl_walk *walk, size_t budget, tl_object_fn *visit, void *context);

/* A whole walk, which leaves a sliced one undisturbed. */
void tl_walk_all(tl_space *space, tl_object_fn *visit, void *context);

#endif
