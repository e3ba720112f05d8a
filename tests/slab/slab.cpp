#include "slab/lone_depot.hpp"

extern "C" {
#include "page/bits.h"
#include "page/map.h"
#include "slab/books.h"
#include "slab/classes.h"
#include "slab/holes.h"
}

// ---- Size classes ----

TEST_CASE("each size gets the smallest class that holds it, and wastes under 25%", "[slab]")
{
    CHECK(class_of(0) == 1);
    CHECK(class_size(CLASSES - 1) == LARGEST_CLASS_SIZE);
    for (size_t size = 1; size <= LARGEST_CLASS_SIZE; size++) {
        size_t size_class = class_of(size);
        size_t given = class_size(size_class);
        bool smallest = given >= size && class_size(size_class - 1) < size;
        if (!smallest || given % MIN_ALIGNMENT || (size > 64 && (given - size) * 4 >= size))
            FAIL(size << " bytes get " << given);
    }
}

TEST_CASE("a multiple of an alignment falls in a class that is one too", "[slab]")
{
    for (size_t alignment = MIN_ALIGNMENT; alignment <= LARGEST_CLASS_SIZE; alignment *= 2)
        for (size_t size = alignment; size <= LARGEST_CLASS_SIZE; size += alignment)
            REQUIRE(class_size(class_of(size)) % alignment == 0);
}

// ---- Geometry ----

static geometry geometry_for(const geometry_request &request)
{
    geometry result;
    REQUIRE(smt_geometry_init(&result, &request));
    return result;
}

// Geometry is only arithmetic, so nothing needs to be mapped there.
static char *nth_slab(const geometry &layout, size_t n)
{
    return reinterpret_cast<char *>((uintptr_t{0x7f} << 40) + n * geometry_slab_size(&layout));
}

// Tries every byte of a slab against plain counting. Returns the first wrong offset, or -1.
static ptrdiff_t first_misjudged_offset(const geometry &layout, char *base)
{
    char *next = geometry_object(&layout, base, 0);
    size_t index = 0;
    for (char *at = base, *end = base + geometry_slab_size(&layout); at < end; at++) {
        bool starts = at == next && index < layout.count;
        if (geometry_starts_object(&layout, at) != starts ||
            (starts && geometry_index(&layout, at) != index))
            return at - base;
        if (starts) {
            next += layout.stride;
            index++;
        }
    }
    return index == layout.count ? -1 : next - base;
}

// The header, the markers and the objects lie within the slab and clear of each other.
static void require_sound_layout(const geometry_request &request, const geometry &layout,
                                 char *base)
{
    auto header = address_of(geometry_header(&layout, base));
    char *first = geometry_object(&layout, base, 0);
    char *last = geometry_object(&layout, base, layout.count - 1);
    uintptr_t header_end = header + sizeof(struct slab) + bits_words(layout.count) * 8;
    if (layout.markers_apart) {
        REQUIRE(address_of(marker_of(&layout, first)) >= header_end);
        header_end = address_of(marker_of(&layout, last) + 1);
    } else {
        REQUIRE(layout.marker_offset + sizeof(marker) <= layout.stride);
        REQUIRE(layout.marker_offset >= (request.hands_off ? request.size : 0));
    }
    REQUIRE(header >= address_of(base));
    REQUIRE(header_end <= address_of(first));
    REQUIRE(address_of(last) + layout.stride <= address_of(base) + geometry_slab_size(&layout));
    REQUIRE(layout.stride >= request.size);
    REQUIRE((address_of(first) | layout.stride) % request.alignment == 0);
}

TEST_CASE("in every size class, exactly the starts of objects pass the test", "[slab]")
{
    for (size_t size_class = 1; size_class < CLASSES; size_class++) {
        for (bool compact : {false, true}) {
            CAPTURE(size_class, compact);
            geometry_request request = plain_objects(class_size(size_class));
            request.alignment = request.size & -request.size;
            request.compact = compact;
            geometry layout = geometry_for(request);
            char *base = nth_slab(layout, size_class);
            REQUIRE(layout.stride == request.size);
            require_sound_layout(request, layout, base);
            REQUIRE(first_misjudged_offset(layout, base) == -1);
        }
    }
}

