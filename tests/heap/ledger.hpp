// Callbacks for an object cache that record which objects are constructed.
#pragma once

#include "support.hpp"

// The constructor fills an object with `fill`, and the destructor expects to find it so. At the
// end of its life, a ledger checks that each constructed object was destructed exactly once.
class Ledger
{
public:
    static constexpr unsigned char fill = 0xc5;

    explicit Ledger(size_t object_size) : object_size_(object_size)
    {
        options.construct = [](void *object, void *self) {
            return static_cast<Ledger *>(self)->construct(object);
        };
        options.destruct = [](void *object, void *self) {
            static_cast<Ledger *>(self)->destruct(object);
        };
        options.context = this;
    }

    ~Ledger()
    {
        CHECK(faults_ == 0);
        CHECK(constructed() == abandoned);
    }

    Cache cache(slabmt_lock_mode mode) const
    {
        return Cache(slabmt_cache_create("test", object_size_, mode, &options));
    }

    size_t constructed()
    {
        std::lock_guard lock(mutex_);
        return objects_.size();
    }

    bool are_intact(const Blocks &objects)
    {
        std::lock_guard lock(mutex_);
        return std::all_of(objects.begin(), objects.end(), [this](void *object) {
            return objects_.count(object) && is_filled(object, object_size_, fill);
        });
    }

    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    std::atomic<size_t> constructions = 0;
    size_t abandoned = 0;         // objects that are expected to stay constructed
    size_t fail_after = SIZE_MAX; // constructions
    int failure = ENOMEM;         // what the constructor then returns

private:
    int construct(void *object)
    {
        std::lock_guard lock(mutex_);
        if (constructions >= fail_after)
            return failure;
        constructions++;
        faults_ += !objects_.insert(object).second;
        memset(object, fill, object_size_);
        return 0;
    }

    void destruct(void *object)
    {
        std::lock_guard lock(mutex_);
        faults_ += !objects_.erase(object) || !is_filled(object, object_size_, fill);
        memset(object, 0, object_size_);
    }

    size_t object_size_;
    std::mutex mutex_;
    std::set<void *> objects_;
    size_t faults_ = 0;
};
