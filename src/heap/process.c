#include "heap/process.h"

#include "heap/guard/guard.h"
#include "heap/maintenance.h"
#include "heap/reclaim.h"
#include "heap/sample.h"
#include "os/cpu.h"
#include "os/settings.h"
#include "os/system.h"
#include "slab/books.h"

#include <stdlib.h>
#include <unistd.h>

_Atomic(bool) smt_started;

static pthread_key_t exit_key;
static bool has_exit_key;
static bool has_read_environment;
static THREAD_LOCAL bool disowned;

/* ---- Threads ---- */

void smt_route_thread(struct thread *thread)
{
    smt_lock(&thread->lock);
    bool diverted = LOAD(thread->bound) || LOAD(smt_diverted);
    STORE(thread->fast_limit, diverted ? 0 : LARGEST_CLASS_SIZE + 1);
    smt_unlock(&thread->lock);
}

void smt_unbind_everywhere(struct slabmt_arena *arena)
{
    smt_lock_shared(&smt_drain_lock);
    LIST_EACH(struct thread, thread, &smt_threads) {
        struct slabmt_arena *expected = arena;
        if (atomic_compare_exchange_strong_explicit(&thread->bound, &expected, NULL,
                                                    memory_order_relaxed, memory_order_relaxed))
            smt_route_thread(thread);
    }
    smt_unlock(&smt_drain_lock);
}

void smt_disown_thread(void)
{
    disowned = true;
}

/* glibc can pass a value that the stack's previous thread set after its own destructors ran. */
static void on_thread_exit(void *unreliable)
{
    (void)unreliable;
    smt_disown_thread();
    if (smt_thread == &smt_no_thread)
        return;
    bool is_main = smt_thread->id == smt_threads_process;
    smt_thread_destroy();
    reclaim_poke();
    smt_maintenance_thread_exited(is_main);
}

struct thread *smt_adopt_thread(void)
{
    ensure_started();
    struct thread *thread = disowned ? NULL : smt_thread_create();
    if (!thread)
        return NULL;
    smt_route_thread(thread);
    /* This may call calloc, which now finds the record. If it fails, the record is found dead. */
    smt_spawn_barred++;
    if (has_exit_key)
        pthread_setspecific(exit_key, thread);
    smt_spawn_barred--;
    return thread;
}

/* ---- Start-up ---- */

static void read_environment(void)
{
    has_read_environment = environ != NULL;
    smt_settings_load(has_read_environment ? secure_getenv("SLABMT_OPTIONS") : NULL);
}

/* Calls nothing that may allocate. */
static void start(void)
{
    smt_os_start();
    smt_cpu_start();
    read_environment();
    smt_secret = (smt_random_seed() | (uint64_t)1 << 63) & ~((uint64_t)1 << 62 | MARK_RAW);
    smt_classes_start();
    smt_pages_start();
    smt_books_start();
    smt_reclaim_start();
    smt_guard_start();
    smt_arena_init(&smt_default_arena, "default", SLABMT_LOCK_SPIN);
    has_exit_key = pthread_key_create(&exit_key, on_thread_exit) == 0;
}

void smt_start(void)
{
    static struct lock lock;
    smt_lock(&lock);
    if (!LOAD(smt_started)) {
        start();
        /* Release: pairs with the acquire in has_started. */
        atomic_store_explicit(&smt_started, true, memory_order_release);
    }
    smt_unlock(&lock);
}

void smt_attach(void)
{
    static _Atomic(bool) attached;
    if (atomic_exchange_explicit(&attached, true, memory_order_relaxed))
        return;
    /* An exported call, so that it starts whichever copy of slabmt the process uses. It also gives
     * this thread a record, through which the maintenance thread learns of main's exit. */
    slabmt_arena_bind(slabmt_arena_bound());
    if (has_started())
        smt_fork_start();
}

__attribute__((constructor(101))) static void on_load(void)
{
    smt_attach();
    if (has_started() && !has_read_environment)
        read_environment();
}
