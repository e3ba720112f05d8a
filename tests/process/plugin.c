/* A library to load at run time. With BALLAST it uses up most of glibc's spare static TLS. */
#include <stdlib.h>

#ifdef BALLAST
static __thread __attribute__((tls_model("initial-exec"))) char storage[BALLAST];
#else
static __thread char storage[100000]; /* __tls_get_addr gets this from malloc */
#endif

__attribute__((visibility("default"))) char *plugin_storage(void)
{
    return storage;
}

__attribute__((visibility("default"))) void *plugin_malloc(size_t size)
{
    return malloc(size);
}

__attribute__((destructor)) static void allocate_in_destructor(void)
{
    void *volatile block = malloc(100);
    if (!block)
        abort();
    free(block);
}
