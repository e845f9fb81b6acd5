/* What threads do: barriers/store.c, publish.c, batch.c, and their side of the handshake.
 *
 * Private objects need no steps of their own. No other thread can see them, and all that a thread could have
 * put in one since its last handshake it still has. So a batch is made up as it is published. */

#define UNBORN ((BIT(objects + 1) - 2) & ~shared)
#define PUBLISHES_WHITE(t) ((search == ROOTS && !HAS(answered, t)) || (no_black_birth && search >= ROOTS))

inline load_everything() {
    for (thread : 0 .. 1) {
        WHEN(!HAS(asleep, thread))
            reach(has[thread]);
            has[thread] = reachable
        END
    }
    assert_unreachable(freed | doomed | cleared)
}

/* No safepoint comes between the exchange and its entry, so they are one step. */
inline exchange(t, kind, object, value) {
    printf("thread %d stores %d into %d, over %d\n", t, value, object, slot[object]);
    logs[t]!ENTRY(kind, object, slot[object], value);
    slot[object] = value
}

hidden byte batch, batch_edges;

/* The batch is `head`, whose slot holds `second`. If that is private too, its slot holds `third`. */
inline publish(t, head, second, third) {
    batch = BIT(head) | (BIT(second) & UNBORN);
    batch_edges = 0;
    slot[head] = second;
    WHEN(SIZE(batch) == 2) slot[second] = third END;
    count[head] = 1;
    EACH(each) {
        WHEN(HAS(batch, each))
            printf("thread %d publishes %d, which holds %d\n", t, each, slot[each]);
            if
            :: HAS(batch, slot[each]) ->
                batch_edges++;
                WHEN(!no_batch_counts) count[slot[each]]++ END
            :: slot[each] && HAS(shared, slot[each]) && !no_batch_log -> logs[t]!ENTRY(EDGE, each, 0, slot[each])
            :: else
            fi
        END
    }
    shared = shared | batch;
    WHEN(PUBLISHES_WHITE(t)) white = white | batch END;
    WHEN(regions && (batch_edges == SIZE(batch) || (uncapped && batch_edges)))
        logs[t]!(ENTRY(REGION, batch_edges, 0, 0) | batch)
    END
}

inline store(t) {
    PICK(a, has[t]);
    PICK(b, has[t] & ~(slot[a] -> 0 : 1));
    d_step { stores_left--; exchange(t, EDGE, a, b); load_everything() }
}

/* By a store, or from a root. */
inline publish_a_batch(t) {
    a = FIRST(UNBORN);
    PICK(b, has[t] | UNBORN & (BIT(a) | BIT(a + 1)));
    WHEN(b > a && HAS(UNBORN, b)) PICK(c, has[t] | BIT(a) | BIT(b)) END;
    if
    :: PICK(d, has[t])
    :: d = 4
    fi;
    d_step {
        stores_left--;
        publish(t, a, b, c);
        if
        :: d < 4 -> exchange(t, COUNTED_EDGE, d, a)
        :: d == 4 && no_birth_count -> count[a]--
        :: else -> logs[t]!ENTRY(OPERATION, BIRTH, 0, a)
        fi;
        ADD(has[t], a);
        load_everything()
    }
}

/* tally_publish on a shared object, which then goes to the other thread outside the heap. */
inline offer(t) {
    PICK(a, has[t] & 14);
    d_step {
        printf("thread %d offers %d\n", t, a);
        stores_left--;
        WHEN(!no_touch) logs[t]!ENTRY(OPERATION, TOUCH, 0, a) END;
        ADD(offered[t], a)
    }
}

inline take_offer(t) {
    printf("thread %d takes the offer\n", t);
    has[t] = has[t] | offered[1 - t];
    offered[1 - t] = 0;
    load_everything()
}

#define MAY_KEEP(t, o) if :: HAS(has[t], o) -> ADD(a, o) :: true fi

/* The thread keeps any of what it has in its roots. It may be blocked, and then it stays so for a while. */
inline answer(t) {
    WHEN(!HAS(asleep, t))
        MAY_KEEP(t, 1); MAY_KEEP(t, 2); MAY_KEEP(t, 3);
        WHEN(SIZE(a & ~standing[t]) > roots_left) a = a & standing[t] END;
        a = a | offered[t];
        if :: sleeps_left -> b = 1 :: true fi
    OTHERWISE
        a = has[t]
    fi;
    d_step {
        printf("thread %d answers with roots %d %d %d, blocked %d\n",
               t, HAS(a, 1), 2 * HAS(a, 2), 3 * HAS(a, 3), b);
        roots_left = roots_left - SIZE(a & ~(standing[t] | offered[t]));
        sleeps_left = sleeps_left - b;
        asleep = asleep | b << t;
        fresh[t] = a;
        has[t] = a;
        due[t] = len(logs[t]);
        ADD(answered, t);
        load_everything()
    }
}

inline wake(t) {
    printf("thread %d unblocks\n", t);
    REMOVE(asleep, t);
    load_everything()
}
