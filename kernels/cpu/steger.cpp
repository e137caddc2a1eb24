// Strips of columns, each with a ring of filtered rows that stays in the first-level cache.
#include "../steger.cuh"

#include "blocks.hpp"

namespace gr {
namespace {

constexpr int kStrip = 256, kGroups = kStrip / kLanes;
struct StoredSums {
    float values[3 * kLanes];
};

void line_points(In<u8> grey_array, In<u8> valid_array, int height, int width, In<float> tap_array, int radius,
                 float gain, float roundness, float least, float flank, int scale, Out<u8> level_array,
                 Out<i8> point_array) {
    const Plane grey = plane(grey_array, height, width, "grey"), valid = plane(valid_array, height, width, "valid");
    require(radius >= 1 && radius <= kMaxGaussianRadius, "radius");
    require(least >= 1, "the least level");
    require(flank >= 0 && flank < 1024 && scale >= 0 && scale < 128, "flank or scale");
    const Tap* taps = reinterpret_cast<const Tap*>(sized(tap_array, 3 * (radius + 1), "taps"));
    u8* levels = image(level_array, height, width, "levels");
    PackedPoint* points = reinterpret_cast<PackedPoint*>(sized(point_array, 4 * i64(height) * width, "points"));
    const int rows = 2 * radius + 1;
    std::vector<StoredSums> ring(rows * kGroups);

    with_simd([=, ring = ring.data()] {
        float line[kStrip + 2 * kMaxGaussianRadius];
        const StoredSums* window[2 * kMaxGaussianRadius + 1];
        for (int left = 0; left < width; left += kStrip)
            for (int newest = -radius; newest < height + radius; ++newest) {
                const int groups = (std::min(kStrip, width - left) + kLanes - 1) / kLanes,
                          span = groups * kLanes + 2 * radius;
                if (left >= radius && left - radius + span <= width)
                    to_floats(grey.data + std::clamp(newest, 0, height - 1) * width + left - radius, line, span);
                else
                    for (int i = 0; i < span; ++i) line[i] = float(grey.or_edge(left - radius + i, newest));
                for (int g = 0; g < groups; ++g) {
                    const auto sums = filter_row<Floats>(
                        [&](int k) { return load<Floats>(line + radius + g * kLanes + k); }, taps, radius);
                    float* to = ring[(newest + radius) % rows * kGroups + g].values;
                    store(to, sums.smooth), store(to + kLanes, sums.slope), store(to + 2 * kLanes, sums.curve);
                }
                const int y = newest - radius;
                if (y < 0) continue;
                for (int k = 0, slot = y % rows; k < rows; ++k, slot = wrapped(slot + 1, rows))
                    window[k] = ring + slot * kGroups;
                // A strip walks down the image, which the hardware does not foresee.
                for (int i = 0, at = std::min(y + 2, height - 1) * width + left; i < kStrip; i += 64) {
                    __builtin_prefetch(grey.data + std::min(newest + 2, height - 1) * width + left + i);
                    __builtin_prefetch(levels + at + i),
                        __builtin_prefetch(valid.data + std::min(y + radius, height - 1) * width + left + i);
                    for (int k = 0; k < 64; k += 16) __builtin_prefetch(points + at + i + k);
                }
                Derivatives<Floats> derivatives[kGroups];
                for (int g = 0; g < groups; ++g) {
                    auto row = [&](int k) {
                        const float* from = window[radius + k][g].values;
                        return RowSums<Floats>{load<Floats>(from), load<Floats>(from + kLanes),
                                               load<Floats>(from + 2 * kLanes)};
                    };
                    derivatives[g] = filter_column<Floats>(row, taps, radius);
                }
                float found[4][kStrip];
                for (int g = 0; g < groups; ++g) {
                    const auto point = line_point(derivatives[g], gain, roundness);
                    store(found[0] + g * kLanes, point.level), store(found[1] + g * kLanes, point.normal_x);
                    store(found[2] + g * kLanes, point.normal_y), store(found[3] + g * kLanes, point.offset);
                }
                u8 strong[kStrip];
                const int count = std::min(kStrip, width - left);
                for (int i = 0; i < count; ++i) strong[i] = found[0][i] >= least;
                each_nonzero(strong, 0, count, [&](int i) {
                    keep_point({found[0][i], found[1][i], found[2][i], found[3][i]}, valid, left + i, y, flank, scale,
                               levels, points);
                });
            }
    });
}

void line_profiles(In<u8> grey_array, In<i8> point_array, int height, int width, In<int> pixel_array, int count,
                   In<int> reach_array, int scales, Out<float> profile_array) {
    const Plane grey = plane(grey_array, height, width, "grey");
    const PackedPoint* points =
        reinterpret_cast<const PackedPoint*>(sized(point_array, 4 * i64(height) * width, "points"));
    const int* pixels = within(sized(pixel_array, count, "pixels"), count, 0, height * width - 1, "pixels");
    require(scales >= 1, "scales");
    const int* reaches = within(sized(reach_array, scales, "reaches"), scales, -1024, 1024, "reaches");
    float* profiles = sized(profile_array, i64(count) * kProfileFields, "profiles");
    with_simd([=] {
        for (int i = 0; i < count; ++i)
            line_profile(grey, pixels[i], points[pixels[i]], reaches, scales, profiles + i64(i) * kProfileFields);
    });
}

}  // namespace

void bind_steger(nb::module_& module) {
    bind(module, "line_points", line_points);
    bind(module, "line_profiles", line_profiles);
}

}  // namespace gr
