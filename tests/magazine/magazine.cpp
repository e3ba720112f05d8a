#include "slab/lone_depot.hpp"

extern "C" {
#include "magazine/drain.h"
#include "magazine/percpu.h"
}

// ---- One magazine ----

TEST_CASE("a magazine is a stack up to its limit, and refuses all while closed", "[magazine]")
{
    marker objects[3] = {};
    void *slots[2];
    void *popped = nullptr;
    struct magazine magazine = {};
    auto push = [&](size_t i) { return magazine_push(&magazine, &objects[i], &objects[i], 9); };
    CHECK(!push(0));
    CHECK(!magazine_pop(&magazine, &popped));

    magazine.slots = slots;
    magazine.limit = magazine.capacity = 2;
    CHECK((push(0) && push(1) && !push(2)));
    CHECK((objects[0] == 9 && objects[1] == 9 && objects[2] == 0));
    CHECK((magazine_pop(&magazine, &popped) && popped == &objects[1]));

    magazine.limit = 0;
    CHECK(!push(2));
    CHECK(!magazine_pop(&magazine, &popped));
    magazine.limit = 2;
    CHECK((magazine_pop(&magazine, &popped) && popped == &objects[0]));
    CHECK(!magazine_pop(&magazine, &popped));
}

TEST_CASE("a magazine loads the end of a batch, and unloads its older half", "[magazine]")
{
    char objects[6];
    Objects batch{objects, objects + 1, objects + 2, objects + 3, objects + 4, objects + 5};
    Objects slots(4), out(2);
    struct magazine magazine = {};
    magazine.slots = slots.data();
    magazine.capacity = 4;
    CHECK(smt_magazine_load(&magazine, batch.data(), 6) == 2);
    CHECK(smt_magazine_unload(&magazine, out.data()) == 2);
    CHECK(out == Objects{objects + 2, objects + 3});
    CHECK(Objects(slots.data(), slots.data() + magazine.count) ==
          Objects{objects + 4, objects + 5});
    CHECK(smt_magazine_unload(&magazine, out.data()) == 0);
}

// ---- A depot with magazines, and no cache to move objects between them ----

namespace
{

class Stocked : public LoneDepot
{
public:
    explicit Stocked(uint32_t guest_id = 0, size_t size = 64) : LoneDepot(size)
    {
        id = guest_id;
        smt_percpu_init(&cpus, this);
        grow();
    }

    ~Stocked()
    {
        smt_threads_check();
        smt_threads_drain(this, true);
        smt_percpu_drain(&cpus, this, true);
        CHECK(lent() == 0);
        smt_percpu_drop(&cpus, this, false);
    }

    static struct thread *self()
    {
        return smt_thread == &smt_no_thread ? smt_thread_create() : smt_thread;
    }

    // Misses this often, and returns the capacity that the calling thread has then.
    size_t miss(int times = 1)
    {
        while (times--)
            smt_thread_prepare(self(), this);
        struct magazine *slot = thread_slot(self(), this);
        return LOAD(slot->depot) == this ? slot->capacity : 0;
    }

    // Puts up to `count` objects in the calling thread's magazine.
    void load_thread(size_t count)
    {
        miss();
        Objects batch = take(count);
        batch.resize(smt_thread_load(self(), this, batch.data(), batch.size()));
        give(batch);
    }

    // Likewise in this CPU's.
    void load_cpu(size_t count)
    {
        smt_percpu_provide(&cpus, this);
        Objects batch = take(count);
        size_t pushed = percpu_push(&cpus, batch.data(), batch.size());
        give(Objects(batch.data() + pushed, batch.data() + batch.size()));
    }

    void *pop()
    {
        void *object = nullptr;
        thread_pop(self(), thread_slot(self(), this), &object);
        return object;
    }

    void push(void *object)
    {
        if (!thread_push(self(), thread_slot(self(), this), object, marker_of(&geometry, object),
                         free_mark(object)))
            give({object});
    }

