#include "heap/guard/books.h"

#include "heap/reclaim.h"
#include "slab/books.h"

#define GOLDEN_RATIO 0x9e3779b97f4a7c15
#define RECORD_CHUNK (32 * KIB)

/* Chained, so that it still works when there is no memory to grow it. */
struct table {
    struct keyed **buckets; /* NULL while `first` is the only one */
    struct keyed *first;
    size_t mask;
    size_t count;
};

struct lock smt_guard_lock;
struct list smt_wards;

static struct table records, wards, sites;
static struct list spare_records;
static struct ward default_ward;

void smt_guard_visit_locks(lock_visitor *visit)
{
    visit(&smt_guard_lock);
}

/* ---- Tables ---- */

static struct keyed **bucket(struct table *table, size_t index)
{
    return table->buckets ? &table->buckets[index & table->mask] : &table->first;
}

/* The pointer that leads to the key's entry, or the NULL at the end of its chain. */
static struct keyed **slot_for(struct table *table, uintptr_t key)
{
    struct keyed **slot = bucket(table, key * GOLDEN_RATIO >> 32);
    while (*slot && (*slot)->key != key)
        slot = &(*slot)->next;
    return slot;
}

static void grow(struct table *table)
{
    size_t size = (table->mask + 1) * 4;
    struct table larger = {smt_books_zalloc(size * sizeof(void *)), NULL, size - 1, table->count};
    if (!larger.buckets)
        return;
    for (size_t i = 0; i <= table->mask; i++) {
        for (struct keyed *entry; (entry = *bucket(table, i));) {
            *bucket(table, i) = entry->next;
            entry->next = NULL;
            *slot_for(&larger, entry->key) = entry;
        }
    }
    smt_books_free(table->buckets, (table->mask + 1) * sizeof(void *));
    *table = larger;
}

/* Pushes out any entry with the same key. */
static void table_put(struct table *table, struct keyed *entry)
{
    struct keyed **slot = slot_for(table, entry->key);
    entry->next = *slot ? (*slot)->next : NULL;
    table->count += !*slot;
    *slot = entry;
    if (table->count > table->mask + 1)
        grow(table);
}

/* The entry need not be there. */
static void table_remove(struct table *table, struct keyed *entry)
{
    struct keyed **slot = slot_for(table, entry->key);
    if (*slot == entry) {
        *slot = entry->next;
        table->count--;
    }
}

/* ---- Wards ---- */

void smt_wards_start(void)
{
    default_ward = (struct ward){.arena = &smt_default_arena, .name = "default", .holders = 1};
    list_push(&smt_wards, &default_ward.link);
}

struct ward *smt_ward_create(struct slabmt_arena *arena, struct slabmt_cache *cache)
{
    smt_lock_unseen(&smt_guard_lock);
    struct ward *ward = smt_books_zalloc(sizeof *ward);
    if (ward) {
        ward->keyed.key = arena ? (uintptr_t)arena : (uintptr_t)cache;
        ward->arena = arena;
        ward->cache = cache;
        smt_copy_name(ward->name, arena ? arena->name : cache->name);
        ward->alone = (arena ? arena->mode : cache->mode) == SLABMT_LOCK_NONE;
        ward->in_ranges = arena && arena->ranges;
        ward->holders = 1;
        list_push(&smt_wards, &ward->link);
        table_put(&wards, &ward->keyed);
    }
    smt_unlock_unseen(&smt_guard_lock);
    return ward;
}

static void let_go(struct ward *ward) REQUIRES(smt_guard_lock)
{
    if (--ward->holders)
        return;
    list_remove(&ward->link);
    smt_books_free(ward, sizeof *ward);
}

void smt_ward_close(struct ward *ward)
{
    smt_lock_unseen(&smt_guard_lock);
    table_remove(&wards, &ward->keyed);
    let_go(ward);
    smt_unlock_unseen(&smt_guard_lock);
}

struct ward *smt_ward_of(const struct slabmt_arena *arena)
{
    if (arena == &smt_default_arena)
        return &default_ward;
    smt_lock_unseen(&smt_guard_lock);
    struct keyed *entry = *slot_for(&wards, (uintptr_t)arena);
    smt_unlock_unseen(&smt_guard_lock);
    return CONTAINER_OF(entry, struct ward, keyed);
}

