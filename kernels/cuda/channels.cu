// A thread to a pixel; bands are planes, so each load is coalesced.
#include "../channels.cuh"
#include "team.cuh"

using namespace gr;

extern "C" __global__ void mix_bands(const void* samples, int type, int bands, const u8* valid, int count,
                                     const float* weights, const float* bounds, int outputs, float* mixed) {
    const int i = thread_number();
    if (i >= count) return;
    auto band = [&](int b) { return sample_at(samples, type, i64(b) * count + i); };
    for (int c = 0; c < outputs; ++c) {
        const float sum = weighted_sum<float>(band, weights + c * (bands + 1), bands);
        mixed[i64(c) * count + i] = valid[i] ? clamp(sum, bounds[2 * c], bounds[2 * c + 1]) : 0.f;
    }
}

extern "C" __global__ void grey_levels(const void* samples, int type, int bands, const u8* valid, int count,
                                       const float* weights, int sums, int fill, u8* grey) {
    const int i = thread_number();
    if (i >= count) return;
    auto band = [&](int b) { return sample_at(samples, type, i64(b) * count + i); };
    grey[i] = u8(valid[i] ? int(grey_level<float>(band, weights, bands, sums)) : fill);
}

extern "C" __global__ void class_levels(const float* scores, int classes, int count, const float* is_road, int is_logit,
                                        u8* levels) {
    const int i = thread_number();
    auto of_class = [&](int c) { return scores[i64(c) * count + i]; };
    if (i < count) levels[i] = u8(int(class_level<float>(of_class, is_road, classes, is_logit)));
}

// A thread to one of the `pixels`.
extern "C" __global__ void edge_directions(const void* samples, int type, int bands, int height, int width,
                                           const int* pixels, int count, int step, float* directions) {
    const int i = thread_number();
    if (i >= count) return;
    const int x = pixels[i] % width, y = pixels[i] / width;
    auto grey = [&](int dx, int dy) {
        return band_sum_at(samples, type, bands, height, width, x + dx * step, y + dy * step);
    };
    edge_direction(grey, directions + 2 * i64(i));
}
