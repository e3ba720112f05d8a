/* A bound arena takes the program's malloc calls, but must not take what libc keeps for good. */
#include "heap/check.h"
#include "load.h"

#include <errno.h>
#include <locale.h>
#include <stdio.h>
#include <time.h>

static size_t used_bytes(slabmt_arena *arena)
{
    slabmt_usage usage = SLABMT_USAGE_INIT;
    CHECK_EQ(slabmt_arena_usage(arena, &usage), 0);
    return usage.used;
}

static slabmt_arena *bind_new_arena(size_t limit)
{
    slabmt_arena_options options = SLABMT_ARENA_OPTIONS_INIT;
    options.limit = limit;
    slabmt_arena *arena = slabmt_arena_create("tenant", SLABMT_LOCK_SPIN, &options);
    CHECK(arena && slabmt_arena_bind(arena) == 0);
    return arena;
}

CASE(malloc_is_counted_and_limited_in_the_bound_arena_on_that_thread_only)
{
    slabmt_arena *arena = bind_new_arena(MIB);
    void *blocks[] = {malloc(100), calloc(10, 100), realloc(NULL, 50 * KIB), aligned_alloc(256, 8)};
    size_t bytes = 0;
    for (size_t i = 0; i < COUNT(blocks); i++)
        bytes += slabmt_usable_size(blocks[i]);
    CHECK_EQ(used_bytes(arena), bytes);
    errno = 0;
    CHECK(!opaque(malloc(2 * MIB)) && errno == ENOMEM);
    on_threads(1, exercise);
    for (size_t i = 0; i < COUNT(blocks); i++)
        free(blocks[i]);
    CHECK_EQ(used_bytes(arena), 0);
}

static void use_libcs_long_lived_blocks(FILE *file)
{
    CHECK(fputs("buffered\n", file) >= 0 && puts("stdout has a buffer too") >= 0);
    CHECK(localtime(&(time_t){0}) && setlocale(LC_ALL, "C") && *strerror(-12345));
    CHECK(strcmp(getenv("BOUND"), "yes") == 0);
    on_threads(2, exercise); /* their TLS tables stay in glibc's cache of stacks */
}

CASE(libcs_own_blocks_outlive_a_bound_arena)
{
    slabmt_arena *arena = bind_new_arena(0);
    FILE *file = tmpfile();
    char *copy = strdup(opaque("a copy"));
    CHECK(file && copy && setenv("BOUND", "yes", 1) == 0);
    use_libcs_long_lived_blocks(file);
    CHECK_EQ(used_bytes(arena), 0);
    CHECK(opaque(malloc(100)) && used_bytes(arena) > 0);

    slabmt_arena_destroy(arena);
    CHECK(slabmt_arena_bound() == NULL);
    slabmt_trim();
    free_pile(pile_up(4 * MIB, 64));
    use_libcs_long_lived_blocks(file);
    char line[16];
    rewind(file);
    CHECK(fgets(line, sizeof line, file) && strcmp(line, "buffered\n") == 0 && fclose(file) == 0);
    CHECK(strcmp(copy, "a copy") == 0);
    free(copy);
    smt_heap_check();
}
