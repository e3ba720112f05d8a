/* A bounded first-in, first-out queue through which threads hand each other work. */
#pragma once

#include <stddef.h>

struct exchange;

struct exchange *exchange_new(size_t capacity);
/* Waits while the queue is full. */
void exchange_put(struct exchange *exchange, void *item);
/* Waits while the queue is empty. */
void *exchange_take(struct exchange *exchange);