    struct percpu cpus = {};
};

// A blocked thread that has eight of the depot's objects in its magazine.
struct Hoarder {
    explicit Hoarder(Stocked &depot)
        : blocked([&] {
              depot.load_thread(8);
              record = smt_thread;
          })
    {
    }
    struct thread *record = nullptr;
    BlockedThread blocked;
};

// The threads of these tests leave their records behind, as one does that misses its destructor.
struct NoOtherThreads {
    NoOtherThreads()
    {
        Stocked::self();
        while (LOAD(smt_live_threads) > 1) // a joined thread can take a moment to vanish
            bury();
    }
    static void bury()
    {
        smt_lock(&smt_drain_lock);
        smt_threads_find_dead();
        smt_unlock(&smt_drain_lock);
        smt_threads_drain(nullptr, true);
    }
};

bool age_threads()
{
    next_period();
    return smt_threads_drain(nullptr, false);
}

} // namespace

// ---- Capacity ----

TEST_CASE_METHOD(NoOtherThreads, "a thread earns capacity by missing, up to a bound", "[thread]")
{
    Stocked depot(0, GENERATE(16, 4096, 32768));
    CHECK(thread_slot(smt_thread, &depot)->capacity == 0);
    size_t first = depot.miss();
    size_t most = depot.miss(40);
    CHECK((first > 0 && first <= most / 8));
    CHECK(most == magazine_most(&depot));
    CHECK(most * depot.geometry.stride <= 512 * KIB);
}

TEST_CASE_METHOD(NoOtherThreads, "all threads share one budget, and a drain refunds it", "[thread]")
{
    Setting budget("thread_cache", "256K");
    Stocked depot(0, 1024);
    size_t granted = 0;
    std::vector<std::unique_ptr<BlockedThread>> threads(40);
    for (auto &thread : threads)
        thread = std::make_unique<BlockedThread>([&] { granted += depot.miss(10); });
    CHECK(granted * 1024 <= 256 * KIB);
    CHECK(granted * 1024 > 128 * KIB);
    CHECK(depot.miss() == 0);

    smt_threads_drain(nullptr, true);
    size_t share = depot.miss(10);
    CHECK(share > 0);
    CHECK(share * 1024 <= 2 * 256 * KIB / threads.size());
}

TEST_CASE_METHOD(NoOtherThreads, "a budget of 0 grants no magazine", "[thread]")
{
    Setting budget("thread_cache", "0");
    CHECK(Stocked().miss(10) == 0);
}

TEST_CASE_METHOD(NoOtherThreads, "guests that collide get a larger table", "[thread]")
{
    Stocked first(3), second(3 + 64), never(3 + (1 << 20));
    BlockedThread fresh([&] {
        first.load_thread(8);
        CHECK(second.miss() == 0);
        CHECK(second.miss(50) > 0);
        CHECK(never.miss(100) == 0);

        second.load_thread(1);
        for (Stocked *depot : {&first, &second}) {
            void *object = depot->pop();
            CHECK(geometry_header(&depot->geometry, object)->run->owner == depot);
            depot->push(object);
        }
        CHECK(first.lent() == 8);
    });
}

// ---- Draining threads ----

TEST_CASE_METHOD(NoOtherThreads, "a blocked thread's magazine goes after a period", "[thread]")
{
    Stocked depot;
    Hoarder hoarder(depot);
    CHECK(age_threads());
    CHECK(depot.lent() == 8);
    CHECK(!age_threads());
    CHECK(depot.lent() == 0);
    CHECK(hoarder.record->capacity_bytes == 0);
}

TEST_CASE_METHOD(NoOtherThreads, "a magazine in use stays", "[thread]")
{
    Stocked depot;
    depot.load_thread(8);
    for (size_t left = 7; left > 0; left--) {
        depot.give({depot.pop()});
        CHECK(age_threads());
        REQUIRE(depot.lent() == left);
    }
}

TEST_CASE_METHOD(NoOtherThreads, "a drain of one depot spares the others", "[thread]")
{
    Stocked drained(1), spared(2);
    BlockedThread both([&] {
        drained.load_thread(8);
        spared.load_thread(8);
    });
    smt_threads_drain(&drained, true);
    CHECK(drained.lent() == 0);
    CHECK(spared.lent() == 8);
}

TEST_CASE_METHOD(NoOtherThreads, "a drain closes, but waits for a thread inside a pop", "[thread]")
{
    Stocked depot;
    Hoarder hoarder(depot);
    thread_enter(hoarder.record);
    CHECK(smt_threads_drain(nullptr, true));
    CHECK(depot.lent() == 8);
    CHECK(LOAD(thread_slot(hoarder.record, &depot)->limit) == 0);
    thread_leave(hoarder.record);
    CHECK(!smt_threads_drain(nullptr, true));
    CHECK(depot.lent() == 0);
}

