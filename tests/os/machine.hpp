// The machine that the tests of single layers run on. It has a clock that only they move, no
// maintenance thread, and four simulated CPUs. Two environment variables change it:
//
//     TEST_REAL_CPUS=1       the real CPUs, with restartable sequences if the process has them
//     TEST_PAGE_SIZE=bytes   larger pages than the kernel's
#pragma once

extern "C" {
#include "os/simulation.h"
}

#include <atomic>
#include <filesystem>
#include <functional>
#include <future>
#include <string>
#include <thread>

constexpr unsigned simulated_cpus = 4;
inline thread_local unsigned current_cpu;
inline std::atomic<uint64_t> clock_ms{1};

// While one exists, the calling thread is on this simulated CPU.
class OnCpu
{
public:
    explicit OnCpu(unsigned cpu) : before_(current_cpu) { current_cpu = cpu; }
    ~OnCpu() { current_cpu = before_; }

private:
    unsigned before_;
};

// While one exists, a setting has this value.
class Setting
{
public:
    Setting(const char *key, const std::string &value);
    ~Setting();

private:
    const char *key_;
    char before_[32];
};

// While one exists, `refuses` runs just before each such call, and says whether it fails. That lets
// a test act at the very moment that another thread might.
class Interception
{
public:
    Interception(os_call call, std::function<bool()> refuses);
    ~Interception();

private:
    os_call call_;
    std::function<bool()> refuses_;
};

// While one exists, the OS refuses this call.
struct Refusal : Interception {
    explicit Refusal(os_call call) : Interception(call, [] { return true; }) {}
};

// While one exists, /proc and /sys hold only the files that are written through it.
class SystemFiles
{
public:
    SystemFiles();
    ~SystemFiles();
    void write(const std::string &path, const std::string &text) const;

private:
    std::string root_;
};

// Runs a job on a new thread and waits for it, so the job may use CHECK. The thread then blocks in
// a system call until this is destroyed.
class BlockedThread
{
public:
    explicit BlockedThread(const std::function<void()> &job);
    ~BlockedThread();

private:
    std::promise<void> done_, dismissed_;
    std::thread thread_;
};

// Runs work(0) to work(count - 1), each on a thread and a simulated CPU of its own. The caller
// repeats `meanwhile` until they have all ended.
void run_together(unsigned count, const std::function<void(unsigned)> &work,
                  const std::function<void()> &meanwhile = std::this_thread::yield);

struct Outcome {
    std::string errors; // what it wrote to stderr
    int signal;         // that ended it, or 0
    bool passed;        // it returned true
};
Outcome run_in_child(const std::function<bool()> &job);

// These three ask the kernel, and not the library.
bool is_mapped(const void *address);
bool is_resident(const void *address);
// Whether the mapping that holds `address` has this flag in /proc/self/smaps.
bool has_mapping_flag(const void *address, const std::string &flag);

bool holds_only(const void *start, size_t size, unsigned char byte);
