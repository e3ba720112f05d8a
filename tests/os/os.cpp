#include "os/layer.hpp"

#include <sys/prctl.h>

extern "C" {
#include "os/cgroup.h"
#include "os/cpu.h"
#include "os/lock.h"
#include "os/memory.h"
#include "os/message.h"
#include "os/parse.h"
}

#include <optional>

// ---- Locks ----

TEST_CASE("a lock admits one thread at a time", "[os]")
{
    struct lock lock;
    smt_lock_init(&lock, GENERATE(LOCK_SPIN, LOCK_MUTEX));
    size_t total = 0;
    run_together(8, [&](unsigned) {
        for (int round = 0; round < 5000; round++) {
            smt_lock(&lock);
            size_t seen = total;
            if (round % 256 == 0)
                std::this_thread::yield();
            total = seen + 1;
            smt_unlock(&lock);
        }
    });
    CHECK(total == 8 * 5000);
}

TEST_CASE("a thread that waits long for a spin lock sleeps, and is counted", "[os]")
{
    struct lock lock = {};
    smt_lock(&lock);
    std::thread waiter([&] {
        smt_lock(&lock);
        smt_unlock(&lock);
    });
    while (!LOAD(lock.sleepers))
        std::this_thread::yield();
    CHECK(LOAD(lock.waits) == 0);
    smt_unlock(&lock);
    waiter.join();
    CHECK(LOAD(lock.sleepers) == 0);
    CHECK(LOAD(lock.waits) == 1);
}

TEST_CASE("a lock made during a fork is born held, and only the forking thread passes", "[os]")
{
    struct lock lock;
    smt_forking = true;
    smt_lock_init(&lock, LOCK_SPIN);
    smt_lock(&lock);
    smt_unlock(&lock);
    smt_forking = false;

    std::atomic<bool> entered{false};
    std::thread other([&] {
        smt_lock(&lock);
        entered = true;
        smt_unlock(&lock);
    });
    while (!LOAD(lock.sleepers) && !entered)
        std::this_thread::yield();
    CHECK(!entered);
    smt_lock_release_in_parent(&lock);
    other.join();
    CHECK(entered);
}

// ---- Text ----

static text text_of(const char *string)
{
    return {string, strlen(string)};
}

static std::string string_of(text piece)
{
    return {piece.start, piece.length};
}

static std::optional<uint64_t> parse(const char *string, quantity kind)
{
    uint64_t value = 0;
    return smt_parse_quantity(text_of(string), kind, &value) ? std::optional(value) : std::nullopt;
}

TEST_CASE("sizes and times are read as people write them", "[os]")
{
    CHECK(parse("0", QUANTITY_BYTES) == 0U);
    CHECK(parse("4096", QUANTITY_BYTES) == 4096U);
    CHECK(parse("512M", QUANTITY_BYTES) == 512 * MIB);
    CHECK(parse("512mb", QUANTITY_BYTES) == 512 * MIB);
    CHECK(parse("1.5 GiB", QUANTITY_BYTES) == 1536 * MIB);
    CHECK(parse(".5k", QUANTITY_BYTES) == 512U);
    CHECK(parse("2T", QUANTITY_BYTES) == 2048 * GIB);
    CHECK(parse("0", QUANTITY_MS) == 0U);
    CHECK(parse("500ms", QUANTITY_MS) == 500U);
    CHECK(parse("0.25 s", QUANTITY_MS) == 250U);
    CHECK(parse("2m", QUANTITY_MS) == 120000U);
    CHECK(parse("1 Day", QUANTITY_MS) == 86400000U);
}

TEST_CASE("a quantity that is unclear or too large is refused", "[os]")
{
    for (const char *size : {"", "M", ".", "-1", "1.5", "1.2.3K", "1,5G", "1e6", "0x10", "1 2",
                             "5s", "0.0001K", "99999999T", "18446744073709551616"}) {
        CAPTURE(size);
        CHECK(!parse(size, QUANTITY_BYTES));
    }
    for (const char *time : {"10", "1.5ms", "1K", "9999999999999999d"}) {
        CAPTURE(time);
        CHECK(!parse(time, QUANTITY_MS));
    }
}

