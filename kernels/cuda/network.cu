// What comes before and after a model's layers, which convolve.cu runs.
#include "../network.cuh"
#include "team.cuh"

using namespace gr;

// A thread to a channel of a square. Its output is of half floats only.
extern "C" __global__ void pack_squares(const void* samples, int type, int bands, const u8* valid, int count, int width,
                                        const float* weights, int side, int pad, int channels, float low, float high,
                                        float blank, u16* packed) {
    const Packing packing{side, pad, channels, low, high, blank};
    const int height = count / width, cols = packing.squares(width), square = thread_number() / channels;
    if (square >= cols * packing.squares(height)) return;
    const int channel = thread_number() % channels, pixel = channel / 3;
    const int x = square % cols * side + pixel % side - pad, y = square / cols * side + pixel / side - pad;
    auto band = [&](int b) { return sample_at(samples, type, i64(b) * count + y * width + x); };
    const bool is_seen = pixel < side * side && Plane{valid, height, width}.or_zero(x, y);
    packed[thread_number()] = to_half(is_seen ? packing.input<float>(band, weights, bands, channel % 3) : blank);
}

// A block to 32 x 32 pixels, which need 18 x 18 deepened probabilities, and those 22 x 22 plain ones.
extern "C" __global__ void road_levels(const void* data, int type, int rows, int cols, int channels, float scale,
                                       float zero, const u8* valid, u8* levels) {
    constexpr int kInner = 18, kOuter = kInner + 2 * kValleyRadius;
    const Head head{data, type, rows, cols, channels, scale, zero};
    const int left = int(blockIdx.x) * 16 - 1, top = int(blockIdx.y) * 16 - 1, width = kHeadStride * cols;
    float *plain = shared_at<float>(), *deep = plain + kOuter * kOuter;
    Block{}.each(kOuter * kOuter, [&](int i) {
        const int x = left - kValleyRadius + i % kOuter, y = top - kValleyRadius + i / kOuter;
        plain[i] = head.holds(x, y) ? head.probability(x, y) : 0.f;
    });
    __syncthreads();
    Block{}.each(kInner * kInner, [&](int i) {
        // Beyond the border, the last pixel repeats.
        const int x = clamp(left + i % kInner, 0, 2 * cols - 1), y = clamp(top + i / kInner, 0, 2 * rows - 1);
        const float* corner = plain + (y - top) * kOuter + x - left;
        float sum = 0.f;
        for (int dx = 0; dx <= 2 * kValleyRadius; ++dx) {
            float column = 0.f;
            for (int dy = 0; dy <= 2 * kValleyRadius; ++dy) column += corner[dy * kOuter + dx];
            sum += column;
        }
        const float mean = sum / (valley_span(x, 2 * cols) * valley_span(y, 2 * rows));
        deep[i] = deepened(corner[kValleyRadius * (kOuter + 1)], mean);
    });
    __syncthreads();
    Block{}.each(32 * 32, [&](int i) {
        const int x = int(blockIdx.x) * 32 + i % 32, y = int(blockIdx.y) * 32 + i / 32;
        if (x >= width || y >= kHeadStride * rows) return;
        const float* own = deep + (y / 2 - top) * kInner + x / 2 - left;
        const int across = x % 2 ? 1 : -1, down = y % 2 ? kInner : -kInner;
        const float probability = doubled(doubled(own[0], own[down]), doubled(own[across], own[across + down]));
        levels[y * width + x] = valid[y * width + x] ? road_level(probability) : 0;
    });
}
