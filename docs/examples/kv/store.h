/* One tenant's keys and values: a lock-free hash table whose entries live in a limited arena.
 * Any thread that is registered with liburcu's memb flavour may call these. */
#pragma once

#include <slabmt/slabmt.h>

#include <stddef.h>

struct store;

/* Returns NULL and sets errno on failure. */
struct store *store_create(const char *name, size_t limit);
/* No other thread may be using the store. */
void store_destroy(struct store *store);

/* ENOMEM when the tenant is at its limit. The old value then stays. */
int store_set(struct store *store, const char *key, const char *value);
/* Copies the value out, cut to fit `size`. These two return ENOENT for an unknown key. */
int store_get(struct store *store, const char *key, char *value, size_t size);
int store_delete(struct store *store, const char *key);

slabmt_usage store_usage(struct store *store);
