#include "slab/geometry.h"

#include "page/bits.h"
#include "page/map.h"
#include "page/segment.h"

#define MARKER_SIZE sizeof(uint64_t)
/* Set aside for colours in a slab that is not compact, and the most that headers move by. */
#define COLOUR_ROOM (15 * (size_t)CACHE_LINE)
#define MOST_COLOURS 32

static size_t header_size(const struct geometry *geometry, size_t count)
{
    return SLAB_HEADER_SIZE + bits_words(count) * sizeof(uint64_t) +
           (geometry->markers_apart ? count * MARKER_SIZE : 0);
}

static size_t objects_in(const struct geometry *geometry, size_t slab_size)
{
    size_t room = slab_size - (slab_size >= TILE ? COLOUR_ROOM : 0) - SLAB_HEADER_SIZE;
    size_t bits_each = 8 * (geometry->stride + (geometry->markers_apart ? MARKER_SIZE : 0)) + 1;
    return (room - sizeof(uint64_t)) * 8 / bits_each;
}

/* A marker lies in the object if it may, else just behind it, or, where alignment would make that
 * dear, in the header. */
static void place_markers(struct geometry *geometry, const struct geometry_request *request)
{
    size_t unit = max_size(request->alignment, MARKER_SIZE);
    size_t bare = round_up(request->size, unit);
    size_t behind = round_up(request->size, MARKER_SIZE);
    size_t padded = round_up(behind + MARKER_SIZE, unit);
    geometry->stride = (uint32_t)bare;
    if (!request->hands_off) {
        /* The second word, which stale writes hit less often than the first. */
        geometry->marker_offset = bare > MARKER_SIZE ? MARKER_SIZE : 0;
    } else if (padded - bare <= max_size(16, bare / 32)) {
        geometry->stride = (uint32_t)padded;
        geometry->marker_offset = (uint32_t)behind;
    } else {
        geometry->markers_apart = true;
    }
}

/* Larger slabs mean fewer headers and fewer trips to the page heap, but more memory that one live
 * object holds on to. */
static size_t choose_slab_size(const struct geometry *geometry, bool compact)
{
    size_t size =
        compact ? PAGE
                : clamp_size(power_of_two_above(256 * (size_t)geometry->stride), TILE, 4 * TILE);
    size_t each = geometry->stride + (geometry->markers_apart ? MARKER_SIZE : 0);
    while (size < LARGEST_SLAB &&
           size - objects_in(geometry, size) * each > size / (compact ? 8 : 16))
        size *= 2;
    return size;
}

static void choose_colours(struct geometry *geometry, const struct geometry_request *request)
{
    size_t slab_size = geometry_slab_size(geometry);
    size_t spare = slab_size - header_size(geometry, geometry->count) -
                   (size_t)geometry->count * geometry->stride;
    size_t step = request->coloured ? max_size(request->alignment, CACHE_LINE) : CACHE_LINE;
    size_t colours = min_size((size_t)1 << log2_floor(spare / step + 1), MOST_COLOURS);
    geometry->colour_shift = log2_floor(slab_size / step);
    geometry->header_colours = (uint32_t)((colours - 1) * step);
    geometry->object_colours = request->coloured ? geometry->header_colours : 0;
}

bool smt_geometry_init(struct geometry *geometry, const struct geometry_request *request)
{
    *geometry = (struct geometry){0};
    place_markers(geometry, request);
    size_t slab_size =
        request->slab_size ? request->slab_size : choose_slab_size(geometry, request->compact);
    geometry->mask = -slab_size;
    geometry->count = (uint32_t)objects_in(geometry, slab_size);
    if (!geometry->count)
        return false;
    if (geometry->markers_apart)
        geometry->marker_offset =
            (uint32_t)(SLAB_HEADER_SIZE + bits_words(geometry->count) * sizeof(uint64_t));
    choose_colours(geometry, request);

    /* magic * stride just exceeds 2^64, so k strides leave k times that small excess. */
    geometry->magic = (uint64_t)(((unsigned __int128)1 << 64) / geometry->stride) + 1;
    geometry->bound = geometry->magic * geometry->stride * geometry->count;
    return true;
}
