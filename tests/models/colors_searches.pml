/* The anchors that searches give: collector/search.c, trial.c, verdict.c and marking.c. Members are taken in
 * any order, since theirs depends on addresses. */

#define HAS_READ read_settles = (phase == BETWEEN -> 2 : 3)
#define IS_VALIDATED (read_settles <= 1)
#define IN_DOUBT(o) HAS((IN_TRIAL -> members : white), o)

inline make_grey(o) {
    REMOVE(white, o);
    ADD(grey, o)
}

inline shade(o, by_root) {
    WHEN(IN_TRIAL)
        shaded = shaded | members & BIT(o)
    OTHERWISE
        WHEN(HAS(white, o))
            if
            :: anchor[o] != STACK && by_root -> REMOVE(queued, o); anchor[o] = STACK
            :: anchor[o] != STACK && !by_root && !no_shade_queue -> suspect(o)
            :: else
            fi;
            make_grey(o)
        END
    fi
}

inline search_edge(from, to, counted) {
    WHEN(IN_TRIAL && HAS(members, from) && !no_source_requeue) ADD(requeue, from) END;
    WHEN(!(counted && IN_TRIAL) && IN_DOUBT(to))
        WHEN(!steele || search == BLACKEN || search == FINISH || phase != INCREMENTING || (IN_TRIAL && IN_DOUBT(from)))
            shade(to, false)
        OTHERWISE
            WHEN(!IN_DOUBT(from))
                for (side : 0 .. 1) { child = SLOT(from, side); shade(child, false) }
                HAS_READ
            END
        fi
    END
}

/* ---- Trials ---- */

inline visit(o) {
    ADD(members, o);
    ADD(unread, o);
    REMOVE(queued, o);
    outside[o] = count[o]
}

inline trial_begin() {
    printf("a trial begins\n");
    searches_left--;
    search = GROW;
    EACH(each) { WHEN(HAS(queued, each)) visit(each) END }
    skip
}

inline read_member(o) {
    printf("the trial reads %d, in pass %d\n", o, search);
    REMOVE(unread, o);
    for (side : 0 .. 1) {
        child = SLOT(o, side);
        if
        :: search == GROW && child && !HAS(members | doomed, child) && IS_STRONG(child, o) -> visit(child)
        :: search == RECORD && HAS(members, child) ->
            outside[child]--;
            WHEN(anchor[child] == o) ADD(claimed, child) END;
            ADD(edges[o], child)
        :: else
        fi
    }
    WHEN(!unread)
        WHEN(search == GROW) unread = members OTHERWISE HAS_READ fi;
        search++
    END
}

/* From here on, `unread` is the verdict's work list. */
inline blacken(member, key) {
    ADD(black, member);
    ADD(unread, member);
    WHEN(anchor[member] != STACK) anchor[member] = key END;
    printf("%d survives, with the anchor %d\n", member, anchor[member])
}

inline follow_edges(o) {
    REMOVE(unread, o);
    EACH(each) {
        WHEN(HAS(edges[o] & ~black, each)) source = (no_trial_anchor -> anchor[each] : o); blacken(each, source) END
    }
    skip
}

#define IS_HELD(o) (outside[o] > 0)
#define IS_CONFIRMED(o) (IS_HELD(o) && anchor[o] < ANY && (!HAS(claimed, o) || no_claim))
#define CONFIRMED (THOSE(IS_CONFIRMED) & members & ~black)
#define HELD (THOSE(IS_HELD) & members & ~black)
#define SEEDS (CONFIRMED -> CONFIRMED : (HELD -> HELD : shaded & ~black))

inline seed(o) {
    if
    :: CONFIRMED -> source = anchor[o]; blacken(o, source)
    :: !CONFIRMED && HELD -> assert(!witness_any); blacken(o, ANY)
    :: else -> WHEN(!no_reprieve_queue) ADD(requeue, o) END; blacken(o, LOST)
    fi
}

inline replay_losses() {
    EACH(each) {
        WHEN(losses[each] && anchor[each] != STACK && (anchor[each] >= ANY || HAS(losses[each], anchor[each])) &&
             !no_losses)
            anchor[each] = LOST;
            ADD(requeue, each)
        END;
        losses[each] = 0; edges[each] = 0; outside[each] = 0
    }
    claimed = 0;
    search = FINISH
}

inline finish_member(o) {
    REMOVE(members, o);
    if
    :: !HAS(black, o) -> assert(!witness_trial); doom(o)
    :: HAS(black, o) && count[o] && HAS(requeue, o) && anchor[o] != STACK -> suspect(o)
    :: else
    fi;
    WHEN(!members) printf("the trial ends\n"); search = NONE; black = 0; shaded = 0; requeue = 0 END
}

/* ---- Marking ---- */

inline marking_begin() {
    printf("marking begins\n");
    searches_left--;
    search = ROOTS;
    white = shared & ~1
}

inline scan_grey(o) {
    printf("marking reads %d\n", o);
    REMOVE(grey, o);
    for (side : 0 .. 1) {
        child = SLOT(o, side);
        WHEN(HAS(white, child))
            assert(!(witness_marking && HAS(queued, child)));
            REMOVE(queued, child);
            WHEN(anchor[child] != STACK && !no_marking_anchor) anchor[child] = o END;
            make_grey(child)
        END
    }
    HAS_READ
}

inline sweep_one() {
    WHEN(white)
        chosen = FIRST(white);
        REMOVE(white, chosen);
        WHEN(count[chosen] && !HAS(doomed, chosen)) doom(chosen) END
    END;
    WHEN(!white) printf("marking ends\n"); search = NONE END
}

#define WAITS (search == VALIDATE || (search == TRACE && !grey))
#define IS_RUNNABLE (search != NONE && search != ROOTS && (!WAITS || IS_VALIDATED))

/* Within one step the order of reads cannot matter to a trial. */
inline search_step() {
    if
    :: search == GROW || search == RECORD ->
        PICK(e, (sliced -> unread : BIT(FIRST(unread))));
        d_step { read_member(e) }
    :: d_step {
        search == VALIDATE ->
        unsettled = (no_second_epoch -> 0 : read_settles);
        read_settles = 0;
        search = BLACKEN
    }
    :: search == BLACKEN && unread -> PICK(e, unread); d_step { follow_edges(e) }
    :: search == BLACKEN && !unread && SEEDS -> PICK(e, SEEDS); d_step { seed(e) }
    :: d_step { search == BLACKEN && !unread && !SEEDS -> replay_losses() }
    :: search == FINISH -> PICK(e, members); d_step { finish_member(e) }
    :: search == TRACE && grey -> PICK(e, grey); d_step { scan_grey(e) }
    :: d_step { search == TRACE && !grey -> read_settles = 0; search = SWEEP }
    :: d_step { search == SWEEP -> sweep_one() }
    fi
}