struct ward *smt_ward_enter(struct ward *ward)
{
    uintptr_t self = (uintptr_t)pthread_self();
    uintptr_t guest = 0;
    if (!smt_debugging || !ward->alone)
        return NULL;
    if (atomic_compare_exchange_strong_explicit(&ward->guest, &guest, self, memory_order_relaxed,
                                                memory_order_relaxed))
        return ward;
    if (guest != self)
        smt_report_two_threads(ward);
    return NULL;
}

void smt_ward_leave(struct ward *entered)
{
    if (entered)
        STORE(entered->guest, 0);
}

/* ---- Sites ---- */

struct site *smt_site_here(void)
{
    if (!smt_debugging)
        return NULL;
    struct trace trace = smt_trace_here();
    uintptr_t key = 0;
    for (size_t i = 0; i < TRACE_FRAMES; i++)
        key = (key ^ key >> 29 ^ trace.frames[i]) * GOLDEN_RATIO;
    smt_lock_unseen(&smt_guard_lock);
    struct site *site = (struct site *)*slot_for(&sites, key);
    if (!site && (site = smt_books_alloc(sizeof *site))) {
        *site = (struct site){.keyed.key = key, .trace = trace};
        table_put(&sites, &site->keyed);
    }
    smt_unlock_unseen(&smt_guard_lock);
    return site;
}

/* ---- Records ---- */

/* They come in chunks that are never freed. ThreadSanitizer sees the locks of the books'
 * allocator, so taking one for each block would hide the program's races. */
static struct record *take_record(struct ward *ward)
{
    smt_lock_unseen(&smt_guard_lock);
    struct record *chunk = spare_records.first ? NULL : smt_books_alloc(RECORD_CHUNK);
    for (size_t i = 0; chunk && i < RECORD_CHUNK / sizeof *chunk; i++)
        list_push(&spare_records, &chunk[i].link);
    struct record *record = LIST_FIRST_OF(struct record, &spare_records);
    if (record) {
        list_remove(&record->link);
        *record = (struct record){.ward = ward};
        ward->holders++;
    }
    smt_unlock_unseen(&smt_guard_lock);
    return record;
}

struct record *smt_record_create(struct ward *ward)
{
    struct record *record = take_record(ward);
    if (record)
        return record;
    smt_reclaim_all(RECLAIM_INSIDE_MALLOC);
    return take_record(ward);
}

void smt_record_destroy(struct record *record)
{
    smt_lock_unseen(&smt_guard_lock);
    table_remove(&records, &record->keyed);
    let_go(record->ward);
    list_push(&spare_records, &record->link);
    smt_unlock_unseen(&smt_guard_lock);
}

void *smt_record_publish(struct record *record, struct site *allocated)
{
    char *body = body_of(record);
    smt_lock_unseen(&smt_guard_lock);
    record->live = true;
    record->excused = false;
    record->allocated = allocated;
    record->freed = NULL;
    record->ward->live_bytes += record->size;
    list_push(&record->ward->live, &record->link);
    table_put(&records, &record->keyed);
    smt_unlock_unseen(&smt_guard_lock);
    return body;
}

struct record *smt_record_lookup(const void *ptr)
{
    struct keyed *entry = *slot_for(&records, ~(uintptr_t)ptr);
    return entry ? CONTAINER_OF(entry, struct record, keyed) : NULL;
}

static struct record *find(const void *owner, const void *ptr, enum verb verb, bool claim)
{
    smt_lock_unseen(&smt_guard_lock);
    struct record *record = smt_record_lookup(ptr);
    if (!record || !record->live ||
        (owner ? (uintptr_t)owner != record->ward->keyed.key : record->ward->in_ranges)) {
        struct keyed *entry = *slot_for(&wards, (uintptr_t)owner);
        bool owner_is_cache = entry && CONTAINER_OF(entry, struct ward, keyed)->cache;
        smt_unlock_unseen(&smt_guard_lock);
        smt_report_pointer(owner_is_cache, ptr, verb);
    }
    if (claim) {
        record->live = false;
        record->ward->live_bytes -= record->size;
        list_remove(&record->link);
    }
    smt_unlock_unseen(&smt_guard_lock);
    return record;
}

struct record *smt_record_find(const void *owner, const void *ptr, enum verb verb)
{
    return find(owner, ptr, verb, false);
}

struct record *smt_record_claim(const void *owner, const void *ptr, enum verb verb)
{
    return find(owner, ptr, verb, true);
}
