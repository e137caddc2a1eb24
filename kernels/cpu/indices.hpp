// What the loops over graphs share: checked lists of numbers in, and new ones out.
#pragma once
#include "host.hpp"

namespace gr {

using Index = int64_t;
using Indices = nb::ndarray<nb::numpy, Index>;

// Runs `work` without the GIL, and hands the numbers that it makes to NumPy as rows of `columns`.
template <class Work> Indices rows_of(size_t columns, Work work) {
    std::vector<Index>* numbers;
    {
        nb::gil_scoped_release released;
        numbers = new std::vector<Index>(work());
    }
    numbers->reserve(1);  // NumPy wants an address even for nothing
    nb::capsule owner(numbers, [](void* own) noexcept { delete static_cast<std::vector<Index>*>(own); });
    return Indices(numbers->data(), {numbers->size() / columns, columns}, owner);
}

inline const Index* below(const In<Index>& array, Index least, Index past, const char* name) {
    const Index* values = array.data();
    require(std::all_of(values, values + array.size(), [&](Index v) { return v >= least && v < past; }), name);
    return values;
}

}  // namespace gr
