/* The shared libraries, loaded in every way. This program is linked to neither of them. */
#include "runner.h"

#include <dlfcn.h>
#include <execinfo.h>
#include <link.h>
#include <pthread.h>
#include <slabmt/slabmt.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* The function `name`, as `library` sees it. */
#define IN(library, name) ((__typeof__(name) *)symbol(library, #name))

char *plugin_storage(void);
void *plugin_malloc(size_t size);

static void *load(const char *path, int flags)
{
    void *library = dlopen(path, RTLD_NOW | flags);
    if (!library)
        fail(__FILE__, __LINE__, "%s", dlerror());
    return library;
}

static void *symbol(void *library, const char *name)
{
    void *address = dlsym(library, name);
    if (!address)
        fail(__FILE__, __LINE__, "no symbol %s", name);
    return address;
}

static void *slabmt;
static pthread_barrier_t stage;

static void use_slabmt(size_t bytes)
{
    void *(*allocate)(size_t) = IN(slabmt, slabmt_malloc);
    void (*release)(void *) = IN(slabmt, slabmt_free);
    void **list = NULL;
    for (size_t n = bytes / 512; n > 0; n--) {
        void **block = allocate(512);
        CHECK(block);
        *block = list;
        list = block;
    }
    for (void **next; list; list = next) {
        next = *list;
        release(list);
    }
}

static void *use_between_two_stages(void *unused)
{
    pthread_barrier_wait(&stage);
    use_slabmt(16 << 20);
    pthread_barrier_wait(&stage);
    pthread_barrier_wait(&stage);
    usleep(20000); /* the kernel reads a thread's last rseq descriptor when it resumes */
    return unused;
}

/* The thread is older than the library, and ends after dlclose. */
static void load_use_and_close(void)
{
    pthread_t thread;
    CHECK_EQ(pthread_barrier_init(&stage, NULL, 2), 0);
    CHECK_EQ(pthread_create(&thread, NULL, use_between_two_stages, NULL), 0);
    slabmt = load(SLABMT_PATH, 0);
    CHECK_EQ(IN(slabmt, slabmt_option_set)("decay", "1ms"), 0);
    pthread_barrier_wait(&stage);
    use_slabmt(1 << 20);
    pthread_barrier_wait(&stage);
    CHECK(dlclose(slabmt) == 0);
    pthread_barrier_wait(&stage);
    CHECK_EQ(pthread_join(thread, NULL), 0);
}

static void do_nothing(size_t unused)
{
    (void)unused;
}

CASE(a_thread_exits_and_the_process_forks_after_dlclose)
{
    load_use_and_close();
    CHECK_EQ(in_child(do_nothing, 0), 0);
}

static int add_slabmt_tls(struct dl_phdr_info *object, size_t size, void *total)
{
    (void)size;
    const char *name = strrchr(object->dlpi_name, '/');
    for (size_t i = 0; name && strstr(name, "libslabmt") && i < object->dlpi_phnum; i++)
        if (object->dlpi_phdr[i].p_type == PT_TLS)
            *(size_t *)total += object->dlpi_phdr[i].p_memsz;
    return 0;
}

CASE(dlopen_works_with_little_static_tls_left)
{
    load(BALLAST_PATH, 0);
    load_use_and_close();
    size_t tls = 0;
    dl_iterate_phdr(add_slabmt_tls, &tls);
    CHECK(tls > 0);
    CHECK_LE(tls, 16 * sizeof(void *));
}

/* The slabmt_ names are looked up as a linked program would find them. */
static void free_in_both(size_t replacement)
{
    IN((void *)replacement, free)(IN(RTLD_DEFAULT, slabmt_malloc)(100));
    void *block = IN((void *)replacement, malloc)(100);
    IN(RTLD_DEFAULT, slabmt_free)(block);
    next_call_reports("double free", block);
    IN((void *)replacement, free)(block);
}

static void check_one_heap(const char *first_path, const char *second_path)
{
    load(first_path, RTLD_GLOBAL);
    void *early = IN(RTLD_DEFAULT, slabmt_malloc)(100);
    load(second_path, RTLD_GLOBAL);
    void *replacement = load(MALLOC_PATH, RTLD_NOLOAD);
    IN(replacement, free)(early);
    check_aborts(free_in_both, (size_t)replacement);
}

CASE(the_plain_library_and_then_the_replacement_share_a_heap)
{
    check_one_heap(SLABMT_PATH, MALLOC_PATH);
}

