// The input of the C++ compile workload: standard containers for the compiler to instantiate.
#include <algorithm>
#include <map>
#include <vector>

std::vector<long> by_frequency(const std::vector<long> &values)
{
    std::map<long, std::size_t> counts;
    for (long value : values)
        ++counts[value];

    std::vector<long> distinct;
    distinct.reserve(counts.size());
    for (const auto &entry : counts)
        distinct.push_back(entry.first);
    std::sort(distinct.begin(), distinct.end(),
              [&counts](long left, long right) { return counts[left] > counts[right]; });
    return distinct;
}
