// slabmt for C++17. The owning classes move but do not copy, and get() gives their handle to the
// C API. A failure throws std::bad_alloc for ENOMEM, and std::system_error for anything else.
#ifndef SLABMT_SLABMT_HPP
#define SLABMT_SLABMT_HPP

#include <slabmt/slabmt.h>

#include <cerrno>
#include <cstddef>
#include <exception>
#include <iterator>
#include <limits>
#include <memory>
#include <memory_resource>
#include <new>
#include <system_error>
#include <type_traits>
#include <utility>

namespace slabmt
{

namespace detail
{

[[noreturn]] inline void fail(int error)
{
    if (error == ENOMEM)
        throw std::bad_alloc();
    throw std::system_error(error, std::generic_category(), "slabmt");
}

inline void check(int error)
{
    if (error != 0)
        fail(error);
}

template <class T>
T *check(T *result)
{
    if (!result)
        fail(errno);
    return result;
}

inline void *allocate(slabmt_arena *source, std::size_t bytes, std::size_t alignment)
{
    return check(alignment <= alignof(std::max_align_t)
                     ? slabmt_arena_alloc(source, bytes)
                     : slabmt_arena_aligned_alloc(source, alignment, bytes));
}

template <class T, void (*Destroy)(T *)>
struct destroyer {
    void operator()(T *handle) const noexcept { Destroy(handle); }
};

template <class T, void (*Destroy)(T *)>
using owner = std::unique_ptr<T, destroyer<T, Destroy>>;

} // namespace detail

// Owns an arena. Its blocks go with it, and no destructor runs for what they hold.
class arena
{
public:
    arena(const char *name, slabmt_lock_mode mode,
          const slabmt_arena_options &options = SLABMT_ARENA_OPTIONS_INIT)
        : handle_(detail::check(slabmt_arena_create(name, mode, &options)))
    {
    }

    // An arena in the caller's memory.
    arena(const char *name, slabmt_lock_mode mode, void *memory, std::size_t size)
        : handle_(detail::check(slabmt_arena_create_in(name, mode, memory, size)))
    {
    }

    slabmt_arena *get() const noexcept { return handle_.get(); }

private:
    detail::owner<slabmt_arena, slabmt_arena_destroy> handle_;
};

// Binds an arena to this thread for a scope, and then restores the earlier binding. That arena
// must still exist by then. A null handle binds the default arena.
class scoped_binding
{
public:
    explicit scoped_binding(slabmt_arena *target) { detail::check(slabmt_arena_bind(target)); }
    explicit scoped_binding(arena &target) : scoped_binding(target.get()) {}
    scoped_binding(const scoped_binding &) = delete;
    scoped_binding &operator=(const scoped_binding &) = delete;
    ~scoped_binding() { slabmt_arena_bind(previous_); }

private:
    slabmt_arena *previous_ = slabmt_arena_bound();
};

// A memory resource over an arena that it does not own. With RTTI, those over one arena are equal.
class arena_resource final : public std::pmr::memory_resource
{
public:
    explicit arena_resource(slabmt_arena *source) noexcept : source_(source) {}
    explicit arena_resource(arena &source) noexcept : source_(source.get()) {}

    slabmt_arena *get() const noexcept { return source_; }

private:
    void *do_allocate(std::size_t bytes, std::size_t alignment) override
    {
        return detail::allocate(source_, bytes, alignment);
    }

    void do_deallocate(void *block, std::size_t, std::size_t) override
    {
        slabmt_arena_free(source_, block);
    }

    bool do_is_equal(const std::pmr::memory_resource &other) const noexcept override
    {
#ifdef __cpp_rtti
        const auto *resource = dynamic_cast<const arena_resource *>(&other);
        return resource && resource->source_ == source_;
#else
        return this == &other;
#endif
    }

    slabmt_arena *source_;
};

// A standard allocator over an arena that it does not own. An assigned container stays in its
// arena, so that it cannot come to depend on one with a shorter life. Swapped ones trade arenas.
template <class T>
class arena_allocator
{
public:
    using value_type = T;
    using propagate_on_container_swap = std::true_type;

    explicit arena_allocator(slabmt_arena *source) noexcept : source_(source) {}
    arena_allocator(arena &source) noexcept : source_(source.get()) {}
    template <class U>
    arena_allocator(const arena_allocator<U> &other) noexcept : source_(other.get())
    {
    }

    [[nodiscard]] T *allocate(std::size_t count)
    {
        constexpr std::size_t size = sizeof(T); // NOLINT(bugprone-sizeof-expression): any T
        if (count > std::numeric_limits<std::size_t>::max() / size)
            throw std::bad_array_new_length();
        return static_cast<T *>(detail::allocate(source_, count * size, alignof(T)));
    }

    void deallocate(T *block, std::size_t) noexcept { slabmt_arena_free(source_, block); }

    slabmt_arena *get() const noexcept { return source_; }

private:
    slabmt_arena *source_;
};

template <class T, class U>
bool operator==(const arena_allocator<T> &left, const arena_allocator<U> &right) noexcept
{
    return left.get() == right.get();
}

template <class T, class U>
bool operator!=(const arena_allocator<T> &left, const arena_allocator<U> &right) noexcept
{
    return !(left == right);
}

// Owns a cache of T. An object is value-initialised before its first use, keeps its state from one
// user to the next, and is destroyed when the cache gives up its memory.
template <class T>
class object_cache
{
public:
    // Returns an object to its cache, still constructed.
    struct deleter {
        void operator()(T *object) const noexcept { slabmt_free(object); }
    };
    using handle = std::unique_ptr<T, deleter>;

