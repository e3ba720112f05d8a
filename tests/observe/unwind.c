/* Compares the profiler's unwinder with libgcc's, through frames of every shape that compilers
 * make. Built without frame pointers. */
#include "os/unwind/unwind.h"

#include <alloca.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unwind.h>

enum { MOST = 48, LEAST = 3 };

struct trace {
    uintptr_t pcs[MOST];
    size_t depth;
};

static volatile size_t unknown = 100;

static _Unwind_Reason_Code note(struct _Unwind_Context *context, void *argument)
{
    struct trace *trace = argument;
    if (trace->depth == MOST || !_Unwind_GetIP(context))
        return _URC_END_OF_STACK;
    trace->pcs[trace->depth++] = _Unwind_GetIP(context);
    return _URC_NO_REASON;
}

/* The first address is this function's own, at two different calls. */
static NOINLINE void compare(const char *shape, const void *in_use)
{
    __asm__ volatile("" : : "r"(in_use) : "memory");
    struct trace ours = {0};
    struct trace theirs = {0};
    ours.depth = smt_unwind(ours.pcs, MOST);
    _Unwind_Backtrace(note, &theirs);
    if (ours.depth >= LEAST && ours.depth == theirs.depth &&
        memcmp(ours.pcs + 1, theirs.pcs + 1, sizeof ours.pcs - sizeof *ours.pcs) == 0)
        return;
    fprintf(stderr, "%s: the stacks differ\n", shape);
    for (size_t i = 0; i < max_size(ours.depth, theirs.depth); i++)
        fprintf(stderr, "%16zx %16zx\n", (size_t)ours.pcs[i], (size_t)theirs.pcs[i]);
    exit(1);
}

static NOINLINE void large_frame(void)
{
    char room[200000] = {0};
    compare("a large frame", room);
}

static NOINLINE void variable_frame(void (*inner)(void))
{
    char *room = alloca(unknown);
    inner();
    compare("alloca", room);
}

/* gcc describes this one with DWARF expressions. */
static NOINLINE void realigned_frame(void)
{
    _Alignas(256) char aligned[256] = {0};
    char *room = alloca(unknown);
    variable_frame(large_frame);
    compare("a realigned stack", aligned);
    compare("a realigned stack with alloca", room);
}

static COLD void seldom(void)
{
    compare("a cold path", NULL);
    unknown++;
}

/* Early returns make the compiler remember and restore the rule. */
static NOINLINE size_t recurse(size_t levels)
{
    if (!levels) {
        seldom();
        return 0;
    }
    size_t below = recurse(levels - 1);
    if (below % 2)
        return below + unknown;
    compare("recursion", &levels);
    return below * unknown + 1;
}

static int order(const void *a, const void *b)
{
    compare("a callback from libc", a);
    return *(const char *)a - *(const char *)b;
}

static void *all_shapes(void *unused)
{
    char letters[] = "unwinding";
    variable_frame(realigned_frame);
    unknown = recurse(2 * MOST) % 64 + 1;
    qsort(letters, strlen(letters), 1, order);
    return unused;
}

static NOINLINE __attribute__((noreturn)) void finish(void)
{
    compare("a call that is its function's last instruction", NULL);
    exit(0);
}

int main(void)
{
    all_shapes(NULL);
    pthread_attr_t roomy;
    pthread_t thread;
    if (pthread_attr_init(&roomy) || pthread_attr_setstacksize(&roomy, 2 * MIB) ||
        pthread_create(&thread, &roomy, all_shapes, NULL) || pthread_join(thread, NULL))
        return 1;
    finish();
}
