// Windows are counted for 64 pixels of a row at once. The road pixels among them then queue up for their polygons.
#include "../texture.cuh"

#include <array>

#include "blocks.hpp"

namespace gr {
namespace {

constexpr int kStretch = 64;
typedef u8 EightBytes __attribute__((vector_size(8)));

// A count is a sum of differences of prefix sums. Those along rows come first in memory, and those down columns next.
struct Windows {
    std::vector<int> first, past, starts{0};

    // Takes the window by its rows or by its columns, whichever are fewer.
    void add(const Run* begin, const Run* end, int stride, int plane) {
        std::vector<int> tops, bottoms;
        auto holds = [&](int x, int y) {
            return std::any_of(begin, end, [&](Run run) { return run.row == y && run.first <= x && x < run.past; });
        };
        for (const Run* run = begin; run < end; ++run)
            for (int x = run->first; x < run->past; ++x) {
                if (!holds(x, run->row - 1)) tops.push_back(plane + (run->row - 1) * stride + x);
                if (!holds(x, run->row + 1)) bottoms.push_back(plane + run->row * stride + x);
            }
        if (tops.size() == bottoms.size() && i64(tops.size()) < end - begin) {
            first.insert(first.end(), tops.begin(), tops.end()),
                past.insert(past.end(), bottoms.begin(), bottoms.end());
        } else {
            for (const Run* run = begin; run < end; ++run)
                first.push_back(run->row * stride + run->first), past.push_back(run->row * stride + run->past);
        }
        starts.push_back(int(first.size()));
    }
};

// Sums wrap around, which their differences do not mind while a window's count fits a `Sum`.
template <class Sum> GR_HD void fill_prefix(const Plane& mask, int reach, int stride, Sum* along, Sum* down) {
    for (int y = 0, width = mask.width; y < mask.height + reach; ++y) {
        Sum* __restrict row = along + i64(y) * stride + 1, * __restrict columns = down + i64(y) * stride;
        std::copy_n(columns - stride, width, columns);
        if (y >= mask.height) continue;
        const u8* __restrict road = mask.data + y * width;
        for (int x = 0; x < width; ++x) columns[x] += road[x] != 0;
        Sum sum = 0;
        int x = 0;
        if constexpr (sizeof(Sum) == 1)
            for (; x + 8 <= width; x += 8) {
                // Each byte of this product is the sum of those up to it.
                const u64 within = spread_bits(nonzero_bits(load<u64>(road + x))) * 0x0101010101010101ull;
                store(row + x, load<EightBytes>(&within) + sum);
                sum += u8(within >> 56);
            }
        for (; x < width; ++x) row[x] = sum += road[x] != 0;
        std::fill(row + width, row + stride - reach - 1, sum);
    }
}

template <class Sum> GR_HD void count_windows(const Sum* origin, const Windows& windows, float (*counts)[kStretch]) {
    using Sums = std::conditional_t<sizeof(Sum) == 1, Bytes, Shorts>;
    constexpr int kStep = sizeof(Sums) / sizeof(Sum), kVectors = kStretch / kStep;
    const int *first = windows.first.data(), *past = windows.past.data(), *starts = windows.starts.data();
    for (int d = 0, directions = int(windows.starts.size()) - 1; d < directions; ++d) {
        Sums vectors[kVectors] = {};
        for (int r = starts[d], end = starts[d + 1]; r < end; ++r)
            for (int v = 0; v < kVectors; ++v)
                vectors[v] += load<Sums>(origin + past[r] + v * kStep) - load<Sums>(origin + first[r] + v * kStep);
        Sum sums[kStretch];
        for (int v = 0; v < kVectors; ++v) store(sums + v * kStep, vectors[v]);
        to_floats(sums, counts[d], kStretch);
    }
}

// For each set of eight bits, the places of those that are set.
constexpr auto kPlacesOfBits = [] {
    std::array<std::array<int, kLanes>, 256> table{};
    for (int bits = 0; bits < 256; ++bits)
        for (int place = 0, count = 0; place < kLanes; ++place)
            if (bits >> place & 1) table[bits][count++] = place;
    return table;
}();

// Road pixels with their windows' counts, packed so that no lane is spent on other ground.
struct Queue {
    static constexpr int kFull = 2 * kStretch, kRoom = kFull + kStretch + kLanes;
    alignas(32) float counts[kMaxDirections][kRoom] = {};
    int pixels[kRoom], size = 0;

