/* The maintenance thread, which keeps time for reclaim while the program's threads are idle.
 *
 * It exists only in a process that has other threads, sleeps with no timeout while there is
 * nothing to do, and ends when the program's last thread has. */
#pragma once

#include "os/base.h"

enum maintenance {
    MAINTENANCE_UNWANTED,
    MAINTENANCE_AWAITS_THREADS, /* wanted, and libc says that there has never been a second one */
    MAINTENANCE_WANTED,
    MAINTENANCE_RUNNING,
};

extern HIDDEN _Atomic(uint8_t) smt_maintenance;

/* Raised around whatever may allocate inside a free. glibc calls free holding a lock that
 * pthread_create takes. */
extern HIDDEN THREAD_LOCAL uint8_t smt_spawn_barred;

INLINE bool maintenance_is_running(void)
{
    return LOAD(smt_maintenance) == MAINTENANCE_RUNNING;
}

/* There is enough work for it. These two may start it, so they belong on allocation paths. */
void smt_maintenance_want(void);
void smt_maintenance_start_if_wanted(void);

/* pthread_create calls calloc. That is the only chance to start, if the new threads only free. */
INLINE void maintenance_notice_calloc(void)
{
    if (unlikely(LOAD(smt_maintenance) == MAINTENANCE_AWAITS_THREADS))
        smt_maintenance_start_if_wanted();
}

/* Has it look at its settings and its work again. */
void smt_maintenance_wake(void);
void smt_maintenance_thread_exited(bool was_main);
void smt_maintenance_after_fork_in_child(void);
