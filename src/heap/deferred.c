/* Deferred free. Each thread fills a batch of pointers, and one RCU callback frees a whole batch.
 * A batch is on the list of all batches from its first pointer to its last free, in order of age,
 * which is what a barrier waits on. */
#include "heap/block.h"
#include "heap/grace.h"
#include "heap/process.h"
#include "os/system.h"
#include "slab/books.h"

#include <errno.h>

#define BATCH_SIZE (8 * KIB)
#define BATCH_BYTES MIB /* of blocks: a batch that holds this much is full too */
enum { BACKLOG = 64, SPARES = 4 };

struct batch {
    struct link link;
    struct rcu_head head;
    const struct rcu_flavor_struct *flavor;
    uint64_t serial;
    _Atomic(pid_t) sent_by; /* a child of fork does not wait for what its parent sent off */
    bool spare;
    size_t bytes;
    size_t count;
    void *blocks[(BATCH_SIZE - 128) / sizeof(void *)];
};

struct sender {
    struct link link;
    struct lock lock; /* a barrier may take the batch away */
    struct batch *batch;
};

/* Guards all that follows, and comes before the senders' locks. */
static struct lock lock;
static struct list batches;
static struct list senders;
static uint64_t last_serial;
static struct batch spares[SPARES];
static pthread_key_t exit_key;
static bool has_exit_key;

static _Atomic(size_t) backlog; /* batches that liburcu has */
/* For threads that have exited, or had no memory for their own. It sends each block at once. */
static struct sender common;
static THREAD_LOCAL struct sender *own;

/* ---- Batches ---- */

static struct batch *new_batch(const struct rcu_flavor_struct *flavor, bool may_use_spare)
{
    struct batch *batch = smt_books_alloc(sizeof *batch);
    if (batch)
        batch->spare = false;
    smt_lock_shared(&lock);
    for (size_t i = 0; !batch && may_use_spare && i < SPARES; i++) {
        if (!spares[i].spare) {
            batch = &spares[i];
            batch->spare = true;
        }
    }
    if (batch) {
        batch->flavor = flavor;
        batch->serial = ++last_serial;
        STORE(batch->sent_by, 0);
        batch->bytes = batch->count = 0;
        list_push(&batches, &batch->link);
    }
    smt_unlock(&lock);
    return batch;
}

static void free_batch(struct batch *batch)
{
    for (size_t i = 0; i < batch->count; i++)
        slabmt_free(batch->blocks[i]);
    smt_lock_shared(&lock);
    list_remove(&batch->link);
    bool spare = batch->spare;
    batch->spare = false;
    smt_unlock(&lock);
    if (!spare)
        smt_books_free(batch, sizeof *batch);
}

static void on_grace(struct rcu_head *head)
{
    tsan_acquire(head);
    struct batch *batch = CONTAINER_OF(head, struct batch, head);
    grace_has_passed(batch->flavor);
    FETCH_ADD(backlog, -1);
    free_batch(batch);
}

static void send(struct batch *batch)
{
    int saved = errno;
    if (LOAD(backlog) >= BACKLOG && !batch->flavor->read_ongoing()) {
        wait_for_grace(batch->flavor);
        free_batch(batch);
    } else {
        FETCH_ADD(backlog, 1);
        after_grace(batch->flavor, &batch->head, on_grace);
    }
    errno = saved;
}

/* ---- Senders ---- */

static struct batch *detach(struct sender *sender) REQUIRES(sender->lock)
{
    struct batch *batch = sender->batch;
    sender->batch = NULL;
    if (batch)
        STORE(batch->sent_by, smt_process_id());
    return batch;
}

static void on_thread_exit(void *unreliable)
{
    (void)unreliable;
    struct sender *sender = own;
    own = &common;
    if (!sender || sender == &common)
        return;
    smt_lock_shared(&lock);
    list_remove(&sender->link);
    smt_lock(&sender->lock);
    struct batch *batch = detach(sender);
    smt_unlock(&sender->lock);
    smt_unlock(&lock);
    smt_books_free(sender, sizeof *sender);
    if (batch)
        send(batch);
}

