#include "observe/index.h"

#include "slab/books.h"

enum { FIRST_BITS = 9 };

static struct bucket *bucket_of(struct buckets *buckets, uint64_t key)
{
    return &buckets->at[hash_slot(key, buckets->bits)];
}

static void insert(struct buckets *buckets, struct indexed *record)
{
    struct bucket *bucket = bucket_of(buckets, record->key);
    record->next = bucket->chain;
    bucket->chain = record;
    STORE(bucket->marks, LOAD(bucket->marks) | marks_of(record->key));
}

/* Without memory, the chains just get longer. */
static void grow(struct index *index)
{
    struct buckets *old = LOAD(index->buckets);
    unsigned bits = old ? old->bits + 1 : FIRST_BITS;
    struct buckets *larger = smt_books_zalloc(sizeof *larger + (sizeof(struct bucket) << bits));
    if (!larger)
        return;
    larger->bits = bits;
    for (size_t i = 0; old && i < (size_t)1 << old->bits; i++) {
        for (struct indexed *record = old->at[i].chain, *next; record; record = next) {
            next = record->next;
            insert(larger, record);
        }
    }
    /* Release: pairs with the acquire in index_may_hold. */
    atomic_store_explicit(&index->buckets, larger, memory_order_release);
}

void *smt_index_find(struct index *index, uint64_t key)
{
    struct buckets *buckets = LOAD(index->buckets);
    struct indexed *record = buckets ? bucket_of(buckets, key)->chain : NULL;
    while (record && record->key != key)
        record = record->next;
    return record;
}

void *smt_index_add(struct index *index, uint64_t key, size_t size)
{
    if (!LOAD(index->buckets) || index->count >> LOAD(index->buckets)->bits)
        grow(index);
    struct indexed *record = LOAD(index->buckets) ? smt_books_zalloc(size) : NULL;
    if (!record)
        return NULL;
    record->key = key;
    insert(LOAD(index->buckets), record);
    index->count++;
    return record;
}

void smt_index_remove(struct index *index, struct indexed *record, size_t size)
{
    struct bucket *bucket = bucket_of(LOAD(index->buckets), record->key);
    uint64_t marks = 0;
    for (struct indexed **at = &bucket->chain; *at;) {
        if (*at == record) {
            *at = record->next;
        } else {
            marks |= marks_of((*at)->key);
            at = &(*at)->next;
        }
    }
    STORE(bucket->marks, marks);
    index->count--;
    smt_books_free(record, size);
}
