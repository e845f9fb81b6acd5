#include "threads/seat.h"

void tl_seat_leave(tl_seat *seat, int cpu) {
    cpu_set_t current;
    if (cpu < 0 || cpu >= CPU_SETSIZE || sched_getcpu() != cpu ||
        sched_getaffinity(0, sizeof current, &current))
        return;
    if (!CPU_EQUAL(&current, &seat->chosen)) /* Someone else has set it since. */
        seat->allowed = current;
    cpu_set_t others = seat->allowed;
    CPU_CLR((size_t)cpu, &others);
    if (CPU_COUNT(&others) && !sched_setaffinity(0, sizeof others, &others))
        seat->chosen = others;
}

void tl_seat_return(const tl_seat *seat) {
    cpu_set_t current;
    if (!sched_getaffinity(0, sizeof current, &current) && CPU_EQUAL(&current, &seat->chosen))
        (void)sched_setaffinity(0, sizeof seat->allowed, &seat->allowed);
}
