#include "collector/pacing.h"

#include "collector/search.h"
#include "runtime/events.h"

/* For each round of the scheduler, how long a handshake may hold others back. After it, the thread that has
 * not answered is taken to be one that does not poll. */
#define GRACE_NS (10 * TL_MS)

/* An epoch scans every running thread's roots, so each root puts it off by this much pressure, or this much
 * time. One with nothing to count costs far less. */
#define PRESSURE_PER_ROOT 128
#define NS_PER_ROOT 128
#define UNCOUNTED_PER_ROOT 8

/* Mutators are slowed once they are this far ahead, or two epochs, and stopped at three times that. */
#define LEAST_SLACK (4 * TL_MIB)

/* A visit that finds its object alive is paid for by this much growth, or by this much pressure. */
#define GROWTH_PER_VISIT 256
#define PRESSURE_PER_VISIT 2048
#define MOST_CREDIT 65536

/* Growth by under 1/SLIGHT_GROWTH is worth no search, however cheap: most new suspects die unaided. */
#define SLIGHT_GROWTH 64

/* A search for idleness alone waits this long for each visit that the last one wasted: some ten times its
 * cost. */
#define REST_PER_VISIT_NS 500

/* One during a trickle of work waits this many times as long, and idle_ms more, since a trickle may never
 * end. */
#define TRICKLE_RESTS 10

/* Suspects wait no longer than this much pressure, if a search is paid for. */
#define LONGEST_WAIT (64 * TL_MIB)

static uint64_t live_bytes(const tl_collector *c) {
    const tl_counters *counters = &c->heap->counters;
    return TL_READ(counters->live_bytes) + TL_READ(counters->live_objects) * sizeof(tl_header) +
           TL_READ(counters->external_bytes);
}

static uint64_t weight_of_roots(const tl_collector *c) {
    return c->epochs.roots + c->epochs.uncounted_roots / UNCOUNTED_PER_ROOT;
}

static uint64_t epoch_bytes(const tl_collector *c) {
    const tl_options *options = &c->heap->options;
    return tl_min(options->epoch_bytes + weight_of_roots(c) * PRESSURE_PER_ROOT, options->heap_limit / 32);
}

/* A heap's size is only known to within an epoch. */
static uint64_t least_allowance(const tl_collector *c) {
    return tl_max(tl_min(c->heap->options.epoch_bytes / 2, TL_MIB), 32 * TL_KIB);
}

/* A heap that shrinks may grow back to a size at which it was all in use, before growth counts against it. */
static uint64_t growth(const tl_collector *c) {
    return tl_excess(live_bytes(c), tl_max(c->pacing.baseline, c->pacing.proven));
}

/* What the allowed growth is a share of. Dead cycles must not earn room for more of themselves. */
static uint64_t earning_size(const tl_collector *c) {
    return c->pacing.most_size ? tl_min(live_bytes(c), c->pacing.most_size) : live_bytes(c);
}

static void place_levels(tl_collector *c, uint64_t done) {
    tl_pace *pace = c->heap->pace;
    uint64_t slack = tl_max(2 * epoch_bytes(c), tl_min(LEAST_SLACK, c->heap->options.heap_limit / 16));
    TL_WRITE(pace->slack, slack);
    TL_WRITE(pace->slow_at, c->pacing.retired + slack);
    TL_WRITE(pace->stop_at, done + 3 * slack);
}

static void set_levels(tl_collector *c) {
    place_levels(c, c->pacing.retired);
    tl_pace_announce(c->heap->pace);
}

static double share_left(bool busy, int64_t quota, int64_t share) {
    return busy && quota > 0 ? (double)quota / (double)share : 0;
}

