#include "magazine/thread.h"

#include "os/cpu.h"
#include "os/settings.h"
#include "os/system.h"
#include "slab/books.h"

#include <string.h>

#define BUDGET_PER_CPU (8 * MIB)
enum { GROWTH = 4, REFILL_STEP = 8 };
enum { FIRST_GUESTS = 16, MOST_GUESTS = 1024, COLLISIONS = 4 };

_Static_assert(sizeof(struct thread) <= 4 * KIB, "the books would double it");

static struct magazine no_guest;
struct thread smt_no_thread = {.guests = &no_guest};
THREAD_LOCAL struct thread *smt_thread = &smt_no_thread;

struct list smt_threads;
counter smt_live_threads;
static size_t search_at; /* look for dead threads when this many seem alive */
pid_t smt_threads_process;

static _Atomic(size_t) budget_spent;

/* ---- Capacity ---- */

/* A thread may have twice its even share, so that the busy ones gain from the idle ones. */
static bool spend(struct thread *thread, size_t bytes) REQUIRES(thread->lock)
{
    uint64_t budget = setting(SETTING_THREAD_CACHE);
    if (budget == SETTING_AUTO)
        budget = smt_cpu_count * BUDGET_PER_CPU;
    size_t share = 2 * budget / max_size(LOAD(smt_live_threads), 1);
    if (thread->capacity_bytes + bytes > share || !smt_cpu_has_barrier())
        return false;
    size_t spent = LOAD(budget_spent);
    do {
        if (spent + bytes > budget)
            return false;
    } while (!atomic_compare_exchange_weak_explicit(&budget_spent, &spent, spent + bytes,
                                                    memory_order_relaxed, memory_order_relaxed));
    thread->capacity_bytes += bytes;
    return true;
}

static void refund(struct thread *thread, size_t bytes) REQUIRES(thread->lock)
{
    thread->capacity_bytes -= bytes;
    FETCH_ADD(budget_spent, -bytes);
}

static void enlarge(struct thread *thread, struct magazine *magazine, struct depot *depot)
    REQUIRES(thread->lock)
{
    size_t before = magazine->capacity;
    size_t most = magazine_most(depot);
    size_t capacity = min_size(before ? before * GROWTH : max_size(most / 16, 2), most);
    size_t cost = (capacity - before) * depot->geometry.stride;
    if (!cost || !spend(thread, cost))
        return;
    void **slots = smt_books_alloc(capacity * sizeof *slots);
    if (!slots) {
        refund(thread, cost);
        return;
    }
    if (before)
        memcpy(slots, magazine->slots, LOAD(magazine->count) * sizeof *slots);
    smt_books_free(magazine->slots, before * sizeof *slots);
    magazine->slots = slots;
    magazine->capacity = (uint16_t)capacity;
    magazine->mask = depot->geometry.mask;
    magazine->negated_magic = -depot->geometry.magic;
    magazine->bound = (uint32_t)depot->geometry.bound + 1;
    magazine->object_size = depot->geometry.stride;
    STORE(magazine->depot, depot);
    if (!LOAD(depot->hoarded))
        STORE(depot->hoarded, true);
}

void smt_thread_retire(struct thread *thread, struct magazine *magazine, enum give how, bool forget)
{
    struct depot *depot = LOAD(magazine->depot);
    if (!depot)
        return;
    STORE(magazine->limit, 0);
    STORE(magazine->depot, NULL);
    if (!forget)
        smt_depot_give(depot, magazine->slots, LOAD(magazine->count), how);
    STORE(magazine->count, 0);
    refund(thread, (size_t)magazine->capacity * depot->geometry.stride);
    smt_books_free(magazine->slots, magazine->capacity * sizeof(void *));
    magazine->slots = NULL;
    magazine->capacity = 0;
}

/* ---- Guests ---- */

static void free_guests(struct thread *thread)
{
    if (thread->guests != &no_guest)
        smt_books_free(thread->guests, (thread->guest_mask + 1) * sizeof *thread->guests);
}

/* Doubling the table never makes two guests collide. */
static bool enlarge_guests(struct thread *thread) REQUIRES(thread->lock)
{
    size_t count = max_size(2 * (thread->guest_mask + 1), FIRST_GUESTS);
    struct magazine *guests = count > MOST_GUESTS ? NULL : smt_books_zalloc(count * sizeof *guests);
    if (!guests)
        return false;
    for (size_t i = 0; i <= thread->guest_mask; i++) {
        struct depot *depot = LOAD(thread->guests[i].depot);
        if (depot)
            memcpy(&guests[depot->id & (count - 1)], &thread->guests[i], sizeof *guests);
    }
    free_guests(thread);
    thread->guests = guests;
    thread->guest_mask = count - 1;
    return true;
}

/* Returns the depot's slot once no other depot is in it, or NULL. At the largest size the holder
 * stays until it goes idle, and the newcomer works on the CPU magazines. */
static struct magazine *claim_slot(struct thread *thread, struct depot *depot)
    REQUIRES(thread->lock)
{
    for (;;) {
        struct magazine *slot = thread_slot(thread, depot);
        struct depot *holder = LOAD(slot->depot);
        if (holder == depot || (!holder && slot != &no_guest))
            return slot;
        if ((holder && ++thread->collisions % COLLISIONS) || !enlarge_guests(thread))
            return NULL;
    }
}

