/* Edge colours: whether every dead cycle ends up where a trial will find it. docs/models.md explains the
 * settings, and says what is left out. The cases are in colors.cases. */
#include "settings.pml"

#define SIZES(X) X(cells) X(born) X(wide) X(heap) X(anchors) X(moves) X(roots)
#define PARTS(X) X(racing) X(halting) X(pairs) X(trials) X(marking) X(steele) X(sliced) X(unkept) X(early) X(lazy)
#define ANCHOR_RULES(X) X(no_loss_queue) X(no_any_loss) X(no_guess_queue) X(no_root_anchor) X(no_retire)
#define PUBLICATION_RULES(X) X(no_first_edge) X(no_fresh_test)
#define INTERPOSITION_RULES(X) X(no_holder_test) X(no_unkept_pause) X(no_limbo) X(no_settles) X(no_second_epoch)
#define SEARCH_RULES(X) X(no_trial_anchor) X(no_claim) X(no_losses) X(no_source_requeue) X(no_reprieve_queue) \
    X(no_marking_anchor) X(no_shade_queue)
#define WITNESSES(X) X(witness_dead) X(witness_fresh) X(witness_rooted) X(witness_interposed) X(witness_reuse) \
    X(witness_trial) X(witness_any) X(witness_marking)
#define SETTINGS(X) \
    SIZES(X) PARTS(X) ANCHOR_RULES(X) PUBLICATION_RULES(X) INTERPOSITION_RULES(X) SEARCH_RULES(X) WITNESSES(X)
SETTINGS(DECLARE)

#include "colors_heap.pml"
#include "colors_anchors.pml"
#include "colors_mutators.pml"
#include "colors_searches.pml"
#include "colors_epochs.pml"

/* Of two threads that are alike, it is enough that the first moves. */
#define ALIKE \
    (len(logs[0]) + len(logs[1]) == 0 && has[0] == has[1] && standing[0] == standing[1] && fresh[0] == fresh[1] && \
     answered % 3 == 0 && !(roots_counted | storing[0] | storing[1]))
#define MOVERS (racing && !ALIKE -> 3 : 1)
#define HALTED ((storing[0] > 0) | (storing[1] > 0) << 1)
#define RUNNING (MOVERS & ~HALTED)
#define WITH_ENTRIES ((len(logs[0]) > 0) | (len(logs[1]) > 0) << 1)
#define WITH_DUE ((due[0] > 0) | (due[1] > 0) << 1)
#define EARLY_REPORTS (((fresh[0] > 0) | (fresh[1] > 0) << 1) & ~roots_counted)
#define MAY_SEARCH (search == NONE && searches_left)

/* No thread need move while an epoch is applied, so that is one step, with its choices inside. */
inline apply_epoch() {
    d_step { gather() }
    do
    :: WITH_DUE -> apply_one_of(WITH_DUE)
    :: early && WITH_ENTRIES & ~WITH_DUE -> apply_one_of((WITH_ENTRIES & ~WITH_DUE))
    :: !WITH_DUE -> break
    od;
    skip;
    d_step { end_epoch() }
}

inline run_search() {
    do
    :: search_step(); WHEN(sliced || !IS_RUNNABLE) break END
    od;
    skip
}

/* In `e`: what the step is still to do. Each call of an inline is a copy, so these have only one. */
#define SEARCHES 8
#define FREES 9

inline step() {
    if
    :: moves_left && (MAY(CUT) || MAY(LINK)) -> PICK(e, RUNNING); store(e)
    :: moves_left && FREE_CELLS && (MAY(INSERT) || MAY(ATTACH) || MAY(ROOT)) -> PICK(e, RUNNING); publish(e)
    :: HALTED -> PICK(e, HALTED); d_step { finish_store(e) }
    :: phase == ASKING -> PICK(e, RUNNING & ~answered); answer(e)

    :: d_step { phase == BETWEEN -> ask() }
    :: answered == EVERYONE -> apply_epoch()
    :: early && WITH_ENTRIES -> apply_one_of(WITH_ENTRIES)
    :: early && EARLY_REPORTS -> PICK(a, EARLY_REPORTS); d_step { count_report(a) }
    :: lazy && DYING -> e = FREES

    :: trials && MAY_SEARCH && queued -> d_step { trial_begin() }; WHEN(!sliced) e = SEARCHES END
    :: d_step { marking && MAY_SEARCH && phase == BETWEEN -> marking_begin(); ask() }
    :: IS_RUNNABLE -> e = SEARCHES
    fi;
    WHEN(e == SEARCHES) run_search() END;
    d_step {
        do
        :: DYING && (!lazy || e == FREES) -> free_one(); e = 0
        :: else -> break
        od;
        WHEN(AT_REST)
            assert_all_hang();
            WHEN(witness_dead) reach(1, false); assert(!(witness_dead && shared & ~reachable)) END
        END;
        a = 0; b = 0; c = 0; d = 0; e = 0
    }
}

/* After a leading 9, `heap` has a digit for each slot of the objects from 0 to `born`. Without it, every heap is
 * tried in which each object has a count. */
inline choose_slots() {
    c = 2 + born * (1 + wide);
    for (a : 0 .. 2 * born + 1) {
        WHEN(a % 2 == 0 || IS_WIDE(a / 2))
            c--;
            WHEN(heap) b = DIGIT(heap, c) OTHERWISE PICK(b, shared); a % 2 == 0 || b <= slot[a - 1] fi;
            slot[a] = b;
            WHEN(b) count[b]++ END
        END
    }
    skip
}

/* `anchors` is likewise. Its digit for an object is a key, or 5 more for a suspect's guess. Without it, every
 * colouring is tried that has the property. */
#define POINTS_AT_A(o) HAS(TARGETS(o), a)
inline choose_anchors() {
    for (a : 1 .. born) {
        WHEN(anchors)
            anchor[a] = DIGIT(anchors, born - a) % 5;
            WHEN(DIGIT(anchors, born - a) >= 5) ADD(queued, a) END
        OTHERWISE
            if
            :: PICK(b, POINTS_AT_A(0) | THOSE(POINTS_AT_A)); anchor[a] = b; if :: ADD(queued, a) :: true fi
            :: count[a] > 1 -> anchor[a] = ANY
            :: anchor[a] = LOST; ADD(queued, a)
            fi
        fi
    }
    skip
}

init {
    atomic {
        c_code { SETTINGS(READ) };
        shared = BIT(born + 1) - 1;
        for (a : 1 .. 4) { anchor[a] = LOST }
        choose_slots();
        !DYING;
        choose_anchors();
        d_step { reach((1 | queued), true); a = reachable };
        a == shared;
        d_step {
            for (each : 0 .. born) {
                printf("%d holds %d and %d, with the anchor %d, queued %d\n",
                       each, SLOT(each, 0), SLOT(each, 1), anchor[each], HAS(queued, each))
            }
            do :: moves / TEN_TO(moves_left) -> moves_left++ :: else -> break od;
            roots_left = roots;
            searches_left = trials + marking;
            load_everything();
            a = 0; b = 0
        }
    }
    do
    :: atomic { step() }
    od
}
