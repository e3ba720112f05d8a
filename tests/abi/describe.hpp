// Prints what the compiler makes of the public headers. abi.py writes the calls.
#pragma once

#include <cstddef>
#include <cstdio>
#include <cstdlib>
#include <cxxabi.h>
#include <string>
#include <typeinfo>

// With every typedef resolved, so that a change to a callback's type shows wherever it is used.
template <typename T>
std::string type_name()
{
    char *text = abi::__cxa_demangle(typeid(T).name(), nullptr, nullptr, nullptr);
    std::string name = text;
    std::free(text);
    return name;
}

#define FUNCTION(name) std::printf("function %s: %s\n", #name, type_name<decltype(name)>().c_str())
#define CONSTANT(name) std::printf("constant %s = %d\n", #name, int{name})
#define FIELD(type, name)                                                                          \
    std::printf("field %s.%s at %zu: %s\n", #type, #name, offsetof(type, name),                    \
                type_name<decltype(type::name)>().c_str())
