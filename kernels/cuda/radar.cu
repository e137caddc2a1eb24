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
                                       const int* offsets, int directions, int size, int invert, const float* settings,
                                       float* scores) {
    if (const int i = thread_number(); i < count)
        scores[i] = road_score({grey, height, width}, places[2 * i], places[2 * i + 1], offsets, directions, size,
                               invert, *reinterpret_cast<const OperatorSettings*>(settings));
}
