/* Workloads that differ in their sizes and calls. No block passes from one thread to another. */
#include "common/blocks.h"
#include "workloads/workloads.h"

/* Gives each thread its share of `steps` as its context. One thread means the main thread, so
 * that the process stays single-threaded. */
static void divide(unsigned threads, thread_body body, size_t steps)
{
    size_t share = scaled(steps / threads);
    report_checksum(threads == 1 ? body(0, &share) : run_together(threads, body, &share));
}

static size_t share_of(const void *context)
{
    return *(const size_t *)context;
}

static uint64_t one_size_thread(unsigned index, void *context)
{
    (void)index;
    void *blocks[32];
    uint64_t sum = 0;
    for (size_t rounds = share_of(context); rounds > 0; rounds--) {
        for (size_t i = 0; i < LENGTH(blocks); i++)
            blocks[i] = block_new(64);
        for (size_t i = 0; i < LENGTH(blocks); i++)
            sum += block_free(blocks[i]);
    }
    return sum;
}

void one_size(unsigned threads)
{
    divide(threads, one_size_thread, 2000000);
}

static uint64_t random_small_thread(unsigned index, void *context)
{
    return churn(index, 2048, SKEWED(16, 512), share_of(context));
}

void random_small(unsigned threads)
{
    divide(threads, random_small_thread, 40000000);
}

static uint64_t random_100m_thread(unsigned index, void *context)
{
    const size_t mean_size = 252;
    return churn(index, 100 * MIB / mean_size, SKEWED(16, KIB), share_of(context));
}

void random_100m(unsigned threads)
{
    divide(threads, random_100m_thread, 1500000);
}

static uint64_t mixed_thread(unsigned index, void *context)
{
    return churn(index, 4096, SKEWED(8, 16 * KIB), share_of(context));
}

void mixed_sizes(unsigned threads)
{
    divide(threads, mixed_thread, 16000000);
}

static uint64_t medium_thread(unsigned index, void *context)
{
    return churn(index, 128, SKEWED(32 * KIB, MIB), share_of(context));
}

void medium_sizes(unsigned threads)
{
    divide(threads, medium_thread, 200000);
}

/* As churn(), with blocks that `make` allocates. */
ALWAYS_INLINE uint64_t churn_with(void *(*make)(struct rng *), uint64_t seed, size_t count,
                                  size_t steps)
{
    struct rng rng = rng_seeded(seed);
    struct table table = table_new(count);
    uint64_t sum = 0;
    for (; steps > 0; steps--) {
        void **slot = &table.slots[rng_below(&rng, count)];
        sum += block_free(*slot);
        *slot = make(&rng);
    }
    return sum + table_clear(table);
}

/* Programs fill and read blocks this large. A mere touch would leave only page faults to time. */
static void *filled_block(struct rng *rng)
{
    size_t words = pick_size(rng, UNIFORM(5 * MIB, 25 * MIB)) / sizeof(uint64_t);
    uint64_t *block = checked(malloc(words * sizeof *block));
    for (size_t i = 0; i < words; i++)
        block[i] = rng_next(rng);
    escape(block);
    for (size_t i = 1; i < words; i++)
        block[0] += block[i];
    return block;
}

static uint64_t large_thread(unsigned index, void *context)
{
    return churn_with(filled_block, index, 4, share_of(context));
}

void large_sizes(unsigned threads)
{
    divide(threads, large_thread, 40);
}

struct buffer {
    char *data;
    size_t size;
    size_t final_size;
};

/* Strings grow by a few bytes at a time, and vectors by half. */
static size_t grown_size(struct rng *rng, size_t size, bool is_vector)
{
    return size + (is_vector ? size / 2 : pick_size(rng, UNIFORM(8, 128)));
}

static uint64_t realloc_thread(unsigned index, void *context)
{
    struct rng rng = rng_seeded(index);
    struct buffer buffers[64] = {0};
    uint64_t sum = 0;
    for (size_t steps = share_of(context); steps > 0; steps--) {
        size_t which = rng_below(&rng, LENGTH(buffers));
        struct buffer *buffer = &buffers[which];
        bool is_vector = which % 4 == 0;
        if (buffer->size >= buffer->final_size) {
            sum += block_free(buffer->data);
            size_t final_size = pick_size(&rng, SKEWED(64, is_vector ? 4 * MIB : 64 * KIB));
            *buffer = (struct buffer){block_new(16), 16, final_size};
        }
        size_t size = grown_size(&rng, buffer->size, is_vector);
        buffer->data = checked(realloc(buffer->data, size));
        touch(buffer->data, buffer->size, size);
        *(uint64_t *)buffer->data += size;
        buffer->size = size;
    }
    for (size_t i = 0; i < LENGTH(buffers); i++)
        sum += block_free(buffers[i].data);
    return sum;
}

void realloc_growth(unsigned threads)
{
    divide(threads, realloc_thread, 500000);
}

static inline void *zeroed_block(struct rng *rng)
{
    size_t size = rng_below(rng, 2048) ? pick_size(rng, SKEWED(16, 8 * KIB))
                                       : pick_size(rng, SKEWED(8 * KIB, 512 * KIB));
    char *block = checked(calloc(1, size));
    require((block[0] | block[size / 2] | block[size - 1]) == 0, "calloc left a byte set");
    return stamp(block, size);
}

static uint64_t calloc_thread(unsigned index, void *context)
{
    return churn_with(zeroed_block, index, 1024, share_of(context));
}

void calloc_sizes(unsigned threads)
{
    divide(threads, calloc_thread, 6000000);
}
