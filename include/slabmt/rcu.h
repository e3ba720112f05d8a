/* slabmt for programs that use liburcu. Pass the flavour that the readers use, such as
 * &urcu_memb_flavor or &rcu_flavor; slabmt itself links to none.
 *
 * Call these from registered threads, online under QSBR, as for call_rcu. An online QSBR thread
 * always counts as a reader. slabmt also calls call_rcu at thread exit and on its maintenance
 * thread, unregistered, so do not free per-CPU call_rcu workers while it may. */
#ifndef SLABMT_RCU_H
#define SLABMT_RCU_H

#include <slabmt/slabmt.h>

#ifdef __cplusplus
extern "C" {
#endif

struct rcu_flavor_struct;

/* A type-stable cache. A freed object may be handed out again at once, but slabmt never writes
 * into it, and it is destructed and its slab released only after a grace period.
 * slabmt_cache_destroy waits for one, so call that outside read-side critical sections.
 *
 * In every mode, `destruct` may run on liburcu's thread. It may use its own cache only in a locked
 * mode, and free to it only what no reader can reach. */
SLABMT_API slabmt_cache *slabmt_rcu_cache_create(const struct rcu_flavor_struct *flavor,
                                                 const char *name, size_t object_size,
                                                 slabmt_lock_mode mode,
                                                 const slabmt_cache_options *options);

/* Calls slabmt_free(ptr) after a grace period. Blocks wait in a batch for each thread, which is
 * sent off when it is full, when the thread exits, and by slabmt_rcu_barrier.
 *
 * When the backlog is at its bound, or there is no memory for a batch, the call waits for a grace
 * period. A reader cannot wait: its blocks go over the bound, and if even the spare batches are
 * gone it gets ENOMEM and still owns `ptr`. EINVAL for a block of a SLABMT_LOCK_NONE object. */
SLABMT_API int slabmt_rcu_free(const struct rcu_flavor_struct *flavor, void *ptr);

/* Returns once every block that any thread deferred before the call is free. Call it before
 * destroying their arena or cache, and outside read-side critical sections and RCU callbacks. */
SLABMT_API void slabmt_rcu_barrier(const struct rcu_flavor_struct *flavor);

#ifdef __cplusplus
}
#endif

#endif
