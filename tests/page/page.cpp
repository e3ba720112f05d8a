#include "os/layer.hpp"

extern "C" {
#include "page/bits.h"
#include "page/map.h"
#include "page/pages.h"
}

// Neither the map nor a page heap touches the memory that it describes, so this need not be mapped.
// A leaf of the map starts here.
static char *const nowhere = reinterpret_cast<char *>(uintptr_t{0x2345} << LEAF_SHIFT);

TEST_CASE("operations on a range of bits agree with a loop over them", "[page]")
{
    uint64_t bits[4] = {};
    bool model[256] = {};
    Dice dice(1);
    for (int round = 0; round < 5000; round++) {
        size_t from = dice.below(256);
        size_t to = from + dice.below(257 - from);
        bool value = dice.below(2);
        CAPTURE(from, to, value);
        REQUIRE(bits_count(bits, from, to) == size_t(std::count(model + from, model + to, true)));
        REQUIRE(model + bits_find(bits, from, to, value) ==
                std::find(model + from, model + to, value));
        REQUIRE(bits_test(bits, from) == model[from]);
        bits_assign(bits, from, to, value);
        std::fill(model + from, model + to, value);
    }
}

// ---- The address map ----

TEST_CASE("the map knows nothing of other addresses, however wide", "[page]")
{
    for (uintptr_t address : {uintptr_t{0}, uintptr_t{1} << ADDRESS_BITS, UINTPTR_MAX}) {
        CHECK(!map_segment(reinterpret_cast<void *>(address)));
        CHECK(!map_owner(reinterpret_cast<void *>(address)));
    }
    char *top = reinterpret_cast<char *>(uintptr_t{1} << ADDRESS_BITS);
    CHECK(!smt_map_cover(top - HUGE_PAGE, 2 * HUGE_PAGE));
}

TEST_CASE("the map finds a segment across two leaves, and remembers that it was there", "[page]")
{
    struct segment segment = {};
    char *start = nowhere - HUGE_PAGE;
    char *end = nowhere + HUGE_PAGE;
    REQUIRE(smt_map_cover(start, 2 * HUGE_PAGE));
    CHECK(!smt_map_set_segment(start, 2 * HUGE_PAGE, &segment));
    CHECK(!map_segment(start - 1));
    CHECK(map_segment(start) == &segment);
    CHECK(map_segment(end - 1) == &segment);
    CHECK(!map_segment(end));
    smt_map_set_segment(start, 2 * HUGE_PAGE, SEGMENT_GONE);
    CHECK(smt_map_set_segment(nowhere, HUGE_PAGE, nullptr));
}

TEST_CASE("purging the map spares the tiles on either side", "[resident]")
{
    char *start = nowhere + 100 * MIB;
    char *end = start + GIB;
    REQUIRE(smt_map_cover(nowhere, 2 * GIB));
    smt_map_set_tiles(nowhere, 2 * GIB, 64, 5);
    smt_map_set_tiles(start, GIB, 0, 0);
    smt_map_purge(start, GIB);
    struct leaf *leaf = map_leaf(start);
    CHECK(!is_resident(&leaf->owners[map_tile(start + GIB / 2)]));
    for (char *neighbour : {start - 1, end}) {
        CHECK(map_owner(neighbour) == 64);
        CHECK(LOAD(leaf->classes[map_tile(neighbour)]) == 5 * CACHE_LINE);
    }
}

// ---- One page heap ----

namespace
{

// Runs a page heap of one segment beside a model that has a state for each page.
class ModelledHeap
{
public:
    // The start is not aligned, and the length is no multiple of a bitmap's word.
    static constexpr size_t pages = 1000;
    char *const start = nowhere + 3 * PAGE;

    explicit ModelledHeap(unsigned seed) : dice_(seed), books_(smt_segment_books(pages))
    {
        segment_ = smt_segment_init(books_.data(), start, pages);
        smt_heap_add(&heap_, segment_);
    }

