#pragma once

#include "os/layer.hpp"

#include <slabmt/slabmt.h>

// Blocks of one size, all written, from slabmt_malloc or from a cache.
class Load
{
public:
    Load(size_t size, size_t bytes, slabmt_cache *cache = nullptr) : size_(size)
    {
        while (all_.size() < bytes / size) {
            void *block = cache ? slabmt_cache_alloc(cache) : slabmt_malloc(size);
            if (!block)
                break;
            all_.push_back(memset(block, fill, size));
        }
        live = all_;
    }
    Load(const Load &) = delete;
    ~Load() { free_all_but(0); }

    // Frees in random order.
    Load &free_all_but(size_t kept)
    {
        for (Dice dice(1); live.size() > kept;)
            slabmt_free(dice.draw(live));
        return *this;
    }

    size_t bytes() const { return all_.size() * size_; }
    const Objects &all() const { return all_; }

    // The share of the blocks, live or freed, whose middle is in memory.
    double resident() const
    {
        size_t step = all_.size() / 4000 + 1;
        double found = 0, tried = 0;
        for (size_t i = 0; i < all_.size(); i += step, tried++)
            found += is_resident(static_cast<char *>(all_[i]) + size_ / 2);
        return found / tried;
    }

    bool are_intact(const Objects &blocks) const
    {
        return std::all_of(blocks.begin(), blocks.end(),
                           [&](void *block) { return holds_only(block, size_, fill); });
    }

    Objects live;

private:
    static constexpr unsigned char fill = 7;
    size_t size_;
    Objects all_;
};
