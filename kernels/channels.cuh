// From a tile's own samples to what the detectors read. `band(b)` gives a pixel's value in band b.
#pragma once
#include "common.cuh"

namespace gr {

// `weights` holds one factor a band, then a constant.
template <class T, class Band> GR_HD T weighted_sum(Band band, const float* weights, int bands) {
    T sum = all_lanes<T>(weights[bands]);
    for (int b = 0; b < bands; ++b) sum = sum + band(b) * weights[b];
    return sum;
}

// A grey level from 0 to 255, to be rounded down: the first of `sums` weighted sums, less the length of the
// vector that the others form. That length is the pixel's distance from a colour.
template <class T, class Band> GR_HD T grey_level(Band band, const float* weights, int bands, int sums) {
    T level = weighted_sum<T>(band, weights, bands);
    if (sums > 1) {
        T squares{};
        for (int s = 1; s < sums; ++s) {
            const T part = weighted_sum<T>(band, weights + s * (bands + 1), bands);
            squares = squares + part * part;
        }
        level = level - root(squares);
    }
    return clamp(level + 0.5f, T{}, all_lanes<T>(255.f));
}

// The exponential of a number from -16 to 16, in arithmetic that every device rounds alike. Near 0 it is right to
// 0.05%.
template <class T> GR_HD T exponential(T value) {
    T power = 1.f + clamp(value, all_lanes<T>(-16.f), all_lanes<T>(16.f)) * 0x1p-10f;
    for (int i = 0; i < 10; ++i) power = power * power;
    return power;
}
// The logistic function to within 0.0004.
template <class T> GR_HD T logistic(T logit) { return 1.f / (1.f + exponential(-logit)); }

// The road's probability times 255, to be rounded down, from a model's output for each class. `is_road` holds 1 or 0.
template <class T, class Scores> GR_HD T class_level(Scores scores, const float* is_road, int classes, bool is_logit) {
    T road{};
    if (is_logit && classes > 1) {
        T most = scores(0), all{};
        for (int c = 1; c < classes; ++c) most = greater<T>(most, scores(c));
        for (int c = 0; c < classes; ++c) {
            const T odds = 1.f / exponential(most - scores(c));
            road = road + odds * is_road[c], all = all + odds;
        }
        road = road / all;
    } else {
        for (int c = 0; c < classes; ++c) road = road + (is_logit ? logistic(scores(c)) : scores(c)) * is_road[c];
    }
    return clamp(road, T{}, all_lanes<T>(1.f)) * 255.f + 0.5f;
}

// The structure tensor of the square of kGrainSteps steps around a pixel, as the complex number of twice the edges'
// angle. Its length is the coherence: 1 where all edges are parallel. `grey(dx, dy)` counts in steps.
constexpr int kGrainSteps = 10;
template <class Grey> GR_HD void edge_direction(Grey grey, float* direction) {
    constexpr int kSide = 2 * kGrainSteps + 1;
    float square[kSide][kSide], real = 0.f, imaginary = 0.f, energy = 1e-12f;
    for (int y = 0; y < kSide; ++y)
        for (int x = 0; x < kSide; ++x) square[y][x] = grey(x - kGrainSteps, y - kGrainSteps);
    for (int y = 0; y < kSide; ++y)
        for (int x = 0; x < kSide; ++x) {
            const int left = greater(x - 1, 0), right = lesser(x + 1, kSide - 1);
            const int top = greater(y - 1, 0), bottom = lesser(y + 1, kSide - 1);
            const float across = (square[y][right] - square[y][left]) * (right - left == 2 ? 0.5f : 1.f);
            const float down = (square[bottom][x] - square[top][x]) * (bottom - top == 2 ? 0.5f : 1.f);
            real += across * across - down * down, imaginary += across * down;
            energy += across * across + down * down;
        }
    // The sign turns a gradient into the edge beside it.
    direction[0] = -real / energy, direction[1] = -2.f * imaginary / energy;
}

// The sum of the bands at a pixel. Beyond the image, its border repeats.
GR_HD float band_sum_at(const void* samples, int type, int bands, int height, int width, int x, int y) {
    const int at = clamp(y, 0, height - 1) * width + clamp(x, 0, width - 1);
    float sum = 0.f;
    for (int b = 0; b < bands; ++b) sum += sample_at(samples, type, i64(b) * height * width + at);
    return sum;
}

}  // namespace gr
