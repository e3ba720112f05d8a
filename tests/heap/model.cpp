// The model of a heap: the blocks that it has handed out, each filled with a byte of its own.
#include "support.hpp"

namespace
{

class Model
{
public:
    Model(slabmt_arena *arena, unsigned seed, size_t largest, bool bounded)
        : arena_(arena), random_(seed), largest_(largest), bounded_(bounded)
    {
    }

    // The population rises while `growing`, and falls otherwise.
    void step(bool growing)
    {
        size_t choice = below(10);
        if (blocks_.empty() || choice < (growing ? 6U : 2U))
            allocate_block();
        else if (choice < 8)
            free_block();
        else if (choice == 8 || !arena_)
            reallocate_block();
        else
            resize_block();
    }

    void check_at_rest()
    {
        smt_heap_check();
        if (!arena_)
            return;
        Extents segments = segments_of(arena_);
        slabmt_usage usage = usage_of(arena_);
        REQUIRE((blocks_of(arena_) == extents_));
        REQUIRE(usage.used == bytes_in(extents_));
        REQUIRE((usage.limit == 0 || usage.total <= usage.limit));
        REQUIRE(std::all_of(extents_.begin(), extents_.end(), [&](auto extent) {
            return lies_within(segments, extent.first, extent.second);
        }));
    }

    void trim() { arena_ ? slabmt_arena_trim(arena_) : slabmt_trim(); }

    void free_everything()
    {
        while (!blocks_.empty())
            free_block();
    }

private:
    struct Block {
        char *start;
        size_t size;
        unsigned char fill;
    };

    size_t below(size_t bound) { return random_() % bound; }

    // Mostly small, and otherwise spread evenly over the powers of two.
    size_t random_size() { return 1 + below(below(4) ? 512 : (largest_ >> below(10)) + 1); }

    void admit(void *start, size_t size)
    {
        size_t usable =
            arena_ ? slabmt_arena_usable_size(arena_, start) : slabmt_usable_size(start);
        Block block{static_cast<char *>(start), size, static_cast<unsigned char>(random_())};
        auto next = extents_.lower_bound(block.start);
        bool overlaps = lies_within(extents_, start, 1) ||
                        (next != extents_.end() && next->first < block.start + usable);
        REQUIRE(!overlaps);
        REQUIRE(usable >= size);
        REQUIRE(is_aligned(start, 16));
        memset(start, block.fill, usable);
        extents_.emplace(block.start, usable);
        blocks_.push_back(block);
    }

    Block withdraw()
    {
        std::swap(blocks_[below(blocks_.size())], blocks_.back());
        Block block = blocks_.back();
        blocks_.pop_back();
        REQUIRE(is_filled(block.start, extents_.at(block.start), block.fill));
        extents_.erase(block.start);
        return block;
    }

    bool succeeded(const void *block) const
    {
        bool refused_in_order = bounded_ && errno == ENOMEM;
        REQUIRE((block || refused_in_order));
        return block;
    }

    void allocate_block()
    {
        size_t size = random_size();
        size_t kind = below(6);
        size_t alignment = size_t{1} << below(18);
        void *block;
        if (kind == 0) {
            block = arena_ ? slabmt_arena_calloc(arena_, size, 1) : slabmt_calloc(size, 1);
        } else if (kind == 1) {
            block = arena_ ? slabmt_arena_aligned_alloc(arena_, alignment, size)
                           : slabmt_aligned_alloc(alignment, size);
        } else {
            block = arena_ ? slabmt_arena_alloc(arena_, size) : slabmt_malloc(size);
        }
        if (!succeeded(block))
            return;
        REQUIRE((kind != 0 || is_filled(block, size, 0)));
        REQUIRE((kind != 1 || is_aligned(block, alignment)));
        admit(block, size);
    }

    void free_block()
    {
        Block block = withdraw();
        if (arena_)
            slabmt_arena_free(arena_, block.start);
        else if (below(2))
            slabmt_free_sized(block.start, block.size);
        else
            slabmt_free(block.start);
    }

    void readmit(const Block &block, void *start, size_t size)
    {
        REQUIRE(is_filled(start, std::min(block.size, size), block.fill));
        admit(start, size);
    }

    void reallocate_block()
    {
        Block block = withdraw();
        size_t size = random_size();
        void *moved = arena_ ? slabmt_arena_realloc(arena_, block.start, size)
                             : slabmt_realloc(block.start, size);
        if (succeeded(moved))
            readmit(block, moved, size);
        else
            readmit(block, block.start, block.size);
    }

    void resize_block()
    {
        Block block = withdraw();
        size_t size = 1 + below(2 * block.size);
        int error = slabmt_arena_resize(arena_, block.start, size);
        REQUIRE((error == 0 || (error == ENOMEM && size > block.size)));
        readmit(block, block.start, error ? block.size : size);
    }

    slabmt_arena *arena_;
    std::mt19937_64 random_;
    size_t largest_;
    bool bounded_;
    std::vector<Block> blocks_;
    Extents extents_; // with usable sizes
};

} // namespace

void check_against_model(slabmt_arena *arena, unsigned seed, size_t largest, bool bounded)
{
    CAPTURE(seed);
    Model model(arena, seed, largest, bounded);
    for (int round = 0; round < 12; round++) {
        for (int step = 0; step < 800; step++)
            model.step(round % 6 < 4);
        if (round % 3 == 1)
            smt_reclaim_age();
        if (round % 5 == 4)
            model.trim();
        model.check_at_rest();
    }
    model.free_everything();
    model.check_at_rest();
}
