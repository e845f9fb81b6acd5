/* Huge pages, and who faults them in. Nothing here bears on safety.
 *
 * A huge page makes a large heap faster, but its fault is a pause: about 0.2 ms at best, and several
 * milliseconds if the kernel must compact memory for it, or a virtual machine's host must find some. So the
 * collector thread takes those faults where it can, and a mutator that outruns it takes small pages while
 * huge ones are slow. Those stay small: the kernel could merge them later, but would hold up every thread
 * that faults meanwhile. */
#ifndef TL_PAGES_H
#define TL_PAGES_H

#include "runtime/space.h"

/* ---- For any thread ---- */

void tl_pages_init(tl_space *space);

/* Each gets memory from tl_chunk_map ready for tl_space_add_chunk. The first, for the collector thread,
 * faults all of it in. The second is for a mutator that has run out. */
tl_paging tl_pages_fault_in(tl_space *space, void *chunk);
tl_paging tl_pages_choose(tl_space *space, void *chunk);

/* For a block that is about to be used, and is not resident. */
void tl_pages_fetch_block(const tl_space *space, const tl_block *block);

/* For a new large object, before anything is written to it. Returns whether it is a table with pages for
 * tl_pages_fault_table. */
bool tl_pages_advise_large(const tl_space *space, tl_large *large, size_t mapped, tl_header header);

/* ---- For the collector ---- */

/* Faults in one more huge page of the newest table. Returns false if there was none. */
bool tl_pages_fault_table(tl_space *space);

#endif
