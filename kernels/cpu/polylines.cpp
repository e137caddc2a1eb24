// The shape of roads, for forming a network: smoothing, simplifying, and trimming weak ends.
#include <cmath>
#include <complex>

#include "indices.hpp"

namespace gr {
namespace {

using Point = std::complex<double>;

double squared(Point vector) { return vector.real() * vector.real() + vector.imag() * vector.imag(); }

double squared_distance(Point point, Point from, Point to) {
    const Point along = to - from, own = point - from;
    const double length = squared(along), foot = own.real() * along.real() + own.imag() * along.imag();
    if (foot <= 0) return squared(own);
    if (foot >= length) return squared(point - to);
    const double aside = own.real() * along.imag() - own.imag() * along.real();
    return aside * aside / length;
}

// Marks the points that Douglas and Peucker's algorithm keeps of the lines `xy[offsets[i]:offsets[i + 1]]`.
void mark_corners(In<double> xy_array, In<Index> offset_array, double tolerance, Out<bool> kept_array) {
    const Index count = Index(kept_array.size());
    const Point* xy = reinterpret_cast<const Point*>(sized(xy_array, 2 * count, "xy"));
    const Index* offsets = below(offset_array, 0, count + 1, "offsets");
    bool* kept = kept_array.data();
    std::vector<std::pair<Index, Index>> stretches;
    for (size_t line = 1; line < offset_array.size(); ++line)
        if (offsets[line] > offsets[line - 1]) stretches.emplace_back(offsets[line - 1], offsets[line] - 1);
    while (!stretches.empty()) {
        const auto [first, last] = stretches.back();
        stretches.pop_back();
        kept[first] = kept[last] = true;
        double most = tolerance * tolerance;
        Index farthest = first;
        for (Index own = first + 1; own < last; ++own)
            if (const double distance = squared_distance(xy[own], xy[first], xy[last]); distance > most)
                most = distance, farthest = own;
        if (farthest != first) stretches.emplace_back(first, farthest), stretches.emplace_back(farthest, last);
    }
}

// For each of `rates`, moves the `free` vertices, which have two edges, by that share of the way to their neighbours.
// Nearer neighbours weigh more, so that a vertex moves across its line and not along it.
void smooth_vertices(In<Index> edge_array, In<bool> free_array, In<double> rates, Out<double> xy_array) {
    const Index vertices = Index(free_array.size()), halves = Index(edge_array.size());
    require(halves % 2 == 0 && vertices < 1 << 30, "edges");
    const Index* edges = below(edge_array, 0, vertices, "edges");
    Point* xy = reinterpret_cast<Point*>(sized(xy_array, 2 * vertices, "xy"));
    struct Pull {
        int from[2];
        double weight[2];
    };
    std::vector<Pull> pulls(vertices);
    std::vector<Point> moved(vertices);
    for (Index half = 0; half < halves; ++half) {
        Pull& pull = pulls[edges[half]];
        const int side = pull.weight[0] > 0;
        pull.from[side] = int(edges[half ^ 1]);
        pull.weight[side] = 1 / (std::sqrt(squared(xy[edges[half]] - xy[edges[half ^ 1]])) + 0.5);
    }
    const bool* is_free = free_array.data();
    for (Index own = 0; own < vertices; ++own) {
        double* weight = pulls[own].weight;
        const double share = is_free[own] ? 1 / (weight[0] + weight[1]) : 0;
        weight[0] *= share, weight[1] *= share;
    }
    for (size_t step = 0; step < rates.size(); ++step) {
        const double rate = rates.data()[step];
        for (Index own = 0; own < vertices; ++own) {
            const Pull& pull = pulls[own];
            const Point mean = pull.weight[0] * xy[pull.from[0]] + pull.weight[1] * xy[pull.from[1]];
            moved[own] = xy[own] + rate * is_free[own] * (mean - xy[own]);
        }
        std::copy(moved.begin(), moved.end(), xy);
    }
}

// In each of `rounds`, takes the edges out of `kept` from each loose end up to the first confident one or junction.
void trim_ends(In<Index> edge_array, In<bool> confident_array, Index vertices, int rounds, Out<bool> kept_array) {
    const Index halves = 2 * Index(confident_array.size());
    require(vertices >= 0 && halves < 1 << 30, "edges");
    sized(edge_array, halves, "edges");
    const Index* edges = below(edge_array, 0, vertices, "edges");
    bool* kept = sized(kept_array, halves / 2, "kept");
    // A vertex keeps its half edges as their exclusive or, which gives either of two from the other.
    std::vector<int> degree(vertices), both(vertices), cut;
    for (int half = 0; half < halves; ++half) ++degree[edges[half]], both[edges[half]] ^= half;
    std::fill_n(kept, halves / 2, true);
    for (int round = 0; round < rounds; ++round, cut.clear()) {
        for (Index end = 0; end < vertices; ++end)
            for (int half = both[end]; degree[end] == 1 && !confident_array.data()[half / 2] && kept[half / 2];) {
                kept[half / 2] = false, cut.push_back(half);
                const Index next = edges[half ^ 1];
                if (degree[next] != 2) break;
                half = both[next] ^ half ^ 1;
            }
        for (const int half : cut)
            for (const int side : {half, half ^ 1}) --degree[edges[side]], both[edges[side]] ^= side;
    }
}

}  // namespace

void bind_polylines(nb::module_& module) {
    bind(module, "mark_corners", mark_corners);
    bind(module, "smooth_vertices", smooth_vertices);
    bind(module, "trim_ends", trim_ends);
}

}  // namespace gr
