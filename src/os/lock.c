#include "os/lock.h"

#include "os/sanitizer.h"
#include "os/system.h"

#include <ck_backoff.h>
#include <ck_spinlock.h>

_Static_assert(sizeof(ck_spinlock_fas_t) == sizeof(unsigned), "the spinlock is the futex word");

/* Backoff doubles from 32 steps, so the spinning lasts a few microseconds. */
enum { FIRST_BACKOFF = 32, SPINS = 8, SLEEP_MS = 1 };

_Atomic(size_t) smt_shared_locks;
THREAD_LOCAL bool smt_forking;

static ck_spinlock_fas_t *spinlock(struct lock *lock)
{
    return (ck_spinlock_fas_t *)&lock->word;
}

/* Sleeping, unlike yielding, lets a holder of lower priority run. */
static void wait_for_spinlock(struct lock *lock)
{
    ck_backoff_t backoff = FIRST_BACKOFF;
    for (unsigned spin = 0; spin < SPINS; spin++) {
        ck_backoff_eb(&backoff);
        if (!ck_spinlock_fas_locked(spinlock(lock)) && ck_spinlock_fas_trylock(spinlock(lock)))
            return;
    }
    /* Unlocking has no fence, so it can miss a new sleeper. The timeout makes up for that. */
    FETCH_ADD(lock->sleepers, 1);
    while (!ck_spinlock_fas_trylock(spinlock(lock)))
        smt_futex_wait(&lock->word, true, SLEEP_MS);
    FETCH_ADD(lock->sleepers, -1);
}

ANALYSIS(no_thread_safety_analysis) void smt_lock(struct lock *lock)
{
    if (lock->kind == LOCK_NONE || (unlikely(smt_forking) && lock->held_for_fork))
        return;
    if (lock->kind == LOCK_MUTEX) {
        if (pthread_mutex_trylock(&lock->mutex) != 0) {
            pthread_mutex_lock(&lock->mutex);
            count_up(&lock->waits, 1);
        }
        return;
    }
    bool at_once = ck_spinlock_fas_trylock(spinlock(lock));
    if (unlikely(!at_once))
        wait_for_spinlock(lock);
    tsan_acquire(lock);
    if (unlikely(!at_once))
        count_up(&lock->waits, 1);
}

ANALYSIS(no_thread_safety_analysis) void smt_unlock(struct lock *lock)
{
    if (lock->kind == LOCK_NONE || unlikely(lock->held_for_fork))
        return;
    if (lock->kind == LOCK_MUTEX) {
        pthread_mutex_unlock(&lock->mutex);
        return;
    }
    bool wake = LOAD(lock->sleepers); /* read first: the next holder may free the lock */
    tsan_release(lock);
    ck_spinlock_fas_unlock(spinlock(lock));
    if (unlikely(wake))
        smt_futex_wake(&lock->word);
}

bool smt_lock_is_taken(struct lock *lock)
{
    return lock->kind == LOCK_SPIN && ck_spinlock_fas_locked(spinlock(lock));
}

void smt_lock_shared(struct lock *lock)
{
    FETCH_ADD(smt_shared_locks, 1);
    smt_lock(lock);
}

void smt_lock_init(struct lock *lock, enum lock_kind kind)
{
    *lock = (struct lock){.kind = kind};
    if (kind == LOCK_MUTEX)
        pthread_mutex_init(&lock->mutex, NULL);
    if (smt_forking)
        smt_lock_hold_for_fork(lock);
}

ANALYSIS(no_thread_safety_analysis) void smt_lock_hold_for_fork(struct lock *lock)
{
    if (lock->kind == LOCK_NONE)
        return;
    smt_lock(lock);
    lock->held_for_fork = true;
}

ANALYSIS(no_thread_safety_analysis) void smt_lock_release_in_parent(struct lock *lock)
{
    if (lock->kind == LOCK_NONE)
        return;
    lock->held_for_fork = false;
    smt_unlock(lock);
}

void smt_lock_release_in_child(struct lock *lock)
{
    if (lock->kind == LOCK_SPIN)
        STORE(lock->sleepers, 0);
    smt_lock_release_in_parent(lock);
}
