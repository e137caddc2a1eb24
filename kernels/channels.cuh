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

}  // namespace gr
