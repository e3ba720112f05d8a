#include "heap/reclaim.h"

#include "heap/arena.h"
#include "heap/guard/guard.h"
#include "heap/maintenance.h"
#include "heap/sample.h"
#include "magazine/drain.h"
#include "os/cgroup.h"
#include "os/settings.h"
#include "os/system.h"
#include "slab/books.h"
#include "slab/holes.h"

#include <errno.h>

#define GROWTH_STEP (2 * MIB)
/* A cache that has this much free in its slabs, and is not being drawn on, gives it up. */
#define WORTH_COLLECTING MIB
#define WORTH_A_THREAD (8 * MIB)
#define CGROUP_REREAD_MS 10000

_Atomic(bool) smt_reclaim_pending, smt_surplus_kept;

/* Whoever sets `busy` does the timed work or the check on growth, and owns the plain fields. */
static struct {
    _Atomic(bool) busy;
    _Atomic(uint64_t) aged_at;
    _Atomic(uint64_t) reported_at;
    _Atomic(size_t) next_growth_check; /* a value of smt_grown_pages */
    uint64_t cgroup_read_at;
    size_t cgroup_limit; /* 0 until it is first read */
} state;

/* A callback may allocate, and that may fail too. */
static THREAD_LOCAL bool in_callbacks;

void smt_reclaim_start(void)
{
    STORE(state.aged_at, smt_now_ms());
    STORE(state.reported_at, smt_now_ms());
    STORE(state.next_growth_check, GROWTH_STEP / PAGE);
}

void smt_reclaim_after_fork_in_child(void)
{
    STORE(state.busy, false);
    STORE(smt_reclaim_pending, true);
}

void smt_reclaim_wake(void)
{
    STORE(smt_reclaim_pending, true);
    smt_maintenance_wake();
}

/* Acquire and release: each pairs with the other, in the previous and the next holder. */
static bool try_to_begin(void)
{
    return !LOAD(state.busy) && !atomic_exchange_explicit(&state.busy, true, memory_order_acquire);
}

static void end(void)
{
    atomic_store_explicit(&state.busy, false, memory_order_release);
}

/* ---- Passes ---- */

static bool may_release(const struct slabmt_cache *cache, enum reclaim_place place)
{
    return !cache->retire || place == RECLAIM_ANYWHERE;
}

static bool has_memory(struct slabmt_cache *cache)
{
    return percpu_table(&cache->percpu) || smt_depot_has_slabs(&cache->depot);
}

static bool has_callbacks(struct slabmt_cache *cache)
{
    return cache->reclaim || cache->destruct;
}

/* Returns whether a later pass may find more. */
static bool pass(bool everything, enum reclaim_place place)
{
    bool more = smt_threads_drain(NULL, everything);
    for (struct slabmt_cache *cache = NULL; (cache = smt_registry_next(cache, has_memory));) {
        more |= smt_percpu_drain(&cache->percpu, &cache->depot, everything);
        more |= smt_holes_punch(&cache->depot, everything);
        if (may_release(cache, place))
            smt_cache_release(cache, SIZE_MAX, !everything);
        more |= smt_depot_totals(&cache->depot).empty_slabs > 0;
    }
    if (everything)
        smt_releasers_wait();
    more |= smt_books_age(everything);
    more |= smt_pages_purge(everything);
    return more;
}

static void age(enum reclaim_place place)
{
    STORE(smt_reclaim_pending, false);
    FETCH_ADD(smt_epoch, 1);
    if (pass(false, place))
        smt_reclaim_wake();
}

void smt_reclaim_age(void)
{
    age(RECLAIM_ANYWHERE);
}

void smt_reclaim_ask(struct slabmt_cache *cache)
{
    if (!cache->reclaim || in_callbacks)
        return;
    int saved = errno;
    in_callbacks = true;
    cache->reclaim(cache->context);
    in_callbacks = false;
    errno = saved;
}

void smt_reclaim_all(enum reclaim_place place)
{
    smt_guard_flush();
    /* Destructors go first too, since what they free lands in magazines. */
    for (struct slabmt_cache *cache = NULL; (cache = smt_registry_next(cache, has_callbacks));) {
        smt_reclaim_ask(cache);
        if (cache->destruct && may_release(cache, place))
            smt_cache_trim(cache);
    }
    smt_lock_shared(&smt_drain_lock);
    smt_threads_find_dead();
    smt_unlock(&smt_drain_lock);
    if (pass(true, place))
        reclaim_poke();
}

void *smt_reclaim_for_record(size_t size)
{
    void *record = smt_books_zalloc(size);
    if (record)
        return record;
    smt_reclaim_all(RECLAIM_INSIDE_MALLOC);
    return smt_books_zalloc(size);
}

/* ---- The soft limit ---- */

