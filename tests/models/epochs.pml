/* Epochs: collector/epoch.c, apply.c, delay.c and reports.c. */

inline ask(everyone) {
    printf("an epoch begins\n");
    phase = ASKING;
    passed_over = (everyone -> 0 : asleep);
    answered = passed_over
}

inline count_root(object) {
    increment(object);
    WHEN(label[object]) region_count[label[object]]++ END;
    WHEN(SHADING && !no_root_shade) shade(object) END
}

inline count_report(t) {
    WHEN(!HAS(roots_counted, t))
        ADD(roots_counted, t);
        EACH(each) { WHEN(HAS(fresh[t], each)) count_root(each) END }
        skip
    END
}

/* All have answered. The reports that are replaced retire, and roots go before other buffers. */
inline gather() {
    phase = INCREMENTING;
    for (thread : 0 .. 1) {
        WHEN(!HAS(passed_over, thread) || no_standing)
            EACH(each) { WHEN(HAS(standing[thread], each)) delay((1 - no_root_lag), 0, each) END }
            count_report(thread);
            standing[thread] = fresh[thread];
            fresh[thread] = 0
        END
    }
    passed_over = 0;
    roots_counted = 0
}

hidden byte ahead_by;

/* The oldest entry of a thread. A buffer can end anywhere, so the threads' entries interleave in any way. */
inline apply(t, affordable, rescans, drops_source) {
    ahead_by = (HAS(answered, t) && !due[t] -> 2 : 1);
    WHEN(due[t]) due[t]-- END;
    logs[t]?entry;
    source = FIELD(entry, 1);
    target = FIELD(entry, 3);
    printf("an entry of thread %d is applied: kind %d, (%d, %d, %d)\n",
           t, FIELD(entry, 0), source, FIELD(entry, 2), target);
    if
    :: FIELD(entry, 0) == REGION -> region_form((entry & 14), FIELD(entry, 1), affordable)
    :: FIELD(entry, 0) == OPERATION ->
        WHEN(source != BIRTH) count_root(target) END;
        WHEN(source == NOTE) ADD(noted, target) END;
        delay(ahead_by, 0, target)
    :: else ->
        WHEN(target)
            WHEN(FIELD(entry, 0) == EDGE) increment(target) END;
            assert(!HAS(freed, source) && !HAS(freed, target));
            WHEN(regions) region_edge(source, target, (FIELD(entry, 0) == COUNTED_EDGE), affordable) END;
            WHEN(SHADING) search_edge(source, target, (FIELD(entry, 0) == COUNTED_EDGE), rescans) END
        END;
        WHEN(FIELD(entry, 2)) delay((ahead_by - no_delay), (drops_source -> UNKEPT : source), FIELD(entry, 2)) END
    fi
}

/* The increments are in. Decrements read no slots, so they are one step. */
inline end_epoch() {
    printf("the epoch ends\n");
    EACH(each) {
        WHEN(provisional[each]) provisional[each]-- END;
        WHEN(waited[each]) waited[each] = 2 END
    }
    do
    :: late[0]?source, target ->
        WHEN(source == UNKEPT) source = (no_unkept_inside -> 0 : target) END;
        assert(!(label[target] && HAS(released, source))); /* SOURCES STAY */
        decrement(target, label[source])
    :: empty(late[0]) -> break
    od;
    for (chosen : 0 .. 1) {
        do
        :: late[chosen + 1]?source, target -> late[chosen]!source, target
        :: empty(late[chosen + 1]) -> break
        od
    }
    WHEN(regions) released = released | freed & ~LABELLED END;
    WHEN(weaks || new_weaks) age_stamps() END;
    WHEN(unvalidated) unvalidated-- END;
    WHEN(search == ROOTS) search = TRACE; ADD(grey, 0) END;
    answered = 0;
    phase = BETWEEN
}