static struct sender *own_sender(void)
{
    if (likely(own))
        return own;
    struct sender *sender = smt_books_zalloc(sizeof *sender);
    if (!sender)
        return &common;
    smt_lock_init(&sender->lock, LOCK_SPIN);
    smt_lock_shared(&lock);
    list_push(&senders, &sender->link);
    has_exit_key = has_exit_key || pthread_key_create(&exit_key, on_thread_exit) == 0;
    bool has_key = has_exit_key;
    smt_unlock(&lock);
    own = sender;
    if (has_key)
        pthread_setspecific(exit_key, sender);
    return sender;
}

/* Adds the block to the sender's batch or, if it has none, to `fresh`, and returns whether it
 * could. Sets `*to_send` to a batch that is done with. */
static bool add(struct sender *sender, const struct rcu_flavor_struct *flavor, void *ptr,
                size_t size, struct batch *fresh, struct batch **to_send)
{
    smt_lock(&sender->lock);
    if (!sender->batch)
        sender->batch = fresh;
    struct batch *batch = sender->batch;
    /* A callback may have opened another batch since `fresh` was made. That one goes first. */
    bool added = batch && batch->flavor == flavor && (!fresh || batch == fresh);
    if (added) {
        batch->blocks[batch->count++] = ptr;
        batch->bytes += size;
    }
    bool done = !added || batch->count == COUNT_OF(batch->blocks) || batch->bytes >= BATCH_BYTES ||
                sender == &common;
    *to_send = done ? detach(sender) : NULL;
    smt_unlock(&sender->lock);
    return added;
}

int slabmt_rcu_free(const struct rcu_flavor_struct *flavor, void *ptr)
{
    if (!flavor || !ptr)
        return flavor ? 0 : EINVAL;
    bool shared = false;
    size_t size = smt_inspect(ptr, &shared);
    if (!shared)
        return EINVAL;
    struct sender *sender = own_sender();
    for (struct batch *fresh = NULL;;) {
        struct batch *to_send;
        bool added = add(sender, flavor, ptr, size, fresh, &to_send);
        if (to_send)
            send(to_send);
        if (likely(added))
            return 0;
        if (fresh)
            continue;
        bool reading = flavor->read_ongoing();
        fresh = new_batch(flavor, reading);
        if (!fresh && reading)
            return ENOMEM;
        if (!fresh) {
            wait_for_grace(flavor);
            slabmt_free(ptr);
            return 0;
        }
    }
}

/* ---- The barrier ---- */

/* Takes away an open batch of this flavour that is no newer than `serial`. Failing that, says
 * whether any such batch is still on its way. */
static struct batch *find_older(const struct rcu_flavor_struct *flavor, uint64_t serial,
                                bool *pending)
{
    struct batch *open = NULL;
    smt_lock_shared(&lock);
    LIST_EACH(struct sender, sender, &senders) {
        smt_lock(&sender->lock);
        if (sender->batch && sender->batch->flavor == flavor && sender->batch->serial <= serial)
            open = detach(sender);
        smt_unlock(&sender->lock);
        if (open)
            break;
    }
    pid_t process = smt_process_id();
    *pending = false;
    LIST_EACH(struct batch, batch, &batches)
        *pending |=
            batch->flavor == flavor && batch->serial <= serial && LOAD(batch->sent_by) == process;
    smt_unlock(&lock);
    return open;
}

void slabmt_rcu_barrier(const struct rcu_flavor_struct *flavor)
{
    if (!flavor)
        return;
    smt_lock_shared(&lock);
    uint64_t serial = last_serial;
    smt_unlock(&lock);
    for (bool pending = true; pending;) {
        struct batch *open = find_older(flavor, serial, &pending);
        if (open) {
            send(open);
        } else if (pending) {
            smt_pause();
            wait_for_grace(flavor); /* under QSBR, callbacks would otherwise wait for this thread */
        }
    }
}

void smt_deferred_visit_locks(lock_visitor *visit)
{
    /* Whether it takes or releases them, the list is walked while `lock` is held. */
    bool taking = !lock.held_for_fork;
    if (taking)
        visit(&lock);
    visit(&common.lock);
    LIST_EACH(struct sender, sender, &senders)
        visit(&sender->lock);
    if (!taking)
        visit(&lock);
}
