#include "observe/samples.h"

#include "os/list.h"

#include <string.h>

/* Recursion can make new stacks for ever. Past this many, new ones keep their inner frames only. */
enum { MOST_DEEP_SITES = 1 << 16, SHALLOW_STACK = 4 };

/* An arena or an object cache, for as long as it has live samples. */
struct owner {
    struct indexed indexed;
    struct list samples;
};

struct sample {
    struct indexed indexed;
    struct link link;
    struct owner *owner;
    struct site *site;
    struct weight weight;
};

static struct index blocks, owners, sites;
static struct lock lock;
static const struct site *newest;
static struct tally all;

static void add_weight(struct weight *sum, struct weight weight)
{
    sum->bytes += weight.bytes;
    sum->blocks += weight.blocks;
}

static void subtract_weight(struct weight *sum, struct weight weight)
{
    sum->bytes -= weight.bytes;
    sum->blocks -= weight.blocks;
}

/* Sites are told apart by this alone. Among a million, two collide once in 30 million runs. */
static uint64_t fingerprint(const uintptr_t *pcs, size_t depth)
{
    uint64_t hash = depth;
    for (size_t i = 0; i < depth; i++)
        hash = hash_mix(hash ^ pcs[i]);
    return hash;
}

static struct site *site_for(const uintptr_t *pcs, size_t depth) REQUIRES(lock)
{
    struct site *site = smt_index_find(&sites, fingerprint(pcs, depth));
    if (!site && sites.count >= MOST_DEEP_SITES) {
        depth = min_size(depth, SHALLOW_STACK);
        site = smt_index_find(&sites, fingerprint(pcs, depth));
    }
    if (site)
        return site;
    site = smt_index_add(&sites, fingerprint(pcs, depth), sizeof *site + depth * sizeof *pcs);
    if (!site)
        return NULL;
    site->depth = depth;
    memcpy(site->pcs, pcs, depth * sizeof *pcs);
    site->older = newest;
    newest = site;
    return site;
}

static struct sample *new_sample(const void *holder, void *block) REQUIRES(lock)
{
    struct sample *sample = smt_index_add(&blocks, (uintptr_t)block, sizeof *sample);
    if (!sample)
        return NULL;
    sample->owner = smt_index_find(&owners, (uintptr_t)holder);
    if (!sample->owner)
        sample->owner = smt_index_add(&owners, (uintptr_t)holder, sizeof(struct owner));
    if (!sample->owner) {
        smt_index_remove(&blocks, &sample->indexed, sizeof *sample);
        return NULL;
    }
    list_push(&sample->owner->samples, &sample->link);
    return sample;
}

bool smt_samples_add(const void *owner, void *block, struct weight weight, const uintptr_t *pcs,
                     size_t depth)
{
    smt_lock_shared(&lock);
    struct site *site = site_for(pcs, depth);
    struct sample *sample = site ? new_sample(owner, block) : NULL;
    if (sample) {
        sample->site = site;
        sample->weight = weight;
        add_weight(&site->tally.live, weight);
        add_weight(&site->tally.ever, weight);
        add_weight(&all.live, weight);
        add_weight(&all.ever, weight);
    }
    smt_unlock(&lock);
    return sample;
}

static void drop(struct sample *sample) REQUIRES(lock)
{
    subtract_weight(&sample->site->tally.live, sample->weight);
    subtract_weight(&all.live, sample->weight);
    list_remove(&sample->link);
    if (!sample->owner->samples.first)
        smt_index_remove(&owners, &sample->owner->indexed, sizeof(struct owner));
    smt_index_remove(&blocks, &sample->indexed, sizeof *sample);
}

static NOINLINE bool forget(void *block)
{
    smt_lock_shared(&lock);
    struct sample *sample = smt_index_find(&blocks, (uintptr_t)block);
    bool found = sample;
    if (found)
        drop(sample);
    smt_unlock(&lock);
    return found;
}

bool smt_samples_forget(void *block)
{
    return unlikely(index_may_hold(&blocks, (uintptr_t)block)) && forget(block);
}

/* The lock is dropped after each, so that a large arena holds up no other thread. */
void smt_samples_forget_all(const void *holder)
{
    for (bool more = index_may_hold(&owners, (uintptr_t)holder); more;) {
        smt_lock_shared(&lock);
        struct owner *owner = smt_index_find(&owners, (uintptr_t)holder);
        more = owner;
        if (more)
            drop(CONTAINER_OF(owner->samples.first, struct sample, link));
        smt_unlock(&lock);
    }
}

void smt_samples_visit_locks(lock_visitor *visit)
{
    visit(&lock);
}

const struct site *smt_samples_sites(struct tally *total)
{
    smt_lock(&lock);
    const struct site *site = newest;
    *total = all;
    smt_unlock(&lock);
    return site;
}

struct tally smt_samples_tally(const struct site *site)
{
    smt_lock(&lock);
    struct tally tally = site->tally;
    smt_unlock(&lock);
    return tally;
}
