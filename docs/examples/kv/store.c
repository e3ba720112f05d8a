/* Entries never change once they are in the table. A writer swaps in a new one and defers the free
 * of the old, so readers take no lock. */
#include "store.h"

#include <urcu/urcu-memb.h> /* the flavour comes before the table */

#include <slabmt/rcu.h>
#include <urcu/rculfhash.h>

#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { FIRST_BUCKETS = 1024 };

struct store {
    slabmt_arena *arena;
    struct cds_lfht *table;
};

/* No rcu_head: slabmt_rcu_free keeps its books outside the block. */
struct entry {
    struct cds_lfht_node node;
    const char *value; /* follows the key */
    char key[];
};

static struct entry *entry_of(struct cds_lfht_node *node)
{
    return caa_container_of(node, struct entry, node);
}

/* FNV-1a. A server for untrusted clients would use a keyed hash. */
static unsigned long hash(const char *key)
{
    uint64_t sum = 0xcbf29ce484222325;
    for (; *key; key++)
        sum = (sum ^ (unsigned char)*key) * 0x100000001b3;
    return sum;
}

static int has_key(struct cds_lfht_node *node, const void *key)
{
    return strcmp(entry_of(node)->key, key) == 0;
}

/* The result is valid until the caller leaves its read-side critical section. */
static struct cds_lfht_node *find(struct store *store, const char *key)
{
    struct cds_lfht_iter position;
    cds_lfht_lookup(store->table, hash(key), has_key, key, &position);
    return cds_lfht_iter_get_node(&position);
}

static struct entry *entry_create(struct store *store, const char *key, const char *value)
{
    size_t key_size = strlen(key) + 1;
    size_t value_size = strlen(value) + 1;
    size_t size = sizeof(struct entry) + key_size + value_size;

    struct entry *entry = slabmt_arena_alloc(store->arena, size);
    if (!entry) {
        /* Retired entries count against the limit until their grace period is over. */
        slabmt_rcu_barrier(&urcu_memb_flavor);
        entry = slabmt_arena_alloc(store->arena, size);
    }
    if (!entry)
        return NULL;
    cds_lfht_node_init(&entry->node);
    memcpy(entry->key, key, key_size);
    entry->value = memcpy(entry->key + key_size, value, value_size);
    return entry;
}

/* Outside a read-side critical section, a deferred free to a locked arena cannot fail. */
static void retire(struct cds_lfht_node *node)
{
    slabmt_rcu_free(&urcu_memb_flavor, entry_of(node));
}

struct store *store_create(const char *name, size_t limit)
{
    struct store *store = malloc(sizeof *store);
    if (!store)
        return NULL;
    slabmt_arena_options options = SLABMT_ARENA_OPTIONS_INIT;
    options.limit = limit;
    store->arena = slabmt_arena_create(name, SLABMT_LOCK_MUTEX, &options);
    if (store->arena) {
        int flags = CDS_LFHT_AUTO_RESIZE | CDS_LFHT_ACCOUNTING;
        store->table =
            cds_lfht_new_flavor(FIRST_BUCKETS, FIRST_BUCKETS, 0, flags, &urcu_memb_flavor, NULL);
        if (store->table)
            return store;
    }
    slabmt_arena_destroy(store->arena);
    free(store);
    errno = ENOMEM;
    return NULL;
}

void store_destroy(struct store *store)
{
    /* liburcu destroys only an empty table. The entries need no free: they go with the arena. */
    struct cds_lfht_iter position;
    urcu_memb_read_lock();
    for (cds_lfht_first(store->table, &position); cds_lfht_iter_get_node(&position);
         cds_lfht_next(store->table, &position))
        cds_lfht_del(store->table, cds_lfht_iter_get_node(&position));
    urcu_memb_read_unlock();
    urcu_memb_synchronize_rcu(); /* the table's resizing thread is a reader too */
    cds_lfht_destroy(store->table, NULL);

    slabmt_rcu_barrier(&urcu_memb_flavor);
    slabmt_arena_destroy(store->arena);
    free(store);
}

int store_set(struct store *store, const char *key, const char *value)
{
    struct entry *entry = entry_create(store, key, value);
    if (!entry)
        return ENOMEM;
    urcu_memb_read_lock();
    struct cds_lfht_node *old =
        cds_lfht_add_replace(store->table, hash(key), has_key, key, &entry->node);
    urcu_memb_read_unlock();
    if (old)
        retire(old);
    return 0;
}

int store_get(struct store *store, const char *key, char *value, size_t size)
{
    urcu_memb_read_lock();
    struct cds_lfht_node *node = find(store, key);
    if (node)
        snprintf(value, size, "%s", entry_of(node)->value);
    urcu_memb_read_unlock();
    return node ? 0 : ENOENT;
}

int store_delete(struct store *store, const char *key)
{
    struct cds_lfht_node *node;
    urcu_memb_read_lock();
    do /* another writer may take the entry between the two steps */
        node = find(store, key);
    while (node && cds_lfht_del(store->table, node) != 0);
    urcu_memb_read_unlock();
    if (!node)
        return ENOENT;
    retire(node);
    return 0;
}

slabmt_usage store_usage(struct store *store)
{
    slabmt_usage usage = SLABMT_USAGE_INIT;
    slabmt_arena_usage(store->arena, &usage);
    return usage;
}
