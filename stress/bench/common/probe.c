/* Preloaded just before the allocator in every measured process, real programs too. It appends
 * to the file BENCH_PROBE which library serves malloc and whether huge pages are off, and at exit
 * the process's own peak of resident memory. It replaces nothing. */
#include <dlfcn.h>
#include <link.h>
#include <stdio.h>
#include <sys/prctl.h>

#include "common/proc.h"

static char log_path[4096]; /* a copy, since redis overwrites its environment */

static void append(const char *name, long number, const char *text)
{
    char line[4200];
    int length = snprintf(line, sizeof line, "%s %ld %s\n", name, number, text);
    int file = open(log_path, O_WRONLY | O_APPEND | O_CLOEXEC);
    if (file < 0)
        return;
    if (length >= (int)sizeof line || write(file, line, (size_t)length) != length)
        _exit(1);
    close(file);
}

/* The file that defines malloc, as looked up from `scope`. NULL for the stub that stands for
 * malloc's address in an executable that is not position-independent. */
static const char *malloc_provider(void *scope)
{
    Dl_info info;
    const ElfW(Sym) *symbol = NULL;
    if (!dladdr1(dlsym(scope, "malloc"), &info, (void **)&symbol, RTLD_DL_SYMENT))
        return NULL;
    return symbol && symbol->st_shndx != SHN_UNDEF ? info.dli_fname : NULL;
}

__attribute__((constructor)) static void note_start(void)
{
    const char *path = getenv("BENCH_PROBE");
    snprintf(log_path, sizeof log_path, "%s", path ? path : "");
    const char *provider = malloc_provider(RTLD_DEFAULT);
    if (!provider)
        provider = malloc_provider(RTLD_NEXT);
    append("start", prctl(PR_GET_THP_DISABLE, 0L, 0L, 0L, 0L), provider ? provider : "unknown");
}

__attribute__((destructor)) static void note_peak(void)
{
    append("peak", peak_resident_kib(), "KiB");
}
