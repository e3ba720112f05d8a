/* The one lock type. docs/design.md gives the order in which locks are taken. */
#pragma once

#include "os/base.h"

#include <pthread.h>

#ifdef __clang__
#define ANALYSIS(attribute) __attribute__((attribute))
#else
#define ANALYSIS(attribute)
#endif
#define REQUIRES(lock) ANALYSIS(requires_capability(lock))

enum lock_kind { LOCK_SPIN, LOCK_MUTEX, LOCK_NONE };

/* All zero is an open spin lock. */
struct ANALYSIS(capability("mutex")) lock {
    union {
        struct {
            unsigned word; /* Concurrency Kit's spinlock, whose header only lock.c includes */
            _Atomic(unsigned) sleepers;
        };
        pthread_mutex_t mutex;
    };
    counter waits;
    uint8_t kind;
    bool held_for_fork;
};

void smt_lock_init(struct lock *lock, enum lock_kind kind);
void smt_lock(struct lock *lock) ANALYSIS(acquire_capability(*lock));
void smt_unlock(struct lock *lock) ANALYSIS(release_capability(*lock));

/* A hint, and always false for a mutex. */
bool smt_lock_is_taken(struct lock *lock);

/* Takes a lock that all CPUs share, and counts that. */
void smt_lock_shared(struct lock *lock) ANALYSIS(acquire_capability(*lock));
extern HIDDEN _Atomic(size_t) smt_shared_locks;

/* Each module that has locks offers a function that shows them, in lock order, to a visitor. */
typedef void lock_visitor(struct lock *lock);

/* Around fork, one thread holds every lock. Meanwhile it passes through them freely, since other
 * fork handlers may allocate, and the locks that it creates are born held. */
extern HIDDEN THREAD_LOCAL bool smt_forking;
lock_visitor smt_lock_hold_for_fork, smt_lock_release_in_parent, smt_lock_release_in_child;
