/* The arithmetic of sampling, without libm. Sample points fall on the allocated bytes as a Poisson
 * process, one per `rate` bytes on average, so no pattern of sizes can fall in step with them. A
 * block is sampled if it covers a point. At a rate of 1, every block is. */
#pragma once

#include "os/base.h"

/* What some samples stand for. */
struct weight {
    uint64_t bytes;
    uint64_t blocks; /* in units of 1/WHOLE_BLOCK */
};
#define WHOLE_BLOCK 1024

/* Turns 64 random bits into the bytes up to and including the next point. */
uint64_t smt_poisson_distance(uint64_t random, uint64_t rate);
/* A sampled block, divided by the chance that it had of being sampled. size > 0. */
struct weight smt_poisson_weight(size_t size, uint64_t rate);