TEST_CASE("in caches of any shape, exactly the starts of objects pass the test", "[slab]")
{
    Dice dice(1);
    size_t bytes_to_try = 64 * MIB;
    for (int shape = 0; shape < 4000; shape++) {
        geometry_request request = {};
        request.size = 1 + dice.below(size_t{1} << dice.below(21));
        request.alignment = size_t{1} << dice.below(1 + dice.below(21));
        request.slab_size = dice.below(2) ? PAGE << dice.below(1 + dice.below(13)) : 0;
        request.coloured = true;
        request.hands_off = dice.below(2);
        CAPTURE(request.size, request.alignment, request.slab_size, request.hands_off);
        geometry layout;
        if (!smt_geometry_init(&layout, &request)) {
            REQUIRE(request.slab_size > 0);
            REQUIRE(request.slab_size < 2 * round_up(request.size + 8, request.alignment));
            continue;
        }
        char *base = nth_slab(layout, dice.below(64));
        require_sound_layout(request, layout, base);
        // Most of the bytes go to small slabs, so that many shapes are tried.
        if (geometry_slab_size(&layout) <= bytes_to_try / 64) {
            bytes_to_try -= geometry_slab_size(&layout);
            REQUIRE(first_misjudged_offset(layout, base) == -1);
        }
    }
}

TEST_CASE("the test for a start is exact in the largest slab", "[slab]")
{
    geometry_request request = {GENERATE(size_t{8}, MIB - 8), 8, LARGEST_SLAB, false, true, false};
    geometry layout = geometry_for(request);
    CHECK(first_misjudged_offset(layout, nth_slab(layout, 5)) == -1);
}

TEST_CASE("slabs of large objects waste at most an eighth", "[slab]")
{
    bool hands_off = GENERATE(false, true);
    for (size_t size = KIB; size <= MIB; size += size % KIB ? 1 : KIB - 1) {
        for (size_t near : {size, std::min(size + 2, MIB)}) {
            geometry layout = geometry_for({near, 16, 0, false, true, hands_off});
            size_t slab_size = geometry_slab_size(&layout);
            if (slab_size - layout.count * near > slab_size / 8)
                FAIL(layout.count << " objects of " << near << " in " << slab_size);
        }
    }
}

TEST_CASE("neighbouring slabs differ in colour", "[slab]")
{
    geometry_request request = plain_objects(1024);
    request.coloured = GENERATE(false, true);
    geometry layout = geometry_for(request);
    std::set<uintptr_t> headers, objects;
    for (size_t n = 0; n < 8; n++) {
        headers.insert(address_of(geometry_header(&layout, nth_slab(layout, n))) % PAGE);
        objects.insert(address_of(geometry_object(&layout, nth_slab(layout, n), 0)) % PAGE);
    }
    CHECK(headers.size() == 8);
    CHECK(objects.size() == (request.coloured ? 8 : 1));
}

// ---- Slabs and depots ----

static bool are_marked(const LoneDepot &depot, const Objects &objects)
{
    return std::all_of(objects.begin(), objects.end(), [&](void *object) {
        return is_marked(marker_of(&depot.geometry, object), object);
    });
}

TEST_CASE("a slab lends its lowest free objects, marked, the lowest last", "[slab]")
{
    LoneDepot depot(48);
    struct slab *slab = depot.grow(GENERATE(false, true));
    auto object = [&](size_t index) { return geometry_object(&depot.geometry, slab, index); };
    Objects first = depot.take(200);
    CHECK(first.front() == object(199));
    CHECK(first.back() == object(0));
    CHECK(are_marked(depot, first));
    depot.give({object(3), object(130)});
    CHECK(depot.take(3) == Objects{object(200), object(130), object(3)});
}

TEST_CASE("a depot draws on its fullest slab first", "[slab]")
{
    LoneDepot depot(1024);
    std::vector<Objects> slabs;
    for (int i = 0; i < 3; i++) {
        depot.grow();
        slabs.push_back(depot.take(depot.geometry.count));
    }
    depot.give({slabs[1][0]});
    CHECK(!depot.give(Objects(slabs[0].begin() + 1, slabs[0].end())));
    CHECK(depot.give(slabs[2]));
    CHECK(depot.take(2) == Objects{slabs[0].back(), slabs[1][0]});
}

TEST_CASE("a shard keeps a slab's worth from other CPUs, unless memory is short", "[slab]")
{
    LoneDepot depot(1024);
    depot.grow();
    {
        OnCpu other(1);
        CHECK(depot.take(1, false).empty());
        CHECK(depot.take(1, true).size() == 1);
    }
    depot.grow();
    OnCpu other(1);
    CHECK(depot.take(1, false).size() == 1);
}

TEST_CASE("an empty slab is idle after a whole period, and a reserved one stays", "[slab]")
{
    LoneDepot depot(1024);
    char *start = depot.grow()->run->start;
    CHECK(map_owner(start) == address_of(&depot));
    depot.grow();
    CHECK(smt_depot_reserve(&depot, 3) == 1);
    CHECK(smt_depot_reserve(&depot, 1) == 0);
    next_period();
    CHECK(depot.release_empty(true) == 0);
    next_period();
    CHECK(depot.release_empty(true) == 1);
    CHECK(depot.release_empty(false) == 0);
    smt_depot_reserve(&depot, 0);
    CHECK(depot.release_empty(false) == 1);
    CHECK(!map_owner(start));
}

