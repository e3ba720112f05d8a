#include "heap/maintenance.h"

#include "heap/process.h"
#include "heap/reclaim.h"
#include "os/settings.h"
#include "os/system.h"

enum { POLL_MS = 250, RETRY_MS = 1000 };

_Atomic(uint8_t) smt_maintenance;
THREAD_LOCAL uint8_t smt_spawn_barred;
static _Atomic(unsigned) wake_ups; /* the futex word */
static _Atomic(uint64_t) retry_at; /* after a failed start */
static _Atomic(bool) main_is_gone;

void smt_maintenance_wake(void)
{
    if (!maintenance_is_running())
        return;
    /* Release: pairs with the acquire in run, which then sees what it was woken for. */
    atomic_fetch_add_explicit(&wake_ups, 1, memory_order_release);
    smt_futex_wake(&wake_ups);
}

void smt_maintenance_thread_exited(bool was_main)
{
    if (was_main)
        STORE(main_is_gone, true);
    if (LOAD(main_is_gone))
        smt_maintenance_wake();
}

static bool is_allowed(void)
{
    return setting(SETTING_BACKGROUND_THREAD) && (setting(SETTING_DECAY) != SETTING_OFF ||
                                                  setting(SETTING_REPORT_INTERVAL) != SETTING_OFF);
}

/* While main is known to be alive, the process cannot be left with this thread alone. Otherwise
 * it has to poll: the last thread may end without a destructor. Returns the longest sleep that is
 * safe, or 0 if it is time to go. */
static uint64_t longest_sleep(void)
{
    bool has_main = false;
    smt_lock(&smt_drain_lock);
    LIST_EACH(struct thread, thread, &smt_threads)
        has_main |= !thread->dead && thread->id == smt_threads_process;
    if (!has_main)
        smt_threads_find_dead();
    smt_unlock(&smt_drain_lock);
    if (!is_allowed() || !LOAD(smt_live_threads))
        return 0;
    return has_main ? FOREVER : POLL_MS;
}

static void *run(void *unused)
{
    smt_name_thread("slabmt");
    smt_disown_thread();
    for (;;) {
        /* Acquire: pairs with the release in smt_maintenance_wake. */
        unsigned seen = atomic_load_explicit(&wake_ups, memory_order_acquire);
        uint64_t longest = longest_sleep();
        if (!longest)
            break;
        smt_futex_wait(&wake_ups, seen, min_size(longest, smt_reclaim_tick(RECLAIM_ANYWHERE)));
    }
    STORE(smt_maintenance, MAINTENANCE_WANTED);
    return unused;
}

static void start(uint8_t from)
{
    if (!is_allowed() || smt_forking || smt_spawn_barred || smt_now_ms() < LOAD(retry_at) ||
        !atomic_compare_exchange_strong_explicit(&smt_maintenance, &from, MAINTENANCE_RUNNING,
                                                 memory_order_relaxed, memory_order_relaxed))
        return;
    /* pthread_create allocates, and that must not land in the program's bound arena. */
    struct slabmt_arena *bound = LOAD(smt_thread->bound);
    if (bound)
        STORE(smt_thread->bound, NULL);
    if (!smt_spawn(run)) {
        STORE(retry_at, smt_now_ms() + RETRY_MS);
        STORE(smt_maintenance, MAINTENANCE_WANTED);
    }
    if (bound)
        STORE(smt_thread->bound, bound);
}

void smt_maintenance_want(void)
{
    uint8_t state = MAINTENANCE_UNWANTED;
    atomic_compare_exchange_strong_explicit(&smt_maintenance, &state,
                                            smt_never_threaded() ? MAINTENANCE_AWAITS_THREADS
                                                                 : MAINTENANCE_WANTED,
                                            memory_order_relaxed, memory_order_relaxed);
    /* Only the kernel knows of threads that have not allocated. */
    if (LOAD(smt_maintenance) == MAINTENANCE_WANTED && is_allowed() && smt_count_threads() > 1)
        start(MAINTENANCE_WANTED);
}

void smt_maintenance_start_if_wanted(void)
{
    uint8_t state = LOAD(smt_maintenance);
    if (state == MAINTENANCE_UNWANTED && setting(SETTING_REPORT_INTERVAL) != SETTING_OFF)
        smt_maintenance_want();
    else if (state == MAINTENANCE_AWAITS_THREADS
                 ? !smt_never_threaded()
                 : state == MAINTENANCE_WANTED && LOAD(smt_live_threads) > 1)
        start(state);
}

void smt_maintenance_after_fork_in_child(void)
{
    if (maintenance_is_running())
        STORE(smt_maintenance, MAINTENANCE_WANTED);
    STORE(main_is_gone, false);
}