    // Of eight pixels from `pixel` on, those whose bit is set. Their counts start at `column`.
    GR_HD void add(int pixel, u32 bits, const float (*from)[kStretch], int column, int directions) {
        const Ints places = load<Ints>(kPlacesOfBits[bits].data());
        const int end = size;
        for (int d = 0; d < directions; ++d) store(&counts[d][end], picked(load<Floats>(&from[d][column]), places));
        store(pixels + end, places + pixel);
        size = end + __builtin_popcount(bits);
    }
};

void angular_texture(In<u8> mask_array, int height, int width, In<int> run_array, In<int> start_array,
                     In<float> bearing_array, int directions, int reach, In<float> fuzzy_array, float max_misfit,
                     Out<u8> refined_array, int described, Out<float> descriptor_array) {
    const Plane mask = plane(mask_array, height, width, "mask");
    require(directions >= 4 && directions <= kMaxDirections && directions % 2 == 0, "directions");
    require(reach >= 1 && reach <= 128, "reach");
    const int run_count = int(run_array.size() / 3), stride = width + 2 * reach + kStretch + 1;
    const Run* runs = reinterpret_cast<const Run*>(
        within(sized(run_array, 3 * run_count, "runs"), 3 * run_count, -reach, reach + 1, "runs"));
    const int* starts = within(sized(start_array, directions + 1, "starts"), directions + 1, 0, run_count, "starts");
    const Bearing* bearings = reinterpret_cast<const Bearing*>(sized(bearing_array, 3 * directions, "bearings"));
    require(std::all_of(runs, runs + run_count, [&](Run run) { return run.row <= reach; }), "runs");
    require(i64(height + 2 * reach + 1) * stride < 1 << 29, "the mask's size");
    const int sums = (height + 2 * reach + 1) * stride;
    Windows windows;
    for (int d = 0; d < directions; ++d) windows.add(runs + starts[d], runs + starts[d + 1], stride, sums);
    const float* fuzzy = sized(fuzzy_array, 6, "fuzzy");
    const i64 pixels = i64(height) * width;
    u8* refined = image(refined_array, height, width, "refined");
    float* descriptors = described ? sized(descriptor_array, kDescriptors * pixels, "descriptors") : nullptr;

    auto classify = [=](Queue& queue) {
        for (int i = 0; i < queue.size; i += kLanes) {
            const auto shape =
                polygon_shape<Floats>([&](int d) { return load<Floats>(&queue.counts[d][i]); }, bearings, directions);
            const Floats misfit = road_misfit(shape, fuzzy);
            for (int k = 0, lanes = std::min(kLanes, queue.size - i); k < lanes; ++k) {
                const int at = queue.pixels[i + k];
                refined[at] = misfit[k] <= max_misfit;
                if (described)
                    describe([&](int d) { return queue.counts[d][i + k]; }, bearings, directions,
                             {shape.mean[k], shape.compactness[k], shape.eccentricity[k]}, misfit[k], descriptors + at,
                             pixels);
            }
        }
        queue.size = 0;
    };
    auto run = [&](auto zero) {
        std::vector prefix(2 * size_t(sums), zero);
        std::vector<Queue> queues(1);
        with_simd([=, &windows, &queue = queues[0], corner = prefix.data() + (reach + 1) * stride + reach] {
            fill_prefix(mask, reach, stride, corner, corner + sums);
            alignas(32) float counts[kMaxDirections][kStretch];
            for (int y = 0; y < height; ++y)
                for (int x = 0; x < width; x += kStretch) {
                    const auto* origin = corner + y * stride + x;
                    if (origin[kStretch] == origin[0]) continue;
                    count_windows(origin, windows, counts);
                    u8 road[kStretch];
                    for (int i = 0; i < kStretch; ++i) road[i] = origin[i + 1] != origin[i];
                    u64 bits = 0;
                    for (int i = 0; i < kStretch; i += kLanes) bits |= nonzero_bits(load<u64>(road + i)) << i;
                    while (bits) {
                        const int i = __builtin_ctzll(bits) / kLanes * kLanes;
                        queue.add(y * width + x + i, bits >> i & 255, counts, i, directions);
                        bits &= ~(u64(255) << i);
                    }
                    if (queue.size >= Queue::kFull) classify(queue);
                }
            classify(queue);
        });
    };
    const bool fits_a_byte =
        std::all_of(bearings, bearings + directions, [](Bearing b) { return b.per_pixel > 1 / 255.5f; });
    fits_a_byte ? run(u8{}) : run(u16{});
}

}  // namespace

void bind_texture(nb::module_& module) { bind(module, "angular_texture", angular_texture); }

}  // namespace gr