void tl_pacing_progress(tl_collector *c) {
    const tl_pacing *pacing = &c->pacing;
    if (c->epochs.phase != TL_BETWEEN)
        return;
    double frees = share_left(tl_reclaim_busy(c), pacing->free_quota, pacing->free_share);
    double searches = share_left(tl_search_runnable(c), pacing->search_quota, pacing->search_share);
    double left = (frees > searches ? frees : searches) * (double)(pacing->epoch_pressure - pacing->retired);
    place_levels(c, pacing->epoch_pressure - (uint64_t)left);
}

void tl_pacing_init(tl_collector *c) {
    c->pacing.allowance = tl_min(least_allowance(c), c->heap->options.heap_limit / 8);
    c->pacing.credit = MOST_CREDIT;
    c->pacing.trimmed = true;
    c->epochs.began = c->pacing.quiet_from = c->heap->created;
    c->heap->pace->epoch_at = epoch_bytes(c);
    c->heap->pace->granule = tl_min(epoch_bytes(c), 32 * TL_KIB);
    set_levels(c);
}

static bool timer_runs(const tl_collector *c) {
    return __atomic_load_n(&c->heap->pace->active, __ATOMIC_SEQ_CST) || c->pacing.unsettled ||
           c->epochs.in_limbo || (c->regions.later && !c->crippled);
}

static uint64_t timer_deadline(const tl_collector *c) {
    return c->epochs.began + TL_TIMER_NS + weight_of_roots(c) * NS_PER_ROOT;
}

bool tl_pacing_epoch_due(tl_collector *c) {
    const tl_pace *pace = c->heap->pace;
    bool searches = tl_search_runnable(c);
    /* Each epoch's share of freeing and searching comes first, or garbage could pile up while epochs kept
     * pace. */
    if ((c->pacing.free_quota > 0 && tl_reclaim_busy(c)) || (c->pacing.search_quota > 0 && searches))
        return false;
    /* Each epoch brings back the dead objects that weak reads keep, so a stage might never find the work list
     * empty. */
    bool stage_waits = c->collection.stage != TL_STAGE_NONE && !tl_search_running(c) && tl_reclaim_busy(c);
    return c->epochs.wanted > c->heap->registry->epoch || (tl_search_pending(c) && !searches) ||
           __atomic_load_n(&pace->pressure, __ATOMIC_SEQ_CST) >=
               pace->epoch_at || /* Pairs with tl_pace_report. */
           (!stage_waits && timer_runs(c) && tl_now() >= timer_deadline(c));
}

void tl_pacing_retire(tl_collector *c) {
    if (c->pacing.retired == c->pacing.epoch_pressure)
        return;
    c->pacing.retired = c->pacing.epoch_pressure;
    tl_space_file(c->heap->space);
    set_levels(c);
}

void tl_pacing_epoch(tl_collector *c) {
    tl_pacing *pacing = &c->pacing;
    tl_pace *pace = c->heap->pace;
    tl_pacing_retire(c);
    TL_WRITE(pace->active, 0);
    pacing->epoch_pressure = TL_READ(pace->pressure);
    __atomic_store_n(&pace->epoch_at, pacing->epoch_pressure + epoch_bytes(c), __ATOMIC_SEQ_CST);
}

/* A heap that nears its limit is allowed less. */
static uint64_t within_limit(const tl_collector *c, uint64_t allowance) {
    return tl_min(allowance, tl_max(tl_excess(c->heap->options.heap_limit, live_bytes(c)) / 4, 64 * TL_KIB));
}

/* The growth by which a search is judged to be late. The allowance was earned by the last search, which may
 * have been a small trial, but a marking takes time in proportion to the heap. */
static uint64_t tolerance(const tl_collector *c) {
    uint64_t half_share = earning_size(c) / 200 * c->heap->options.growth;
    return tl_max(c->pacing.allowance, c->marking.phase == TL_MARKING_NONE ? 0 : within_limit(c, half_share));
}

