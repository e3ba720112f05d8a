#include "common/exchange.h"

#include <pthread.h>

#include "common/harness.h"

struct exchange {
    size_t capacity;
    pthread_mutex_t lock;
    /* Under `lock`. */
    pthread_cond_t has_room;
    pthread_cond_t has_item;
    size_t put;
    size_t taken;
    void *items[];
};

struct exchange *exchange_new(size_t capacity)
{
    struct exchange *exchange = scratch(1, sizeof *exchange + capacity * sizeof(void *));
    exchange->capacity = capacity;
    pthread_mutex_init(&exchange->lock, NULL);
    pthread_cond_init(&exchange->has_room, NULL);
    pthread_cond_init(&exchange->has_item, NULL);
    return exchange;
}

void exchange_put(struct exchange *exchange, void *item)
{
    pthread_mutex_lock(&exchange->lock);
    while (exchange->put - exchange->taken == exchange->capacity)
        pthread_cond_wait(&exchange->has_room, &exchange->lock);
    exchange->items[exchange->put++ % exchange->capacity] = item;
    pthread_mutex_unlock(&exchange->lock);
    pthread_cond_signal(&exchange->has_item);
}

void *exchange_take(struct exchange *exchange)
{
    pthread_mutex_lock(&exchange->lock);
    while (exchange->put == exchange->taken)
        pthread_cond_wait(&exchange->has_item, &exchange->lock);
    void *item = exchange->items[exchange->taken++ % exchange->capacity];
    pthread_mutex_unlock(&exchange->lock);
    pthread_cond_signal(&exchange->has_room);
    return item;
}
