/* Two threads and the collector, under sequential consistency. docs/models.md explains the settings, and says
 * what is left out. The cases are in collector.cases. */
#include "settings.pml"

#define SIZES(X) X(objects) X(born) X(heap) X(ties) X(joined) X(weaks) X(stores) X(roots) X(sleeps) X(reads) \
    X(splits)
#define PARTS(X) X(trials) X(marking) X(steele) X(regions) X(uncapped) X(unkept) X(early) X(lazy) \
    X(handovers) X(new_weaks)
#define EPOCH_RULES(X) X(no_delay) X(no_root_lag) X(no_standing) X(no_touch)
#define PUBLICATION_RULES(X) X(no_birth_count) X(no_batch_counts) X(no_batch_log)
#define SEARCH_RULES(X) X(no_shade) X(no_root_shade) X(no_validate) X(no_inner) X(no_rescan) X(no_repeat)
#define MARKING_RULES(X) X(no_everyone) X(no_black_birth) X(no_counted_shade)
#define REGION_RULES(X) X(no_region_wait) X(no_region_keep) X(no_region_relabel) X(no_region_pin) \
    X(no_limbo) X(no_form_sum) X(no_unkept_wait) X(no_unkept_inside)
#define SPLIT_RULES(X) X(no_split_inside) X(no_split_keep) X(no_split_validate) X(no_merge_provisional)
#define WEAK_RULES(X) X(no_weak_stamp) X(no_weak_veto) X(no_stamp_exchange) X(no_spoil) X(no_late_shade)
#define GROUP_RULES(X) X(no_group_order) X(no_whole_cycle) X(no_bring_back)
#define WITNESSES(X) \
    X(witness_count) X(witness_published) X(witness_trial) X(witness_marking) X(witness_region) X(witness_split) \
    X(witness_cleared) X(witness_revival) X(witness_groups)
#define SETTINGS(X) \
    SIZES(X) PARTS(X) EPOCH_RULES(X) PUBLICATION_RULES(X) SEARCH_RULES(X) MARKING_RULES(X) REGION_RULES(X) \
    SPLIT_RULES(X) WEAK_RULES(X) GROUP_RULES(X) WITNESSES(X)
SETTINGS(DECLARE)

#include "heap.pml"
#include "mutators.pml"
#include "counts.pml"
#include "regions.pml"
#include "searches.pml"
#include "weak.pml"
#include "epochs.pml"

/* The choices of the step under way. */
byte a, b, c, d;

/* While increments are applied only Steele's rescan reads a slot, so otherwise a thread loses nothing by
 * waiting. And of two threads that are alike, it is enough that the first moves. */
#define ALIKE \
    (len(logs[0]) + len(logs[1]) == 0 && has[0] == has[1] && standing[0] == standing[1] && fresh[0] == fresh[1] && \
     answered % 3 == 0 && !(asleep | passed_over | roots_counted | reading[0] | reading[1]) && \
     !offered[0] && !offered[1])
#define MAY_MOVE(t) ((phase != INCREMENTING || (steele && SHADING)) && !(t && ALIKE))
#define RUNS(t) (MAY_MOVE(t) && !HAS(asleep, t) && !reading[t])

proctype mutator(bit me) {
end:
    do
    :: atomic {
        if
        :: RUNS(me) && stores_left && (slot[0] || has[me] > 1) -> store(me)
        :: RUNS(me) && stores_left && UNBORN -> publish_a_batch(me)
        :: RUNS(me) && stores_left && handovers && has[me] > 1 && !offered[me] -> offer(me)
        :: d_step { RUNS(me) && offered[1 - me] -> take_offer(me) }
        :: MAY_MOVE(me) && phase == ASKING && !HAS(answered, me) && !reading[me] -> answer(me)
        :: d_step { MAY_MOVE(me) && HAS(asleep, me) -> wake(me) }
        :: RUNS(me) && stores_left && new_weaks && WITHOUT_WEAK(me) ->
            PICK(a, WITHOUT_WEAK(me));
            d_step { create_weak(me, a) }
        :: RUNS(me) && reads_left && readable ->
            PICK(a, readable);
            d_step { reads_left--; reading[me] = a; load_state(me) }
        :: d_step { MAY_MOVE(me) && reading[me] -> continue_read(me) }
        fi;
        d_step { a = 0; b = 0; c = 0; d = 0 }
    }
    od
}

/* Freeing and searching go on between epochs, and while the collector waits for answers. */
#define IS_FREE (phase != INCREMENTING && !splitting && !judging && !in_groups)
#define HAS_CHORE (DYING || search == FINISH || search == SWEEP || (regions && (UNTIDY || DEAD_REGIONS)))

inline do_chore() {
    if
    :: search == FINISH && !(lazy && DYING) -> chosen = FIRST(members); finish_member(chosen)
    :: search == SWEEP && !(lazy && DYING) -> sweep()
    :: else ->
        if
        :: DYING -> chosen = FIRST(DYING); free_by_count(chosen)
        :: !DYING && UNTIDY -> chosen = FIRST(UNTIDY); tidy(chosen)
        :: else -> chosen = FIRST(DEAD_REGIONS); attend_dead(chosen)
        fi
    fi
}

