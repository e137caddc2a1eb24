// A block to 32 x 16 pixels. They and a rim of one are smoothed in shared memory, first along rows and then down.
#include "../steger.cuh"
#include "team.cuh"

using namespace gr;

extern "C" __global__ void line_points(const u8* grey, const u8* valid, int height, int width, const float* taps,
                                       int radius, float gain, float roundness, float least, float flank, int scale,
                                       u8* levels, i8* points) {
    const Plane image{grey, height, width};
    constexpr int kCols = 32 + 2, kRows = 16 + 2;
    const int left = int(blockIdx.x) * 32 - 1, top = int(blockIdx.y) * 16 - 1;
    float *smooth = shared_at<float>(), *rows = smooth + kCols * kRows;
    Block{}.each(kCols * (kRows + 2 * radius), [&](int i) {
        rows[i] = smoothed<float>(
            [&](int k) { return float(image.or_edge(left + i % kCols + k, top - radius + i / kCols)); }, taps, radius);
    });
    __syncthreads();
    Block{}.each(kCols * kRows, [&](int i) {
        smooth[i] = smoothed<float>([&](int k) { return rows[i + kCols * (radius + k)]; }, taps, radius);
    });
    __syncthreads();
    Block{}.each(32 * 16, [&](int i) {
        const int col = i % 32 + 1, row = i / 32 + 1, x = left + col, y = top + row, at = y * width + x;
        if (!image.holds(x, y)) return;
        const auto slopes = derivatives<float>([&](int dx, int dy) { return smooth[(row + dy) * kCols + col + dx]; });
        const auto point = line_point(slopes, curvature(slopes, gain, roundness), gain);
        if (point.level < least || int(point.level) <= levels[at]) return;
        const PackedPoint own = packed(point.normal_x, point.normal_y, point.offset, scale);
        if (has_valid_flanks(own, {valid, height, width}, x, y, flank))
            levels[at] = u8(point.level), reinterpret_cast<PackedPoint*>(points)[at] = own;
    });
}

extern "C" __global__ void line_profiles(const u8* grey, const i8* points, int height, int width, const int* pixels,
                                         int count, const int* reaches, int scales, float* profiles) {
    if (const int i = thread_number(); i < count)
        measure_point({grey, height, width}, pixels[i],
                      cut_at(reinterpret_cast<const PackedPoint*>(points)[pixels[i]], reaches, scales),
                      profiles + i64(i) * kProfileFields);
}
