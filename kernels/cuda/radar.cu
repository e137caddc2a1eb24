// A thread to a pixel.
#include "../radar.cuh"
#include "team.cuh"

using namespace gr;

extern "C" __global__ void despeckle(const float* image, const u8* valid, int height, int width, int radius,
                                     float speckle, float* out) {
    if (const int i = thread_number(); i < height * width)
        out[i] = lee_filter(image, {valid, height, width}, i % width, i / width, radius, speckle);
}

extern "C" __global__ void road_scores(const u8* grey, int height, int width, const int* places, int count,
                                       const int* offsets, int directions, int tried, int size, int invert,
                                       const float* settings, float* scores) {
    const int i = thread_number();
    if (i >= count) return;
    const Plane image{grey, height, width};
    const OperatorPlace at = reinterpret_cast<const OperatorPlace*>(places)[i];
    auto sample = [&](int n) { return image.or_edge(at.x + offsets[2 * n], at.y + offsets[2 * n + 1]); };
    scores[i] = road_score(sample, at.direction, tried, directions, size, invert,
                           *reinterpret_cast<const OperatorSettings*>(settings));
}