    void step()
    {
        size_t choice = runs_.empty() ? 0 : dice_.below(10);
        if (choice < 5)
            take();
        else if (choice < 8)
            give();
        else if (choice < 9)
            resize();
        else
            isolate_and_rejoin();
        smt_page_heap_check(&heap_);
        REQUIRE(LOAD(heap_.retained_pages) == count(0, pages, RETAINED));
    }

    // Returns the length of the first run afterwards.
    size_t give_all()
    {
        while (!runs_.empty())
            give();
        return segment_run(segment_, 0)->pages;
    }

private:
    enum State : char { FRESH, RETAINED, DROPPED, USED };

    size_t count(size_t from, size_t length, State state) const
    {
        return std::count(model_.data() + from, model_.data() + from + length, state);
    }
    void assign(size_t from, size_t length, State state)
    {
        std::fill_n(model_.data() + from, length, state);
    }
    bool is_free(size_t from, size_t length) const
    {
        return from + length <= pages && !memchr(model_.data() + from, USED, length);
    }
    bool has_room(const run_request &request) const
    {
        for (size_t page = 0; page < pages; page++)
            if (address_of(start + page * PAGE) % request.alignment == 0 &&
                is_free(page, request.pages))
                return true;
        return false;
    }

    void take()
    {
        run_request request = {1 + dice_.below(size_t{2} << dice_.below(7)), PAGE << dice_.below(5),
                               dice_.below(2) ? RUN_SLAB : RUN_LARGE, this};
        auto how = static_cast<search>(dice_.below(3));
        size_t grown = 0;
        struct run *run = smt_heap_take(&heap_, &request, how, &grown);
        if (!run) {
            REQUIRE((how != SEARCH_EVERYWHERE || !has_room(request)));
            return;
        }
        size_t from = run_first_page(run);
        REQUIRE(run->pages == request.pages);
        REQUIRE(address_of(run->start) % request.alignment == 0);
        REQUIRE(is_free(from, run->pages));
        REQUIRE(grown == run->pages - count(from, run->pages, RETAINED));
        REQUIRE((how != SEARCH_WARM || grown <= run->pages / 4));
        REQUIRE(run->written == (count(from, run->pages, FRESH) < run->pages));
        REQUIRE(run->recycled >= run->written);
        assign(from, run->pages, USED);
        runs_.push_back(run);
    }

    void give()
    {
        struct run *run = dice_.draw(runs_);
        char *first = run->start;
        char *inner = first + 1 + dice_.below(run_size(run) - 1);
        REQUIRE(run->owner == this);
        REQUIRE(segment_find(segment_, first) == run);
        REQUIRE(segment_find(segment_, inner) == (LOAD(run->kind) == RUN_SLAB ? run : nullptr));
        REQUIRE(smt_segment_in_use(segment_, inner));
        assign(run_first_page(run), run->pages, RETAINED);
        smt_heap_give(&heap_, run, false);
        REQUIRE(!segment_find(segment_, first));
        REQUIRE(!smt_segment_in_use(segment_, inner));
    }

    void resize()
    {
        struct run *run = runs_[dice_.below(runs_.size())];
        if (LOAD(run->kind) == RUN_SLAB)
            return;
        size_t from = run_first_page(run);
        size_t before = run->pages;
        size_t wanted = 1 + dice_.below(2 * before);
        bool possible = wanted <= before || is_free(from + before, wanted - before);
        size_t grown = 0;
        REQUIRE(smt_heap_resize(&heap_, run, wanted, &grown) == possible);
        REQUIRE(run->pages == (possible ? wanted : before));
        assign(from, before, RETAINED);
        assign(from, run->pages, USED);
    }

    // As a purge does that the OS refuses, with another call while its lock is dropped.
    void isolate_and_rejoin()
    {
        struct run *free = run_after(runs_[dice_.below(runs_.size())]);
        if (!free || LOAD(free->kind) != RUN_FREE)
            return;
        size_t skipped = dice_.below(free->pages);
        size_t from = run_first_page(free) + skipped;
        size_t length = 1 + dice_.below(free->pages - skipped);
        std::vector<State> after(model_.data() + from, model_.data() + from + length);
        std::replace(after.begin(), after.end(), RETAINED, DROPPED);
        struct run *range = smt_heap_isolate(&heap_, free, from, from + length);
        assign(from, length, USED);
        dice_.below(2) ? take() : give();
        smt_heap_rejoin(&heap_, range);
        std::copy(after.begin(), after.end(), model_.data() + from);
    }

