// k-means (Zhang 2006, section 2.2).
#pragma once
#include "channels.cuh"

namespace gr {

constexpr int kMaxClusters = 32;

// The nearest centre c has the largest z.c - c.c / 2. Each row of `planes` holds that form with the
// normalisation of equation 2.1 folded in, so that pixels need no conversion. Ties go to the first.
template <class T, class Band> GR_HD T nearest_cluster(Band band, const float* planes, int clusters, int bands) {
    T best = weighted_sum<T>(band, planes, bands), label{}, number{};
    for (int k = 1; k < clusters; ++k) {
        const T score = weighted_sum<T>(band, planes + k * (bands + 1), bands);
        number = number + 1.f;
        label = greater(label, score > best ? number : T{});
        best = greater(best, score);
    }
    return label;
}

}  // namespace gr
