#include "heap/registry.h"

#include "heap/cache.h"
#include "os/system.h"

#include <string.h>

struct lock smt_registry_lock;
struct list smt_arenas, smt_caches;
counter smt_entry_count;

void smt_registry_add(struct list *list, struct entry *entry)
{
    static uint64_t serial;
    entry->serial = ++serial;
    list_push(list, &entry->link);
    count_up(&smt_entry_count, 1);
}

static void freeze(struct entry *entry) REQUIRES(smt_registry_lock)
{
    entry->frozen++;
    while (entry->pins) {
        smt_unlock(&smt_registry_lock);
        smt_pause();
        smt_lock(&smt_registry_lock);
    }
}

void smt_registry_remove(struct entry *entry)
{
    smt_lock_shared(&smt_registry_lock);
    freeze(entry);
    list_remove(&entry->link);
    count_down(&smt_entry_count, 1);
    smt_unlock(&smt_registry_lock);
}

void smt_registry_freeze(struct entry *entry)
{
    smt_lock_shared(&smt_registry_lock);
    freeze(entry);
    smt_unlock(&smt_registry_lock);
}

void smt_registry_thaw(struct entry *entry)
{
    smt_lock_shared(&smt_registry_lock);
    entry->frozen--;
    smt_unlock(&smt_registry_lock);
}

struct slabmt_cache *smt_registry_next(struct slabmt_cache *previous,
                                       bool (*wanted)(struct slabmt_cache *))
{
    smt_lock_shared(&smt_registry_lock);
    struct entry *entry = LIST_FIRST_OF(struct entry, &smt_caches);
    if (previous) {
        previous->entry.pins -= previous->entry.pins > 0; /* 0 if a callback forked */
        entry = LIST_AFTER(&previous->entry);
    }
    while (entry && (entry->frozen || !((struct slabmt_cache *)entry)->has_magazines ||
                     !wanted((struct slabmt_cache *)entry)))
        entry = LIST_AFTER(entry);
    if (entry)
        entry->pins++;
    smt_unlock(&smt_registry_lock);
    return (struct slabmt_cache *)entry;
}

void smt_registry_after_fork_in_child(void)
{
    LIST_EACH(struct entry, entry, &smt_caches)
        if (entry->pins)
            entry->pins = 0;
}

void smt_copy_name(char *name, const char *given)
{
    size_t length = given ? strnlen(given, NAME_SIZE - 1) : 0;
    memcpy(name, given ? given : "", length);
    name[length] = '\0';
}
