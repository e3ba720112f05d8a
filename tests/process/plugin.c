/* A library to load at run time. With BALLAST it uses up most of glibc's spare static TLS. */
#include <pthread.h>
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

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

static void lock(void)
{
    pthread_mutex_lock(&mutex);
}

static void unlock(void)
{
    pthread_mutex_unlock(&mutex);
}

__attribute__((constructor)) static void hold_mutex_across_fork(void)
{
    pthread_atfork(lock, unlock, unlock);
}

__attribute__((visibility("default"))) void *plugin_malloc(size_t size)
{
    lock();
    void *block = malloc(size);
    unlock();
    return block;
}

__attribute__((destructor)) static void allocate_in_destructor(void)
{
    void *volatile block = malloc(100);
    if (!block)
        abort();
    free(block);
}