TEST_CASE("a quantity is written in its largest unit, and reads back the same", "[os]")
{
    char written[QUANTITY_TEXT_MAX];
    smt_format_quantity(written, QUANTITY_BYTES, 1536 * MIB);
    CHECK(std::string(written) == "1536M");
    smt_format_quantity(written, QUANTITY_MS, 120000);
    CHECK(std::string(written) == "2min");

    Dice dice(1);
    for (int round = 0; round < 2000; round++) {
        quantity kind = round % 2 ? QUANTITY_MS : QUANTITY_BYTES;
        uint64_t value = dice.below(100000) << dice.below(45);
        smt_format_quantity(written, kind, value);
        CAPTURE(value, written);
        REQUIRE(parse(written, kind) == value);
    }
}

TEST_CASE("a switch takes the usual words in any case", "[os]")
{
    bool on = false;
    for (const char *word : {"on", "TRUE", "Yes", "1"})
        CHECK((smt_parse_switch(text_of(word), &on) && on));
    for (const char *word : {"OFF", "false", "no", "0"})
        CHECK((smt_parse_switch(text_of(word), &on) && !on));
    for (const char *word : {"", "o", "onn", "2"})
        CHECK(!smt_parse_switch(text_of(word), &on));
}

TEST_CASE("blanks and quotes are stripped, and quotes hide separators", "[os]")
{
    CHECK(string_of(smt_text_strip(text_of("\xef\xbb\xbf ' a b '\r\n"))) == "a b");
    CHECK(string_of(smt_text_strip(text_of("'a' and 'b'"))) == "'a' and 'b'");

    text rest = text_of("path=\"a,b\",name=it's,last='open");
    CHECK(string_of(smt_text_cut(&rest, ",")) == "path=\"a,b\"");
    CHECK(string_of(smt_text_cut(&rest, ",")) == "name=it's");
    CHECK(string_of(smt_text_cut(&rest, ",")) == "last='open");
    CHECK(!rest.start);
}

// ---- Messages ----

TEST_CASE("a message is one line, whatever its strings hold, and keeps errno", "[os]")
{
    Outcome outcome = run_in_child([] {
        errno = EDOM;
        smt_message("%s|%.*s|%zu|%p", "a\nb\x1b", 2, "xyz", SIZE_MAX,
                    reinterpret_cast<void *>(0xbeef));
        return errno == EDOM;
    });
    CHECK(outcome.errors == "slabmt: a\\x0ab\\x1b|xy|18446744073709551615|0xbeef\n");
    CHECK(outcome.passed);
}

TEST_CASE("a long message is cut short, and still ends its line", "[os]")
{
    std::string name(5000, 'n');
    Outcome outcome = run_in_child([&] {
        smt_message("%s %s %s", name.c_str(), name.c_str(), name.c_str());
        return true;
    });
    CHECK(outcome.errors.find("n... n") != std::string::npos);
    CHECK(outcome.errors.size() < 1000);
    CHECK(outcome.errors.find('\n') == outcome.errors.size() - 1);
}

TEST_CASE("a mistake is named with its address, and aborts", "[os]")
{
    require_abort("slabmt: double free: 0x10\n",
                  [] { smt_mistake("double free", reinterpret_cast<void *>(16)); });
}

// ---- Control groups ----

TEST_CASE("under cgroup v2 the limit is the lowest from the group up", "[os]")
{
    SystemFiles files;
    files.write("/proc/self/cgroup", "0::/outer/inner\n");
    files.write("/sys/fs/cgroup/outer/inner/memory.max", "max\n");
    files.write("/sys/fs/cgroup/outer/sibling/memory.max", "4096\n");
    CHECK(smt_cgroup_limit() == SIZE_MAX);
    size_t limit = GIB;
    for (const char *file : {"inner/memory.max", "memory.max", "inner/memory.high"}) {
        limit /= 2;
        files.write(std::string("/sys/fs/cgroup/outer/") + file, std::to_string(limit) + "\n");
        CHECK(smt_cgroup_limit() == limit);
    }
}

TEST_CASE("under cgroup v1 only the memory controller's group counts", "[os]")
{
    SystemFiles files;
    files.write("/proc/self/cgroup", "5:cpu,cpuacct:/other\n4:hugetlb,memory:/job:1\n0::/\n");
    files.write("/sys/fs/cgroup/memory/other/memory.limit_in_bytes", "4096\n");
    files.write("/sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n");
    CHECK(smt_cgroup_limit() == SIZE_MAX);
    files.write("/sys/fs/cgroup/memory/job:1/memory.limit_in_bytes", "536870912\n");
    CHECK(smt_cgroup_limit() == 512 * MIB);
}

