// A layer is an implicit matrix product: a row of 16 pixels by 16 input channels, times those channels by 16 outputs,
// for each tap. The pixels stay in shared memory, so nothing is gathered into a larger matrix first.
#include "../network.cuh"
#include "team.cuh"
#include "tensor.cuh"

using namespace gr;

namespace {

// A block makes 16 x 16 pixels of 32 channels. Each of its eight warps makes two rows.
constexpr int kSide = 16, kOutputs = 32, kRowsPerWarp = 2, kSquares = kOutputs / kChunk;

// Eight half floats, which move as one.
struct alignas(16) Halves {
    u16 half[8];
};
constexpr int kHalves = 8;
__device__ inline const Halves& halves_at(const u16* at) { return *reinterpret_cast<const Halves*>(at); }
__device__ inline Halves& halves_at(u16* at) { return *reinterpret_cast<Halves*>(at); }

}  // namespace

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

// The grid's columns count output channels fastest, so that blocks which read the same pixels run together.
extern "C" __global__ void convolve(const u16* in, int in_rows, int in_cols, int in_channels, const u16* weights,
                                    const float* bias, int kernel, int stride, int dilation, int pad, int up, int relu,
                                    int has_skip, const u16* skip, int rows, int cols, int channels, u16* out) {
    const Layer layer{in_rows, in_cols,  in_channels, rows, cols,     channels, kernel,
                      stride,  dilation, pad,         up,   has_skip, relu};
    const int groups = channels / kOutputs, first_output = int(blockIdx.x) % groups * kOutputs;
    const int left = int(blockIdx.x) / groups * kSide, top = int(blockIdx.y) * kSide;
    const int span = (kSide - 1) * stride + (kernel - 1) * dilation + 1, taps = kernel * kernel;
    const int first_row = int(threadIdx.x) / 32 * kRowsPerWarp;
    u16 *pixels = shared_at<u16>(), *filters = pixels + span * span * kChunk;

    Sums sums[kRowsPerWarp][kSquares] = {};
    for (int chunk = 0; chunk < in_channels / kChunk; ++chunk) {
        Block{}.each(span * span * 2, [&](int i) {
            const i64 at = layer.input_at(left * stride + i / 2 % span, top * stride + i / 2 / span);
            halves_at(pixels + i * kHalves) = at < 0 ? Halves{} : halves_at(in + at + chunk * kChunk + i % 2 * kHalves);
        });
        Block{}.each(taps * kOutputs * 2, [&](int i) {
            const int at = layer.weights_at(chunk, i / (2 * kOutputs), first_output) + i % (2 * kOutputs) * kHalves;
            halves_at(filters + i * kHalves) = halves_at(weights + at);
        });
        __syncthreads();
        for (int tap = 0; tap < taps; ++tap) {
            const u16* corner = pixels + (tap / kernel * span + tap % kernel) * dilation * kChunk;
            Operand filter[kSquares];
#pragma unroll
            for (int square = 0; square < kSquares; ++square)
                filter[square] = load_columns(filters + (tap * kOutputs + square * kChunk) * kChunk, kChunk);
#pragma unroll
            for (int row = 0; row < kRowsPerWarp; ++row) {
                const Operand line = load_rows(corner + (first_row + row) * stride * span * kChunk, stride * kChunk);
#pragma unroll
                for (int square = 0; square < kSquares; ++square) add_product(sums[row][square], line, filter[square]);
            }
        }
        __syncthreads();
    }

    // The sums pass through the same shared memory, as only there their places are known.
    float* totals = shared_at<float>();
#pragma unroll
    for (int row = 0; row < kRowsPerWarp; ++row)
#pragma unroll
        for (int square = 0; square < kSquares; ++square)
            store_rows(totals + (first_row + row) * kSide * kOutputs + square * kChunk, sums[row][square], kOutputs);
    __syncthreads();
    Block{}.each(kSide * kSide * kOutputs / kHalves, [&](int i) {
        const int pixel = i * kHalves / kOutputs, channel = first_output + i * kHalves % kOutputs;
        const int x = left + pixel % kSide, y = top + pixel / kSide;
        if (x >= cols || y >= rows) return;
        const i64 at = (i64(y) * cols + x) * channels + channel;
        Halves result = has_skip ? halves_at(skip + at) : Halves{};
#pragma unroll
        for (int k = 0; k < kHalves; ++k)
            result.half[k] = layer.output(totals[i * kHalves + k], bias[channel + k], result.half[k]);
        halves_at(out + at) = result;
    });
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
