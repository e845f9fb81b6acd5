/* The state that the parts of the collector's model share.
 *
 * Objects 1 to 3 have one slot each, and may start with a tie: a second edge, which no thread changes. Object 0
 * is immortal, and every thread can reach it. As a slot's value, 0 is null. A set of objects is a byte with a
 * bit for each. Epochs have no numbers: each is known by how far it is ahead of the last that was applied. So a
 * run may have any number of them. */
#define BIT(o) (1 << (o))
#define HAS(set, o) (((set) >> (o)) & 1)
#define ADD(set, o) set = set | BIT(o)
#define REMOVE(set, o) set = set & ~BIT(o)
#define FIRST(set) (HAS(set, 0) -> 0 : (HAS(set, 1) -> 1 : (HAS(set, 2) -> 2 : 3)))
#define SIZE(set) (HAS(set, 1) + HAS(set, 2) + HAS(set, 3))
#define EACH(o) for (o : 1 .. objects)
#define PICK(o, set) \
    if :: HAS(set, 0) -> o = 0 :: HAS(set, 1) -> o = 1 :: HAS(set, 2) -> o = 2 :: HAS(set, 3) -> o = 3 fi

/* What is left of each budget. */
byte stores_left, roots_left, sleeps_left, reads_left, searches_left, splits_left;

/* Objects. */
byte slot[4], tie[4], count[4];
byte shared, doomed, freed;
byte released; /* Freed, and the cell may be used again. */
byte readable; /* A weak reference leads to it. */
byte noted;    /* The collector knows that. */
byte cleared;  /* Its weak reference is, and it is not yet freed. */

/* Threads. One that runs is taken to load all that it can, at once, which leaves out no behaviour. */
byte has[2];      /* What it has been able to reach since its last handshake. */
byte standing[2]; /* Its last report that was installed. */
byte fresh[2];    /* Its report for this epoch. */
byte offered[2];  /* What it has put in a queue outside the heap, and must keep until that is taken. */
byte due[2];      /* How many entries of its log came before its handshake. */
byte answered, asleep, passed_over, roots_counted; /* Sets of threads. */

/* An entry is a kind, and three fields of two bits. */
#define EDGE 0
#define COUNTED_EDGE 1
#define OPERATION 2
#define REGION 3
#define BIRTH 0
#define TOUCH 1
#define NOTE 2
#define ENTRY(kind, a, b, c) ((kind) << 6 | (a) << 4 | (b) << 2 | (c))
#define FIELD(entry, n) (((entry) >> (6 - 2 * (n))) & 3)
chan logs[2] = [10] of { byte };

/* Decrements that wait, as (source, target): those of the last epoch applied, and of the two after it. */
chan late[3] = [8] of { byte, byte };
#define UNKEPT 4 /* In place of a source. */
#define IS_PENDING_SOURCE(o) (late[0]??[eval(o), _] -> 1 : 0)

/* The collector. While it is busy with a split or with verdicts it does nothing else, but threads run on. */
#define BETWEEN 0
#define ASKING 1
#define INCREMENTING 2
byte phase;
byte splitting, judging;
bit in_groups;

/* The epochs that must end before one has both begun and ended after this moment. */
#define ONE_WHOLE_EPOCH (phase == BETWEEN -> 1 : 2)

/* The search. */
#define NONE 0
#define GROW 1
#define RECORD 2
#define VALIDATE 3
#define DECIDE 4
#define FINISH 5
#define ROOTS 6
#define TRACE 7
#define SWEEP 8
#define IN_TRIAL (search >= GROW && search <= FINISH)
#define SHADING ((search >= GROW && search <= DECIDE) || search == ROOTS || search == TRACE)
byte search;
byte unvalidated; /* The epochs that must end before it may decide. */
byte members, shaded, recorded, edge[4], noted_count[4];
byte white, grey;

/* Regions. A label is the number of an object that is, or was, a member. */
byte label[4], provisional[4], waited[4];
short region_count[4];

/* Weak references. */
byte weak[4], seen[2], read_since_validation;

#define ZERO ((count[1] == 0) << 1 | (count[2] == 0) << 2 | (count[3] == 0) << 3)
#define UNREFERENCED (ZERO & shared & ~(freed | members | grey))
#define DYING (UNREFERENCED & ~noted)

/* Scratch, which never outlives a d_step. */
hidden byte reachable, before, each, other, source, target, entry, thread, chosen;

inline reach(from) {
    reachable = from | 1;
    do
    :: before = reachable;
       reachable = reachable | BIT(slot[0]) | HAS(reachable, 1) << slot[1] | HAS(reachable, 2) << slot[2] |
                 HAS(reachable, 3) << slot[3] | HAS(reachable, 1) << tie[1] | HAS(reachable, 2) << tie[2] |
                 HAS(reachable, 3) << tie[3];
       WHEN(reachable == before) break END
    od;
    skip
}

/* The property that all of this is for. */
inline assert_unreachable(set) {
    reach(has[0] | has[1]);
    assert((reachable & (set)) == 0)
}
