/* When epochs and searches begin, and when mutators are slowed. Nothing here bears on safety. */
#ifndef TL_PACING_H
#define TL_PACING_H

#include "collector/collector.h"

void tl_pacing_init(tl_collector *c);
bool tl_pacing_epoch_due(tl_collector *c);
void tl_pacing_epoch(tl_collector *c);
void tl_pacing_epoch_done(tl_collector *c);
void tl_pacing_retire(tl_collector *c);

/* Lets mutators go on by as much as the quotas have been worked off, so that no wait lasts a whole epoch. */
void tl_pacing_progress(tl_collector *c);

/* Whether there is so much pressure that mutators are slowed, or soon will be. */
bool tl_pacing_is_behind(const tl_collector *c);

/* For a handshake that waits for running threads. See tl_pace_excused for `dodges`. */
void tl_pacing_watch_handshake(tl_collector *c, uint64_t dodges);
void tl_pacing_handshake_done(tl_collector *c);
bool tl_pacing_search_due(tl_collector *c);
void tl_pacing_search_begins(tl_collector *c);

/* `wasted` is its cost, in visits, on the living. The dead include what only finalizers keep. */
void tl_pacing_trial_done(tl_collector *c, size_t wasted, size_t dead, uint64_t dead_bytes);
void tl_pacing_marking_done(tl_collector *c, size_t wasted, size_t dead, uint64_t living_bytes);
void tl_pacing_search_skipped(tl_collector *c);
void tl_pacing_search_abandoned(tl_collector *c, size_t wasted);

/* A weak read has kept something from a search. It logs nothing, so nothing else would ask for another. */
void tl_pacing_search_overturned(tl_collector *c);

/* Whether the mutators have offered to work since the collector thread last looked, when it kept *offers, and
 * nobody waits for it. They keep no timers, so they cannot be left to end a handshake's patience. It needs no
 * lock. */
bool tl_pacing_mutators_cope(const tl_collector *c, uint32_t *offers);

/* How long the collector can sleep if nobody rings. */
uint64_t tl_pacing_timeout(tl_collector *c);

#endif
