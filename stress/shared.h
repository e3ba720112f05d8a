/* The sources that all threads share: one of each kind in each lock mode, and more of some. */
#pragma once

#include "random.h"

void shared_create(struct random *random);
/* Between these two nothing uses a shared source, not even a reclaim callback. Closing audits. */
void shared_close(void);
void shared_open(void);
/* Follows shared_close. */
void shared_destroy(struct random *random);
/* One step on any of them. */
void shared_work(struct random *random);
