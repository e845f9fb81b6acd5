/* Anchors and the counts that change them: collector/colors.h, colors.c, counts.c, reclaim.c and freeing.c. */

inline suspect(o) {
    if
    :: HAS(queued | doomed, o)
    :: !HAS(queued | doomed, o) && HAS(members, o) -> ADD(requeue, o)
    :: else -> ADD(queued, o)
    fi
}

inline adopt(o, from, is_fresh) {
    anchor[o] = from;
    WHEN(is_fresh && search != ROOTS)
        assert(!(witness_fresh && (!trials || HAS(members, from)) && (!marking || SHADING)))
    OTHERWISE
        WHEN(!no_guess_queue) suspect(o) END
    fi
}

#define ANCHORS_MAY_MOVE ((!unsettled || no_settles) && (!HAS(has_unkept, 0) || no_unkept_pause))

inline interpose(o, from, holder) {
    WHEN(ANCHORS_MAY_MOVE && !SHADING && (anchor[o] == holder || no_holder_test))
        printf("the anchor of %d moves to %d\n", o, from);
        assert(!witness_interposed);
        anchor[o] = from
    END
}

inline anchor_to_root(o) {
    WHEN(anchor[o] >= ANY || HAS(queued, o))
        assert(!(witness_rooted && HAS(queued, o)));
        REMOVE(queued, o);
        WHEN(!no_root_anchor) anchor[o] = STACK END
    END
}

/* A root has the key LOST. */
inline decrement(o, key) {
    assert(HAS(shared, o) && count[o] > 0);
    WHEN(HAS(members, o) && search != FINISH) ADD(losses[o], key) END;
    count[o]--;
    if
    :: !count[o] -> REMOVE(queued, o); anchor[o] = LOST
    :: count[o] && IS_STRONG(o, key) && !(no_any_loss && anchor[o] == ANY) ->
        anchor[o] = LOST;
        WHEN(!no_loss_queue) suspect(o) END
    :: else
    fi
}

/* A dead object's slots cannot change, so these decrements do not wait. */
inline drop_edges(dead) {
    for (side : 0 .. 1) {
        child = SLOT(dead, side);
        SLOT(dead, side) = 0;
        WHEN(child) decrement(child, dead) END
    }
    skip
}

inline doom(o) {
    printf("%d is found dead\n", o);
    REMOVE(queued, o);
    ADD(doomed, o);
    drop_edges(o)
}

inline free_one() {
    chosen = FIRST(DYING);
    printf("%d is freed\n", chosen);
    drop_edges(chosen);
    REMOVE(shared, chosen);
    REMOVE(doomed, chosen);
    REMOVE(white, chosen);
    WHEN(HAS(kept_sources[0], chosen) && !no_limbo) ADD(limbo, chosen) END /* SOURCES STAY */
}