    page_heap heap_ = {};
    Dice dice_;
    std::vector<char> books_;
    std::vector<State> model_ = std::vector<State>(pages, FRESH);
    std::vector<struct run *> runs_;
    struct segment *segment_;
};

} // namespace

TEST_CASE("a page heap agrees with a model, and merges into one run at the end", "[page]")
{
    unsigned seed = GENERATE(range(1U, 9U));
    CAPTURE(seed);
    ModelledHeap heap(seed);
    for (int step = 0; step < 1500; step++)
        heap.step();
    CHECK(heap.give_all() == ModelledHeap::pages);
}

// ---- The heaps that the OS backs ----

static struct run *try_to_take(size_t size, size_t alignment = PAGE)
{
    run_request request = {size / PAGE, alignment, RUN_LARGE, nullptr};
    return smt_pages_take(&request, PAGES_DENSE);
}

static struct run *take_filled(size_t size, unsigned char byte)
{
    struct run *run = try_to_take(size);
    REQUIRE(run);
    memset(run->start, byte, size);
    return run;
}

// Starts and ends a test with nothing retained, and checks that it leaves no pages behind.
struct Purged {
    Purged() : footprint((smt_pages_purge(true), LOAD(smt_footprint_pages))) {}
    ~Purged()
    {
        smt_pages_purge(true);
        CHECK(LOAD(smt_footprint_pages) == footprint);
        for (size_t i = 0; i < smt_page_heap_count; i++)
            smt_page_heap_check(&smt_page_heaps[i]);
    }
    size_t footprint;
};

TEST_CASE_METHOD(Purged, "free pages go back on the second pass, unless reused", "[resident]")
{
    struct run *freed = take_filled(MIB, 1);
    struct run *neighbour = take_filled(MIB, 2);
    char *start = freed->start;
    smt_pages_give(freed, false);
    CHECK(smt_pages_purge(false));

    freed = try_to_take(MIB);
    CHECK(freed->start == static_cast<void *>(start));
    smt_pages_give(freed, false);
    CHECK(smt_pages_purge(false));
    CHECK(bytes_in_memory(start, MIB) == MIB);

    CHECK(!smt_pages_purge(false));
    CHECK(bytes_in_memory(start, MIB) == 0);
    CHECK(holds_only(neighbour->start, MIB, 2));
    smt_pages_give(neighbour, false);
}

TEST_CASE_METHOD(Purged, "allocation goes on during a purge, and avoids its pages", "[resident]")
{
    struct run *freed = take_filled(MIB, 1);
    struct run *neighbour = take_filled(MIB, 2);
    struct run *taken = nullptr;
    smt_pages_give(freed, true);
    Interception during(OS_PURGE, [&] {
        if (!taken)
            taken = take_filled(MIB, 3);
        return false;
    });
    smt_pages_purge(false);
    REQUIRE(taken);
    CHECK(holds_only(taken->start, MIB, 3));
    smt_pages_give(taken, false);
    smt_pages_give(neighbour, false);
}

TEST_CASE_METHOD(Purged, "a segment with nothing in use is unmapped", "[resident]")
{
    struct run *run = take_filled(MIB, 1);
    char *start = run->start;
    smt_pages_give(run, true);
    smt_pages_purge(false);
    CHECK(!is_mapped(start));
    CHECK(map_segment(start) == SEGMENT_GONE);
}

TEST_CASE_METHOD(Purged, "zeroing touches no page that is known to be zero", "[resident]")
{
    struct run *run = try_to_take(64 * MIB);
    smt_pages_zero(run, 64 * MIB);
    CHECK(bytes_in_memory(run->start, 64 * MIB) == 0);
    smt_pages_give(run, false);
}

