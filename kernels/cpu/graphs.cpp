// The inner loops of forming a network. They have no CUDA twin: lines are few, and the host forms them.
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

// For each edge in the order of the chains: the half edge by which it is entered, and its chain.
// Chains come in the order of their first edges, and start at their lesser end. A ring starts with its first edge.
Indices walk_chains(In<Index> partner_array) {
    const Index halves = Index(partner_array.size());
    const Index* partner = below(partner_array, -1, halves, "partner");
    require(halves % 2 == 0, "partner");
    for (Index half = 0; half < halves; ++half) require(partner[half] < 0 || partner[partner[half]] == half, "partner");
    return rows_of(2, [=] {
        std::vector<Index> walked, run;
        std::vector<bool> seen(halves / 2);
        walked.reserve(halves);
        for (Index first = 0, chain = 0; first < halves; first += 2) {
            if (seen[first / 2]) continue;
            Index start = first;
            while (partner[start] >= 0 && !seen[start / 2]) seen[start / 2] = true, start = partner[start] ^ 1;
            if (partner[start] >= 0) start = first;
            run.assign(1, start);
            for (Index next; (next = partner[run.back() ^ 1]) >= 0 && next / 2 != start / 2;) run.push_back(next);
            const bool turns = partner[start] < 0 && (run.back() ^ 1) < start;
            for (size_t step = 0; step < run.size(); ++step) {
                const Index half = turns ? run[run.size() - 1 - step] ^ 1 : run[step];
                seen[half / 2] = true;
                walked.push_back(half), walked.push_back(chain);
            }
            ++chain;
        }
        return walked;
    });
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
            grid.add_pairs(probe, probes[probe], [](Index) { return true; }, pairs);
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
    module.def("walk_chains", walk_chains);
    module.def("near_pairs", near_pairs);
    module.def("overlapping_boxes", overlapping_boxes);
    module.def("dense_ranks", dense_ranks);
}

}  // namespace gr
