/* Hash functions for addresses. */
#pragma once

#include "os/base.h"

#define GOLDEN_RATIO 0x9e3779b97f4a7c15

/* A slot in a table of 2^bits, where bits > 0. Keys that are a fixed stride apart spread well. */
INLINE size_t hash_slot(uint64_t key, unsigned bits)
{
    return key * GOLDEN_RATIO >> (64 - bits);
}

/* The finaliser of SplitMix64: each bit of the result depends on all of `value`. */
INLINE uint64_t hash_mix(uint64_t value)
{
    value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
    value = (value ^ value >> 27) * 0x94d049bb133111eb;
    return value ^ value >> 31;
}
