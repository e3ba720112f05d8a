// Shows that the C++ header compiles for a user, and that operator new is slabmt's.
#include <slabmt/slabmt.hpp>

#include <cstdio>
#include <vector>

int main()
{
    std::vector<int> numbers(1000);
    if (slabmt_usable_size(numbers.data()) < numbers.size() * sizeof(int))
        return 1;
    return std::puts(slabmt_version()) < 0;
}
