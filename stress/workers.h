/* The threads that run the mix. They are paused at first. */
#pragma once

#include "random.h"

void workers_start(unsigned count, struct random *random);
void workers_resume(void);
/* Returns the steps so far, once every worker is between two of them. */
uint64_t workers_pause(void);
/* Ends paused workers. */
void workers_stop(void);