TEST_CASE_METHOD(NoOtherThreads, "an owner that reopens its magazine calls a drain off", "[thread]")
{
    Stocked depot;
    Hoarder hoarder(depot);
    Interception at_barrier(OS_BARRIER, [&] {
        CHECK(LOAD(thread_slot(hoarder.record, &depot)->limit) == 0);
        smt_thread_prepare(hoarder.record, &depot);
        return false;
    });
    smt_threads_drain(nullptr, true);
    CHECK(depot.lent() == 8);
}

TEST_CASE_METHOD(NoOtherThreads, "without the barrier, only its owner empties a magazine",
                 "[thread]")
{
    Stocked depot;
    // In a child, since the loss of the barrier is for good.
    Outcome outcome = run_in_child([&] {
        depot.load_thread(8);
        Refusal refusal(OS_BARRIER);
        std::thread([] { smt_threads_drain(nullptr, true); }).join();
        bool left_alone = depot.lent() == 8;
        return left_alone && !depot.pop() && depot.miss() == 0 && depot.lent() == 0;
    });
    CHECK(outcome.passed);
}

TEST_CASE_METHOD(NoOtherThreads, "a thread that ends gives its objects back", "[thread]")
{
    Stocked depot;
    std::thread([&] {
        depot.load_thread(8);
        smt_thread_destroy();
    }).join();
    CHECK(depot.lent() == 0);
    CHECK(LOAD(smt_live_threads) == 1);
}

TEST_CASE_METHOD(NoOtherThreads, "records that threads leave behind stay few", "[thread]")
{
    Stocked depot;
    for (int i = 0; i < 500; i++)
        std::thread([&] { depot.load_thread(1); }).join();
    CHECK(LOAD(smt_live_threads) < 200);
    CHECK(depot.lent() < 200);
}

TEST_CASE_METHOD(NoOtherThreads, "a child recovers what lost threads held", "[thread]")
{
    Stocked depot;
    Hoarder hoarder(depot);
    thread_enter(hoarder.record);
    CHECK(run_in_child([&] { return !age_threads() && depot.lent() == 0; }).passed);
    thread_leave(hoarder.record);
}

// Whether the caller is the object's only holder. The first word is free: the marker is the second.
static bool is_held_alone(void *object)
{
    auto *holders = static_cast<size_t *>(object);
    bool alone = FETCH_ADD(*holders, 1) == 0;
    return FETCH_ADD(*holders, -1) == 1 && alone;
}

static void clear_objects(Stocked &depot)
{
    Objects all = depot.take(depot.geometry.count);
    for (void *object : all)
        *static_cast<size_t *>(object) = 0;
    depot.give(all);
}

TEST_CASE_METHOD(NoOtherThreads, "constant drains neither lose nor double an object", "[thread]")
{
    Stocked depot;
    clear_objects(depot);
    std::atomic<size_t> shared{0}, drains{0};
    auto work = [&](unsigned) {
        for (int round = 0; round < 200000 || drains < 300; round++) {
            if (void *object = depot.pop()) {
                shared += !is_held_alone(object);
                depot.push(object);
            } else {
                depot.load_thread(4);
            }
        }
    };
    run_together(1, work, [&] {
        smt_threads_drain(nullptr, true);
        drains++;
    });
    CHECK(shared == 0);
}

// ---- CPU magazines ----

TEST_CASE("each CPU has a stack of its own, once it is provided", "[magazine]")
{
    unsigned cpu = GENERATE(1U, simulated_cpus + 1, 63U);
    Stocked depot;
    Objects objects = depot.take(5);
    Objects out(5);
    CHECK(percpu_push(&depot.cpus, objects.data(), 5) == 0);
    REQUIRE(smt_percpu_provide(&depot.cpus, &depot));
    CHECK(percpu_push(&depot.cpus, objects.data(), 5) == 5);
    {
        OnCpu other(cpu);
        CHECK(percpu_push(&depot.cpus, objects.data(), 1) == 0);
        REQUIRE(smt_percpu_provide(&depot.cpus, &depot));
        CHECK(percpu_pop(&depot.cpus, out.data(), 5) == 0);
    }
    CHECK(percpu_pop(&depot.cpus, out.data() + 3, 2) == 2);
    CHECK(percpu_pop(&depot.cpus, out.data(), 5) == 3);
    CHECK(out == objects);
    depot.give(objects);
}