/* A trial reads each slot twice, so 4 at best keeps level with dead cycles of arrays. Only less can gain. */
static uint64_t pressure_per_search_work(const tl_collector *c) {
    uint64_t grown = growth(c), allowance = tolerance(c);
    if (grown > tl_max(3 * allowance, live_bytes(c) / 4))
        return 1;
    /* With a CPU of its own the collector marks in its spare time. A trial holds its members back, so it
     * hurries. */
    bool has_cpu = c->epochs.threads < c->heap->options.cpus && !TL_READ(c->heap->pace->threadless);
    if (has_cpu && c->trial.phase == TL_TRIAL_NONE)
        return grown > 2 * allowance ? 4 : 32;
    return grown > 3 * allowance / 2 ? 4 : 16;
}

static void unsettle(tl_pacing *pacing) {
    pacing->unsettled = 2;
    pacing->unsearched = true;
}

void tl_pacing_epoch_done(tl_collector *c) {
    tl_pacing *pacing = &c->pacing;
    uint64_t bytes = pacing->epoch_pressure - pacing->retired, live = live_bytes(c);
    /* Freeing takes up to two units of work for each word, and must stay ahead. It must be far ahead while
     * the next search waits for it, or each would find more than the last. */
    bool holds_up_search = c->collection.stage == TL_STAGE_DRAIN && !tl_search_running(c);
    /* An epoch with little pressure still reads every root, and may last until the next is due. */
    uint64_t cost = tl_max(bytes, tl_excess(epoch_bytes(c), c->heap->options.epoch_bytes));
    pacing->free_quota = (int64_t)((holds_up_search ? 2 * cost : cost / 3) + TL_SLICE);
    pacing->search_quota = (int64_t)(cost / pressure_per_search_work(c) + TL_SLICE);
    pacing->free_share = pacing->free_quota;
    pacing->search_share = pacing->search_quota;
    pacing->credit += (int64_t)(bytes / PRESSURE_PER_VISIT);
    pacing->credit = pacing->credit < MOST_CREDIT ? pacing->credit : MOST_CREDIT;
    pacing->baseline = tl_min(pacing->baseline, live);
    pacing->unsearched |= pacing->unsettled > 1; /* The last change's decrements have only now come in. */
    pacing->unsettled -= pacing->unsettled != 0;
    if (c->epochs.changed)
        unsettle(pacing);
    if (pacing->epoch_pressure - pacing->busy_pressure >= epoch_bytes(c)) {
        pacing->busy_pressure = pacing->epoch_pressure;
        pacing->quiet_from = tl_max(pacing->quiet_from, tl_now());
    }
    /* Objects that die in a nursery leave free memory too. */
    uint64_t emptyings = TL_READ(c->heap->counters.nursery_collections);
    if (c->epochs.changed || emptyings != pacing->emptyings) {
        pacing->emptyings = emptyings;
        pacing->trimmed = false;
        pacing->last_change = tl_now();
    }
}

void tl_pacing_handshake_done(tl_collector *c) {
    if (c->pacing.stalled) {
        c->pacing.stalled = c->pacing.warned = false;
        TL_WRITE(c->heap->pace->excuse, 0);
    }
}

static uint64_t grace(const tl_collector *c) {
    return GRACE_NS * tl_max(1, TL_READ(c->heap->pace->running) / c->heap->options.cpus);
}

static void warn_of_laggards(tl_collector *c, uint64_t waited) {
    tl_registry *registry = c->heap->registry;
    TL_LIST_EACH (link, &registry->asked) {
        tl_mutator *m = TL_CONTAINER(link, tl_mutator, epoch_link);
        char name[sizeof m->name];
        if (m->warned)
            continue;
        m->warned = true;
        pthread_mutex_lock(&registry->lock);
        memcpy(name, m->name, sizeof name);
        pthread_mutex_unlock(&registry->lock);
        tl_warn(c->heap,
                "the thread \"%s\" has reached no safepoint for %u ms, and nothing shared can be freed until "
                "it does; it needs tally_poll, or tally_blocking_begin around a wait or the use of another "
                "mutator",
                name, (unsigned)(waited / TL_MS));
    }
    /* Only a mutator can run the callback, and the others may do nothing but poll, or be waiting for this
     * epoch. */
    pthread_mutex_lock(&registry->lock);
    TL_LIST_EACH (link, &registry->mutators)
        tl_raise_poll(TL_CONTAINER(link, tl_mutator, link));
    pthread_mutex_unlock(&registry->lock);
    tl_pace_announce(c->heap->pace);
}

