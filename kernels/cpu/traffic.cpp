// What each road means to a driver: the detour that it saves, the traffic through it, and where one-ways strand.
#include <cmath>
#include <queue>

#include "halves.hpp"

namespace gr {
namespace {

// Dijkstra's search within a limit, which takes no closed edge. Each search costs only as much as it reaches.
class Search {
    using Reached = std::pair<double, Index>;
    const Halves& leaving;
    const Index* edges;
    const double* costs;
    std::priority_queue<Reached, std::vector<Reached>, std::greater<>> front;

   public:
    std::vector<double> distance;
    std::vector<int> entry;    // the half edge by which each vertex was reached
    std::vector<Index> order;  // the vertices that were reached, nearest first

    Search(const Halves& leaving, const Index* edges, const double* costs, Index vertices)
        : leaving(leaving), edges(edges), costs(costs), distance(vertices, HUGE_VAL), entry(vertices) {}

    void run(Index source, double limit, const std::vector<u8>& is_closed) {
        for (const Index vertex : order) distance[vertex] = HUGE_VAL;
        order.clear();
        front.emplace(distance[source] = 0, source);
        while (!front.empty()) {
            const auto [far, vertex] = front.top();
            front.pop();
            if (far != distance[vertex]) continue;
            order.push_back(vertex);
            for (int k = 0; k < leaving.degree(vertex); ++k) {
                const int half = leaving.at(vertex)[k];
                const Index next = edges[half ^ 1];
                const double further = far + costs[half / 2];
                if (!is_closed[half / 2] && further <= limit && further < distance[next])
                    entry[next] = half, front.emplace(distance[next] = further, next);
            }
        }
    }
};

// Closes the edges of `turns` one after another. For each it finds the other way between its ends, up to twice `limit`,
// and the worth within `limit` of each end; an edge's worth is by the metre, and a vertex's counts whole. The edge then
// stays closed if that way, or the lesser worth, is at most what its row of `bounds` says.
void ways_around(In<Index> edge_array, In<double> length_array, In<double> edge_worth_array,
                 In<double> vertex_worth_array, double limit, In<Index> turn_array, In<double> bound_array,
                 Out<double> found_array) {
    const Index vertices = Index(vertex_worth_array.size()), count = Index(edge_array.size() / 2);
    const Index *edges = checked_edges(edge_array, vertices), *turns = below(turn_array, 0, count, "turns");
    const double *lengths = checked_costs(length_array, count), *worth = sized(edge_worth_array, count, "worth");
    const double* bounds = sized(bound_array, 2 * i64(turn_array.size()), "bounds");
    double* found = sized(found_array, 3 * i64(turn_array.size()), "found");
    const Halves leaving(edges, 2 * count, vertices);
    Search sides[2] = {{leaving, edges, lengths, vertices}, {leaving, edges, lengths, vertices}};
    std::vector<u8> is_closed(count);
    for (size_t turn = 0; turn < turn_array.size(); ++turn, found += 3, bounds += 2) {
        const Index edge = turns[turn];
        is_closed[edge] = true, found[0] = HUGE_VAL;
        for (int side = 0; side < 2; ++side) sides[side].run(edges[2 * edge + side], limit, is_closed);
        for (int side = 0; side < 2; ++side) {
            const Search &own = sides[side], &other = sides[1 - side];
            double behind = 0;
            for (const Index vertex : own.order) {
                behind += vertex_worth_array.data()[vertex];
                const double far = own.distance[vertex];
                found[0] = std::min(found[0], far + other.distance[vertex]);
                for (int k = 0; k < leaving.degree(vertex); ++k) {
                    const int half = leaving.at(vertex)[k];
                    if (is_closed[half / 2]) continue;
                    const Index next = edges[half ^ 1];
                    const double length = lengths[half / 2];
                    const double own_part = own.distance[next] <= limit ? length / 2 : length;
                    behind += worth[half / 2] * std::min(limit - far, own_part);
                    found[0] = std::min(found[0], far + length + other.distance[next]);
                }
            }
            found[1 + side] = behind;
        }
        if (found[0] > 2 * limit) found[0] = HUGE_VAL;
        is_closed[edge] = found[0] <= bounds[0] || std::min(found[1], found[2]) <= bounds[1];
    }
}

// Betweenness within a limit (Freeman 1977): for each edge, the sum over the cheapest ways that take it, of what
// their first vertex sends times their last one's weight.
void through_traffic(In<Index> edge_array, In<double> cost_array, In<double> sent_array, In<double> weight_array,
                     double limit, Out<double> traffic_array) {
    const Index vertices = Index(weight_array.size()), count = Index(edge_array.size() / 2);
    const Index* edges = checked_edges(edge_array, vertices);
    const double *costs = checked_costs(cost_array, count), *weights = weight_array.data();
    const double* sent = sized(sent_array, vertices, "sent");
    double* traffic = sized(traffic_array, count, "traffic");
    std::fill_n(traffic, count, 0.);
    const Halves leaving(edges, 2 * count, vertices);
    Search search(leaving, edges, costs, vertices);
    std::vector<double> beyond(vertices);
    const std::vector<u8> none_closed(count);
    for (Index source = 0; source < vertices; ++source) {
        if (!sent[source]) continue;
        search.run(source, limit, none_closed);
        for (const Index vertex : search.order) beyond[vertex] = weights[vertex];
        for (size_t k = search.order.size() - 1; k > 0; --k) {
            const Index vertex = search.order[k], half = search.entry[vertex];
            traffic[half / 2] += sent[source] * beyond[vertex], beyond[edges[half]] += beyond[vertex];
        }
    }
}

// Each vertex's strongly connected group (Kosaraju). A one-way edge leads only from its first vertex to its second.
Indices strong_groups(Index vertices, In<Index> edge_array, In<bool> oneway_array) {
    const Index *edges = checked_edges(edge_array, vertices), count = Index(edge_array.size() / 2);
    const bool* oneway = sized(oneway_array, count, "oneway");
    return rows_of(1, [=] {
        const Halves leaving(edges, 2 * count, vertices);
        std::vector<Index> group(vertices, -1), finished, stack;
        std::vector<int> tried(vertices, -1);
        for (Index root = 0; root < vertices; ++root) {
            if (tried[root] < 0) tried[root] = 0, stack.push_back(root);
            while (!stack.empty()) {
                const Index vertex = stack.back();
                if (tried[vertex] == leaving.degree(vertex)) {
                    finished.push_back(vertex), stack.pop_back();
                    continue;
                }
                const int half = leaving.at(vertex)[tried[vertex]++];
                if (const Index next = edges[half ^ 1]; !(oneway[half / 2] && half % 2) && tried[next] < 0)
                    tried[next] = 0, stack.push_back(next);
            }
        }
        for (auto root = finished.rbegin(); root != finished.rend(); ++root) {
            if (group[*root] < 0) group[*root] = *root, stack.push_back(*root);
            while (!stack.empty()) {
                const Index vertex = stack.back();
                stack.pop_back();
                for (int k = 0; k < leaving.degree(vertex); ++k) {
                    const int half = leaving.at(vertex)[k];
                    if (const Index next = edges[half ^ 1]; (!oneway[half / 2] || half % 2) && group[next] < 0)
                        group[next] = *root, stack.push_back(next);
                }
            }
        }
        return group;
    });
}

}  // namespace

void bind_traffic(nb::module_& module) {
    bind(module, "ways_around", ways_around);
    bind(module, "through_traffic", through_traffic);
    module.def("strong_groups", strong_groups);
}

}  // namespace gr
