#include "os/trace.h"

#include "os/message.h"
#include "os/system.h"
#include "os/unwind/unwind.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <link.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/syscall.h>

#define OWN_PROGRAM "/proc/self/exe"

/* ---- Modules ---- */

struct search {
    const void *address; /* or else the next two */
    const char *prefix;
    unsigned flag;

    struct span span;
    const char *path;
    uintptr_t bias;
};

static int try_module(struct dl_phdr_info *module, size_t size, void *context)
{
    (void)size;
    struct search *search = context;
    const char *slash = strrchr(module->dlpi_name, '/');
    if (search->prefix &&
        (!slash || strncmp(slash + 1, search->prefix, strlen(search->prefix)) != 0))
        return 0;
    for (size_t i = 0; i < module->dlpi_phnum; i++) {
        const ElfW(Phdr) *part = &module->dlpi_phdr[i];
        struct span span = {(const char *)(module->dlpi_addr + part->p_vaddr), part->p_memsz};
        if (part->p_type == PT_LOAD &&
            (search->prefix ? part->p_flags & search->flag : span_holds(span, search->address))) {
            search->span = span;
            search->path = module->dlpi_name;
            search->bias = module->dlpi_addr;
            return 1;
        }
    }
    return 0;
}

struct span smt_library_span(const char *prefix, bool code)
{
    struct search search = {.prefix = prefix, .flag = code ? PF_X : PF_W};
    dl_iterate_phdr(try_module, &search);
    return search.span;
}

/* ---- Traces ---- */

static _Atomic(bool) libc_is_ready;

__attribute__((constructor(101))) static void on_load(void)
{
    STORE(libc_is_ready, true);
}

struct trace smt_trace_here(void)
{
    struct trace trace = {0};
    /* A static glibc calls malloc while it builds the table that the unwinder searches. */
    if (LOAD(libc_is_ready) || getauxval(AT_BASE))
        smt_unwind(trace.frames, TRACE_FRAMES);
    return trace;
}

void smt_trace_print(const struct trace *trace)
{
    char program[256] = "?";
    SYSCALL(readlinkat, AT_FDCWD, OWN_PROGRAM, program, sizeof program - 1);
    for (size_t i = 0; i < TRACE_FRAMES && trace->frames[i]; i++) {
        const char *call = (const char *)trace->frames[i] - 1;
        struct search search = {.address = call, .path = "?"};
        dl_iterate_phdr(try_module, &search);
        bool in_program = !*search.path || strcmp(search.path, OWN_PROGRAM) == 0;
        Dl_info symbol;
        bool named = dladdr(call, &symbol) && symbol.dli_sname;
        smt_message("    #%zu %s+%p%s%s", i, in_program ? program : search.path,
                    (void *)((uintptr_t)call - search.bias), named ? " in " : "",
                    named ? symbol.dli_sname : "");
    }
}