TEST_CASE("the bitmap catches an object that comes back twice", "[slab]")
{
    LoneDepot depot(64);
    depot.grow();
    Objects objects = depot.take(2);
    require_abort("slabmt: double free: 0x", [&] { depot.give({objects[0], objects[0]}); });

    Objects row = depot.take(200);
    depot.give({row[GENERATE(0, 100, 199)]});
    require_abort("slabmt: double free: 0x", [&] { depot.give(row); });
}

TEST_CASE("objects that come back in rows free their own bits and no others", "[slab]")
{
    LoneDepot depot(GENERATE(16, 48, 1024));
    depot.grow();
    depot.grow();
    Objects all = depot.take(2 * depot.geometry.count);
    std::sort(all.begin(), all.end());
    Dice dice(1);
    for (int round = 0; round < 200; round++) {
        size_t first = dice.below(all.size());
        size_t length = 1 + dice.below(std::min<size_t>(all.size() - first, 300));
        Objects row(all.data() + first, all.data() + first + length);
        Objects given = row;
        if (dice.below(2))
            std::reverse(given.begin(), given.end());
        if (dice.below(2)) // its ends still look like a row's
            std::swap(given[std::min<size_t>(2, length - 1)], given[length / 2]);
        depot.give(given);
        smt_depot_check(&depot);
        Objects back = depot.take(all.size());
        std::sort(back.begin(), back.end());
        REQUIRE(back == row);
    }
}

namespace
{

// Runs a depot beside a model, which is just the set of objects that it has lent.
class ModelledDepot
{
public:
    ModelledDepot(size_t size, unsigned seed) : depot_(size), dice_(seed)
    {
        for (unsigned cpu = 0; cpu < 2; cpu++)
            smt_shard_add_shelf(&depot_.shards[cpu], shelves_[cpu], COUNT_OF(shelves_[cpu]));
    }

    void step(bool rising)
    {
        OnCpu here(dice_.below(simulated_cpus));
        size_t choice = dice_.below(20);
        if (choice < (rising ? 13U : 5U))
            take();
        else if (choice < 18)
            give();
        else
            age();
        smt_depot_check(&depot_);
        REQUIRE(depot_.lent() == lent_.size());
    }

    // Returns how many slabs are left.
    size_t give_all()
    {
        while (!lent_.empty())
            give();
        EACH_SHARD(shard, &depot_)
            smt_depot_clear_shelf(&depot_, shard, true, true);
        depot_.release_empty(false);
        return depot_.totals().slabs;
    }

private:
    static unsigned char fill_of(void *object) { return address_of(object) / 16 % 255 + 1; }
    size_t batch_size() { return 1 + dice_.below(depot_.geometry.count / 4 + 1); }

    void take()
    {
        Objects batch = depot_.take(batch_size());
        if (batch.empty()) {
            REQUIRE(depot_.totals().free_objects + depot_.totals().shelved == 0);
            depot_.grow(dice_.below(2));
        }
        REQUIRE(are_marked(depot_, batch));
        for (void *object : batch) {
            if (!geometry_starts_object(&depot_.geometry, object) || !known_.insert(object).second)
                FAIL(object << " is no free object");
            memset(object, fill_of(object), depot_.geometry.stride);
            lent_.push_back(object);
        }
    }

    void give()
    {
        Objects batch(std::min(batch_size(), lent_.size()));
        for (void *&object : batch) {
            object = dice_.draw(lent_);
            if (!holds_only(object, depot_.geometry.stride, fill_of(object)))
                FAIL(object << " was overwritten");
            *marker_of(&depot_.geometry, object) = free_mark(object);
            known_.erase(object);
        }
        depot_.give(batch, static_cast<enum give>(dice_.below(3)));
    }

    void age()
    {
        next_period();
        smt_holes_punch(&depot_, dice_.below(2));
        depot_.release_empty(dice_.below(2));
    }

    void *shelves_[2][64];
    LoneDepot depot_;
    Dice dice_;
    Objects lent_;
    std::set<void *> known_;
};

} // namespace

TEST_CASE("a depot agrees with a model, through shelves, shards and holes", "[slab]")
{
    size_t size = GENERATE(80, 1024, 5120, 28672);
    unsigned seed = GENERATE(1, 2);
    CAPTURE(size, seed);
    ModelledDepot depot(size, seed);
    for (int step = 0; step < 1000; step++)
        depot.step(step % 250 < 125);
    CHECK(depot.give_all() == 0);
}

