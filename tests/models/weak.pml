/* Weak references, and ONE VERDICT: barriers/weak.c and collector/notes.c.
 *
 * weak[o] is the state of the one weak reference to o. Up to 2 it is a stamp: how far its epoch is ahead of
 * the last that was applied. Each atomic operation on it, or on the verdict, is a step. */
#define CLEARED 3
#define CONDEMNED(round) (CLEARED + (round))
#define IS_UNAPPLIED(state) (state == 1 || state == 2)
#define MOST_ROUNDS 3

#define OPEN 0
#define VETOED 1
#define DEAD 2
byte round, verdict;

/* ---- A reader. seen[] is the state that it last loaded. ---- */

byte reading[2], may_stamp;
#define MY_STAMP(t) (1 + HAS(answered, t))

#define WITHOUT_WEAK(t) (has[t] & ~readable & (!weak[1] << 1 | !weak[2] << 2 | !weak[3] << 3))

/* Any thread may read it from now on, even before its note is applied. */
inline create_weak(t, object) {
    printf("thread %d makes a weak reference to %d\n", t, object);
    stores_left--;
    ADD(readable, object);
    weak[object] = MY_STAMP(t);
    logs[t]!ENTRY(OPERATION, NOTE, 0, object)
}

inline end_read(t, alive) {
    printf("thread %d's weak read of %d gives %d\n", t, reading[t], alive * reading[t]);
    WHEN(alive) ADD(has[t], reading[t]); load_everything() OTHERWISE assert_unreachable(BIT(reading[t])) fi;
    assert(!(witness_revival && alive && !count[reading[t]]));
    reading[t] = 0;
    seen[t] = 0
}

inline load_state(t) {
    seen[t] = weak[reading[t]];
    if
    :: seen[t] == CLEARED -> end_read(t, 0)
    :: seen[t] < CLEARED && seen[t] >= MY_STAMP(t) -> end_read(t, 1)
    :: seen[t] < MY_STAMP(t) -> ADD(may_stamp, t)
    :: else
    fi
}

inline continue_read(t) {
    WHEN(HAS(may_stamp, t))
        REMOVE(may_stamp, t);
        WHEN(weak[reading[t]] == seen[t] || no_stamp_exchange)
            weak[reading[t]] = MY_STAMP(t);
            end_read(t, 1)
        OTHERWISE
            load_state(t)
        fi
    OTHERWISE
        WHEN(seen[t] == CONDEMNED(round) && verdict == OPEN && !no_weak_veto) verdict = VETOED END;
        WHEN(seen[t] == CONDEMNED(round) && verdict == DEAD) end_read(t, 0) OTHERWISE ADD(may_stamp, t) fi
    fi
}

inline age_stamps() {
    EACH(each) {
        WHEN(weak[each] == 1 && search == DECIDE) ADD(read_since_validation, each) END;
        WHEN(IS_UNAPPLIED(weak[each])) weak[each]-- END
    }
    for (thread : 0 .. 1) { WHEN(IS_UNAPPLIED(seen[thread])) seen[thread]-- END }
    skip
}

/* ---- The collector. `judging` is the group: one object with no count, or a search's white ones. ---- */

byte uncondemned;
bit by_search, was_read;

inline open_verdict(set, searching) {
    printf("a verdict opens\n");
    round++;
    verdict = OPEN;
    judging = set;
    uncondemned = judging;
    by_search = searching
}

inline condemn(object) {
    REMOVE(uncondemned, object);
    if
    :: by_search && !HAS(white, object)
    :: else ->
        WHEN(!no_weak_stamp && (IS_UNAPPLIED(weak[object]) || (by_search && HAS(read_since_validation, object))))
            was_read = 1;
            WHEN(by_search && IN_TRIAL) blacken(object) END;
            WHEN(by_search && !IN_TRIAL) shade(object) END
        OTHERWISE
            printf("the weak reference to %d is condemned\n", object);
            weak[object] = CONDEMNED(round)
        fi
    fi
}

/* After a failure a search tries again, and an object with no count is kept for an epoch. */
inline commit() {
    WHEN(!was_read && verdict == OPEN)
        verdict = DEAD
    OTHERWISE
        WHEN(!by_search)
            other = FIRST(judging);
            count[other]++;
            WHEN(label[other]) region_count[label[other]]++ END;
            delay(0, 0, other)
        END;
        judging = 0;
        was_read = 0;
        by_search = 0
    fi
}

inline clear(object) {
    printf("the weak reference to %d is cleared\n", object);
    assert_unreachable(BIT(object));
    assert(!witness_cleared);
    weak[object] = CLEARED;
    REMOVE(noted, object);
    REMOVE(readable, object);
    REMOVE(judging, object);
    WHEN(!judging && by_search) by_search = 0; search_decided() END
}

/* The weak reference itself may be freed, but only after the epoch of its last read. */
#define IS_FORGETTABLE(o) (!IS_UNAPPLIED(weak[o]) && reading[0] != o && reading[1] != o)
#define FORGETTABLE (noted & (IS_FORGETTABLE(1) << 1 | IS_FORGETTABLE(2) << 2 | IS_FORGETTABLE(3) << 3))

inline forget(object) {
    printf("the weak reference to %d is freed\n", object);
    weak[object] = CLEARED;
    REMOVE(noted, object);
    REMOVE(readable, object);
    REMOVE(read_since_validation, object)
}

inline judge() {
    if
    :: uncondemned -> chosen = FIRST(uncondemned); condemn(chosen)
    :: !uncondemned && verdict != DEAD -> commit()
    :: else -> chosen = FIRST(judging); clear(chosen)
    fi
}
