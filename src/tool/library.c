#include "library.h"

#include "fail.h"

#include <dlfcn.h>
#include <libgen.h>
#include <slabmt/slabmt.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/auxv.h>
#include <unistd.h>

/* Resolves `path` from `base`. NULL unless the library is there. */
static char *try_directory(const char *base, const char *path)
{
    char *directory = format("%s/%s", path[0] == '/' ? "" : base, path);
    char *library = format("%s/%s", directory, MALLOC_LIBRARY);
    char *found = access(library, R_OK) == 0 ? realpath(directory, NULL) : NULL;
    free(library);
    free(directory);
    return found;
}

char *library_directory(void)
{
    /* Unlike /proc/self/exe, AT_EXECFN is there in every container. */
    char *command = realpath((const char *)getauxval(AT_EXECFN), NULL);
    if (!command)
        fail("cannot find where this command is: %m");
    const char *base = dirname(command);

    char *found = try_directory(base, LIBRARY_PATH);
    if (!found)
        found = try_directory(base, ".."); /* a build tree */
    if (!found)
        fail("cannot find %s in %s, starting from %s", MALLOC_LIBRARY, LIBRARY_PATH, base);
    free(command);
    return found;
}

/* The caller finds a write error when it closes the stream. */
static int write_to_stream(const char *text, size_t length, void *stream)
{
    fwrite(text, 1, length, stream);
    return 0;
}

/* The command does not link to the library, which would act on settings meant for the program. */
void library_print_options(void)
{
    char *directory = library_directory();
    char *path = format("%s/libslabmt.so.%s", directory, SOVERSION);
    unsetenv("SLABMT_OPTIONS");
    void *library = dlopen(path, RTLD_NOW);
    __typeof__(slabmt_option_help) *help = library ? dlsym(library, "slabmt_option_help") : NULL;
    if (!help)
        fail("%s", dlerror());
    help(write_to_stream, stdout);
    free(path);
    free(directory);
}
