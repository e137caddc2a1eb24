// The inner loops of forming a network. They have no CUDA counterpart: lines are few, and the host forms them.
// Unlike SciPy's, they release the GIL, so blocks form side by side on threads.
#include <cmath>
#include <numeric>

#include "indices.hpp"

namespace gr {
namespace {

// Each item's group under the links, by union-find. Groups are numbered in the order of their first items.
Indices label_groups(Index count, In<Index> first_array, In<Index> second_array) {
    require(count >= 0 && first_array.size() == second_array.size(), "links");
    const Index *first = below(first_array, 0, count, "first"), *second = below(second_array, 0, count, "second");
    return rows_of(1, [=, links = first_array.size()] {
        std::vector<Index> parent(count);
        std::iota(parent.begin(), parent.end(), 0);
        auto root_of = [&](Index item) {
            while (parent[item] != item) item = parent[item] = parent[parent[item]];
            return item;
        };
        for (size_t link = 0; link < links; ++link) {
            const Index a = root_of(first[link]), b = root_of(second[link]);
            parent[std::max(a, b)] = std::min(a, b);
        }
        // A parent comes before its children, so it has its group's number by the time they ask.
        Index groups = 0;
        for (Index item = 0; item < count; ++item)
            parent[item] = parent[item] == item ? groups++ : parent[parent[item]];
        return parent;
    });
}

// The weighted mean of the values in each of the groups; 0 where they weigh nothing. No weights means equal ones.
void group_means(In<Index> group_array, In<double> value_array, In<double> weight_array, Out<double> mean_array) {
    const i64 count = group_array.size();
    const Index* groups = below(group_array, 0, Index(mean_array.size()), "groups");
    const double* values = sized(value_array, count, "values");
    const double* weights = weight_array.size() ? sized(weight_array, count, "weights") : nullptr;
    std::vector<std::pair<double, double>> sums(mean_array.size());
    for (i64 k = 0; k < count; ++k) {
        const double weight = weights ? weights[k] : 1;
        sums[groups[k]].first += values[k] * weight, sums[groups[k]].second += weight;
    }
    double* mean = mean_array.data();
    for (const auto& [sum, total] : sums) *mean++ = total > 0 ? sum / total : sum;
}

struct Box {
    double left, top, right, bottom;

    bool meets(const Box& other) const {
        return left <= other.right && other.left <= right && top <= other.bottom && other.top <= bottom;
    }
};

// Boxes in the cells of a grid that has about as many cells as there are boxes.
class BoxGrid {
    Box all{HUGE_VAL, HUGE_VAL, -HUGE_VAL, -HUGE_VAL};
    double per_side = 0;
    Index cols = 1, rows = 1;
    std::vector<int> starts, members;
    const std::vector<Box>& boxes;

    Index col_of(double x) const { return Index(std::clamp((x - all.left) * per_side, 0., double(cols - 1))); }
    Index row_of(double y) const { return Index(std::clamp((y - all.top) * per_side, 0., double(rows - 1))); }
    template <class Visit> void each_cell(const Box& box, Visit visit) const {
        const Index left = col_of(box.left), right = col_of(box.right);
        for (Index row = row_of(box.top), last = row_of(box.bottom); row <= last; ++row)
            for (Index col = left; col <= right; ++col) visit(row * cols + col);
    }

   public:
    BoxGrid(const std::vector<Box>& boxes, double least_side) : boxes(boxes) {
        double covered = 0;
        for (const Box& box : boxes) {
            all = {std::min(all.left, box.left), std::min(all.top, box.top), std::max(all.right, box.right),
                   std::max(all.bottom, box.bottom)};
            covered += (box.right - box.left) * (box.bottom - box.top);
        }
        if (const double count = double(boxes.size()), width = all.right - all.left, height = all.bottom - all.top;
            count) {
            const double side = std::sqrt(std::max(width * height, covered) / count);
            per_side = 1 / std::max({side, least_side, (width + height) / count, 1e-9});
            cols = Index(width * per_side) + 1, rows = Index(height * per_side) + 1;
        } else {
            all = {};
        }
        starts.assign(cols * rows + 2, 0);
        for (const Box& box : boxes) each_cell(box, [&](Index cell) { ++starts[cell + 2]; });
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        members.resize(starts.back());
        for (int number = 0; number < int(boxes.size()); ++number)
            each_cell(boxes[number], [&](Index cell) { members[starts[cell + 1]++] = number; });
    }

