/* A thread's roots: frames, scanners and counted roots.
 *
 * RELEASES IN ORDER. No release belongs to an earlier epoch than its retain. A thread logs only its retains
 * less its releases, so the collector knows no more than their sum as of each handshake. That sum would be
 * too low if a thread that had not answered released what one that had answered retained. So once a handshake
 * has begun, a release of a shared object belongs to the next epoch, whether or not its thread has answered.
 * It cannot cancel even a retain that its thread has just made, which may be all that this epoch knows of a
 * later one by a thread that has answered.
 */
#ifndef TL_ROOTS_H
#define TL_ROOTS_H

#include "barriers/mutator.h"

/* The count of a frame that is a scanner's. */
#define TL_SCANNER SIZE_MAX

TL_INLINE bool tl_frame_is_scanner(const tally_frame *frame) {
    return frame->private_count == TL_SCANNER;
}

/* Visits the roots of the frames from `top` down to, and not including, `bottom`. */
void tl_frames_visit(const tally_frame *top, const tally_frame *bottom, tally_root_fn *visit, void *context);

/* Logs the retains and releases that have not cancelled, and publishes their objects. Returns the bytes that
 * it published. */
size_t tl_holds_flush(tl_mutator *m);

/* Every handle of a heap, so that destroying the heap frees them. */
typedef struct tl_handles {
    pthread_mutex_t lock;
    struct tl_handle_page *pages;
    tally_handle *unused;
} tl_handles;

bool tl_handles_create(tally_heap *heap);
void tl_handles_destroy(tally_heap *heap);

/* Gives the heap the unused handles that a thread has kept. */
void tl_handles_return_spares(tl_mutator *m);

#endif
