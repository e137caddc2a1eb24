// From a file's samples to a working grid: what is no data, resampling and pan-sharpening.
#pragma once
#include "common.cuh"

namespace gr {

// The flags of gpu_roads.ops.samples.
enum Flag : u8 { kGap = 1, kFilled = 2 };

// `sample(b)` gives a pixel's value in band b, and `bounds` the least and the most for each band.
template <class Sample, class T> GR_HD bool is_within(Sample sample, const T* bounds, int bands) {
    bool holds = true;
    for (int b = 0; b < bands; ++b) holds &= (sample(b) >= bounds[2 * b]) & (sample(b) <= bounds[2 * b + 1]);
    return holds;
}
// No sensor measures so much. NaN fails too.
GR_HD bool is_measured(float value) { return magnitude(value) < 1e30f; }

// One axis of a resampling. New pixel i has its middle at `start + step * (i + 0.5)` of the old ones.
// It is the mean of what it covers, or if `is_bilinear` the mean under a triangle of at least one old pixel each way.
struct Filter {
    float start, step;
    int is_bilinear;

    GR_HD float middle(int i) const { return start + step * (float(i) + 0.5f); }
    GR_HD float radius() const { return is_bilinear ? greater(magnitude(step), 1.f) : 0.5f * magnitude(step); }
    GR_HD int taps() const { return int(ceilf(2.f * radius())) + !is_bilinear; }
    GR_HD int first_tap(float middle) const { return int(floorf(middle - radius() + (is_bilinear ? 0.5f : 0.f))); }
    GR_HD float weight(float middle, int tap) const {
        const float from = float(tap) - middle, r = radius();
        return greater(is_bilinear ? 1.f - magnitude(from + 0.5f) / r : lesser(from + 1.f, r) - greater(from, -r), 0.f);
    }
};

// A pixel with less than this weight of data is a gap.
constexpr float kLeastWeight = 1e-3f;

// The weights are those of a pixel's taps that hold data, that are filled, and that are neither gaps nor filled.
// An interpolated pixel also needs data under its middle, or the ground would grow into a gap.
GR_HD u8 resampled_flags(float weight, float filled, float plain, bool is_over_gap) {
    return u8((is_over_gap | (weight < kLeastWeight)) * kGap |
              ((filled >= kLeastWeight) & (plain < kLeastWeight)) * kFilled);
}
template <class T> GR_HD T as_sample(float value) { return T(int(value + 0.5f)); }
template <> GR_HD float as_sample<float>(float value) { return value; }

// Brovey's transform: the colours keep their ratios, and take the panchromatic band's brightness. The first `summed`
// of `order` are the bands that the panchromatic one spans, and it comes next. Returns their gain, or 0 for none.
template <class Band> GR_HD float sharpening_gain(Band band, const int* order, int summed) {
    float sum = 0.f;
    for (int k = 0; k < summed; ++k) sum += band(order[k]);
    const float pan = band(order[summed]);
    return sum > 0.f && pan > 0.f ? pan / (sum / float(summed)) : 0.f;
}

// Whether a pixel lies on a pixel of `mask` that is not 0. `places` (2, rows, columns) has the mask's x and y for every
// `step`-th pixel, and the others are interpolated.
struct Overlay {
    Plane mask;
    const float* places;
    int rows, cols, step;

    GR_HD bool covers(int x, int y) const {
        const float across = float(x % step) / float(step), down = float(y % step) / float(step);
        auto place = [&](const float* own) {
            return floorf(clamp(bilinear(own[0], own[1], own[cols], own[cols + 1], across, down), -1.f, 1e9f));
        };
        const float* corner = places + y / step * cols + x / step;
        return mask.or_zero(int(place(corner)), int(place(corner + rows * cols)));
    }
};

}  // namespace gr