TEST_CASE("ageing takes the magazine of an idle CPU, and leaves a busy one's", "[magazine]")
{
    Stocked depot;
    depot.load_cpu(10);
    OnCpu busy(1);
    for (size_t expected : {11, 2, 3}) {
        depot.load_cpu(1);
        CHECK(smt_percpu_drain(&depot.cpus, &depot, false));
        CHECK(depot.lent() == expected);
    }
    CHECK(!smt_percpu_drain(&depot.cpus, &depot, false));
    CHECK(depot.lent() == 0);
}

TEST_CASE("a shelf passes a batch on whole, and is cleared once idle", "[magazine]")
{
    Stocked depot;
    REQUIRE(smt_percpu_provide(&depot.cpus, &depot));
    Objects batch = depot.take(20);
    std::reverse(batch.begin(), batch.end());
    depot.give(batch, GIVE_TO_SHELF);
    CHECK(depot.take(20) == batch);
    depot.give(batch, GIVE_TO_SHELF);
    for (size_t shelved : {20, 0}) {
        next_period();
        smt_percpu_drain(&depot.cpus, &depot, false);
        CHECK(depot.totals().shelved == shelved);
    }
    CHECK(!depot.shards[0].shelf);
}

// Hidden from a plain run, as these need TEST_REAL_CPUS.
TEST_CASE("a CPU's stack agrees with a model", "[.real]")
{
    cpu_set_t before, one;
    REQUIRE(sched_getaffinity(0, sizeof before, &before) == 0);
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    REQUIRE(sched_setaffinity(0, sizeof one, &one) == 0);
    CAPTURE(smt_cpu_uses_rseq);

    Stocked depot(0, 4096);
    REQUIRE(smt_percpu_provide(&depot.cpus, &depot));
    Dice dice(1);
    Objects model;
    for (size_t step = 0; step < 5000 || !model.empty(); step++) {
        Objects batch(dice.below(depot.cpus.capacity + 5));
        if (step < 5000 && dice.below(2)) {
            for (void *&item : batch)
                item = reinterpret_cast<void *>(dice.below(SIZE_MAX));
            size_t fit = std::min(batch.size(), depot.cpus.capacity - model.size());
            REQUIRE(percpu_push(&depot.cpus, batch.data(), batch.size()) == fit);
            model.insert(model.end(), batch.data(), batch.data() + fit);
        } else {
            size_t left = excess(model.size(), batch.size());
            batch.resize(percpu_pop(&depot.cpus, batch.data(), batch.size()));
            REQUIRE(batch == Objects(model.data() + left, model.data() + model.size()));
            model.resize(left);
        }
    }
    sched_setaffinity(0, sizeof before, &before);
}

TEST_CASE("a CPU's magazine is withdrawn before the barrier, and emptied after it", "[.real]")
{
    Stocked depot;
    BlockedThread filler([&] {
        while (!depot.lent()) // it may move to another CPU on the way
            depot.load_cpu(10);
    });
    size_t barriers = 0;
    Interception at_barrier(OS_BARRIER, [&] {
        CHECK(smt_percpu_count(&depot.cpus) == 0);
        CHECK(depot.lent() == 10);
        barriers++;
        return false;
    });
    smt_percpu_drain(&depot.cpus, &depot, true);
    CHECK(barriers == (smt_cpu_uses_rseq ? 1 : 0));
    CHECK(depot.lent() == 0);
}

TEST_CASE("CPU magazines neither lose nor double an object while they are withdrawn", "[.real]")
{
    Stocked depot;
    clear_objects(depot);
    std::atomic<size_t> shared{0}, drains{0};
    auto work = [&](unsigned) {
        void *batch[64];
        for (int round = 0; round < 50000 || drains < 300; round++) {
            size_t count = percpu_pop(&depot.cpus, batch, 1 + round % COUNT_OF(batch));
            if (!count) {
                depot.load_cpu(100);
                continue;
            }
            shared += !is_held_alone(batch[0]);
            size_t pushed = percpu_push(&depot.cpus, batch, count);
            smt_depot_give(&depot, batch + pushed, count - pushed, GIVE_TO_SHELF);
        }
    };
    run_together(6, work, [&] {
        smt_percpu_drain(&depot.cpus, &depot, true);
        drains++;
    });
    CHECK(shared == 0);
}