bool tl_pacing_is_behind(const tl_collector *c) {
    return TL_IS_BEHIND_OR(TL_READ(c->heap->pace->pressure) > c->heap->pace->slow_at);
}

/* Whether a thread is waiting for this epoch, or is being slowed for want of the next. */
static bool is_awaited(const tl_collector *c) {
    const tl_pace *pace = c->heap->pace;
    uint64_t pressure = TL_READ(pace->pressure);
    return tl_pace_collection_wanted(pace) || TL_READ(c->heap->registry->held) || pressure >= pace->stop_at ||
           pressure > tl_max(pace->slow_at, pace->epoch_at);
}

/* A thread is not late for as long as it may put its answer off. */
static uint64_t answers_due(const tl_collector *c) {
    return tl_max(c->epochs.began, c->pacing.insisted);
}

void tl_pacing_watch_handshake(tl_collector *c, uint64_t dodges) {
    tl_pacing *pacing = &c->pacing;
    uint64_t now = tl_now();
    if (c->heap->registry->patient) {
        if (now - c->epochs.began < TL_PATIENCE_NS && !is_awaited(c))
            return;
        tl_handshake_insist(c->heap);
        pacing->insisted = now;
    }
    uint64_t waited = now - answers_due(c);
    pacing->stalled |= waited >= grace(c);
    if (pacing->stalled && c->heap->pace->excuse != dodges + 1) {
        TL_YIELD("excuse the others");
        TL_WRITE(c->heap->pace->excuse, dodges + 1);
        tl_pace_announce(c->heap->pace);
    }
    if (pacing->stalled && !pacing->warned && waited >= c->heap->options.stall_ms * TL_MS) {
        pacing->warned = true;
        warn_of_laggards(c, waited);
    }
}

static bool may_have_cycles(const tl_collector *c) {
    const tl_options *options = &c->heap->options;
    bool searches = options->trials || options->marking;
    return !c->crippled &&
           (c->regions.dirty || c->lossy || (searches && (c->suspects.count || c->notes.ephemerons)));
}

static bool waits_for_rest(const tl_collector *c) {
    return c->pacing.unsearched && may_have_cycles(c);
}

bool tl_pacing_search_due(tl_collector *c) {
    tl_pacing *pacing = &c->pacing;
    uint64_t live = live_bytes(c);
    if (!may_have_cycles(c)) {
        pacing->baseline = live;
        return false;
    }
    if (!pacing->unsearched)
        return false;
    pacing->last_seen = live;
    if (growth(c) > pacing->allowance)
        return true;
    if (pacing->credit >= 0 && (c->suspects.count > c->heap->options.deletion_queue ||
                                pacing->epoch_pressure - pacing->search_pressure > LONGEST_WAIT))
        return true;
    uint64_t now = tl_now();
    bool trickles = now >= pacing->quiet_from + c->heap->options.idle_ms * TL_MS;
    return (!pacing->unsettled || trickles) && c->epochs.phase == TL_BETWEEN && now >= pacing->rest_until;
}

void tl_pacing_search_begins(tl_collector *c) {
    c->pacing.searched_size = live_bytes(c);
}

/* The more of a search was wasted on the living, the more the heap may grow before the next. `living` is the
 * most that was in use when it began. If much more was garbage, the heap counts as only a little larger than
 * that, or what died during each search would make the next one later and longer. */
