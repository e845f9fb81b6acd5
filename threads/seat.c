#include "threads/seat.h"

#include "runtime/testing.h"

/* A mutator that has just woken is not yet counted on its CPU, so the last that any was seen on is left too.
 */
static bool is_taken(tl_pace *pace, int cpu) {
    return TL_READ(*tl_pace_on_cpu(pace, cpu)) || cpu == TL_READ(pace->last_cpu);
}

static bool has_free_cpu(tl_pace *pace, const cpu_set_t *cpus) {
    for (int cpu = 0; cpu < CPU_SETSIZE; cpu++)
        if (CPU_ISSET((size_t)cpu, cpus) && !TL_READ(*tl_pace_on_cpu(pace, cpu)))
            return true;
    return false;
}

void tl_seat_leave(tl_seat *seat, tl_pace *pace) {
    cpu_set_t current;
    int own = TL_CPU_OR(sched_getcpu());
    if (own < 0 || own >= CPU_SETSIZE || !is_taken(pace, own) ||
        sched_getaffinity(0, sizeof current, &current))
        return;
    if (!CPU_EQUAL(&current, &seat->chosen)) /* Someone else has set it since. */
        seat->allowed = current;
    cpu_set_t others = seat->allowed;
    CPU_CLR((size_t)own, &others);
    if (has_free_cpu(pace, &others) && !sched_setaffinity(0, sizeof others, &others))
        seat->chosen = others;
}

void tl_seat_return(const tl_seat *seat) {
    cpu_set_t current;
    if (!sched_getaffinity(0, sizeof current, &current) && CPU_EQUAL(&current, &seat->chosen))
        (void)sched_setaffinity(0, sizeof seat->allowed, &seat->allowed);
}