CASE(the_replacement_and_then_the_plain_library_share_a_heap)
{
    check_one_heap(MALLOC_PATH, SLABMT_PATH);
}

static void cross_between_local_libraries(size_t size)
{
    void *block = IN(load(SLABMT_PATH, RTLD_LOCAL), slabmt_malloc)(size);
    void *replacement = load(MALLOC_PATH, RTLD_LOCAL);
    next_call_reports("free of a foreign pointer", block);
    IN(replacement, slabmt_free)(block);
}

CASE(libraries_that_cannot_see_each_other_refuse_each_others_blocks)
{
    check_aborts(cross_between_local_libraries, 100);
}

static const char *preloaded;

static void set_preload(void)
{
    CHECK(setenv("LD_PRELOAD", preloaded, 1) == 0);
}

static void preload(const char *paths)
{
    preloaded = paths;
    restart_after(set_preload);
    slabmt = RTLD_DEFAULT;
}

static void check_malloc_shares_the_heap(const char *paths)
{
    preload(paths);
    IN(slabmt, slabmt_free)(malloc(100));
    free(IN(slabmt, slabmt_malloc)(100));
    check_one_heap(SLABMT_PATH, MALLOC_PATH);
}

CASE(malloc_shares_the_heap_with_the_plain_library_preloaded_first)
{
    check_malloc_shares_the_heap(SLABMT_PATH ":" MALLOC_PATH);
}

CASE(malloc_shares_the_heap_with_the_plain_library_preloaded_last)
{
    check_malloc_shares_the_heap(MALLOC_PATH ":" SLABMT_PATH);
}

CASE(the_replacement_pulls_no_cxx_library_into_a_c_program)
{
    preload(MALLOC_PATH);
    CHECK(!dlopen("libstdc++.so.6", RTLD_NOW | RTLD_NOLOAD));
}

static void *use_dynamic_tls_and_backtrace(void *plugin)
{
    char *storage = IN(plugin, plugin_storage)();
    CHECK_LE(100000, IN(slabmt, slabmt_usable_size)(storage));
    void *frames[16];
    CHECK(backtrace(frames, COUNT(frames)) > 0);
    return NULL;
}

static void run_plugin_on_threads(void)
{
    for (int round = 0; round < 10; round++) {
        void *plugin = load(PLUGIN_PATH, 0);
        pthread_t thread;
        CHECK_EQ(pthread_create(&thread, NULL, use_dynamic_tls_and_backtrace, plugin), 0);
        CHECK_EQ(pthread_join(thread, NULL), 0);
        CHECK(dlclose(plugin) == 0);
    }
}

CASE(dynamic_tls_backtrace_and_library_destructors_may_allocate)
{
    preload(MALLOC_PATH);
    run_plugin_on_threads();
    CHECK_EQ(IN(slabmt, slabmt_profile_start)(1), 0); /* each malloc now unwinds the stack */
    run_plugin_on_threads();
    load(PLUGIN_PATH, 0); /* its destructor allocates at exit */
}

static atomic_bool forks_are_done;

static void *allocate_under_plugins_mutex(void *unused)
{
    void *(*allocate)(size_t) = IN(RTLD_DEFAULT, plugin_malloc);
    while (!forks_are_done)
        free(allocate(100000));
    return unused;
}

/* If its handler ran after slabmt's, it would wait for a thread that is waiting in malloc. */
CASE(fork_does_not_deadlock_with_a_library_whose_constructor_ran_before_slabmts)
{
    preload(MALLOC_PATH ":" PLUGIN_PATH);
    pthread_t thread;
    CHECK_EQ(pthread_create(&thread, NULL, allocate_under_plugins_mutex, NULL), 0);
    for (int n = 0; n < 200; n++)
        CHECK_EQ(in_child(do_nothing, 0), 0);
    forks_are_done = true;
    CHECK_EQ(pthread_join(thread, NULL), 0);
}

static void free_block_of_deep_bound_plugin(size_t size)
{
    void *block = IN(load(PLUGIN_PATH, RTLD_DEEPBIND), plugin_malloc)(size);
    next_call_reports("free of a foreign pointer", block);
    free(block);
}

CASE(a_deep_bound_library_keeps_glibcs_malloc_and_its_blocks_are_foreign)
{
    preload(MALLOC_PATH);
    check_aborts(free_block_of_deep_bound_plugin, 100);
}
