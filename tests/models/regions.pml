/* Regions: collector/merges.c, regions.c and splits.c. Credit and the cap are a free choice at each merge, and
 * a split may come at any time. */

#define MEMBERS_OF(l) ((label[1] == (l)) << 1 | (label[2] == (l)) << 2 | (label[3] == (l)) << 3)
#define LABELLED (14 & ~MEMBERS_OF(0))
#define LABELS ((BIT(label[1]) | BIT(label[2]) | BIT(label[3])) & 14)
#define MAY_JOIN(o) ((o) && !HAS(noted | doomed, o))

hidden byte into, away, moved, group;

inline dissolve(l) {
    region_count[l] = 0;
    provisional[l] = 0;
    waited[l] = 0
}

inline leave_region(object) {
    away = label[object];
    label[object] = 0;
    WHEN(!MEMBERS_OF(away)) dissolve(away) END
}

inline region_of_one(object) {
    WHEN(!label[object]) label[object] = object; region_count[object] = count[object] END
}

inline merge(one, two) {
    printf("the regions of %d and %d merge\n", one, two);
    region_of_one(one);
    region_of_one(two);
    into = (label[one] < label[two] -> label[one] : label[two]);
    away = label[one] + label[two] - into;
    WHEN(into != away)
        EACH(moved) {
            WHEN(label[moved] == away) label[moved] = into END;
            WHEN(label[moved] == into && no_region_relabel && HAS(freed, moved)) label[moved] = 0 END
        }
        region_count[into] = region_count[into] + region_count[away];
        WHEN(provisional[away] > provisional[into]) provisional[into] = provisional[away] END;
        WHEN(no_merge_provisional) provisional[into] = 0 END;
        waited[into] = 0;
        dissolve(away)
    END
}

#define IS_INSIDE(from, to) (label[to] && label[to] == label[from])

inline region_edge(from, to, counted, affordable) {
    WHEN(label[to] && !counted && (!IS_INSIDE(from, to) || (provisional[label[to]] && !no_split_inside)))
        region_count[label[to]]++
    END;
    WHEN(!IS_INSIDE(from, to) && affordable && MAY_JOIN(from) && MAY_JOIN(to) &&
         (!counted || label[from] || uncapped))
        merge(from, to);
        region_count[label[to]]--
    END
}

/* A batch has one member or two. */
inline region_form(set, edges, affordable) {
    source = FIRST(set);
    target = (SIZE(set) == 2 -> source + 1 : source);
    if
    :: affordable && !(set & LABELLED) ->
        merge(source, target);
        region_count[label[source]] = (no_form_sum -> 1 : region_count[label[source]] - edges)
    :: else ->
        WHEN(affordable && source != target && !IS_INSIDE(source, target)) merge(source, target) END
    fi
}

#define PENDING_SOURCES (IS_PENDING_SOURCE(1) << 1 | IS_PENDING_SOURCE(2) << 2 | IS_PENDING_SOURCE(3) << 3)
#define UNTIDY (freed & LABELLED & ~PENDING_SOURCES)

inline tidy(object) {
    leave_region(object);
    ADD(released, object)
}

/* waited[] is 1 while the region is on the list for the next epoch, and then 2. */
#define IS_DEAD(l) \
    (HAS(LABELS, l) && region_count[l] <= 0 && (!provisional[l] || no_split_validate) && waited[l] != 1 && \
     (no_spoil || !(MEMBERS_OF(l) & noted)) && (no_region_pin || !(MEMBERS_OF(l) & (members | grey))))
#define DEAD_REGIONS (IS_DEAD(1) << 1 | IS_DEAD(2) << 2 | IS_DEAD(3) << 3)

inline attend_dead(l) {
    group = MEMBERS_OF(l);
    WHEN((group & PENDING_SOURCES || (IS_PENDING_SOURCE(UNKEPT) && !no_unkept_wait)) && !waited[l] && !no_region_wait)
        waited[l] = 1
    OTHERWISE
        printf("the region of %d is freed\n", l);
        assert_unreachable(group);
        assert(!witness_region);
        assert(!(witness_published && l > born));
        assert(!(witness_split && splits_left < splits && shared & ~(freed | group | 1)));
        EACH(each) {
            WHEN(HAS(group, each))
                WHEN(HAS(group, slot[each])) slot[each] = 0 END;
                drop_edge(each);
                count[each] = 0;
                label[each] = 0
            END
        }
        freed = freed | group;
        released = released | group;
        doomed = doomed & ~group;
        white = white & ~group;
        dissolve(l)
    fi
}

/* A split reads one slot at a time, while threads store. `splitting` is the set of live members. */
byte split_unread, split_edge[4];

/* A region that does not pay is scattered instead: it loses its labels, and no part is made. */
inline split_begin(l, scatters) {
    printf("the region of %d splits\n", l);
    splits_left--;
    splitting = (scatters -> 0 : MEMBERS_OF(l) & ~freed);
    split_unread = splitting;
    EACH(each) {
        WHEN(label[each] == l)
            label[each] = 0;
            WHEN(HAS(freed, each)) release(each) END
        END
    }
    dissolve(l)
}

hidden byte part[4];

inline make_parts() {
    EACH(each) { part[each] = each }
    EACH(each) {
        WHEN(split_edge[each])
            into = (part[each] < part[split_edge[each]] -> part[each] : part[split_edge[each]]);
            away = part[each] + part[split_edge[each]] - into;
            EACH(moved) { WHEN(part[moved] == away) part[moved] = into END }
        END
    }
    EACH(each) {
        WHEN(split_edge[each])
            region_count[part[each]]--;
            provisional[part[each]] = ONE_WHOLE_EPOCH;
            split_edge[each] = 0
        END
    }
    EACH(each) {
        WHEN(HAS(splitting, each) && provisional[part[each]])
            label[each] = part[each];
            region_count[part[each]] = region_count[part[each]] + count[each]
        END
    }
    splitting = 0
}

inline split_read(object) {
    printf("the split reads %d in %d\n", slot[object], object);
    WHEN(HAS(splitting, slot[object])) split_edge[object] = slot[object] END;
    REMOVE(split_unread, object);
    WHEN(!split_unread) make_parts() END
}
