/* Stamps show that a block has one owner and keeps its contents. A stamp covers both ends of a
 * block and a word of every STAMP_STRIDE bytes between them, so it touches every page. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { STAMP_WORD = sizeof(uint64_t), STAMP_STRIDE = 256 };

static inline size_t smaller(size_t a, size_t b)
{
    return a < b ? a : b;
}

static inline size_t stamp_step(size_t at, size_t size)
{
    return at < STAMP_STRIDE || size - at <= STAMP_STRIDE ? STAMP_WORD : STAMP_STRIDE;
}

/* Tag 0 stands for zeroed memory. */
static inline uint64_t stamp_word(uint64_t tag, size_t at)
{
    return tag * (at + 1);
}

static inline void stamp(void *block, size_t size, uint64_t tag)
{
    for (size_t at = 0; at < size; at += stamp_step(at, size)) {
        uint64_t word = stamp_word(tag, at);
        if (size - at >= STAMP_WORD)
            memcpy((char *)block + at, &word, STAMP_WORD);
        else
            memcpy((char *)block + at, &word, size - at);
    }
}

/* Whether the first `kept` bytes are as stamp(block, size, tag) left them. */
static inline bool stamp_begins(const void *block, size_t size, uint64_t tag, size_t kept)
{
    for (size_t at = 0; at < kept; at += stamp_step(at, size)) {
        uint64_t word = stamp_word(tag, at);
        uint64_t found = word;
        if (kept - at >= STAMP_WORD)
            memcpy(&found, (const char *)block + at, STAMP_WORD);
        else
            memcpy(&found, (const char *)block + at, kept - at);
        if (found != word)
            return false;
    }
    return true;
}

static inline bool stamp_holds(const void *block, size_t size, uint64_t tag)
{
    return stamp_begins(block, size, tag, size);
}
