// A thread to a pixel; bands are planes, so each load is coalesced.
#include "../channels.cuh"
#include "team.cuh"

using namespace gr;

extern "C" __global__ void mix_bands(const void* samples, int type, int bands, const u8* valid, int count,
                                     const float* weights, int outputs, float* mixed) {
    const int i = thread_number();
    if (i >= count) return;
    auto band = [&](int b) { return sample_at(samples, type, i64(b) * count + i); };
    for (int c = 0; c < outputs; ++c)
        mixed[i64(c) * count + i] = valid[i] ? weighted_sum<float>(band, weights + c * (bands + 1), bands) : 0.f;
}

extern "C" __global__ void grey_levels(const void* samples, int type, int bands, const u8* valid, int count,
                                       const float* weights, int sums, int fill, u8* grey) {
    const int i = thread_number();
    if (i >= count) return;
    auto band = [&](int b) { return sample_at(samples, type, i64(b) * count + i); };
    grey[i] = u8(valid[i] ? int(grey_level<float>(band, weights, bands, sums)) : fill);
}