static void end_search(tl_collector *c, size_t wasted, size_t dead, uint64_t living) {
    const tl_options *options = &c->heap->options;
    tl_pacing *pacing = &c->pacing;
    uint64_t live = live_bytes(c), most = living + living / 2 + 1, in_flight = 2 * epoch_bytes(c);
    pacing->most_size = dead && pacing->searched_size > most ? most : 0;
    uint64_t share = earning_size(c) / 100 * options->growth * (dead < wasted / 64 ? 2 : 1);
    /* The dead are still in `live`, and a few may hold most of it. So only a search that finds none proves
     * it. */
    uint64_t faded = pacing->proven - pacing->proven / 8;
    pacing->proven = dead ? 0 : tl_min(tl_max(wasted ? live : 0, faded), options->heap_limit / 2);
    uint64_t earned = tl_max(wasted * GROWTH_PER_VISIT, live / SLIGHT_GROWTH);
    /* What went during the search was only waiting for its decrements. As much will come and go again, and if
     * that passed for growth, a search could follow every epoch. */
    uint64_t passing = tl_min(tl_excess(pacing->last_seen, live), in_flight);
    pacing->allowance =
        within_limit(c, tl_max(least_allowance(c) + tl_min(earned, passing), tl_min(earned, share)));
    pacing->baseline = tl_min(live, earning_size(c) + in_flight);
    pacing->last_seen = live;
    pacing->credit -= (int64_t)wasted;
    pacing->search_pressure = pacing->epoch_pressure;
    uint64_t now = tl_now(), rest = wasted * REST_PER_VISIT_NS;
    pacing->rest_until = now + rest;
    pacing->quiet_from = now + TRICKLE_RESTS * rest;
    pacing->unsearched |= dead != 0;
}

void tl_pacing_trial_done(tl_collector *c, size_t wasted, size_t dead, uint64_t dead_bytes) {
    end_search(c, wasted, dead, tl_excess(c->pacing.searched_size, dead_bytes));
}

void tl_pacing_marking_done(tl_collector *c, size_t wasted, size_t dead, uint64_t living_bytes) {
    end_search(c, wasted, dead, living_bytes + TL_READ(c->heap->counters.external_bytes));
}

void tl_pacing_search_skipped(tl_collector *c) {
    end_search(c, 0, 0, 0);
}

/* It found none dead, but that proves nothing. */
void tl_pacing_search_abandoned(tl_collector *c, size_t wasted) {
    end_search(c, wasted, 0, 0);
    c->pacing.proven = 0;
}

void tl_pacing_search_overturned(tl_collector *c) {
    unsettle(&c->pacing);
}

bool tl_pacing_mutators_cope(const tl_collector *c, uint32_t *offers) {
    const tl_pace *pace = c->heap->pace;
    uint32_t before = *offers;
    *offers = TL_READ(pace->offers);
    const tl_registry *registry = c->heap->registry;
    return *offers != before && tl_pace_crowded(c->heap) &&
           !(TL_READ(registry->patient) && TL_READ(registry->unanswered)) && !tl_pace_collection_wanted(pace);
}

uint64_t tl_pacing_timeout(tl_collector *c) {
    const tl_pacing *pacing = &c->pacing;
    const tl_options *options = &c->heap->options;
    uint64_t deadline = TL_FOREVER;
    if (c->epochs.phase == TL_ASKING) {
        if (c->heap->registry->patient)
            deadline = c->epochs.began + TL_PATIENCE_NS;
        else if (!pacing->warned)
            deadline = answers_due(c) + (pacing->stalled ? options->stall_ms * TL_MS : grace(c));
    } else if (timer_runs(c)) {
        deadline =
            tl_min(timer_deadline(c), tl_now() + TL_TIMER_NS); /* A longer sleep is for a heap at rest. */
    } else if (waits_for_rest(c)) {
        deadline = pacing->rest_until;
    } else if (!pacing->trimmed) {
        deadline = pacing->last_change + options->idle_ms * TL_MS;
    }
    return deadline == TL_FOREVER ? deadline : tl_max(tl_excess(deadline, tl_now()), 100 * TL_US);
}
