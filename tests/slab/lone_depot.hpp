// A depot with no cache around it: the test adds its slabs and ages it.
#pragma once

#include "os/layer.hpp"

extern "C" {
#include "page/map.h"
#include "page/pages.h"
#include "slab/depot.h"
}

inline geometry_request plain_objects(size_t size)
{
    geometry_request request = {};
    request.size = size;
    request.alignment = 16;
    return request;
}

class LoneDepot : public depot
{
public:
    explicit LoneDepot(size_t size) : LoneDepot(plain_objects(size)) {}

    explicit LoneDepot(const geometry_request &request) : depot()
    {
        REQUIRE(smt_geometry_init(&geometry, &request));
        hands_off = request.hands_off;
        mapped = true;
        smt_depot_init(this, own_shards_, simulated_cpus, LOCK_SPIN);
    }

    LoneDepot(const LoneDepot &) = delete;

    ~LoneDepot()
    {
        smt_depot_check(this);
        smt_depot_forget(this);
        for (struct run *run : runs_) {
            smt_map_set_tiles(run->start, run_size(run), 0, 0);
            smt_pages_give(run, false);
        }
    }

    // Adds a slab to this CPU's shard.
    struct slab *grow(bool dense = true)
    {
        size_t size = geometry_slab_size(&geometry);
        run_request request = {size / PAGE, size, RUN_SLAB, static_cast<depot *>(this)};
        struct slab *slab = smt_depot_new_slab(this, smt_pages_take(&request, PAGES_DENSE), dense);
        smt_depot_add(this, slab);
        runs_.insert(slab->run);
        return slab;
    }

    // One batch, which may be short.
    Objects take(size_t want, bool anywhere = true)
    {
        Objects batch(want);
        batch.resize(smt_depot_take(this, batch.data(), want, anywhere));
        return batch;
    }

    bool give(Objects batch, enum give how = GIVE_TO_SLABS)
    {
        return smt_depot_give(this, batch.data(), batch.size(), how);
    }

    // Returns how many slabs went.
    size_t release_empty(bool idle_only)
    {
        struct list slabs = {};
        smt_depot_detach_empty(this, SIZE_MAX, idle_only, &slabs);
        size_t before = runs_.size();
        LIST_EACH(struct slab, slab, &slabs) {
            runs_.erase(slab->run);
            smt_pages_give(slab->run, false);
        }
        return before - runs_.size();
    }

    depot_totals totals() const { return smt_depot_totals(this); }
    // The objects that are neither in a slab nor on a shelf.
    size_t lent() const
    {
        depot_totals now = totals();
        return now.slabs * geometry.count - now.free_objects - now.shelved;
    }

private:
    struct shard own_shards_[simulated_cpus] = {};
    std::set<struct run *> runs_;
};

inline void next_period()
{
    FETCH_ADD(smt_epoch, 1);
}
