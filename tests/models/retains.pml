/* Counted roots, as in barriers/roots.c: threads retain and release one object, whichever of them made each
 * retain, and log only the difference. The object may start in a slot too. The cases are in retains.cases. */
#include "settings.pml"

#define SETTINGS(X) X(threads) X(most) X(no_late_release) X(no_begin_first) X(no_keep_apart) \
    X(witness_freed) X(witness_late)
SETTINGS(DECLARE)

#define THREADS 3

/* The program. A thread that has the object may use it until its next answer, with no root. */
byte made, retains;
bit in_slot = 1, has[THREADS];

/* Each thread. It lags from the start of a handshake until it answers, which it can do once it is asked. */
bit lags[THREADS], asked[THREADS], answered[THREADS];
short net[THREADS];
byte late[THREADS];
byte recent[THREADS]; /* The retains in `net` that were made while it lagged, if releases may cancel them. */

/* The collector. `due` has the decrements of the epoch before the one that is next applied, and so on. */
short count = 1;
byte up[2], due[3];
bit freed;

inline flush(t) {
    WHEN(net[t] > 0) up[answered[t]] = up[answered[t]] + net[t]
    OTHERWISE due[1 + answered[t]] = due[1 + answered[t]] - net[t]
    fi;
    due[2] = due[2] + late[t];
    net[t] = 0;
    late[t] = 0;
    recent[t] = 0
}

proctype mutator(byte t) {
end:
    do
    :: atomic { (in_slot || retains) && !has[t] -> has[t] = 1; assert(!freed) }
    :: atomic { in_slot -> in_slot = 0; due[1 + answered[t]]++ }
    :: atomic { has[t] && made < most -> made++; retains++; net[t]++; recent[t] = recent[t] + (lags[t] && no_keep_apart) }
    :: atomic {
            retains -> retains--;
            WHEN(lags[t] && !no_late_release && !recent[t]) late[t]++; assert(!witness_late)
            OTHERWISE net[t]--; recent[t] = recent[t] - (recent[t] > 0)
            fi
       }
    :: atomic { asked[t] -> flush(t); asked[t] = 0; lags[t] = 0; has[t] = 0; answered[t] = 1 }
    od
}

#define EACH(statement) do :: i < threads -> statement; i++ :: else -> break od; i = 0

init {
    byte i;
    atomic { c_code { SETTINGS(READ) }; EACH(run mutator(i)) }
    do
    :: !freed ->
        WHEN(!no_begin_first) atomic { EACH(lags[i] = 1) } END;
        EACH(atomic { lags[i] = 1; asked[i] = 1 });
        EACH(answered[i]);
        atomic {
            count = count + up[0] - due[0];
            assert(count >= 0);
            freed = count == 0;
            assert(!freed || !(retains || in_slot || has[0] || has[1] || has[2]));
            assert(!(freed && witness_freed));
            up[0] = up[1]; up[1] = 0;
            due[0] = due[1]; due[1] = due[2]; due[2] = 0;
            EACH(answered[i] = 0)
        }
    :: else -> break
    od
}