    // Appends (probe, box) for the boxes that meet `around` and are `wanted`, in ascending order.
    template <class Wanted> void add_pairs(Index probe, const Box& around, Wanted wanted, std::vector<Index>& pairs) {
        found.clear();
        each_cell(around, [&](Index cell) {
            for (int at = starts[cell]; at < starts[cell + 1]; ++at)
                if (boxes[members[at]].meets(around) && wanted(members[at])) found.push_back(members[at]);
        });
        std::sort(found.begin(), found.end());
        for (size_t k = 0; k < found.size(); ++k)
            if (!k || found[k] != found[k - 1]) pairs.push_back(probe), pairs.push_back(found[k]);
    }

   private:
    std::vector<int> found;
};

// The boxes of points (n, 2), or of segments (n, 2, 2).
std::vector<Box> boxes_of(const In<double>& array, int points, const char* name) {
    const double* xy = array.data();
    require(array.size() % (2 * points) == 0 && array.size() < 1u << 28, name);
    require(std::all_of(xy, xy + array.size(), [](double value) { return std::abs(value) < 1e100; }), name);
    std::vector<Box> boxes(array.size() / (2 * points));
    for (Box& box : boxes) {
        const double* last = xy + 2 * (points - 1);
        box = {std::min(xy[0], last[0]), std::min(xy[1], last[1]), std::max(xy[0], last[0]), std::max(xy[1], last[1])};
        xy = last + 2;
    }
    return boxes;
}

// Each pair of points within `distance`, once, with the lower number first.
Indices near_pairs(In<double> point_array, double distance) {
    require(distance >= 0, "distance");
    return rows_of(2, [&] {
        const std::vector<Box> points = boxes_of(point_array, 1, "points");
        BoxGrid grid(points, distance);
        std::vector<Index> pairs;
        for (Index own = 0; own < Index(points.size()); ++own) {
            const double x = points[own].left, y = points[own].top;
            auto is_near = [&](Index other) {
                const double dx = points[other].left - x, dy = points[other].top - y;
                return other > own && dx * dx + dy * dy <= distance * distance;
            };
            grid.add_pairs(own, {x - distance, y - distance, x + distance, y + distance}, is_near, pairs);
        }
        return pairs;
    });
}

// Pairs (probe, segment) whose bounding boxes meet.
Indices overlapping_boxes(In<double> probe_array, In<double> segment_array) {
    return rows_of(2, [&] {
        const std::vector<Box> probes = boxes_of(probe_array, 2, "probes"),
                               boxes = boxes_of(segment_array, 2, "segments");
        BoxGrid grid(boxes, 0);
        std::vector<Index> pairs;
        for (Index probe = 0; probe < Index(probes.size()); ++probe)
            grid.add_pairs(
                probe, probes[probe], [](Index) { return true; }, pairs);
        return pairs;
    });
}

// For each of `values`, which lie below `past`, how many different ones are smaller. A bit for each stands in for a
// sort.
Indices dense_ranks(In<Index> value_array, Index past) {
    require(past >= 0 && past < Index(1) << 32, "past");
    const Index* values = below(value_array, 0, past, "values");
    return rows_of(1, [=, count = value_array.size()] {
        std::vector<u64> bits(past / 64 + 1);
        std::vector<u32> before(bits.size());
        std::vector<Index> ranks(count);
        with_simd([&] {
            for (size_t k = 0; k < count; ++k) bits[values[k] / 64] |= u64(1) << values[k] % 64;
            for (size_t word = 1; word < bits.size(); ++word)
                before[word] = before[word - 1] + __builtin_popcountll(bits[word - 1]);
            for (size_t k = 0; k < count; ++k) {
                const u64 earlier = bits[values[k] / 64] & ((u64(1) << values[k] % 64) - 1);
                ranks[k] = before[values[k] / 64] + __builtin_popcountll(earlier);
            }
        });
        return ranks;
    });
}

}  // namespace

void bind_graphs(nb::module_& module) {
    module.def("label_groups", label_groups);
    bind(module, "group_means", group_means);
    module.def("near_pairs", near_pairs);
    module.def("overlapping_boxes", overlapping_boxes);
    module.def("dense_ranks", dense_ranks);
}

}  // namespace gr
