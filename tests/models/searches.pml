/* Trials and marking, and the barrier that they share: collector/search.c, trial.c, verdict.c, marking.c. */

#define IN_DOUBT(o) HAS((IN_TRIAL -> members : white), o)
#define IS_VALIDATED (!unvalidated || no_validate)

/* A member's tie cannot change, so it stands for its own record. */
#define RECORDED_TIE(o) (HAS(members, o) && HAS(members, tie[o]) -> tie[o] : 0)
#define LED_FROM(o) (HAS(led, o) -> BIT(edge[o]) | BIT(RECORDED_TIE(o)) : 0)
hidden byte led;

/* Sets `led` to the white members that an object is, or leads to by the edges that the trial recorded. No path
 * needs more than two. */
inline follow(object) {
    led = BIT(object) & white;
    led = (led | LED_FROM(1) | LED_FROM(2) | LED_FROM(3)) & white;
    led = (led | LED_FROM(1) | LED_FROM(2) | LED_FROM(3)) & white
}

inline blacken(object) {
    follow(object);
    white = white & ~led
}

inline shade(object) {
    WHEN(IN_DOUBT(object))
        if
        :: IN_TRIAL && search != DECIDE -> ADD(shaded, object)
        :: search == DECIDE -> WHEN(!no_late_shade) blacken(object) END
        :: else -> REMOVE(white, object); ADD(grey, object)
        fi
    END
}

/* `rescans` is false under Dijkstra, and wherever Steele falls back to it. */
inline search_edge(from, to, counted, rescans) {
    WHEN(IN_DOUBT(to) && !(counted && (IN_TRIAL || no_counted_shade)))
        if
        :: !rescans -> WHEN(!no_shade) shade(to) END
        :: rescans && !IN_DOUBT(from) && !no_rescan ->
            shade(slot[from]);
            shade(tie[from]);
            WHEN(!no_repeat) unvalidated = ONE_WHOLE_EPOCH END
        :: rescans && IN_DOUBT(from) && IN_TRIAL && !no_inner -> shade(to)
        :: else
        fi
    END
}

/* ---- Trials ---- */

/* The first pass reads slots only to choose members. Here it may choose any, at any time, which covers every
 * choice of suspects, colours and types. */
#define VISITABLE (shared & 14 & ~(ZERO | freed | doomed | members))

inline visit(object) {
    printf("the trial visits %d, whose count is %d\n", object, count[object]);
    WHEN(search == NONE) searches_left--; search = GROW END;
    ADD(members, object);
    noted_count[object] = count[object]
}

/* The second pass. */
inline record(object) {
    printf("the trial reads %d in %d\n", slot[object], object);
    assert(!HAS(freed, object) && !HAS(freed, slot[object]));
    WHEN(HAS(members, slot[object])) edge[object] = slot[object] END;
    ADD(recorded, object);
    search = RECORD;
    WHEN(recorded == members) search = VALIDATE; recorded = 0; unvalidated = ONE_WHOLE_EPOCH END
}

#define EDGES(from, to) ((edge[from] == (to)) + (RECORDED_TIE(from) == (to)))
#define EDGES_INTO(o) (EDGES(1, o) + EDGES(2, o) + EDGES(3, o))

/* Epochs may pass between this and the verdict, and a weak read may shade a member meanwhile. */
inline blacken_members() {
    printf("the trial is validated\n");
    white = members;
    EACH(each) {
        WHEN(noted_count[each] > EDGES_INTO(each) || HAS(shaded, each)) blacken(each) END;
        noted_count[each] = 0
    }
    shaded = 0;
    unvalidated = 0;
    search = DECIDE
}

inline finish_member(object) {
    assert(!HAS(freed, object));
    REMOVE(members, object);
    edge[object] = 0;
    WHEN(HAS(white, object)) REMOVE(white, object); doom(object) END;
    WHEN(!members) search = NONE END
}

/* ---- Marking ---- */

inline marking_begin() {
    printf("marking begins\n");
    searches_left--;
    search = ROOTS;
    white = shared & 14 & ~freed
}

inline scan_grey(object) {
    printf("marking reads %d in %d\n", slot[object], object);
    assert(!HAS(freed, object) && !HAS(freed, slot[object]));
    shade(slot[object]);
    shade(tie[object]);
    REMOVE(grey, object);
    unvalidated = ONE_WHOLE_EPOCH
}

inline sweep() {
    WHEN(white)
        other = FIRST(white);
        REMOVE(white, other);
        WHEN(!HAS(doomed, other)) doom(other) END
    OTHERWISE
        search = NONE
    fi
}

/* No weak reference leads to a white object. */
inline search_decided() {
    search = (IN_TRIAL -> FINISH : SWEEP);
    in_groups = 0;
    unvalidated = 0;
    read_since_validation = 0
}
