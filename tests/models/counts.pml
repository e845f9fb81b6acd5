/* Counts, and freeing by them: collector/counts.c, reclaim.c and freeing.c. */

inline increment(object) {
    assert(!HAS(freed | doomed, object));
    assert(count[object] > 0 || HAS(noted, object)); /* ZERO IS FINAL */
    count[object]++
}

/* `from` is the label that the source has now. */
inline decrement(object, from) {
    assert(!HAS(freed, object) && count[object] > 0);
    count[object]--;
    WHEN(label[object] && (label[object] != from || (no_split_keep && provisional[label[object]])))
        region_count[label[object]]--
    END
}

/* Only regions look at the source, so without them it is not kept. */
inline delay(ahead, from, object) {
    late[ahead]!!(regions -> from : 0), object
}

/* A dead object's slot cannot change, so its edges are taken off at once. */
inline drop_edge(object) {
    target = slot[object];
    slot[object] = 0;
    WHEN(target) decrement(target, label[object]) END;
    target = tie[object];
    tie[object] = 0;
    WHEN(target) decrement(target, label[object]) END
}

/* SOURCES STAY */
inline release(object) {
    WHEN(regions && (no_limbo || !IS_PENDING_SOURCE(object))) ADD(released, object) END
}

inline free_by_count(object) {
    printf("%d is freed by its count\n", object);
    assert_unreachable(BIT(object));
    assert(!witness_count);
    assert(!(witness_published && object > born));
    assert(!(witness_trial && HAS(doomed, object) && trials));
    assert(!(witness_marking && HAS(doomed, object) && marking));
    drop_edge(object);
    ADD(freed, object);
    REMOVE(doomed, object);
    REMOVE(cleared, object);
    REMOVE(white, object);
    WHEN(no_region_keep) leave_region(object) END;
    WHEN(!label[object]) release(object) END
}

inline doom(object) {
    printf("%d is found dead, and broken\n", object);
    assert_unreachable(BIT(object));
    WHEN(count[object]) ADD(doomed, object); drop_edge(object) END
}
