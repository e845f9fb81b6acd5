/* What threads do, and the anchors that they give: barriers/store.c, publish.c, batch.c and flat.h.
 * As in mutators.pml, a batch is made up as it is published. */

/* The digits of `moves`. */
#define CUT 1     /* Stores null. */
#define LINK 2    /* Stores a shared object. */
#define INSERT 3  /* Stores a new object that holds the slot's old value. */
#define ATTACH 4  /* Stores a new batch, with any edges. */
#define ROOT 5    /* Publishes such a batch from a root. */
#define STORE 8   /* CUT or LINK. */
#define ANY_MOVE 9
#define NEXT_MOVE DIGIT(moves, moves_left - 1)
#define MAY(kind) (NEXT_MOVE == kind || NEXT_MOVE == ANY_MOVE || (NEXT_MOVE == STORE && kind <= LINK))

/* What a thread has no more use for is forgotten, which saves states. */
inline load_everything() {
    for (thread : 0 .. racing) {
        reach((has[thread] | 1), false);
        assert((reachable & (doomed | ~shared)) == 0);
        has[thread] = (moves_left || roots_left -> reachable : reachable & (standing[thread] | fresh[thread]))
    }
    skip
}

inline exchange(t, kind, place, value) {
    printf("thread %d stores %d into %d, over %d\n", t, value, place / 2, slot[place]);
    logs[t]!ENTRY(kind, place / 2, slot[place], value);
    slot[place] = value
}

#define NOWHERE 10

/* Chooses a slot, as `a`. Of two that are alike, the first will do. */
inline pick_slot(t) {
    PICK(a, has[t]);
    if
    :: a = 2 * a
    :: IS_WIDE(a) && SLOT(a, 0) != SLOT(a, 1) -> a = 2 * a + 1
    fi
}

inline store(t) {
    pick_slot(t);
    PICK(b, ((MAY(CUT) && slot[a]) | (MAY(LINK) -> has[t] & ~1 : 0)));
    d_step { moves_left--; exchange(t, PLAIN, a, b); load_everything() }
}

/* Counts a member's edges within the batch, and logs the others. The slot `a` is read before the exchange. */
inline scan_member(t, o) {
    printf("thread %d publishes %d, which holds %d and %d\n", t, o, SLOT(o, 0), SLOT(o, 1));
    for (side : 0 .. 1) {
        child = SLOT(o, side);
        WHEN(child && HAS(shared, child))
            if
            :: a == NOWHERE -> logs[t]!ENTRY(FRESH, o, 0, child)
            :: a != NOWHERE && slot[a] == child -> logs[t]!ENTRY(INTERPOSED, o, a / 2, child)
            :: else -> logs[t]!ENTRY((no_fresh_test -> FRESH : PLAIN), o, 0, child)
            fi
        OTHERWISE
            WHEN(child)
                WHEN(!count[child] || no_first_edge) anchor[child] = o END;
                count[child]++
            END
        fi
    }
    skip
}

inline finish_store(t) {
    exchange(t, COUNTED, storing_at[t], storing[t]);
    storing[t] = 0;
    storing_at[t] = 0;
    load_everything()
}

#define BATCH ((BIT(b) | BIT(c)) & ~1)

inline fill_slot(t, o, i) {
    PICK(d, has[t] | BATCH);
    SLOT(o, i) = d
}

/* The batch is `b`, and `c` if that is not 0. It goes into the slot `a`. */
inline publish(t) {
    PICK(b, FREE_CELLS);
    if
    :: MAY(INSERT) && !MAY(ATTACH) -> pick_slot(t); slot[a] != 0; SLOT(b, 0) = slot[a]
    :: MAY(ATTACH) || MAY(ROOT) ->
        if :: MAY(ATTACH) -> pick_slot(t) :: MAY(ROOT) -> a = NOWHERE fi;
        if
        :: fill_slot(t, b, 0)
        :: pairs ->
            PICK(c, FREE_CELLS & ~BIT(b));
            SLOT(b, 0) = c;
            fill_slot(t, c, 0);
            WHEN(wide) fill_slot(t, c, 1); SLOT(c, 1) <= SLOT(c, 0) END
        fi;
        WHEN(wide) fill_slot(t, b, 1); c || SLOT(b, 1) <= SLOT(b, 0) END
    fi;
    d_step {
        moves_left--;
        assert(!(witness_reuse && late[0]??[eval(b << 3 | SLOT(b, 0))]));
        count[b] = 1;
        anchor[b] = (a == NOWHERE -> LOST : a / 2);
        scan_member(t, b);
        WHEN(c) scan_member(t, c) END;
        shared = shared | BATCH;
        WHEN(search == ROOTS && !HAS(answered, t)) white = white | BATCH END;
        ADD(has[t], b);
        WHEN(a == NOWHERE)
            logs[t]!ENTRY(BIRTH, 0, 0, b);
            load_everything()
        OTHERWISE
            storing[t] = b;
            storing_at[t] = a;
            WHEN(!halting) finish_store(t) END
        fi
    }
}

#define MAY_KEEP(t, o) if :: HAS(has[t], o) -> ADD(a, o) :: true fi

/* The thread keeps any of what it has in its roots. */
inline answer(t) {
    WHEN(roots)
        MAY_KEEP(t, 1); MAY_KEEP(t, 2); MAY_KEEP(t, 3); MAY_KEEP(t, 4);
        SIZE(a & ~standing[t]) <= roots_left
    END;
    d_step {
        printf("thread %d answers with roots %d %d %d %d\n", t, HAS(a, 1), 2 * HAS(a, 2), 3 * HAS(a, 3), 4 * HAS(a, 4));
        roots_left = roots_left - SIZE(a & ~standing[t]);
        fresh[t] = a;
        has[t] = a;
        due[t] = len(logs[t]);
        ADD(answered, t);
        load_everything()
    }
}
