// The angular texture signature and its polygon (Zhang 2006, chapter 3).
//
// A window is a list of row runs, so its road count is a few differences of row prefix sums.
#pragma once
#include "common.cuh"

namespace gr {

constexpr int kMaxDirections = 72;
// The planes of the descriptor image.
enum Descriptor { kMean, kCompactness, kEccentricity, kDirection, kDegree, kMisfit, kDescriptors };

struct Run {
    int row, first, past;
};  // offsets from the pixel
struct Bearing {
    float per_pixel, cosine, sine;
};  // 1 / the window's area, and its direction

template <class T> struct PolygonShape { T mean, compactness, eccentricity; };

// Equations 3.1 to 3.3. `count(d)` gives the road pixels in the window of direction d.
template <class T, class Count>
GR_HD PolygonShape<T> polygon_shape(Count count, const Bearing* bearings, int directions) {
    const Bearing last = bearings[directions - 1];
    const T closing = count(directions - 1) * last.per_pixel;
    T x0 = closing * last.cosine, y0 = closing * last.sine;
    T sum{}, twice_area{}, perimeter{}, moment_x{}, moment_y{};
    for (int d = 0; d < directions; ++d) {
        const T value = count(d) * bearings[d].per_pixel;
        const T x = value * bearings[d].cosine, y = value * bearings[d].sine, cross = x0 * y - x * y0;
        sum = sum + value;
        twice_area = twice_area + cross;
        perimeter = perimeter + root((x - x0) * (x - x0) + (y - y0) * (y - y0));
        moment_x = moment_x + (x + x0) * cross;
        moment_y = moment_y + (y + y0) * cross;
        x0 = x, y0 = y;
    }
    const T tiny = all_lanes<T>(1e-6f);
    return {sum / float(directions), twice_area * 6.2831853f / greater(perimeter * perimeter, tiny),
            root(moment_x * moment_x + moment_y * moment_y) / greater(twice_area * 3.f, tiny)};
}

// Minus the logarithm of the product of the three Gaussian memberships (table 3.1).
// `fuzzy`: for each descriptor its mean and 1 / (sigma * sqrt(2)).
template <class T> GR_HD T road_misfit(const PolygonShape<T>& shape, const float* fuzzy) {
    const T a = (shape.mean - fuzzy[0]) * fuzzy[1], b = (shape.compactness - fuzzy[2]) * fuzzy[3];
    const T c = (shape.eccentricity - fuzzy[4]) * fuzzy[5];
    return a * a + b * b + c * c;
}

// Writes all planes of one pixel. The degree counts the maxima above the mean. The direction is the
// pair of opposite maxima with the largest sum, else the largest value, as an index in a half turn.
template <class Count> GR_HD void describe(Count count, const Bearing* bearings, int directions,
                                           const PolygonShape<float>& shape, float misfit, float* pixel, i64 plane) {
    auto value = [&](int d) {
        d = wrapped(d, directions);
        return count(d) * bearings[d].per_pixel;
    };
    auto is_peak = [&](int d) {
        d = wrapped(d, directions);
        return value(d) > value(d - 1) && value(d) >= value(d + 1);
    };
    int degree = 0, direction = 0;
    float best = -3.f;
    for (int d = 0; d < directions; ++d) {
        const float own = value(d);
        float score = own - 2.f;  // below any pair
        if (is_peak(d)) {
            degree += own > shape.mean;
            for (int opposite = d + directions / 2 - 1; opposite <= d + directions / 2 + 1; ++opposite)
                if (is_peak(opposite)) score = greater(score, own + value(opposite));
        }
        if (score > best) best = score, direction = d % (directions / 2);
    }
    pixel[kMean * plane] = shape.mean;
    pixel[kCompactness * plane] = shape.compactness;
    pixel[kEccentricity * plane] = shape.eccentricity;
    pixel[kDirection * plane] = float(direction);
    pixel[kDegree * plane] = float(degree);
    pixel[kMisfit * plane] = misfit;
}

}  // namespace gr
