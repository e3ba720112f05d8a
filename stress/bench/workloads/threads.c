/* Workloads in which blocks pass between threads. */
#include "common/sessions.h"
#include "workloads/workloads.h"

struct server {
    struct sessions sessions;
    size_t turns; /* for each thread */
};

static uint64_t server_thread(unsigned index, void *context)
{
    const struct server *shared = context;
    struct rng rng = rng_seeded(index);
    return sessions_serve(&shared->sessions, &rng, SKEWED(16, KIB), shared->turns, 1000);
}

void server(unsigned threads)
{
    struct server shared = {sessions_open(threads, 200), scaled(16384 / threads)};
    uint64_t sum = run_together(threads, server_thread, &shared);
    report_checksum(sum + sessions_close(&shared.sessions));
}

/* Messages travel in batches, so that the queue costs little beside the allocator. */
enum { BATCH = 1024, QUEUED_BATCHES = 64 };

struct pipeline {
    struct exchange *queue;
    size_t batches; /* for each thread */
};

static uint64_t pipeline_thread(unsigned index, void *context)
{
    const struct pipeline *pipeline = context;
    struct rng rng = rng_seeded(index);
    uint64_t sum = 0;
    for (size_t i = 0; i < pipeline->batches; i++) {
        if (index % 2 == 0) {
            struct table batch = {checked(malloc(BATCH * sizeof(void *))), BATCH};
            table_fill(batch, &rng, SKEWED(16, 512));
            exchange_put(pipeline->queue, batch.slots);
        } else {
            struct table batch = {exchange_take(pipeline->queue), BATCH};
            sum += table_clear(batch);
            free(batch.slots);
        }
    }
    return sum;
}

void producer_consumer(unsigned threads)
{
    require(threads % 2 == 0, "each producer needs a consumer");
    struct pipeline pipeline = {exchange_new(QUEUED_BATCHES), scaled(7168 / threads)};
    report_checksum(run_together(threads, pipeline_thread, &pipeline));
}

enum { TASK_BLOCKS = 500, TASK_STEPS = 2000, TASK_RESULTS = 50 };

struct wave {
    size_t first_task;
    struct table results;
};

/* Works briefly, and leaves a few blocks for the main thread to free after this one is gone. */
static uint64_t task_thread(unsigned index, void *context)
{
    const struct wave *wave = context;
    struct rng rng = rng_seeded(wave->first_task + index);
    void *slots[TASK_BLOCKS];
    struct table own = {slots, TASK_BLOCKS};
    struct table results = {wave->results.slots + (size_t)index * TASK_RESULTS, TASK_RESULTS};

    table_fill(own, &rng, SKEWED(16, KIB));
    uint64_t sum = table_churn(own, &rng, SKEWED(16, KIB), TASK_STEPS);
    table_fill(results, &rng, SKEWED(16, KIB));
    return sum + table_clear(own);
}

void short_threads(unsigned threads)
{
    struct wave wave = {0, table_new((size_t)threads * TASK_RESULTS)};
    uint64_t sum = 0;
    for (size_t tasks = scaled(2048); wave.first_task < tasks; wave.first_task += threads) {
        sum += team_join(team_start(threads, task_thread, &wave));
        sum += table_clear(wave.results);
    }
    report_checksum(sum);
}

enum { WRITES_PER_BLOCK = 500 };

struct neighbours {
    struct table gifts; /* allocated side by side, one for each thread */
    size_t rounds;
};

/* An allocator that reuses the gift, or that serves two threads from one cache line, makes these
 * writes fight over the line. */
static uint64_t neighbour_thread(unsigned index, void *context)
{
    const struct neighbours *neighbours = context;
    uint64_t sum = block_free(neighbours->gifts.slots[index]);
    for (size_t round = 0; round < neighbours->rounds; round++) {
        void *block = block_new(8);
        for (size_t i = 0; i < WRITES_PER_BLOCK; i++)
            *(volatile uint64_t *)block += i;
        sum += block_free(block);
    }
    return sum;
}

void false_sharing(unsigned threads)
{
    struct neighbours neighbours = {table_new(threads), scaled(3000000 / threads)};
    for (unsigned i = 0; i < threads; i++)
        neighbours.gifts.slots[i] = block_new(8);
    report_checksum(run_together(threads, neighbour_thread, &neighbours));
}