#define WITH_ENTRIES ((len(logs[0]) > 0) | (len(logs[1]) > 0) << 1)
#define WITH_DUE ((due[0] > 0) | (due[1] > 0) << 1)
#define APPLICABLE (phase == INCREMENTING -> WITH_DUE : (early && IS_FREE -> WITH_ENTRIES : 0))
#define EARLY_REPORTS (((fresh[0] > 0) | (fresh[1] > 0) << 1) & ~roots_counted)
#define IS_SPLITTABLE(l) (MEMBERS_OF(l) & ~freed && (region_count[l] > 0 || MEMBERS_OF(l) & noted))
#define SPLITTABLE (IS_SPLITTABLE(1) << 1 | IS_SPLITTABLE(2) << 2 | IS_SPLITTABLE(3) << 3)
#define MAY_DECIDE (search == DECIDE || (search == TRACE && !grey && IS_VALIDATED))
#define MAY_SEARCH (search == NONE && searches_left)

proctype collector() {
end:
    do
    :: atomic {
        if
        :: d_step { IS_FREE && phase == BETWEEN -> ask(false) }
        :: d_step { IS_FREE && phase == ASKING && answered == 3 -> gather() }
        :: APPLICABLE ->
            PICK(a, APPLICABLE);
            if :: regions -> b = 1 :: !uncapped fi;
            if :: steele && SHADING && search != DECIDE && phase == INCREMENTING -> c = 1 :: true fi;
            if :: unkept -> d = 1 :: true fi;
            d_step { apply(a, b, c, d); d = 0 }
        :: early && IS_FREE && EARLY_REPORTS -> PICK(a, EARLY_REPORTS); d_step { count_report(a) }
        :: d_step { phase == INCREMENTING && !due[0] && !due[1] -> end_epoch() }
        :: lazy && IS_FREE && HAS_CHORE -> d = 1

        :: splits_left && IS_FREE && !DYING && SPLITTABLE ->
            PICK(a, SPLITTABLE);
            if :: b = 1 :: true fi;
            d_step { split_begin(a, b) }
        :: splitting -> PICK(a, split_unread); d_step { split_read(a) }

        :: trials && IS_FREE && (MAY_SEARCH || search == GROW) && VISITABLE ->
            PICK(a, VISITABLE);
            d_step { visit(a) }
        :: IS_FREE && (search == GROW || search == RECORD) ->
            PICK(a, members & ~recorded);
            d_step { record(a) }
        :: d_step { IS_FREE && search == VALIDATE && IS_VALIDATED ->
                    blacken_members(); WHEN(!(white & noted)) search_decided() END }

        :: d_step { marking && IS_FREE && phase == BETWEEN && MAY_SEARCH -> marking_begin(); ask(!no_everyone) }
        :: IS_FREE && search == TRACE && grey -> PICK(a, grey); d_step { scan_grey(a) }

        :: d_step { IS_FREE && MAY_DECIDE && !(white & noted) -> search_decided() }
        :: d_step { IS_FREE && MAY_DECIDE && white & noted && round < MOST_ROUNDS ->
                    open_verdict(white & noted, 1) }
        :: noted && IS_FREE && UNREFERENCED & noted && round < MOST_ROUNDS ->
            PICK(a, UNREFERENCED & noted);
            d_step { open_verdict(BIT(a), 0) }
        :: noted && IS_FREE && FORGETTABLE -> PICK(a, FORGETTABLE); d_step { forget(a) }
        :: judging ->
            if :: TRIAL_FAILS -> a = 1 :: true fi;
            d_step { judge(a) }
        :: in_groups && !judging && white & noted -> PICK(a, white & noted); d_step { open_group(a) }
        :: d_step { in_groups && !judging && !(white & noted) -> search_decided() }
        fi;
        /* Unless it is lazy, the collector frees all that it can at once. */
        d_step {
            do
            :: (d || !lazy) && IS_FREE && HAS_CHORE -> do_chore(); d = 0
            :: else -> break
            od;
            a = 0; b = 0; c = 0; d = 0
        }
    }
    od
}

#define DIGIT(number, o) (number / (born - o == 0 -> 1 : (born - o == 1 -> 10 : (born - o == 2 -> 100 : 1000))) % 10)

/* `heap` has a decimal digit for each slot from 0 to `born`, after a leading 9. Without it, every heap is tried
 * in which each object has a count. `ties` has one for each object from 1. */
inline choose_heap() {
    assert(!(ties && regions)); /* Regions do not read ties. */
    for (a : 0 .. born) {
        WHEN(heap)
            slot[a] = DIGIT(heap, a)
        OTHERWISE
            PICK(b, shared);
            slot[a] = b
        fi;
        WHEN(slot[a]) count[slot[a]]++ END;
        WHEN(a && DIGIT(ties, a)) tie[a] = DIGIT(ties, a); count[tie[a]]++ END
    }
}

init {
    atomic {
        c_code { SETTINGS(READ) };
        shared = BIT(born + 1) - 1;
        choose_heap();
        WHEN(!(ZERO & shared))
            d_step {
                printf("the slots hold %d %d %d %d\n", slot[0], slot[1], slot[2], slot[3]);
                stores_left = stores; roots_left = roots; sleeps_left = sleeps; reads_left = reads;
                splits_left = splits; searches_left = trials + marking;
                noted = BIT(weaks + 1) - 2;
                readable = noted;
                for (each : 1 .. joined) { label[each] = 1 }
                for (each : 0 .. born) { WHEN(label[slot[each]] && !label[each]) region_count[1]++ END }
                load_everything();
                a = 0; b = 0
            }
            run mutator(0); run mutator(1); run collector()
        END
    }
}
