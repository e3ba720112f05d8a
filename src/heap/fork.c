/* Holds every lock across fork, so that the child's heap is whole. `prepare` spells out the
 * lock order. */
#include "heap/guard/guard.h"
#include "heap/maintenance.h"
#include "heap/process.h"
#include "heap/ranges.h"
#include "heap/reclaim.h"
#include "heap/sample.h"
#include "os/settings.h"
#include "os/system.h"
#include "slab/books.h"

static const struct observer *observer; /* as it was when the locks were taken */

static void visit_arena_locks(struct slabmt_arena *arena, lock_visitor *visit)
{
    visit(&arena->lock);
    if (arena->ranges)
        visit(&arena->ranges->heap.lock);
}

/* The locks that guard the lists come first. They are released last, by the caller. */
static void visit_other_locks(lock_visitor *visit)
{
    LIST_EACH(struct thread, thread, &smt_threads)
        visit(&thread->lock);
    smt_percpu_visit_locks(visit);
    smt_growers_visit_locks(visit);
    smt_releasers_visit_locks(visit);
    LIST_EACH(struct entry, entry, &smt_caches)
        smt_depot_visit_locks(&((struct slabmt_cache *)entry)->depot, visit);
    LIST_EACH(struct entry, entry, &smt_arenas)
        visit_arena_locks((struct slabmt_arena *)entry, visit);
    smt_books_visit_locks(visit);
    smt_pages_visit_locks(visit);
    smt_settings_visit_locks(visit);
}

static void visit_outer_locks(lock_visitor *visit)
{
    if (observer)
        observer->visit_locks(visit);
    smt_guard_visit_locks(visit);
    smt_deferred_visit_locks(visit);
    visit(&smt_purge_lock);
    visit(&smt_drain_lock);
}

static void prepare(void)
{
    smt_streams_lock();
    smt_lock_hold_for_fork(&smt_registry_lock);
    observer = LOAD(smt_observer);
    visit_outer_locks(smt_lock_hold_for_fork);
    visit_other_locks(smt_lock_hold_for_fork);
    smt_forking = true;
}

static void release(lock_visitor *visit)
{
    smt_forking = false;
    visit_other_locks(visit);
    visit_outer_locks(visit);
    visit(&smt_registry_lock);
}

static void in_parent(void)
{
    release(smt_lock_release_in_parent);
    smt_streams_unlock(false);
}

static void in_child(void)
{
    smt_registry_after_fork_in_child();
    smt_threads_after_fork_in_child();
    smt_reclaim_after_fork_in_child();
    smt_maintenance_after_fork_in_child();
    release(smt_lock_release_in_child);
    smt_streams_unlock(true);
}

void smt_fork_start(void)
{
    pthread_atfork(prepare, in_parent, in_child);
}
