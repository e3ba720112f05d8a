#include "slab/slab.h"

#include "page/bits.h"

_Static_assert(sizeof(struct slab) == SLAB_HEADER_SIZE, "geometry.c lays slabs out by this size");

uint64_t smt_secret;

struct slab *smt_slab_init(const struct geometry *geometry, struct run *run)
{
    struct slab *slab = geometry_header(geometry, run->start);
    *slab = (struct slab){.run = run, .free = geometry->count, .unmarked = true};
    for (size_t word = 0; word < bits_words(geometry->count); word++)
        STORE(slab->bitmap[word], bits_mask(word, 0, geometry->count));
    return slab;
}

void smt_slab_take(const struct geometry *geometry, struct slab *slab, void **end, size_t want)
{
    char *first = geometry_object(geometry, slab, 0);
    size_t stride = geometry->stride;
    void **last = end - want;
    size_t word = slab->first_word;
    for (;; word++) {
        uint64_t bits = LOAD(slab->bitmap[word]);
        char *object = first + word * 64 * stride;
        if (bits == UINT64_MAX && end - last >= 64) {
            for (size_t i = 0; i < 64; i++, object += stride)
                *--end = object;
            bits = 0;
        }
        for (; bits && end > last; bits &= bits - 1)
            *--end = object + (size_t)__builtin_ctzl(bits) * stride;
        STORE(slab->bitmap[word], bits);
        if (end == last)
            break;
    }
    slab->first_word = (uint32_t)word;
    slab->free -= (uint32_t)want;
}

size_t smt_slab_put_row(const struct geometry *geometry, struct slab *slab, void *const *batch,
                        size_t count)
{
    /* A row cannot leave its slab, since a header lies between that and the next one's objects. */
    bool falling = (uintptr_t)batch[1] < (uintptr_t)batch[0];
    uintptr_t step = falling ? -(uintptr_t)geometry->stride : geometry->stride;
    size_t put = 1;
    for (uintptr_t next = (uintptr_t)batch[0] + step; put < count && (uintptr_t)batch[put] == next;
         next += step)
        put++;
    size_t from = geometry_index(geometry, batch[falling ? put - 1 : 0]);
    for (size_t word = from / 64; word * 64 < from + put; word++) {
        uint64_t bits = LOAD(slab->bitmap[word]);
        uint64_t row = bits_mask(word, from, from + put);
        if (unlikely(bits & row))
            smt_mistake(
                "double free",
                geometry_object(geometry, slab, word * 64 + (size_t)__builtin_ctzl(bits & row)));
        STORE(slab->bitmap[word], bits | row);
    }
    slab->first_word = (uint32_t)min_size(slab->first_word, from / 64);
    slab->free += (uint32_t)put;
    return put;
}

void smt_slab_mark(const struct geometry *geometry, struct slab *slab, uint64_t flags)
{
    const struct geometry layout = *geometry; /* a copy that the markers cannot alias */
    uint64_t secret = smt_secret | flags;
    bool all = slab->free == layout.count;
    char *object = geometry_object(&layout, slab, 0);
    for (size_t index = 0; index < layout.count; index++, object += layout.stride)
        if (all || slab_is_free(slab, index))
            *marker_of(&layout, object) = (uintptr_t)object ^ secret;
    slab->unmarked = false;
}

uint64_t smt_slab_stripes(const struct geometry *geometry, const char *from, const char *to)
{
    const char *base = geometry_base(geometry, from);
    unsigned shift = log2_floor(stripe_size(geometry));
    return bits_mask(0, (size_t)(from - base) >> shift, ((size_t)(to - 1 - base) >> shift) + 1);
}

uint64_t smt_slab_free_stripes(const struct geometry *geometry, struct slab *slab)
{
    const char *base = geometry_base(geometry, slab);
    const char *header_end = (char *)&slab->bitmap[bits_words(geometry->count)];
    uint64_t stripes = smt_slab_stripes(geometry, base, base + geometry_slab_size(geometry)) &
                       ~smt_slab_stripes(geometry, (char *)slab, header_end);
    for (size_t word = 0; stripes && word < bits_words(geometry->count); word++) {
        uint64_t taken = ~LOAD(slab->bitmap[word]) & bits_mask(word, 0, geometry->count);
        for (; taken; taken &= taken - 1) {
            const char *object =
                geometry_object(geometry, slab, word * 64 + (size_t)__builtin_ctzl(taken));
            stripes &= ~smt_slab_stripes(geometry, object, object + geometry->stride);
        }
    }
    return stripes;
}
