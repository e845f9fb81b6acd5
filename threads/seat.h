/* Keeps the collector thread off the CPU of the mutator that wakes it. A kernel that knows of no shared
 * cache, as in many virtual machines, wakes a thread where its waker runs even while another CPU is idle. The
 * two then share that CPU until the next tick, which the mutator sees as a pause of milliseconds. */
#ifndef TL_SEAT_H
#define TL_SEAT_H

#include "barriers/pace.h"

#include <sched.h>

/* All zero at first. */
typedef struct tl_seat {
    cpu_set_t allowed; /* By the host. */
    cpu_set_t chosen;
} tl_seat;

/* If the calling thread is on a mutator's CPU, and the host allows it one that has none, moves it to the
 * others. It gives up only that one, since the choice stands until it next meets a mutator. */
void tl_seat_leave(tl_seat *seat, tl_pace *pace);

/* Gives the calling thread back what the host allows it. */
void tl_seat_return(const tl_seat *seat);

#endif