    // T supplies `construct` and `destruct`, and the least `alignment`.
    object_cache(const char *name, slabmt_lock_mode mode,
                 slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT)
    {
        if (options.construct || options.destruct)
            detail::fail(EINVAL);
        options.construct = construct;
        options.destruct = destruct;
        if (options.alignment < alignof(T))
            options.alignment = alignof(T);
        handle_.reset(detail::check(slabmt_cache_create(name, sizeof(T), mode, &options)));
    }

    // These two also throw what T's constructor throws.
    [[nodiscard]] handle acquire()
    {
        relay scope;
        void *object = slabmt_cache_alloc(get());
        if (!object)
            scope.fail(errno);
        return handle(static_cast<T *>(object));
    }

    void reserve(std::size_t count)
    {
        relay scope;
        if (int error = slabmt_cache_reserve(get(), count))
            scope.fail(error);
    }

    slabmt_cache *get() const noexcept { return handle_.get(); }

private:
    // Carries a constructor's exception around the C code, which must not be unwound.
    struct relay {
        static inline thread_local relay *innermost = nullptr;
        relay *outer = std::exchange(innermost, this);
        std::exception_ptr thrown;

        ~relay() { innermost = outer; }

        [[noreturn]] void fail(int error) const
        {
            if (thrown)
                std::rethrow_exception(thrown);
            detail::fail(error);
        }
    };

    static int construct(void *object, void *) noexcept
    {
        try {
            ::new (object) T();
            return 0;
        } catch (...) {
            if (relay::innermost)
                relay::innermost->thrown = std::current_exception();
            return ECANCELED;
        }
    }

    static void destruct(void *object, void *) noexcept { static_cast<T *>(object)->~T(); }

    detail::owner<slabmt_cache, slabmt_cache_destroy> handle_;
};

// Owns a pool and the items in it, for one thread at a time. Items never move.
template <class T>
class pool
{
    template <class Item>
    class basic_iterator
    {
    public:
        using iterator_category = std::forward_iterator_tag;
        using value_type = T;
        using difference_type = std::ptrdiff_t;
        using pointer = Item *;
        using reference = Item &;

        basic_iterator() = default;
        operator basic_iterator<const T>() const noexcept { return {pool_, item_}; }

        Item &operator*() const noexcept { return *operator->(); }
        Item *operator->() const noexcept { return static_cast<Item *>(item_); }

        basic_iterator &operator++() noexcept
        {
            item_ = slabmt_pool_next(pool_, item_);
            return *this;
        }

        basic_iterator operator++(int) noexcept
        {
            basic_iterator before = *this;
            ++*this;
            return before;
        }

        friend bool operator==(basic_iterator left, basic_iterator right) noexcept
        {
            return left.item_ == right.item_;
        }

        friend bool operator!=(basic_iterator left, basic_iterator right) noexcept
        {
            return !(left == right);
        }

    private:
        friend pool;
        friend basic_iterator<T>;
        basic_iterator(const slabmt_pool *from, void *item) noexcept : pool_(from), item_(item) {}

        const slabmt_pool *pool_ = nullptr;
        void *item_ = nullptr;
    };

public:
    using value_type = T;
    using iterator = basic_iterator<T>;
    using const_iterator = basic_iterator<const T>;

    pool() : handle_(detail::check(slabmt_pool_create(sizeof(T), alignof(T)))) {}

    template <class... Args>
    T *emplace(Args &&...args)
    {
        void *item = detail::check(slabmt_pool_alloc(get()));
        try {
            return ::new (item) T(std::forward<Args>(args)...);
        } catch (...) {
            slabmt_pool_free(get(), item);
            throw;
        }
    }

    // Iterators to other items stay valid, so a loop may call erase(&*position++).
    void erase(T *item) noexcept
    {
        item->~T();
        slabmt_pool_free(get(), item);
    }

    // Destructors that run from here, or from the pool's own, must not use the pool.
    void clear() noexcept
    {
        destruct_items(get());
        slabmt_pool_clear(get());
    }

    // Makes room for `count` items in all.
    void reserve(std::size_t count) { detail::check(slabmt_pool_reserve(get(), count)); }

    std::size_t size() const noexcept { return slabmt_pool_count(get()); }
    bool empty() const noexcept { return size() == 0; }

    iterator begin() noexcept { return ++end(); }
    iterator end() noexcept { return {get(), nullptr}; }
    const_iterator begin() const noexcept { return ++end(); }
    const_iterator end() const noexcept { return {get(), nullptr}; }

    slabmt_pool *get() const noexcept { return handle_.get(); }

private:
    static void destruct_items(slabmt_pool *items) noexcept
    {
        if constexpr (!std::is_trivially_destructible_v<T>) {
            for (void *item = nullptr; (item = slabmt_pool_next(items, item));)
                static_cast<T *>(item)->~T();
        }
    }

    static void destroy(slabmt_pool *items)
    {
        destruct_items(items);
        slabmt_pool_destroy(items);
    }

    detail::owner<slabmt_pool, destroy> handle_;
};

} // namespace slabmt

#endif
