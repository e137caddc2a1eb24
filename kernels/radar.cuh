// The speckle filter, and the SAR road operator (Hoheisel 2003, equations 1 to 3).
#pragma once
#include "common.cuh"

namespace gr {

// Lee's filter: the local mean where the window varies no more than speckle does, else the pixel.
// `speckle` is the variance of pure speckle over its squared mean.
GR_HD float lee_filter(const float* image, const Plane& valid, int x, int y, int radius, float speckle) {
    if (!valid.data[y * valid.width + x]) return 0;
    const float own = image[y * valid.width + x];
    float count = 0, sum = 0, squares = 0;
    for (int row = greater(y - radius, 0); row <= lesser(y + radius, valid.height - 1); ++row)
        for (int col = greater(x - radius, 0); col <= lesser(x + radius, valid.width - 1); ++col)
            if (const int at = row * valid.width + col; valid.data[at]) {
                const float change = image[at] - own;
                count += 1, sum += change, squares += change * change;
            }
    const float shift = sum / count, mean = own + shift, variance = squares / count - shift * shift;
    const float noise = speckle * mean * mean;
    return variance > noise ? mean - shift * (variance - noise) / (variance * (1.f + speckle)) : mean;
}

struct OperatorSettings {
    float edge_max, uniformity_min, uniformity_low, uniformity_high, edge_low, edge_high;
};

// Equation 1.
GR_HD float edge_score(float ratio, const OperatorSettings& s) {
    return s.edge_max - (s.edge_max - 1.f / 6) * clamp((ratio - s.edge_low) / (s.edge_high - s.edge_low), 0.f, 1.f);
}

// Equation 2.
GR_HD float uniformity_score(float ratio, const OperatorSettings& s) {
    const float low = ratio >= 1 ? s.uniformity_low : 1 / s.uniformity_low,
                high = ratio >= 1 ? s.uniformity_high : 1 / s.uniformity_high;
    return 1.f - (1.f - s.uniformity_min) * clamp((ratio - low) / (high - low), 0.f, 1.f);
}

// Where the operator is applied, and the first of the directions that are tried there.
struct OperatorPlace {
    int x, y, direction;
};

// Equation 3 for a dark road, in the best of `tried` directions. A direction has nine regions of `size`
// samples: along the road three times, the centre and then both sides. `sample(n)` is the n-th of them all.
template <class Sample> GR_HD float road_score(Sample sample, int first, int tried, int directions, int size,
                                               int invert, const OperatorSettings& settings) {
    float best = 0;
    for (int turn = 0; turn < tried; ++turn) {
        auto mean = [&](int region) {
            const int start = size * (9 * wrapped(first + turn, directions) + region);
            int sum = 0;
            for (int k = 0; k < size; ++k) sum += sample(start + k);
            return float(invert ? 255 * size - sum : sum) / float(size) + 1.f;  // never zero
        };
        float edges = 0, uniformity = 1, previous = 0;
        for (int part = 0; part < 3; ++part) {
            const float centre = mean(3 * part);
            edges +=
                edge_score(mean(3 * part + 1) / centre, settings) * edge_score(mean(3 * part + 2) / centre, settings);
            if (part > 0) uniformity *= uniformity_score(previous / centre, settings);
            previous = centre;
        }
        best = greater(best, uniformity / edges);
    }
    return best;
}

}  // namespace gr