// ---- Holes ----

// One slab, written all over, in which only the last object is still in use.
struct SparseSlab {
    explicit SparseSlab(const geometry_request &request = plain_objects(1024))
        : depot(request), slab(depot.grow())
    {
        Objects objects = depot.take(depot.geometry.count);
        for (void *object : objects)
            memset(object, 7, request.size);
        kept = objects.front();
        middle = objects[objects.size() / 2];
        depot.give(Objects(objects.begin() + 1, objects.end()));
    }
    bool is_checked() const { return map_owner(kept) & OWNER_CHECKED; }

    LoneDepot depot;
    struct slab *slab;
    void *kept;
    void *middle;
};

TEST_CASE_METHOD(SparseSlab, "an idle slab keeps only its header and live stripes", "[resident]")
{
    next_period();
    CHECK(smt_holes_punch(&depot, false));
    CHECK(is_resident(middle));
    CHECK(!is_checked());

    next_period();
    CHECK(!smt_holes_punch(&depot, false));
    size_t size = run_size(slab->run);
    size_t needed = 2 * stripe_size(&depot.geometry);
    CHECK(bytes_in_memory(slab->run->start, size) == needed);
    CHECK(depot.totals().hole_bytes == size - needed);
    CHECK(holds_only(kept, 1024, 7));
    CHECK(is_checked());
}

TEST_CASE_METHOD(SparseSlab, "a slab that fills up again has no holes and no checks", "[slab]")
{
    smt_holes_punch(&depot, true);
    REQUIRE(is_checked());
    CHECK(are_marked(depot, depot.take(depot.geometry.count)));
    CHECK(depot.totals().hole_bytes == 0);
    CHECK(!is_checked());
}

TEST_CASE_METHOD(SparseSlab, "many checked frees restore a slab's markers", "[slab]")
{
    smt_holes_punch(&depot, true);
    size_t frees = 0;
    for (; is_checked() && frees < 100000; frees++)
        smt_holes_note_free(&depot, slab);
    CHECK(frees > depot.geometry.count);
    CHECK(!is_checked());
    CHECK(are_marked(depot, {middle}));
    CHECK(holds_only(kept, 1024, 7));
    CHECK(depot.totals().hole_bytes == 0);
}

TEST_CASE_METHOD(SparseSlab, "a purge that the OS refuses counts as no hole", "[slab]")
{
    Refusal refusal(OS_PURGE);
    CHECK(!smt_holes_punch(&depot, true));
    CHECK(depot.totals().hole_bytes == 0);
    CHECK(depot.take(depot.geometry.count).size() == depot.geometry.count - 1);
}

TEST_CASE_METHOD(SparseSlab, "while its holes are purged, a slab takes but does not lend", "[slab]")
{
    Interception during(OS_PURGE, [&] {
        CHECK(depot.take(1).empty());
        if (kept)
            depot.give({std::exchange(kept, nullptr)});
        CHECK(depot.release_empty(false) == 0);
        return false;
    });
    smt_holes_punch(&depot, true);
    CHECK(depot.release_empty(false) == 1);
}

TEST_CASE("objects that must keep their contents get no holes", "[slab]")
{
    geometry_request request = plain_objects(1024);
    request.hands_off = true;
    SparseSlab sparse(request);
    smt_holes_punch(&sparse.depot, true);
    CHECK(holds_only(sparse.middle, 1024, 7));
}

// ---- The books ----

TEST_CASE("records are aligned, zeroed and apart, and their pages go back", "[slab]")
{
    auto pages_in_use = [] {
        smt_books_age(true);
        return LOAD(BOOKS_HEAP->pages[RUN_SLAB]) + LOAD(BOOKS_HEAP->pages[RUN_LISTED]);
    };
    size_t before = pages_in_use();
    Dice dice(1);
    std::vector<std::pair<void *, size_t>> records;
    for (size_t step = 0; step < 4000 || !records.empty(); step++) {
        if (step < 4000 && dice.below(1000) >= records.size()) {
            size_t size = 1 + dice.below(size_t{64} << dice.below(10));
            void *record = smt_books_zalloc(size);
            REQUIRE(address_of(record) % CACHE_LINE == 0);
            REQUIRE(map_segment(record)->heap == BOOKS_HEAP);
            REQUIRE(holds_only(record, size, 0));
            records.emplace_back(memset(record, int(size % 255 + 1), size), size);
        } else {
            auto [record, size] = dice.draw(records);
            REQUIRE(holds_only(record, size, size % 255 + 1));
            smt_books_free(record, size);
        }
        if (step % 200 == 0)
            smt_books_age(true);
    }
    smt_books_check();
    CHECK(pages_in_use() == before);
}
