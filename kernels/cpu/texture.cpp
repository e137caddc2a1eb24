// Thirty-two pixels of a row at once; stretches with no road are skipped.
#include "../texture.cuh"

#include "blocks.hpp"

namespace gr {
namespace {

constexpr int kStretch = 32;

struct Windows {
    std::vector<int> first, past;  // offsets into the prefix sums, run by run
    const int* starts;
    const Bearing* bearings;
    int directions;
};

// Sums wrap around, which their differences do not mind while a window's count fits a `Sum`.
template <class Sum> GR_HD void fill_prefix(const Plane& mask, int reach, int stride, Sum* __restrict prefix) {
    for (int y = 0; y < mask.height; ++y) {
        Sum* row = prefix + i64(y + reach) * stride + reach + 1;
        const u8* road = mask.data + y * mask.width;
        Sum sum = 0;
        for (int x = 0, width = mask.width; x < width; ++x) row[x] = sum += road[x] != 0;
        std::fill(row + mask.width, row + stride - reach - 1, sum);
    }
}

template <class Sum> GR_HD void count_windows(const Sum* origin, const Windows& windows, float (*counts)[kStretch]) {
    using Sums = std::conditional_t<sizeof(Sum) == 1, Bytes, Shorts>;
    constexpr int kVectors = sizeof(Sum), kStep = kStretch / kVectors;
    const int *first = windows.first.data(), *past = windows.past.data();
    for (int d = 0; d < windows.directions; ++d) {
        Sums vectors[kVectors] = {};
        for (int r = windows.starts[d], end = windows.starts[d + 1]; r < end; ++r)
            for (int v = 0; v < kVectors; ++v)
                vectors[v] += load<Sums>(origin + past[r] + v * kStep) - load<Sums>(origin + first[r] + v * kStep);
        Sum sums[kStretch];
        for (int v = 0; v < kVectors; ++v) store(sums + v * kStep, vectors[v]);
        to_floats(sums, counts[d], kStretch);
    }
}

void angular_texture(In<u8> mask_array, int height, int width, In<int> run_array, In<int> start_array,
                     In<float> bearing_array, int directions, int reach, In<float> fuzzy_array, float max_misfit,
                     Out<u8> refined_array, int described, Out<float> descriptor_array) {
    const Plane mask = plane(mask_array, height, width, "mask");
    require(directions >= 4 && directions <= kMaxDirections && directions % 2 == 0, "directions");
    require(reach >= 1 && reach <= 128, "reach");
    const int run_count = int(run_array.size() / 3), stride = width + 2 * reach + kStretch + 1;
    const Run* runs = reinterpret_cast<const Run*>(
        within(sized(run_array, 3 * run_count, "runs"), 3 * run_count, -reach, reach + 1, "runs"));
    Windows windows{{},
                    {},
                    within(sized(start_array, directions + 1, "starts"), directions + 1, 0, run_count, "starts"),
                    reinterpret_cast<const Bearing*>(sized(bearing_array, 3 * directions, "bearings")),
                    directions};
    for (int r = 0; r < run_count; ++r) {
        require(runs[r].row <= reach, "runs");
        windows.first.push_back(runs[r].row * stride + runs[r].first);
        windows.past.push_back(runs[r].row * stride + runs[r].past);
    }
    const float* fuzzy = sized(fuzzy_array, 6, "fuzzy");
    const i64 pixels = i64(height) * width;
    u8* refined = image(refined_array, height, width, "refined");
    float* descriptors = described ? sized(descriptor_array, kDescriptors * pixels, "descriptors") : nullptr;

    auto scan = [ =, &windows ](auto& prefix) __attribute__((always_inline)) {
        fill_prefix(mask, reach, stride, prefix.data());
        alignas(32) float counts[kMaxDirections][kStretch];
        for (int y = 0; y < height; ++y)
            for (int x = 0; x < width; x += kStretch) {
                const auto* origin = prefix.data() + i64(y + reach) * stride + x + reach;
                if (origin[kStretch] == origin[0]) continue;
                count_windows(origin, windows, counts);
                for (int i = 0; i < kStretch; i += kLanes) {
                    if (origin[i + kLanes] == origin[i]) continue;
                    const auto shape = polygon_shape<Floats>([&](int d) { return load<Floats>(&counts[d][i]); },
                                                             windows.bearings, directions);
                    const Floats misfit = road_misfit(shape, fuzzy);
                    const int at = y * width + x + i, lanes = std::min(kLanes, width - x - i);
                    u8 fits[kLanes];
                    for (int k = 0; k < kLanes; ++k)
                        fits[k] = (origin[i + k + 1] != origin[i + k]) & (misfit[k] <= max_misfit);
                    if (lanes == kLanes)
                        std::memcpy(refined + at, fits, kLanes);
                    else
                        std::memcpy(refined + at, fits, lanes);
                    for (int k = 0; described && k < lanes; ++k)
                        if (mask.data[at + k])
                            describe([&](int d) { return counts[d][i + k]; }, windows.bearings, directions,
                                     {shape.mean[k], shape.compactness[k], shape.eccentricity[k]}, misfit[k],
                                     descriptors + at + k, pixels);
                }
            }
    };
    auto run = [&](auto zero) {
        std::vector prefix(i64(height + 2 * reach) * stride, zero);
        with_simd([&] { scan(prefix); });
    };
    const bool fits_a_byte = std::all_of(windows.bearings, windows.bearings + directions,
                                         [](Bearing b) { return b.per_pixel > 1 / 255.5f; });
    fits_a_byte ? run(u8{}) : run(u16{});
}

}  // namespace

void bind_texture(nb::module_& module) { bind(module, "angular_texture", angular_texture); }

}  // namespace gr
