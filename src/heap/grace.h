/* The two ways to see out a grace period, for any flavour of liburcu. Neither may be used under an
 * allocator lock. ThreadSanitizer cannot see grace periods, so both pass through a token that
 * programs under test also release before they leave a read-side section: the flavour. */
#pragma once

#include "os/sanitizer.h"

#include <slabmt/rcu.h>

#include <urcu/call-rcu.h>
#include <urcu/flavor.h>

/* The callback acquires `head`, and then calls grace_has_passed. */
INLINE void after_grace(const struct rcu_flavor_struct *flavor, struct rcu_head *head,
                        void (*callback)(struct rcu_head *))
{
    tsan_release(head);
    flavor->update_call_rcu(head, callback);
}

INLINE void grace_has_passed(const struct rcu_flavor_struct *flavor)
{
    tsan_acquire((void *)flavor);
}

INLINE void wait_for_grace(const struct rcu_flavor_struct *flavor)
{
    flavor->update_synchronize_rcu();
    grace_has_passed(flavor);
}
