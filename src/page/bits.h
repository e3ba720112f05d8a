/* Operations on a range [from, to) of a bitmap. */
#pragma once

#include "os/base.h"

INLINE size_t bits_words(size_t count)
{
    return (count + 63) / 64;
}

INLINE bool bits_test(const uint64_t *bits, size_t index)
{
    return bits[index / 64] >> (index % 64) & 1;
}

/* The part of the range that falls in `word`, which it must reach. */
INLINE uint64_t bits_mask(size_t word, size_t from, size_t to)
{
    uint64_t mask = word == from / 64 ? UINT64_MAX << (from % 64) : UINT64_MAX;
    return word == to / 64 ? mask & ~(UINT64_MAX << (to % 64)) : mask;
}

static inline void bits_assign(uint64_t *bits, size_t from, size_t to, bool value)
{
    for (size_t word = from / 64; word * 64 < to; word++) {
        uint64_t mask = bits_mask(word, from, to);
        uint64_t wanted = value ? bits[word] | mask : bits[word] & ~mask;
        if (wanted != bits[word]) /* leaves the bitmap's untouched pages untouched */
            bits[word] = wanted;
    }
}

static inline size_t bits_count(const uint64_t *bits, size_t from, size_t to)
{
    size_t count = 0;
    for (size_t word = from / 64; word * 64 < to; word++) {
        uint64_t set = bits[word] & bits_mask(word, from, to);
        /* Whole words are the rule, and the baseline x86-64 has no instruction for the others. */
        count += set == UINT64_MAX ? 64 : (size_t)__builtin_popcountl(set);
    }
    return count;
}

/* The first index whose bit is `value`, or `to`. */
static inline size_t bits_find(const uint64_t *bits, size_t from, size_t to, bool value)
{
    for (size_t word = from / 64; word * 64 < to; word++) {
        uint64_t found = (value ? bits[word] : ~bits[word]) & bits_mask(word, from, to);
        if (found)
            return word * 64 + (size_t)__builtin_ctzl(found);
    }
    return to;
}