TEST_CASE_METHOD(Purged, "pages whose purge was refused are zeroed by hand", "[resident]")
{
    size_t size = GENERATE(MIB, 40 * MIB);
    struct run *run = take_filled(size + MIB, 1);
    char *start = run->start;
    Refusal refusal(OS_PURGE);
    REQUIRE(smt_pages_resize(run, MIB / PAGE));
    smt_pages_purge(true);

    struct run *again = try_to_take(size);
    CHECK(again->start == static_cast<void *>(start + MIB));
    smt_pages_zero(again, size);
    CHECK(holds_only(again->start, size, 0));
    smt_pages_give(again, false);
    smt_pages_give(run, false);
}

TEST_CASE_METHOD(Purged, "a CPU takes another's retained pages before fresh ones", "[page]")
{
    smt_pages_give(try_to_take(8 * MIB), false);
    size_t grown = LOAD(smt_grown_pages);
    OnCpu other(1);
    smt_pages_give(try_to_take(4 * MIB), false);
    CHECK(LOAD(smt_grown_pages) == grown);
}

TEST_CASE_METHOD(Purged, "a block with a segment of its own grows by remapping", "[resident]")
{
    struct run *run = take_filled(OWN_SEGMENT_SIZE, 3);
    char *before = run->start;
    for (os_call call : {OS_MAP, OS_REMAP}) {
        Refusal refusal(call);
        REQUIRE(!smt_pages_remap(run, 2 * run->pages));
        REQUIRE(segment_find(map_segment(before), before) == run);
    }
    run = smt_pages_remap(run, 2 * run->pages);
    REQUIRE(run);
    CHECK(run_size(run) == 2 * OWN_SEGMENT_SIZE);
    CHECK(segment_find(map_segment(run->start), run->start) == run);
    CHECK(map_segment(before) == SEGMENT_GONE);
    CHECK(holds_only(run->start, OWN_SEGMENT_SIZE, 3));
    smt_pages_give(run, false);
}

TEST_CASE_METHOD(Purged, "a request over the hard limit takes no room from others", "[page]")
{
    Setting limit("hard_limit", "64M");
    struct run *held = try_to_take(40 * MIB);
    REQUIRE(held);
    CHECK(!try_to_take(30 * MIB));
    struct run *small = try_to_take(MIB);
    CHECK(small);
    if (small)
        smt_pages_give(small, false);
    smt_pages_give(held, false);
}

// Takes, zeroes, fills and gives back runs. Returns whether each held what it should.
static bool churn_runs(unsigned seed, const std::function<void()> &now_and_then)
{
    Dice dice(seed);
    std::vector<struct run *> runs;
    bool intact = true;
    auto fill_of = [](const struct run *run) { return address_of(run->start) / PAGE % 255 + 1; };
    for (size_t step = 0; step < 1500 || !runs.empty(); step++) {
        if (step < 1500 && dice.below(64) >= runs.size()) {
            struct run *run = try_to_take((1 + dice.below(24)) * PAGE, PAGE << dice.below(3));
            smt_pages_zero(run, run_size(run));
            intact &= holds_only(run->start, run_size(run), 0);
            memset(run->start, int(fill_of(run)), run_size(run));
            runs.push_back(run);
        } else {
            struct run *run = dice.draw(runs);
            intact &= holds_only(run->start, run_size(run), fill_of(run));
            smt_pages_give(run, dice.below(2));
        }
        if (dice.below(20) == 0)
            now_and_then();
    }
    return intact;
}

TEST_CASE_METHOD(Purged, "purging spares every byte in use, and misses no page", "[resident]")
{
    unsigned seed = GENERATE(range(1U, 5U));
    CAPTURE(seed);
    CHECK(churn_runs(seed, [] { smt_pages_purge(false); }));
}

TEST_CASE_METHOD(Purged, "purging is safe while other threads take and give", "[resident]")
{
    std::atomic<bool> intact{true};
    run_together(
        3,
        [&](unsigned index) {
            OnCpu shared(index / 2);
            if (!churn_runs(index, std::this_thread::yield))
                intact = false;
        },
        [] { smt_pages_purge(true); });
    CHECK(intact);
}
