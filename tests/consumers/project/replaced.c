/* Shows that malloc is slabmt's: across threads, after fork, and inside libc. The calls from
 * <malloc.h> are those that would pull libc's own allocator into a static link. */
#undef NDEBUG
#include <assert.h>
#include <malloc.h>
#include <pthread.h>
#include <slabmt/slabmt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { BLOCKS = 2000 };
static char *blocks[BLOCKS];

static void *allocate_all(void *unused)
{
    for (size_t i = 0; i < BLOCKS; i++)
        blocks[i] = i % 2 ? calloc(i, 40) : strdup("made by libc");
    return unused;
}

/* slabmt_free aborts on a block of any other allocator. */
static void free_all(void)
{
    for (size_t i = 0; i < BLOCKS; i++) {
        assert(blocks[i]);
        slabmt_free(blocks[i]);
    }
}

int main(void)
{
    pthread_t thread;
    if (pthread_create(&thread, NULL, allocate_all, NULL) || pthread_join(thread, NULL))
        return 1;
#ifdef __GLIBC__
    mallopt(M_ARENA_MAX, 1);
    malloc_trim(0);
    struct mallinfo2 info = mallinfo2();
    assert(info.uordblks > BLOCKS);
#endif

    pid_t child = fork();
    free_all();
    if (child == 0)
        _exit(0);
    int status;
    if (waitpid(child, &status, 0) != child || status != 0)
        return 1;
    return puts(slabmt_version()) < 0;
}
