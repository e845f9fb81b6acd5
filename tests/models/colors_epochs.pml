/* Epochs, as they bear on anchors: collector/epoch.c, apply.c, delay.c and reports.c. */

/* The order of an epoch's decrements cannot matter, so they are sorted. */
inline delay(list, key, o) {
    late[list]!!((key) << 3 | o)
}

inline ask() {
    printf("an epoch begins\n");
    phase = ASKING
}

inline count_report(t) {
    WHEN(!HAS(roots_counted, t))
        ADD(roots_counted, t);
        EACH(each) {
            WHEN(HAS(fresh[t], each))
                printf("the root %d of thread %d is counted\n", each, t);
                count[each]++;
                anchor_to_root(each);
                WHEN(SHADING) shade(each, true) END
            END
        }
        skip
    END
}

/* All have answered. The old reports let go of their anchors, and roots go before other buffers. */
inline gather() {
    phase = INCREMENTING;
    for (thread : 0 .. racing) {
        EACH(each) {
            WHEN(HAS(standing[thread], each))
                WHEN(anchor[each] == STACK && !no_retire) anchor[each] = LOST END;
                delay(1, LOST, each)
            END
        }
        skip
    }
    for (thread : 0 .. racing) {
        count_report(thread);
        standing[thread] = fresh[thread];
        fresh[thread] = 0
    }
    roots_counted = 0
}

hidden byte ahead_by;

/* The oldest entry of a thread. A buffer can end anywhere, so the threads' entries interleave in any way. */
inline apply(t, drops_source) {
    ahead_by = (HAS(answered, t) && !due[t] -> 2 : 1);
    WHEN(due[t]) due[t]-- END;
    logs[t]?entry;
    source = FIELD(entry, 1);
    target = FIELD(entry, 3);
    printf("an entry of thread %d is applied: kind %d, (%d, %d, %d)\n",
           t, FIELD(entry, 0), source, FIELD(entry, 2), target);
    WHEN(FIELD(entry, 0) == BIRTH)
        delay(ahead_by, LOST, target)
    OTHERWISE
        WHEN(target && FIELD(entry, 0) != COUNTED)
            assert(HAS(shared, target));
            count[target]++;
            if
            :: anchor[target] == LOST -> adopt(target, source, (FIELD(entry, 0) == FRESH))
            :: anchor[target] != LOST && FIELD(entry, 0) == INTERPOSED -> interpose(target, source, FIELD(entry, 2))
            :: else
            fi
        END;
        WHEN(target && SHADING) search_edge(source, target, (FIELD(entry, 0) == COUNTED)) END;
        WHEN(FIELD(entry, 2) && FIELD(entry, 0) != INTERPOSED)
            delay(ahead_by, source, FIELD(entry, 2));
            WHEN(drops_source)
                ADD(has_unkept, ahead_by)
            OTHERWISE
                kept_sources[ahead_by] = kept_sources[ahead_by] | BIT(source) & ~1
            fi
        END
    fi
}

inline apply_one_of(set) {
    PICK(a, set);
    if :: unkept -> b = 1 :: b = 0 fi;
    d_step { apply(a, b) }
}

inline end_epoch() {
    printf("the epoch ends\n");
    do
    :: late[0]?decrement_word ->
        source = decrement_word >> 3;
        target = decrement_word & 7;
        decrement(target, source)
    :: empty(late[0]) -> break
    od;
    for (chosen : 0 .. 1) {
        kept_sources[chosen] = kept_sources[chosen + 1];
        do
        :: late[chosen + 1]?decrement_word -> late[chosen]!decrement_word
        :: empty(late[chosen + 1]) -> break
        od
    }
    kept_sources[2] = 0;
    has_unkept = has_unkept >> 1;
    limbo = 0;
    WHEN(read_settles) read_settles-- END;
    WHEN(unsettled) unsettled-- END;
    WHEN(search == ROOTS) search = TRACE; ADD(grey, 0) END;
    answered = 0;
    phase = BETWEEN
}
