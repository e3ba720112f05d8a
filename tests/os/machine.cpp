#include "os/machine.hpp"

#include <slabmt/slabmt.h>

#include <csignal>
#include <cstring>
#include <fstream>
#include <stdexcept>
#include <vector>

#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

// The library starts at this priority too, but comes later in the link.
__attribute__((constructor(101))) static void describe_machine()
{
    setenv("SLABMT_OPTIONS", "background_thread=off,soft_limit=off", 1);
    smt_simulation.now_ms = [] { return clock_ms.load(); };
    if (const char *size = getenv("TEST_PAGE_SIZE"))
        smt_simulation.page_size = strtoul(size, nullptr, 10);
    if (!getenv("TEST_REAL_CPUS")) {
        smt_simulation.cpus = simulated_cpus;
        smt_simulation.cpu = [] { return current_cpu; };
    }
}

static void insist(bool holds, const std::string &what)
{
    if (!holds)
        throw std::runtime_error("cannot " + what);
}

Setting::Setting(const char *key, const std::string &value) : key_(key)
{
    insist(slabmt_option_get(key, before_, sizeof before_) == 0 &&
               slabmt_option_set(key, value.c_str()) == 0,
           std::string("set ") + key);
}

Setting::~Setting()
{
    slabmt_option_set(key_, before_);
}

static const Interception *interception;

Interception::Interception(os_call call, std::function<bool()> refuses)
    : call_(call), refuses_(std::move(refuses))
{
    interception = this;
    smt_simulation.refuse = [](os_call tried) {
        return tried == interception->call_ && interception->refuses_();
    };
}

Interception::~Interception()
{
    smt_simulation.refuse = nullptr;
    interception = nullptr;
}

SystemFiles::SystemFiles() : root_(std::filesystem::temp_directory_path() / "slabmt-XXXXXX")
{
    insist(mkdtemp(root_.data()), "make a directory");
    smt_simulation.root = root_.c_str();
}

SystemFiles::~SystemFiles()
{
    smt_simulation.root = nullptr;
    std::error_code ignored;
    std::filesystem::remove_all(root_, ignored);
}

void SystemFiles::write(const std::string &path, const std::string &text) const
{
    std::filesystem::path file = root_ + path;
    std::filesystem::create_directories(file.parent_path());
    insist(!!(std::ofstream(file) << text), "write " + path);
}

BlockedThread::BlockedThread(const std::function<void()> &job)
{
    std::future<void> done = done_.get_future();
    thread_ = std::thread([this, job, dismissed = dismissed_.get_future()] {
        job();
        done_.set_value();
        dismissed.wait();
    });
    done.wait();
}

BlockedThread::~BlockedThread()
{
    dismissed_.set_value();
    thread_.join();
}

void run_together(unsigned count, const std::function<void(unsigned)> &work,
                  const std::function<void()> &meanwhile)
{
    std::atomic<unsigned> running{count};
    std::vector<std::thread> threads;
    threads.reserve(count);
    for (unsigned index = 0; index < count; index++) {
        threads.emplace_back([&, index] {
            current_cpu = index;
            work(index);
            running--;
        });
    }
    while (running)
        meanwhile();
    for (std::thread &thread : threads)
        thread.join();
}

Outcome run_in_child(const std::function<bool()> &job)
{
    int ends[2];
    insist(pipe(ends) == 0, "make a pipe");
    pid_t child = fork();
    insist(child >= 0, "fork");
    if (child == 0) {
        rlimit no_core{0, 0};
        setrlimit(RLIMIT_CORE, &no_core);
        signal(SIGABRT, SIG_DFL);
        dup2(ends[1], STDERR_FILENO);
        _exit(job() ? 0 : 1);
    }
    close(ends[1]);
    std::string errors;
    char text[256];
    for (ssize_t length; (length = read(ends[0], text, sizeof text)) > 0;)
        errors.append(text, length);
    close(ends[0]);
    int status = 0;
    insist(waitpid(child, &status, 0) == child, "wait");
    return {errors, WIFSIGNALED(status) ? WTERMSIG(status) : 0, status == 0};
}

// 1 if the page is in memory, 0 if not, and -1 if it is not mapped.
static int presence(const void *address)
{
    uintptr_t page = reinterpret_cast<uintptr_t>(address) & -static_cast<uintptr_t>(getpagesize());
    unsigned char present = 0;
    return mincore(reinterpret_cast<void *>(page), 1, &present) == 0 ? present & 1 : -1;
}

bool is_mapped(const void *address)
{
    return presence(address) >= 0;
}

bool is_resident(const void *address)
{
    return presence(address) > 0;
}

bool has_mapping_flag(const void *address, const std::string &flag)
{
    auto wanted = reinterpret_cast<uintptr_t>(address);
    std::ifstream mappings("/proc/self/smaps");
    bool inside = false;
    for (std::string line; std::getline(mappings, line);) {
        char *rest = nullptr;
        uintptr_t start = strtoul(line.c_str(), &rest, 16);
        if (*rest == '-')
            inside = start <= wanted && wanted < strtoul(rest + 1, nullptr, 16);
        else if (inside && line.rfind("VmFlags:", 0) == 0)
            return line.find(" " + flag) != std::string::npos;
    }
    return false;
}

bool holds_only(const void *start, size_t size, unsigned char byte)
{
    const auto *bytes = static_cast<const unsigned char *>(start);
    return !size || (*bytes == byte && memcmp(bytes, bytes + 1, size - 1) == 0);
}
