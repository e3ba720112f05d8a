/* Where things lie in the slabs of one cache. Everything follows from a pointer by arithmetic.
 *
 *     | colour | header, bitmap | spare | object 0 | object 1 | ... | object n-1 | colour |
 *
 * Objects are packed against the end, so each is aligned to the largest power of two that divides
 * the stride. A slab's colour comes from its address. It shifts the header, so that headers do not
 * all fall in one set of the CPU's cache, and in an object cache it shifts the objects too. */
#pragma once

#include "os/base.h"

#define LARGEST_SLAB (16 * MIB)
#define SLAB_HEADER_SIZE 56

struct geometry {
    uintptr_t mask; /* clears the offset within a slab */
    /* An object's distance from the last one's end, times `magic`, is in [1, bound] modulo 2^64
     * and has the number of strides in its high word. No other distance is in that range. */
    uint64_t magic;
    uint64_t bound;
    uintptr_t object_colours; /* these two are masks over the address shifted by `colour_shift` */
    uint32_t header_colours;
    uint32_t colour_shift;
    uint32_t stride;
    uint32_t count;
    uint32_t
        marker_offset; /* within the stride; or, if `markers_apart`, of an array in the header */
    bool markers_apart;
};

struct geometry_request {
    size_t size;
    size_t alignment;
    size_t slab_size; /* 0 to have it chosen */
    bool compact;     /* choose small slabs */
    bool coloured;
    bool hands_off; /* the markers must lie outside the objects */
};

/* False if not even one object fits. */
bool smt_geometry_init(struct geometry *geometry, const struct geometry_request *request);

INLINE size_t geometry_slab_size(const struct geometry *geometry)
{
    return -geometry->mask;
}

/* From `address` to the end of the last object in its slab. */
INLINE uintptr_t geometry_distance(const struct geometry *geometry, const void *address)
{
    uintptr_t at = (uintptr_t)address;
    return -(at | geometry->mask) - (geometry->object_colours & at >> geometry->colour_shift);
}

INLINE bool geometry_starts_object(const struct geometry *geometry, const void *address)
{
    return computed(geometry_distance(geometry, address) * geometry->magic - 1) < geometry->bound;
}

/* The index of the object at this distance. */
INLINE size_t geometry_index_before(const struct geometry *geometry, uintptr_t distance)
{
    return geometry->count - (size_t)((unsigned __int128)distance * geometry->magic >> 64);
}

INLINE size_t geometry_index(const struct geometry *geometry, const void *object)
{
    return geometry_index_before(geometry, geometry_distance(geometry, object));
}

/* These three take any address in the slab. */
INLINE char *geometry_base(const struct geometry *geometry, const void *address)
{
    return (char *)address - ((uintptr_t)address & ~geometry->mask);
}

INLINE struct slab *geometry_header(const struct geometry *geometry, const void *address)
{
    size_t colour = ~((uintptr_t)address >> geometry->colour_shift) & geometry->header_colours;
    return (struct slab *)(geometry_base(geometry, address) + colour);
}

INLINE char *geometry_object(const struct geometry *geometry, const void *address, size_t index)
{
    char *end = (char *)address + geometry_distance(geometry, address);
    return end - (geometry->count - index) * geometry->stride;
}
