/* Guarded mode for object caches. The heap runs this file's callbacks on stand-ins, with the ward
 * as their context, and they run the program's on bodies.
 *
 * A constructed object has its body from construction to destruction, and its stand-in points to
 * its record. It is never poisoned, and never quarantined, which would change how often the
 * constructor runs. A free one is compared with a copy instead. */
#include "heap/guard/books.h"
#include "heap/objects.h"
#include "heap/sized.h"
#include "os/sanitizer.h"
#include "slab/books.h"

#include <errno.h>
#include <string.h>

/* ---- Keepsakes ---- */

/* Leak checkers look neither in slabmt's books nor in memory that is out of bounds. A keepsake
 * shows them a pointer that only slabmt has, and a copy of what it points to. */
struct keepsake {
    void *pointer;
    size_t size;
    char copy[];
};

/* NULL if there is no memory, and then only a check is lost. */
static struct keepsake *keep(void *pointer, size_t size)
{
    size_t all = sizeof(struct keepsake) + size;
    struct keepsake *keepsake = smt_checker == CHECKER_SANITIZER
                                    ? smt_checker_alloc(all, MIN_ALIGNMENT, false)
                                    : smt_books_alloc(all);
    if (!keepsake)
        return NULL;
    smt_checker_excuse(keepsake);
    *keepsake = (struct keepsake){pointer, size};
    if (size)
        memcpy(keepsake->copy, pointer, size);
    return keepsake;
}

static void discard(struct keepsake *keepsake)
{
    if (!keepsake)
        return;
    if (smt_checker == CHECKER_SANITIZER) {
        smt_checker_free(keepsake);
        return;
    }
    size_t all = sizeof *keepsake + keepsake->size;
    smt_books_free(memset(keepsake, 0, all), all); /* memcheck scans free books too */
}

/* ---- Constructed objects ---- */

/* Readers of a type-stable cache may use an object that is free. */
static size_t bytes_to_seal(const struct record *record)
{
    return record->ward->cache->retire ? 0 : record->size;
}

void smt_object_seal(struct record *record)
{
    smt_body_check(record);
    record->keepsake = keep(body_of(record), bytes_to_seal(record));
    smt_checker_set_access(body_of(record), bytes_to_seal(record), ACCESS_NONE);
    tsan_release(record);
}

static struct record *unseal(void *stand_in)
{
    struct record *record = *(struct record **)stand_in;
    tsan_acquire(record);
    char *body = body_of(record);
    struct keepsake *keepsake = record->keepsake;
    for (size_t i = 0; painting() && keepsake && i < keepsake->size; i++)
        if (body[i] != keepsake->copy[i])
            smt_report_block("write to a freed block", record, body + i);
    smt_checker_set_access(body, bytes_to_seal(record), ACCESS_ALL);
    discard(keepsake);
    return record;
}

static int construct(void *stand_in, void *context)
{
    struct ward *ward = context;
    const slabmt_cache_options *options = &ward->options;
    struct record *record = smt_guard_new_body(ward, ward->cache->object_size, options->alignment,
                                               0, !options->construct);
    if (!record)
        return ENOMEM;
    int error = options->construct ? options->construct(body_of(record), options->context) : 0;
    if (error) {
        smt_body_retire(record);
        return error;
    }
    record->stand_in = stand_in;
    *(struct record **)stand_in = record;
    smt_object_seal(record);
    return 0;
}

static void destruct(void *stand_in, void *context)
{
    const slabmt_cache_options *options = &((struct ward *)context)->options;
    struct record *record = unseal(stand_in);
    if (options->destruct)
        options->destruct(body_of(record), options->context);
    smt_body_retire(record);
}

static void reclaim(void *context)
{
    const slabmt_cache_options *options = &((struct ward *)context)->options;
    options->reclaim(options->context);
}

/* ---- Caches ---- */

struct slabmt_cache *smt_guard_adopt_cache(struct slabmt_cache *cache,
                                           const slabmt_cache_options *options)
{
    struct ward *ward = smt_ward_create(NULL, cache);
    if (!ward) {
        smt_objects_destroy(cache);
        errno = ENOMEM;
        return NULL;
    }
    smt_checker_hide_accesses(true);
    sized_read(&ward->options, sizeof ward->options, options);
    smt_checker_hide_accesses(false);
    if (!ward->options.alignment)
        ward->options.alignment = MIN_ALIGNMENT;
    ward->keeps_objects = cache->depot.hands_off;
    ward->keepsake = keep(cache->context, 0);

    smt_registry_freeze(&cache->entry);
    cache->construct = ward->keeps_objects ? construct : NULL;
    cache->destruct = ward->keeps_objects ? destruct : NULL;
    cache->reclaim = cache->reclaim ? reclaim : NULL;
    cache->context = ward;
    smt_registry_thaw(&cache->entry);
    return cache;
}

void smt_guard_cache_destroy(struct slabmt_cache *cache)
{
    struct ward *ward = cache->context;
    struct ward *entered = smt_ward_enter(ward);
    smt_objects_destroy(cache);
    smt_ward_leave(entered);
    discard(ward->keepsake);
    smt_lock_unseen(&smt_guard_lock);
    bool lives_on = ward->live.first;
    smt_unlock_unseen(&smt_guard_lock);
    if (!lives_on)
        smt_ward_close(ward);
}

void *smt_guard_cache_alloc(struct slabmt_cache *cache)
{
    struct ward *ward = cache->context;
    struct ward *entered = smt_ward_enter(ward);
    void *object = smt_objects_alloc(cache);
    if (object && ward->keeps_objects)
        object = smt_record_publish(unseal(object), smt_site_here());
    else if (object)
        object = smt_guard_embody(ward, object, cache->object_size, ward->options.alignment, false);
    smt_ward_leave(entered);
    return object;
}

void smt_guard_cache_free(struct slabmt_cache *cache, void *object)
{
    smt_guard_release(smt_record_claim(cache, object, VERB_FREE), smt_site_here());
}

int smt_guard_cache_reserve(struct slabmt_cache *cache, size_t count)
{
    struct ward *entered = smt_ward_enter(cache->context);
    int error = smt_objects_reserve(cache, count);
    smt_ward_leave(entered);
    return error;
}

void smt_guard_cache_trim(struct slabmt_cache *cache)
{
    struct ward *entered = smt_ward_enter(cache->context);
    smt_cache_trim(cache);
    smt_ward_leave(entered);
}
