#include "os/symbol.h"

#include <dlfcn.h>
#include <stddef.h>
#include <sys/auxv.h>

void *smt_loaded_symbol(const char *library, const char *name)
{
    /* Naming dlopen would draw a warning from every static link, where it is of no use anyway. */
    void *(*open)(const char *, int) = getauxval(AT_BASE) ? dlsym(RTLD_DEFAULT, "dlopen") : NULL;
    void *handle = open ? open(library, RTLD_LAZY | RTLD_NOLOAD) : NULL;
    if (!handle)
        return NULL;
    void *address = dlsym(handle, name);
    dlclose(handle);
    return address;
}
