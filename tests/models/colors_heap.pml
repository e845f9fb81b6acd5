/* The state that the parts of the colours' model share, and the property.
 *
 * Cells 1 to 4 hold objects of one slot or two, and a cell's number is its key. Object 0 is immortal, has two
 * slots, and every thread can reach it. As a slot's value, 0 is null. Sets and epochs are as in heap.pml. */
#define BIT(o) (1 << (o))
#define HAS(set, o) (((set) >> (o)) & 1)
#define ADD(set, o) set = set | BIT(o)
#define REMOVE(set, o) set = set & ~BIT(o)
#define FIRST(set) (HAS(set, 0) -> 0 : (HAS(set, 1) -> 1 : (HAS(set, 2) -> 2 : (HAS(set, 3) -> 3 : 4))))
#define SIZE(set) (HAS(set, 1) + HAS(set, 2) + HAS(set, 3) + HAS(set, 4))
#define THOSE(is) (is(1) << 1 | is(2) << 2 | is(3) << 3 | is(4) << 4)
#define EACH(o) for (o : 1 .. cells)
#define PICK(o, set) \
    if \
    :: HAS(set, 0) -> o = 0 :: HAS(set, 1) -> o = 1 :: HAS(set, 2) -> o = 2 :: HAS(set, 3) -> o = 3 \
    :: HAS(set, 4) -> o = 4 \
    fi

/* A setting's decimal digit at this place, counted from the right. */
#define TEN_TO(n) (((n) & 1 -> 10 : 1) * ((n) & 2 -> 100 : 1) * ((n) & 4 -> 10000 : 1) * ((n) & 8 -> 100000000 : 1))
#define DIGIT(number, n) ((number) / TEN_TO(n) % 10)

/* What is left of each budget. */
byte moves_left, roots_left, searches_left;

/* Objects. An anchor is a key, or one of these. */
#define STACK 5
#define ANY 6
#define LOST 7
byte slot[10], count[5], anchor[5];
byte shared, queued, doomed;
byte limbo; /* Freed, but the cell is kept. */
#define SLOT(o, i) slot[2 * (o) + (i)]
#define TARGETS(o) ((BIT(SLOT(o, 0)) | BIT(SLOT(o, 1))) & ~1)
#define IS_WIDE(o) (wide || !(o))
#define FREE_CELLS ((BIT(cells + 1) - 2) & ~(shared | limbo))
#define IS_STRONG(o, key) (anchor[o] == (key) || anchor[o] >= ANY)

/* Threads. One is taken to load all that it can, at once. */
byte has[2];      /* What it has been able to reach since its last handshake. */
byte standing[2]; /* Its last report that was installed. */
byte fresh[2];    /* Its report for this epoch, until that is installed. */
byte due[2];      /* How many entries of its log came before its handshake. */
byte storing[2], storing_at[2]; /* What it has published and is about to store, and the slot. */
byte answered, roots_counted;   /* Sets of threads. */
#define EVERYONE (racing -> 3 : 1)

/* An entry is (kind, source, old value or holder, target). */
#define PLAIN 0
#define COUNTED 1
#define FRESH 2
#define INTERPOSED 3
#define BIRTH 4
#define ENTRY(kind, a, b, c) ((kind) << 9 | (a) << 6 | (b) << 3 | (c))
#define FIELD(entry, n) (((entry) >> (9 - 3 * (n))) & 7)
chan logs[2] = [10] of { short };

/* Decrements that wait, as a key and a target: those of the last epoch applied, and of the two after it. */
chan late[3] = [10] of { byte };
byte kept_sources[3];
byte has_unkept; /* A set of those lists. */

/* The collector. */
#define BETWEEN 0
#define ASKING 1
#define INCREMENTING 2
byte phase;

/* The search. */
#define NONE 0
#define GROW 1
#define RECORD 2
#define VALIDATE 3
#define BLACKEN 4
#define FINISH 5
#define ROOTS 6
#define TRACE 7
#define SWEEP 8
#define IN_TRIAL (search >= GROW && search <= FINISH)
#define SHADING (search != NONE && search != SWEEP)
byte search;
byte read_settles; /* The epochs that must end before `last_read + 2` is done. */
byte unsettled;    /* The same for `trial.settles`. */
byte members, unread, shaded, claimed, requeue, black;
byte edges[5], losses[5]; /* A member's recorded targets, and the keys of the decrements that it has had. */
short outside[5];
byte white, grey;

#define IS_ZERO(o) (count[o] == 0)
#define DYING (THOSE(IS_ZERO) & shared & ~(members | grey))

/* The choices of the step under way. */
byte a, b, c, d, e;

/* Scratch, which never outlives a d_step. */
hidden byte reachable, before, each, other, side, child, source, target, thread, chosen, decrement_word;
hidden short entry;

/* Adds what these objects lead to, by any edge or by strong ones. */
inline reach(from, strongly) {
    reachable = from;
    do
    :: before = reachable;
       for (other : 0 .. cells) {
           for (side : 0 .. 1) {
               child = SLOT(other, side);
               WHEN(HAS(reachable, other) && child && (!strongly || IS_STRONG(child, other))) ADD(reachable, child) END
           }
       }
       WHEN(reachable == before) break END
    od;
    skip
}

#define IS_LOST(o) (anchor[o] == LOST)
#define AT_REST \
    (phase == BETWEEN && search == NONE && !DYING && !(standing[0] | standing[1] | storing[0] | storing[1]) && \
     len(logs[0]) + len(logs[1]) + len(late[0]) + len(late[1]) == 0)

/* NO STRONG CYCLE, and ANCHORED OR SUSPECT. A dead object can only hang from a suspect. A live one that hangs
 * from nothing would be leaked by deleting the weak edges that keep it, so the search need not wait for that. */
inline assert_all_hang() {
    reach((1 | queued), true);
    WHEN(shared & ~reachable)
        EACH(each) {
            WHEN(HAS(shared & ~reachable, each))
                printf("%d hangs from no suspect: its anchor is %d\n", each, anchor[each])
            END
        }
        skip
    END;
    assert((shared & ~reachable) == 0);
    assert((THOSE(IS_LOST) & shared & ~queued) == 0)
}
