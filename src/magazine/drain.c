/* The owner of a magazine raises its flag and then reads the magazine's limit. A drainer
 *
 *   1. closes the magazine, by setting the limit to 0,
 *   2. has every running thread execute a fence, and
 *   3. empties the magazine if the flag is down and it is still closed.
 *
 * If the owner's flag store came before its fence, step 3 sees it. If not, the owner's load comes
 * after the fence too, and sees the limit of 0. The owner may reopen the magazine under its lock.
 * One drainer runs at a time, so "still closed" means closed since before the fence.
 * tests/model has this protocol for the spin model checker. */
#include "magazine/drain.h"

#include "os/cpu.h"
#include "os/message.h"
#include "os/system.h"

/* How long a drain of everything waits for threads that were preempted inside a push or pop. */
enum { PATIENCE = 100 };

/* The thread's magazines that a drain looks at, as a sequence that ends in NULL. */
static struct magazine *candidate(struct thread *thread, struct depot *only, size_t index)
{
    if (!only)
        return thread_magazine(thread, index);
    struct magazine *slot = thread_slot(thread, only);
    return index == 0 && LOAD(slot->depot) == only ? slot : NULL;
}

/* Whether the thread has neither pushed nor popped since the last call. */
static bool has_been_quiet(struct thread *thread)
{
    uint8_t seen = THREAD_OUTSIDE;
    /* Relaxed: as a read-modify-write, it keeps thread_leave's release in force for is_outside. */
    atomic_compare_exchange_strong_explicit(&thread->activity, &seen, THREAD_QUIET,
                                            memory_order_relaxed, memory_order_relaxed);
    return seen == THREAD_QUIET;
}

/* A busy magazine can show the same count twice. Draining it then costs little, and happens at
 * most every other pass. */
static bool seems_idle(struct magazine *magazine)
{
    uint16_t count = (uint16_t)LOAD(magazine->count);
    bool unchanged = count == magazine->count_seen;
    magazine->count_seen = count;
    return unchanged && is_idle(magazine->epoch);
}

struct closing {
    size_t closed;
    size_t left_open;
};

static void close_magazines(struct thread *thread, struct depot *only, bool everything,
                            struct closing *closing) REQUIRES(smt_drain_lock)
{
    smt_lock(&thread->lock);
    thread->quiet = everything || has_been_quiet(thread);
    struct magazine *magazine;
    for (size_t i = 0; (magazine = candidate(thread, only, i)); i++) {
        if (!magazine->capacity)
            continue;
        if (everything || seems_idle(magazine)) {
            STORE(magazine->limit, 0);
            closing->closed += thread != smt_thread;
        } else {
            closing->left_open++;
        }
    }
    smt_unlock(&thread->lock);
}

static bool is_outside(struct thread *thread)
{
    /* Acquire: pairs with the release in thread_leave. */
    return atomic_load_explicit(&thread->activity, memory_order_acquire) != THREAD_INSIDE;
}

/* Returns false if the thread is in the way. */
static bool empty_closed(struct thread *thread, struct depot *only) REQUIRES(smt_drain_lock)
{
    bool emptied = true;
    smt_lock(&thread->lock);
    struct magazine *magazine;
    for (size_t i = 0; emptied && (magazine = candidate(thread, only, i)); i++) {
        if (!magazine->capacity || LOAD(magazine->limit))
            continue;
        emptied = is_outside(thread);
        /* A busy thread will want these objects again, so their slabs must not look idle. */
        if (emptied)
            smt_thread_retire(thread, magazine, thread->quiet ? GIVE_IDLE : GIVE_TO_SLABS, false);
    }
    smt_unlock(&thread->lock);
    return emptied;
}

bool smt_threads_drain(struct depot *only, bool everything)
{
    if (only && !LOAD(only->hoarded))
        return false;
    struct closing closing = {0};
    smt_lock_shared(&smt_drain_lock);
    LIST_EACH(struct thread, thread, &smt_threads) {
        if (thread->dead)
            smt_thread_bury(thread);
        else
            close_magazines(thread, only, everything, &closing);
    }
    bool fenced = !closing.closed || smt_cpu_barrier();
    bool more = closing.left_open > 0;
    size_t patience = everything ? PATIENCE : 0;
    LIST_EACH(struct thread, thread, &smt_threads) {
        /* With nothing closed just now, a magazine that an earlier drain left closed waits. */
        if (thread != smt_thread && !(fenced && closing.closed))
            continue;
        bool emptied;
        for (; !(emptied = empty_closed(thread, only)) && patience; patience--)
            smt_pause();
        more |= !emptied;
    }
    smt_unlock(&smt_drain_lock);
    return more;
}

void smt_threads_drop(struct depot *depot, bool forget)
{
    if (!LOAD(depot->hoarded))
        return;
    smt_lock_shared(&smt_drain_lock);
    LIST_EACH(struct thread, thread, &smt_threads) {
        smt_lock(&thread->lock);
        struct magazine *magazine = candidate(thread, depot, 0);
        if (magazine)
            smt_thread_retire(thread, magazine, GIVE_IDLE, forget);
        smt_unlock(&thread->lock);
    }
    smt_unlock(&smt_drain_lock);
}

size_t smt_threads_count(struct depot *depot)
{
    if (!LOAD(depot->hoarded))
        return 0;
    size_t count = 0;
    LIST_EACH(struct thread, thread, &smt_threads) {
        smt_lock(&thread->lock);
        struct magazine *magazine = candidate(thread, depot, 0);
        count += magazine ? LOAD(magazine->count) : 0;
        smt_unlock(&thread->lock);
    }
    return count;
}

/* Returns the bytes of budget that the magazine stands for. */
static size_t check_magazine(struct thread *thread, struct magazine *magazine)
{
    struct depot *depot = LOAD(magazine->depot);
    size_t limit = LOAD(magazine->limit);
    INVARIANT(!depot == !magazine->capacity && LOAD(magazine->count) <= magazine->capacity);
    INVARIANT(!limit || limit == magazine->capacity);
    if (!depot)
        return 0;
    INVARIANT(thread_slot(thread, depot) == magazine);
    const struct geometry *geometry = &depot->geometry;
    for (size_t i = 0; i < LOAD(magazine->count); i++) {
        void *object = magazine->slots[i];
        struct slab *slab = geometry_header(geometry, object);
        INVARIANT(geometry_starts_object(geometry, object) && slab->run->owner == depot);
        INVARIANT(!slab_is_free(slab, geometry_index(geometry, object)));
    }
    return (size_t)magazine->capacity * geometry->stride;
}

void smt_threads_check(void)
{
    size_t live = 0;
    smt_lock(&smt_drain_lock);
    LIST_EACH(struct thread, thread, &smt_threads) {
        size_t bytes = 0;
        smt_lock(&thread->lock);
        struct magazine *magazine;
        for (size_t i = 0; (magazine = thread_magazine(thread, i)); i++)
            bytes += check_magazine(thread, magazine);
        INVARIANT(bytes == thread->capacity_bytes);
        smt_unlock(&thread->lock);
        live += !thread->dead;
    }
    INVARIANT(live == LOAD(smt_live_threads));
    smt_unlock(&smt_drain_lock);
}