static bool is_over_soft_limit(void)
{
    uint64_t limit = setting(SETTING_SOFT_LIMIT);
    if (limit == SETTING_AUTO) {
        uint64_t now = smt_now_ms();
        if (!state.cgroup_limit || now - state.cgroup_read_at >= CGROUP_REREAD_MS) {
            state.cgroup_limit = smt_cgroup_limit();
            state.cgroup_read_at = now;
        }
        limit = min_size(state.cgroup_limit, setting(SETTING_HARD_LIMIT)) / 8 * 7;
    }
    return excess(LOAD(smt_footprint_pages) * PAGE, LOAD(smt_hole_bytes)) > limit;
}

/* ---- Growth ---- */

static bool has_surplus(struct slabmt_cache *cache)
{
    return cache->keeps_surplus && smt_cache_surplus(cache);
}

void smt_reclaim_surplus(void)
{
    STORE(smt_surplus_kept, false);
    for (struct slabmt_cache *cache = NULL; (cache = smt_registry_next(cache, has_surplus));)
        smt_cache_release(cache, smt_cache_surplus(cache), false);
}

/* A few scattered objects in magazines can pin a cache's every slab. */
static bool is_unwanted(struct slabmt_cache *cache)
{
    struct depot_totals totals = smt_depot_totals(&cache->depot);
    bool drawn_on = totals.refills != LOAD(cache->refills_seen);
    STORE(cache->refills_seen, totals.refills);
    return !drawn_on && totals.flushes != LOAD(cache->flushes_seen) &&
           totals.free_objects * cache->depot.geometry.stride >= WORTH_COLLECTING &&
           may_release(cache, RECLAIM_INSIDE_MALLOC);
}

static void collect_unwanted(void)
{
    for (struct slabmt_cache *cache = NULL; (cache = smt_registry_next(cache, is_unwanted));) {
        smt_cache_trim(cache);
        STORE(cache->flushes_seen, smt_depot_totals(&cache->depot).flushes);
    }
}

/* The check costs time for each cache, so more caches make it rarer. */
static void check_growth(void)
{
    size_t step = GROWTH_STEP / PAGE + LOAD(smt_entry_count) * 4;
    size_t footprint = LOAD(smt_footprint_pages);
    if (is_over_soft_limit()) {
        smt_reclaim_all(RECLAIM_INSIDE_MALLOC);
        step = max_size(step, LOAD(smt_footprint_pages) / 32);
    } else {
        if (LOAD(smt_surplus_kept))
            smt_reclaim_surplus();
        collect_unwanted();
    }
    STORE(state.next_growth_check, LOAD(smt_grown_pages) + step);
    size_t untouched = LOAD(SPARSE_HEAP->pages[RUN_SLAB]) / 4 * 3;
    if (excess(footprint, untouched) * PAGE > WORTH_A_THREAD)
        smt_maintenance_want();
}

/* ---- Time ---- */

/* How long until `period` has passed since `last`, or FOREVER. */
static uint64_t time_left(uint64_t period, uint64_t last, uint64_t now)
{
    return period == SETTING_OFF ? FOREVER : excess(max_size(period, 1), excess(now, last));
}

static uint64_t until_ageing(uint64_t now)
{
    return LOAD(smt_reclaim_pending) ? time_left(setting(SETTING_DECAY), LOAD(state.aged_at), now)
                                     : FOREVER;
}

static uint64_t until_report(uint64_t now)
{
    return time_left(setting(SETTING_REPORT_INTERVAL), LOAD(state.reported_at), now);
}

static void do_what_is_due(uint64_t now, enum reclaim_place place)
{
    if (!until_ageing(now)) {
        /* With no thread to keep time, two periods may have gone by in one call. */
        bool overdue = place == RECLAIM_INSIDE_MALLOC &&
                       (now - LOAD(state.aged_at)) / 2 >= max_size(setting(SETTING_DECAY), 1);
        if (LOAD(smt_footprint_pages) * PAGE > GROWTH_STEP && is_over_soft_limit())
            smt_reclaim_all(place);
        if (overdue)
            age(place);
        age(place);
        STORE(state.aged_at, smt_now_ms());
    }
    if (!until_report(now)) {
        const struct observer *observer = LOAD(smt_observer);
        if (observer)
            observer->report();
        STORE(state.reported_at, smt_now_ms());
    }
}

uint64_t smt_reclaim_tick(enum reclaim_place place)
{
    uint64_t now = smt_now_ms();
    uint64_t wait = min_size(until_ageing(now), until_report(now));
    if (likely(wait))
        return wait;
    if (!smt_forking && try_to_begin()) {
        do_what_is_due(now, place);
        end();
    }
    return 1;
}

/* ---- Slow paths ---- */

void smt_reclaim_before_free(void)
{
    if (maintenance_is_running())
        return;
    smt_spawn_barred++;
    smt_reclaim_tick(RECLAIM_INSIDE_MALLOC);
    smt_spawn_barred--;
}

void smt_reclaim_after_alloc(void)
{
    reclaim_poke();
    if (unlikely(LOAD(smt_grown_pages) >= LOAD(state.next_growth_check)) && !smt_forking &&
        try_to_begin()) {
        check_growth();
        end();
    }
    if (!maintenance_is_running()) {
        smt_maintenance_start_if_wanted();
        smt_reclaim_tick(RECLAIM_INSIDE_MALLOC);
    }
}
