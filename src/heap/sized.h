/* Public structs start with their own size, so that programs built against an older or a newer
 * header keep working. */
#pragma once

#include "os/base.h"

#include <string.h>

/* No struct will ever be this large: such a size was never initialised. */
#define LARGEST_SIZED 4096

INLINE size_t sized_size(const void *given)
{
    size_t size = given ? *(const size_t *)given : 0;
    return size >= sizeof(size_t) && size <= LARGEST_SIZED ? size : 0;
}

/* Copies the program's options, which may be NULL, into a zeroed struct of the library's. False
 * if they were not initialised, or set a field that this version does not know. */
static inline bool sized_read(void *own, size_t own_size, const void *given)
{
    size_t size = sized_size(given);
    for (size_t i = own_size; i < size; i++)
        if (((const char *)given)[i])
            return false;
    if (size)
        memcpy(own, given, min_size(size, own_size));
    return size || !given;
}

/* Copies results out, zeroing any fields that this version does not know. */
static inline bool sized_write(void *given, const void *own, size_t own_size)
{
    size_t size = sized_size(given);
    if (size) {
        memset(given, 0, size);
        memcpy(given, own, min_size(size, own_size));
        *(size_t *)given = size;
    }
    return size;
}