TEST_CASE("in a container, the root of the mount is the group", "[os]")
{
    SystemFiles files;
    files.write("/proc/self/cgroup",
                GENERATE("0::/\n", "0::/docker/abc", "3:memory:/docker/abc\n"));
    files.write("/sys/fs/cgroup/memory.max", "8192\n");
    files.write("/sys/fs/cgroup/memory/memory.limit_in_bytes", "8192\n");
    CHECK(smt_cgroup_limit() == 8192);
}

TEST_CASE("missing or garbled cgroup files mean no limit", "[os]")
{
    SystemFiles files;
    CHECK(smt_cgroup_limit() == SIZE_MAX);
    for (const std::string &groups :
         {std::string("\n:\nnonsense"), "0::/" + std::string(20000, 'x')}) {
        files.write("/proc/self/cgroup", groups);
        CHECK(smt_cgroup_limit() == SIZE_MAX);
    }
    files.write("/proc/self/cgroup", "0::/\n");
    for (const char *limit : {"", "0", "-1", "lots", "99999999999999999999999999"}) {
        files.write("/sys/fs/cgroup/memory.max", limit);
        CHECK(smt_cgroup_limit() == SIZE_MAX);
    }
}

// ---- CPUs and mappings ----

TEST_CASE("any CPU number falls within the tables", "[os]")
{
    CHECK(smt_cpu_count == simulated_cpus);
    for (unsigned cpu : {0U, simulated_cpus, smt_cpu_slots, UINT32_MAX}) {
        OnCpu here(cpu);
        CHECK(smt_cpu_current() < smt_cpu_slots);
    }
}

static char *map(size_t size, size_t alignment = 0)
{
    void *start = smt_os_map(size, alignment);
    REQUIRE(start);
    return static_cast<char *>(start);
}

TEST_CASE("a mapping is aligned and zero, and a refusal keeps errno", "[os]")
{
    for (size_t alignment = smt_os_page; alignment <= GIB; alignment *= 8) {
        char *start = map(smt_os_page, alignment);
        CHECK(address_of(start) % alignment == 0);
        CHECK(holds_only(start, smt_os_page, 0));
        smt_os_unmap(start, smt_os_page);
    }
    errno = EDOM;
    bool mapped = smt_os_map(size_t{1} << 62, 0) || smt_os_map(-smt_os_page, HUGE_PAGE);
    int error = errno;
    CHECK(!mapped);
    CHECK(error == EDOM);
}

TEST_CASE("purging gives back whole pages, and no others", "[resident]")
{
    const size_t page = smt_os_page;
    char *start = map(3 * page);
    memset(start, 7, 3 * page);
    CHECK(smt_os_purge(start + page, page));
    CHECK(bytes_in_memory(start, 3 * page) == 2 * page);
    CHECK(bytes_in_memory(start + page - 10, page + 30) == 30);
    // With no pagemap, under a seccomp filter such as a container's, every page counts.
    size_t unseen = prctl(PR_GET_SECCOMP) > 0 ? page : 0;
    CHECK(smt_os_resident(-1, start, 3 * page) == 2 * page + unseen);
    CHECK(smt_os_resident(-1, start + page - 10, page + 30) == 30 + unseen);
    CHECK(holds_only(start, page, 7));
    CHECK(holds_only(start + page, page, 0));
    CHECK(holds_only(start + 2 * page, page, 7));
    require_abort("slabmt: purge of part of a page", [&] { smt_os_purge(start, page - 1); });
    smt_os_unmap(start, 3 * page);
}

TEST_CASE("a move that the kernel refuses keeps the contents and loses no addresses", "[resident]")
{
    char *from = map(2 * MIB);
    char *to = map(64 * MIB);
    memset(from, 7, 2 * MIB);
    Outcome outcome = run_in_child([&] {
        rlimit no_room{0, 0};
        setrlimit(RLIMIT_AS, &no_room);
        return !smt_os_move(from, 2 * MIB, to, 64 * MIB) && holds_only(from, 2 * MIB, 7) &&
               !is_mapped(to);
    });
    CHECK(outcome.passed);
    smt_os_unmap(from, 2 * MIB);
    smt_os_unmap(to, 64 * MIB);
}
