/* The lists of all arenas and all caches, for reclaim, statistics and fork. */
#pragma once

#include "os/list.h"
#include "os/lock.h"

#define NAME_SIZE 64

/* The first field of an arena and of a cache. */
struct entry {
    struct link link;
    uint32_t pins;   /* passes that are working on it with the lock dropped */
    uint32_t frozen; /* passes leave it alone */
    uint64_t serial; /* tells apart two of one name */
};

/* Guards the entries. While it is held, no arena or cache on the lists is freed. */
extern HIDDEN struct lock smt_registry_lock;
extern HIDDEN struct list smt_arenas, smt_caches;
extern HIDDEN counter smt_entry_count;

void smt_registry_add(struct list *list, struct entry *entry) REQUIRES(smt_registry_lock);
/* Also waits for passes to leave it. */
void smt_registry_remove(struct entry *entry);

/* Waits for passes to leave the entry, and keeps them out until it is thawed. */
void smt_registry_freeze(struct entry *entry);
void smt_registry_thaw(struct entry *entry);

/* A pass over the caches that holds no lock in between: unpins `previous`, which is NULL at
 * first, and returns the next cache that is `wanted`, pinned. That test runs under the lock. It
 * skips caches of SLABMT_LOCK_NONE, and those in the caller's memory, which have nothing for the
 * OS. Follow it to its NULL. */
struct slabmt_cache;
struct slabmt_cache *smt_registry_next(struct slabmt_cache *previous,
                                       bool (*wanted)(struct slabmt_cache *));

void smt_registry_after_fork_in_child(void);
void smt_copy_name(char *name, const char *given);
