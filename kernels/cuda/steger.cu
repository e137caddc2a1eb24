// A block to 32 x 16 pixels: rows are filtered into shared memory, and columns out of it.
#include "../steger.cuh"
#include "team.cuh"

using namespace gr;

extern "C" __global__ void line_points(const u8* grey, const u8* valid, int height, int width, const float* tap_table,
                                       int radius, float gain, float roundness, float least, float flank, int scale,
                                       u8* levels, i8* points) {
    const Plane image{grey, height, width};
    const Tap* taps = reinterpret_cast<const Tap*>(tap_table);
    const int left = int(blockIdx.x) * 32, top = int(blockIdx.y) * 16;
    RowSums<float>* rows = shared_at<RowSums<float>>();
    Block{}.each(32 * (16 + 2 * radius), [&](int i) {
        rows[i] = filter_row<float>(
            [&](int k) { return float(image.or_edge(left + i % 32 + k, top - radius + i / 32)); }, taps, radius);
    });
    __syncthreads();
    Block{}.each(32 * 16, [&](int i) {
        const int x = left + i % 32, y = top + i / 32;
        if (!image.holds(x, y)) return;
        const auto derivatives = filter_column<float>([&](int k) { return rows[i + 32 * (radius + k)]; }, taps, radius);
        if (const auto point = line_point(derivatives, gain, roundness); point.level >= least)
            keep_point(point, {valid, height, width}, x, y, flank, scale, levels,
                       reinterpret_cast<PackedPoint*>(points));
    });
}

extern "C" __global__ void line_profiles(const u8* grey, const i8* points, int height, int width, const int* pixels,
                                         int count, const int* reaches, int scales, float* profiles) {
    if (const int i = thread_number(); i < count)
        line_profile({grey, height, width}, pixels[i], reinterpret_cast<const PackedPoint*>(points)[pixels[i]], reaches,
                     scales, profiles + i64(i) * kProfileFields);
}
