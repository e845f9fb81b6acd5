/* Weak references, and ONE VERDICT: barriers/weak.c, collector/notes.c, verdict.c and groups.c.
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

/* ---- The collector. `judging` is one object with no count, a search's white ones, or a group of those. ---- */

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

/* Opens a verdict on the object's group, unless a white member that is not yet cleared leads into it from
 * outside. That allows every order that the sort can give. Only members with weak references are listed. */
hidden byte ancestors, component;

inline open_group(object) {
    ancestors = 0;
    EACH(each) { follow(each); WHEN(HAS(led, object) && HAS(noted, each)) ADD(ancestors, each) END }
    follow(object);
    component = ancestors & led;
    WHEN(component == ancestors || no_group_order)
        WHEN(no_whole_cycle) component = BIT(object) END;
        open_verdict(component, 1);
        assert(round <= MOST_ROUNDS + objects) /* No group needs a second verdict. */
    END
}

#define MAY_COMMIT (!was_read && verdict == OPEN)
#define TRIAL_FAILS (!uncondemned && verdict != DEAD && !MAY_COMMIT && by_search && IN_TRIAL && !in_groups)

/* After a failure an object with no count is kept for an epoch, and a group is brought back. A trial sorts its
 * members into groups, if it has the memory. Otherwise a search tries again. */
inline commit(sorts) {
    WHEN(MAY_COMMIT)
        verdict = DEAD
    OTHERWISE
        WHEN(in_groups && !no_bring_back)
            printf("the group is brought back\n");
            assert(!(witness_groups && cleared & members));
            EACH(each) { WHEN(HAS(judging, each)) blacken(each) END }
            skip
        END;
        WHEN(sorts) printf("the trial sorts its members into groups\n"); in_groups = 1 END;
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
    ADD(cleared, object);
    REMOVE(noted, object);
    REMOVE(readable, object);
    REMOVE(judging, object);
    WHEN(!judging && by_search) by_search = 0; WHEN(!in_groups) search_decided() END END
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

inline judge(sorts) {
    if
    :: uncondemned -> chosen = FIRST(uncondemned); condemn(chosen)
    :: !uncondemned && verdict != DEAD -> commit(sorts)
    :: else -> chosen = FIRST(judging); clear(chosen)
    fi
}
