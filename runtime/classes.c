/* The size classes, and how the cells of each lie in a block. */
#include "runtime/space.h"

/* The map is whole groups of 64 bytes. The 16 bytes after it align objects whose cells allow that. */
static size_t first_object(size_t cells) {
    return (cells + 63) / 64 * 64 + 16;
}

/* The address just past the last object must be in the block, for a conservative scan. */
static size_t cell_room(size_t cells) {
    return TL_BLOCK_BYTES - 1 - (first_object(cells) - sizeof(tl_header));
}

static size_t cells_that_fit(size_t cell_bytes) {
    size_t cells = TL_BLOCK_BYTES / (cell_bytes + 1);
    while (cells * cell_bytes > cell_room(cells))
        cells--;
    return cells;
}

static void define_class(tl_class *class, size_t cell_bytes) {
    class->cell_bytes = (uint16_t)cell_bytes;
    class->cells = (uint16_t)cells_that_fit(cell_bytes);
    class->first = (uint16_t)first_object(class->cells);
}

/* Above the inline classes, each cell is about an eighth larger than the last, and then as large as it can be
 * without a block holding fewer. */
void tl_classes_define(tl_space *space) {
    unsigned count = 1;
    for (; count < TL_INLINE_CLASSES; count++)
        define_class(&space->classes[count], (count + 1) * sizeof(tl_header));
    size_t unit = space->classes[count - 1].cell_bytes / 16 + 1;
    for (size_t wanted = unit * 16; unit < sizeof space->class_of; count++) {
        size_t cells = cells_that_fit(wanted);
        size_t cell_bytes = cell_room(cells) / cells / 16 * 16;
        define_class(&space->classes[count], cell_bytes);
        for (; unit <= cell_bytes / 16 && unit < sizeof space->class_of; unit++)
            space->class_of[unit] = (uint8_t)count;
        wanted = tl_min((cell_bytes + cell_bytes / 8) / 16 * 16, TL_SMALL_BYTES + 8);
    }
}
