// A graph as its half edges. Half edge 2 e + side leaves the vertex `edges[2 e + side]`.
#pragma once
#include <numeric>

#include "indices.hpp"

namespace gr {

// The half edges that leave each vertex, in ascending order.
class Halves {
    std::vector<int> starts, members;

   public:
    Halves(const Index* edges, Index halves, Index vertices) : starts(vertices + 2), members(halves) {
        for (Index half = 0; half < halves; ++half) ++starts[edges[half] + 2];
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        for (Index half = 0; half < halves; ++half) members[starts[edges[half] + 1]++] = int(half);
    }
    const int* at(Index vertex) const { return members.data() + starts[vertex]; }
    int degree(Index vertex) const { return starts[vertex + 1] - starts[vertex]; }
};

inline const Index* checked_edges(const In<Index>& array, Index vertices) {
    require(array.size() % 2 == 0 && array.size() < 1u << 30 && vertices >= 0 && vertices < 1 << 30, "edges");
    return below(array, 0, vertices, "edges");
}

inline const double* checked_costs(const In<double>& array, Index edges) {
    const double* costs = sized(array, edges, "costs");
    require(std::all_of(costs, costs + edges, [](double cost) { return cost >= 0; }), "costs");
    return costs;
}

}  // namespace gr
