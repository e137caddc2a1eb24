// Ways through a graph, for forming a network: its chains, the straightest at each vertex, and the cheapest from many.
#include <array>
#include <cmath>
#include <numeric>
#include <queue>

#include "halves.hpp"

namespace gr {
namespace {

// The edges in the order of their lesser vertices, then of their greater ones, and then as they came.
Indices order_edges(In<Index> edge_array, Index vertices) {
    const Index *edges = checked_edges(edge_array, vertices), count = Index(edge_array.size() / 2);
    return rows_of(1, [=] {
        auto low = [&](Index edge) { return std::min(edges[2 * edge], edges[2 * edge + 1]); };
        auto high = [&](Index edge) { return std::max(edges[2 * edge], edges[2 * edge + 1]); };
        std::vector<int> starts(vertices + 2);
        std::vector<Index> order(count);
        for (Index edge = 0; edge < count; ++edge) ++starts[low(edge) + 2];
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        for (Index edge = 0; edge < count; ++edge) order[starts[low(edge) + 1]++] = edge;
        for (Index vertex = 0; vertex < vertices; ++vertex)
            if (starts[vertex + 1] - starts[vertex] > 1)
                std::sort(order.begin() + starts[vertex], order.begin() + starts[vertex + 1],
                          [&](Index a, Index b) { return std::pair(high(a), a) < std::pair(high(b), b); });
        return order;
    });
}

// Each half edge's partner, or -1 where its vertex is not plain. A plain vertex has two edges.
Indices pair_at_plain_vertices(In<Index> edge_array, In<bool> plain_array) {
    const Index vertices = Index(plain_array.size()), halves = Index(edge_array.size());
    const Index* edges = checked_edges(edge_array, vertices);
    return rows_of(1, [=, plain = plain_array.data()] {
        std::vector<u32> both(vertices);
        std::vector<Index> partner(halves);
        for (Index half = 0; half < halves; ++half) both[edges[half]] ^= u32(half);
        for (Index half = 0; half < halves; ++half) partner[half] = plain[edges[half]] ? both[edges[half]] ^ half : -1;
        return partner;
    });
}

// Four lists end to end: the edges in the order of the chains, each edge's chain, the chains' vertices, and where each
// chain's vertices start. Chains come in the order of their first edges, and start at their lesser end. A ring starts
// with its first edge.
Indices walk_chains(In<Index> edge_array, In<Index> partner_array) {
    const Index halves = Index(partner_array.size()), count = halves / 2;
    const Index *edges = sized(edge_array, 2 * count, "edges"),
                *partner = below(partner_array, -1, 2 * count, "partner");
    for (Index half = 0; half < halves; ++half) require(partner[half] < 0 || partner[partner[half]] == half, "partner");
    return rows_of(1, [=] {
        std::vector<Index> lists, offsets{0}, run;
        lists.reserve(5 * count + 1);
        lists.assign(2 * count, -1);
        Index *step = lists.data(), *chain_of = step + count;
        for (Index first = 0; first < 2 * count; first += 2) {
            if (chain_of[first / 2] >= 0) continue;
            const Index chain = Index(offsets.size()) - 1;
            Index start = first;
            while (partner[start] >= 0 && chain_of[start / 2] < 0)
                chain_of[start / 2] = chain, start = partner[start] ^ 1;
            if (partner[start] >= 0) start = first;
            run.assign(1, start);
            for (Index next; (next = partner[run.back() ^ 1]) >= 0 && next / 2 != start / 2;) run.push_back(next);
            const bool turns = partner[start] < 0 && (run.back() ^ 1) < start;
            require(Index(run.size()) <= chain_of - step, "partner");
            lists.push_back(edges[turns ? run.back() ^ 1 : start]);
            for (size_t k = 0; k < run.size(); ++k) {
                const Index half = turns ? run[run.size() - 1 - k] ^ 1 : run[k];
                *step++ = half / 2, chain_of[half / 2] = chain;
                lists.push_back(edges[half ^ 1]);
            }
            offsets.push_back(Index(lists.size()) - 2 * count);
        }
        lists.insert(lists.end(), offsets.begin(), offsets.end());
        return lists;
    });
}

// Each half edge's partner at its vertex, or -1. The cosine between the headings of partners is at most `limit`.
Indices pair_straightest(In<double> xy_array, In<Index> edge_array, double limit) {
    const Index vertices = Index(xy_array.size() / 2), halves = Index(edge_array.size());
    const Index* edges = checked_edges(edge_array, vertices);
    return rows_of(1, [=, xy = xy_array.data()] {
        const Halves leaving(edges, halves, vertices);
        // Looking two edges ahead steadies the heading where the first is a pixel long.
        auto heading = [&](int half) {
            const Index own = edges[half], next = edges[half ^ 1];
            const int* onward = leaving.at(next);
            const Index ahead = leaving.degree(next) == 2 ? edges[(onward[0] + onward[1] - (half ^ 1)) ^ 1] : next;
            const double x = xy[2 * ahead] + xy[2 * next] - 2 * xy[2 * own];
            const double y = xy[2 * ahead + 1] + xy[2 * next + 1] - 2 * xy[2 * own + 1];
            return std::array{x, y, x * x + y * y};
        };
        struct Pair {
            double cosine;
            int first, second;
        };
        std::vector<Index> partner(halves, -1);
        std::vector<Pair> pairs;
        for (Index vertex = 0; vertex < vertices; ++vertex) {
            const int *own = leaving.at(vertex), degree = leaving.degree(vertex);
            pairs.clear();
            for (int apart = 1; apart < degree; ++apart)
                for (int k = 0; k + apart < degree; ++k) {
                    const auto a = heading(own[k]), b = heading(own[k + apart]);
                    const double cosine = (a[0] * b[0] + a[1] * b[1]) / std::max(std::sqrt(a[2] * b[2]), 1e-24);
                    if (cosine <= limit) pairs.push_back({cosine, own[k], own[k + apart]});
                }
            if (pairs.size() > 1)
                std::stable_sort(pairs.begin(), pairs.end(), [](Pair a, Pair b) { return a.cosine < b.cosine; });
            for (const Pair& pair : pairs)
                if (partner[pair.first] < 0 && partner[pair.second] < 0)
                    partner[pair.first] = pair.second, partner[pair.second] = pair.first;
        }
        return partner;
    });
}

// Dijkstra's search from all `sources` at once, as far as `limit`. Fills in each vertex's distance, and returns the
// vertex before it and its source; both are -1 where there is none.
Indices search_from(In<Index> edge_array, In<double> cost_array, In<Index> source_array, double limit,
                    Out<double> distance_array) {
    const Index vertices = Index(distance_array.size()), halves = Index(edge_array.size());
    const Index *edges = checked_edges(edge_array, vertices), *sources = below(source_array, 0, vertices, "sources");
    const double* costs = checked_costs(cost_array, halves / 2);
    return rows_of(2, [=, count = source_array.size(), distance = distance_array.data()] {
        const Halves leaving(edges, halves, vertices);
        std::vector<Index> found(2 * vertices, -1);
        using Reached = std::pair<double, Index>;
        std::priority_queue<Reached, std::vector<Reached>, std::greater<>> front;
        auto go_on_from = [&](Index vertex) {
            for (int k = 0; k < leaving.degree(vertex); ++k) {
                const int half = leaving.at(vertex)[k];
                const Index next = edges[half ^ 1];
                if (const double far = distance[vertex] + costs[half / 2]; far < distance[next] && far <= limit) {
                    distance[next] = far, found[2 * next] = vertex, found[2 * next + 1] = found[2 * vertex + 1];
                    front.emplace(far, next);
                }
            }
        };
        std::fill_n(distance, vertices, HUGE_VAL);
        for (size_t k = 0; k < count; ++k) distance[sources[k]] = 0, found[2 * sources[k] + 1] = sources[k];
        std::for_each(sources, sources + count, go_on_from);
        while (!front.empty()) {
            const auto [far, vertex] = front.top();
            front.pop();
            if (far == distance[vertex]) go_on_from(vertex);
        }
        return found;
    });
}

}  // namespace

void bind_ways(nb::module_& module) {
    module.def("order_edges", order_edges);
    module.def("pair_at_plain_vertices", pair_at_plain_vertices);
    module.def("walk_chains", walk_chains);
    module.def("pair_straightest", pair_straightest);
    module.def("search_from", search_from);
}

}  // namespace gr
