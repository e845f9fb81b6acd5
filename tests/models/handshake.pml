/* The state word of threads/handshake.c, with one step for each atomic operation: one thread that attaches,
 * polls, blocks and detaches as it likes, against the collector. Threads do not meet each other here, so one
 * stands for all. The cases are in handshake.cases. */
#include "settings.pml"

#define SIZES(X) X(epochs) X(holds)
#define RULES(X) \
    X(no_serving_wait) X(no_claim_exchange) X(no_ask_exchange) X(no_standing_clear) X(no_catch_up) \
    X(no_clear_first) X(no_poll_after_hold) X(no_hold_recheck) X(no_ask_again) X(no_insist_first)
#define WITNESSES(X) X(witness_served) X(witness_passed_over) X(witness_freed) X(witness_put_off)
#define SETTINGS(X) SIZES(X) RULES(X) WITNESSES(X)
SETTINGS(DECLARE)

#define BLOCKED 1
#define ASKED 2
#define SERVING 4
#define STANDING 8
#define DETACHED 16
#define MARKS 32
#define EPOCH_OF(word) ((word) >> 6)

/* The registry, and the mutator. */
byte epoch, mark, unanswered;
bit attached, held, patient, poll, puts_off, serving;
short state;
byte own_epoch, own_mark;

/* What only the assertions use. */
byte actors;      /* Those that are using the mutator. */
byte oldest;      /* The epoch of the oldest entry that is not handed over, or 0. */
byte gathered;    /* The last epoch whose handshake is over. */
bit was_asked;    /* The thread takes part in this epoch. */
bit flag_is_due;  /* The collector has asked, and is about to set the poll flag. */
bit world_is_held, gone;

inline answer(word) {
    atomic { actors++; assert(actors == 1) } /* ONE ACTOR */
    atomic { oldest = 0; puts_off = 0; own_epoch = EPOCH_OF(word); own_mark = word & MARKS; actors-- }
}

inline enter_blocked(flags) {
    state = state | BLOCKED | flags
}

inline leave_blocked() {
    word = state;
    do
    :: word & SERVING && !no_serving_wait -> !serving; word = state
    :: else ->
        atomic {
            WHEN(state == word)
                state = word & ~(BLOCKED | (no_standing_clear -> 0 : STANDING));
                break
            OTHERWISE
                word = state
            fi
        }
    od;
    WHEN(word & ASKED && !no_poll_after_hold) poll = 1 END;
    atomic { WHEN(!no_catch_up) own_epoch = EPOCH_OF(word) - (word & ASKED -> 1 : 0) END; word = 0 }
}

inline leave_blocking() {
    do
    :: !held ->
        leave_blocked();
        WHEN(!held || no_hold_recheck) break END;
        enter_blocked(0)
    od
}

inline safepoint() {
    WHEN(!no_clear_first) poll = 0 END;
    word = state;
    WHEN(no_clear_first) poll = 0 END;
    WHEN(word & ASKED)
        WHEN(held)
            enter_blocked(0);
            leave_blocking()
        OTHERWISE
            if
            :: atomic { patient -> puts_off = 1; assert(!witness_put_off) } /* Its nursery is heavy. */
            :: answer(word);
               state = state & ~ASKED;
               atomic { assert(unanswered > 0); unanswered-- }
            fi
        fi
    END;
    word = 0
}

/* A store. Its entry belongs to the epoch after the thread's own, and a weak read stamps that epoch too. */
inline use_the_heap() {
    atomic {
        assert(actors == 0 && !world_is_held);
        assert(own_epoch + 1 > gathered && own_epoch <= epoch);
        assert(own_epoch < epoch || own_mark == mark);      /* After its handshake it publishes black. */
        assert(!(state & ASKED) || poll || flag_is_due || puts_off && patient); /* ASKED AGAIN */
        WHEN(!oldest) oldest = own_epoch + 1 END
    }
}

proctype thread() {
    short word;
    atomic { state = epoch << 6 | BLOCKED | STANDING; own_mark = mark; attached = 1 }
    leave_blocking();
    do
    :: use_the_heap()
    :: safepoint()
    :: puts_off -> poll = 1 /* It has emptied its nursery. */
    :: enter_blocked(0); leave_blocking()
    :: oldest = 0; enter_blocked(DETACHED); break
    od
}

/* Marking begins with some epochs. Those flip the mark, and ask everyone. */
inline ask() {
    atomic {
        if :: everyone = 1; mark = mark ^ MARKS :: everyone = 0 fi;
        epoch++;
        patient = 1;
        was_asked = 0;
        listed = attached && !gone;
        word = state
    }
    do
    :: !listed -> break
    :: else ->
        WHEN(!was_asked && (everyone || !(word & STANDING) || word & DETACHED))
            atomic { unanswered++; was_asked = 1 }
        END;
        atomic {
            WHEN(state == word || no_ask_exchange)
                state = epoch << 6 | mark | word & (BLOCKED | DETACHED) | (was_asked -> ASKED : STANDING);
                flag_is_due = was_asked;
                assert(!(witness_passed_over && !was_asked));
                break
            OTHERWISE
                word = state
            fi
        }
    od;
    atomic { WHEN(was_asked) poll = 1 END; flag_is_due = 0 }
}

inline insist() {
    WHEN(no_insist_first) poll = 1 END;
    atomic { patient = 0; flag_is_due = 1 }
    atomic { WHEN(was_asked && !no_ask_again && !no_insist_first) poll = 1 END; flag_is_due = 0 }
}

inline serve() {
    serving = 1;
    atomic { claimed = state == word || no_claim_exchange; WHEN(claimed) state = state | SERVING END }
    WHEN(claimed)
        answer(word);
        assert(!witness_served);
        gone = (word & DETACHED) != 0;
        assert(!(witness_freed && gone));
        unanswered--;
        state = word & ~ASKED | STANDING
    END;
    serving = 0
}

proctype collector() {
    short word;
    bit everyone, listed, claimed;
    byte holds_left = holds;
    do
    :: epoch < epochs ->
        if :: atomic { holds_left -> holds_left--; held = 1 } :: true fi;
        ask();
        do
        :: held = 0 /* The holder may run out of time. */
        :: patient -> insist()
        :: word = state;
           WHEN(!was_asked || !(word & ASKED)) break END;
           WHEN(word & BLOCKED) serve(); WHEN(claimed) break END END
        od;
        atomic {
            assert(!oldest || oldest > epoch); /* Every entry of this epoch is in. */
            gathered = epoch;
            world_is_held = held && (!was_asked || claimed);
            word = 0; claimed = 0; everyone = 0; listed = 0
        }
        atomic { world_is_held = 0; held = 0 }
    :: else -> break
    od
}

init {
    atomic { c_code { SETTINGS(READ) }; run thread(); run collector() }
}