/* ---- Misses ---- */

/* Opening a magazine that a drainer has closed calls that drain off. */
static void open_magazine(struct magazine *magazine)
{
    STORE(magazine->limit, magazine->capacity);
    magazine->epoch = LOAD(smt_epoch);
}

static struct magazine *after_miss(struct thread *thread, struct depot *depot, size_t room)
    REQUIRES(thread->lock)
{
    struct magazine *magazine = claim_slot(thread, depot);
    if (!magazine)
        return NULL;
    if (!smt_cpu_has_barrier())
        smt_thread_retire(thread, magazine, GIVE_TO_SLABS, false); /* nobody else can any more */
    else if (magazine->capacity < room)
        enlarge(thread, magazine, depot);
    open_magazine(magazine);
    return magazine;
}

size_t smt_thread_prepare(struct thread *thread, struct depot *depot)
{
    /* Each refill is a little larger than the last, so that a brief thread takes what it needs. */
    uint8_t *refills = thread_refills(thread, depot);
    *refills += *refills < LARGEST_BATCH / REFILL_STEP;
    size_t want = *refills * (size_t)REFILL_STEP;
    smt_lock(&thread->lock);
    struct magazine *magazine = after_miss(thread, depot, 2 * want);
    want = min_size(want, magazine ? magazine->capacity / 2 : 0);
    smt_unlock(&thread->lock);
    return want;
}

size_t smt_thread_unload(struct thread *thread, struct depot *depot, void **batch)
{
    smt_lock(&thread->lock);
    struct magazine *magazine = after_miss(thread, depot, LARGEST_MAGAZINE);
    size_t count = magazine ? smt_magazine_unload(magazine, batch) : 0;
    smt_unlock(&thread->lock);
    return count;
}

size_t smt_thread_load(struct thread *thread, struct depot *depot, void *const *batch, size_t count)
{
    smt_lock(&thread->lock);
    struct magazine *magazine = thread_slot(thread, depot);
    if (LOAD(magazine->depot) == depot) {
        open_magazine(magazine);
        count = smt_magazine_load(magazine, batch, count);
    }
    smt_unlock(&thread->lock);
    return count;
}

/* ---- Threads come and go ---- */

static void retire_first(struct thread *thread, size_t most, enum give how)
{
    smt_lock(&thread->lock);
    struct magazine *magazine;
    for (size_t i = 0; i < most && (magazine = thread_magazine(thread, i)); i++)
        smt_thread_retire(thread, magazine, how, false);
    smt_unlock(&thread->lock);
}

static void free_record(struct thread *thread)
{
    free_guests(thread);
    smt_books_free(thread, sizeof *thread);
}

void smt_thread_bury(struct thread *thread)
{
    retire_first(thread, SIZE_MAX, GIVE_TO_SLABS);
    list_remove(&thread->link);
    free_record(thread);
}

void smt_threads_find_dead(void)
{
    /* After a fork that ran no handlers, every id is wrong. */
    if (smt_threads_process != smt_process_id())
        return;
    LIST_EACH(struct thread, thread, &smt_threads) {
        if (!thread->dead && !smt_thread_exists(thread->id)) {
            thread->dead = true;
            count_down(&smt_live_threads, 1);
        }
    }
}

/* A thread that first allocates in its last destructor round, or after it, leaves its record
 * behind. Searching whenever the count has doubled bounds those at a constant cost each. */
static void bury_the_dead_if_due(void) REQUIRES(smt_drain_lock)
{
    if (LOAD(smt_live_threads) < search_at)
        return;
    smt_threads_find_dead();
    LIST_EACH(struct thread, thread, &smt_threads)
        if (thread->dead)
            smt_thread_bury(thread);
    search_at = 2 * LOAD(smt_live_threads) + 32;
}

struct thread *smt_thread_create(void)
{
    struct thread *thread = smt_books_zalloc(sizeof *thread);
    if (!thread)
        return NULL;
    thread->id = smt_thread_id();
    thread->guests = &no_guest;
    smt_lock_init(&thread->lock, LOCK_SPIN);

    smt_lock_shared(&smt_drain_lock);
    if (!smt_threads_process)
        smt_threads_process = smt_process_id();
    bury_the_dead_if_due();
    list_push(&smt_threads, &thread->link);
    count_up(&smt_live_threads, 1);
    smt_unlock(&smt_drain_lock);
    return smt_thread = thread;
}

void smt_thread_destroy(void)
{
    struct thread *thread = smt_thread;
    smt_thread = &smt_no_thread;
    retire_first(thread, CLASSES, GIVE_TO_SHELF);
    smt_lock_shared(&smt_drain_lock);
    /* The thread has finished with other caches, so their counts must not see objects in flight. */
    retire_first(thread, SIZE_MAX, GIVE_TO_SHELF);
    list_remove(&thread->link);
    count_down(&smt_live_threads, 1);
    smt_unlock(&smt_drain_lock);
    free_record(thread);
}

/* The next drain recovers the dead threads' objects. Doing it here would slow fork and exec. */
void smt_threads_after_fork_in_child(void)
{
    smt_threads_process = smt_process_id();
    LIST_EACH(struct thread, thread, &smt_threads) {
        thread->dead = thread != smt_thread;
        if (!thread->dead)
            thread->id = smt_thread_id();
    }
    STORE(smt_live_threads, smt_thread != &smt_no_thread);
}
