// A layer is an implicit matrix product: a row of 16 pixels by 16 input channels, times those channels by the outputs,
// for each tap. The pixels stay in shared memory, so nothing is gathered into a larger matrix first.
//
// It is compiled for each kind of layer and each `Variant` of gpu_roads.ops.network. So its loops over taps unroll, and
// every address in them is a constant offset.
#include "../network.cuh"
#include "team.cuh"
#include "tensor.cuh"

#if !defined(KERNEL)
#define KERNEL 3
#define STRIDE 1
#define DILATION 1
#define ROWS 4    // of 16 pixels, that a warp makes
#define GROUPS 2  // of 32 output channels, among which a block's warps are shared out
#define STAGES 2  // with two, the next 16 input channels arrive while the last are multiplied
#endif

using namespace gr;

namespace {

constexpr int kThreads = 256, kCols = 16, kRows = kThreads / 32 / GROUPS * ROWS, kGroup = 32,
              kOutputs = GROUPS * kGroup;
// A multiprocessor's registers do not last for two blocks with plain copies, nor for two tall ones with a stride.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 800
constexpr int kBlocksAtOnce = 1;
#else
constexpr int kBlocksAtOnce = STRIDE > 1 && ROWS > 2 ? 1 : 2;
#endif
constexpr int kReach = (KERNEL - 1) * DILATION + 1;
constexpr int kSpanX = (kCols - 1) * STRIDE + kReach, kSpanY = (kRows - 1) * STRIDE + kReach;

// A matrix is read free of bank conflicts if its eight rows lie side by side. So the first and the last eight channels
// of a chunk have a plane each, and with a stride the columns are sorted by their remainder. Planes start half the
// banks apart, as neighbouring threads fill both.
constexpr int kPhase = (kSpanX + STRIDE - 1) / STRIDE, kPitch = STRIDE * kPhase;
constexpr int kPixelPlane = (kSpanY * kPitch + 3) / 8 * 8 + 4, kFilterPlane = KERNEL * KERNEL * kOutputs + 4;
constexpr int kStage = 2 * (kPixelPlane + kFilterPlane);
__device__ inline int place_of(int x, int y) { return y * kPitch + x % STRIDE * kPhase + x / STRIDE; }

// The output channel of each column of the products. It leaves a lane with eight in a row, which it stores as one.
__device__ inline int channel_of(int column) { return (column & ~0x1e) | (column >> 2 & 6) | (column & 6) << 2; }

__device__ inline const Halves* halves_at(const u16* at) { return reinterpret_cast<const Halves*>(at); }

}  // namespace

// The grid's columns count output channels fastest, so that blocks which read the same pixels run together.
// Its rows run through all `images`.
extern "C" __global__ void __launch_bounds__(kThreads, kBlocksAtOnce)
    convolve(const u16* in, int images, int in_rows, int in_cols, int in_channels, const u16* weights,
             const float* bias, int kernel, int stride, int dilation, int pad, int up, int relu, int has_skip,
             const u16* skip, int rows, int cols, int channels, u16* out) {
    const Layer layer{in_rows, in_cols,  in_channels, rows, cols,     channels, KERNEL,
                      STRIDE,  DILATION, pad,         up,   has_skip, relu};
    const int across = channels / kOutputs, down = (rows + kRows - 1) / kRows, image = int(blockIdx.y) / down;
    const int first_output = int(blockIdx.x) % across * kOutputs;
    const int left = int(blockIdx.x) / across * kCols, top = int(blockIdx.y) % down * kRows;
    const int lane = int(threadIdx.x) % 32, warp = int(threadIdx.x) / 32, chunks = in_channels / kChunk;
    const int first_row = warp / GROUPS * ROWS, group = warp % GROUPS;
    in += i64(image) * in_rows * in_cols * in_channels;

    auto fetch = [&](int chunk) {
        Halves *pixels = shared_at<Halves>() + chunk % STAGES * kStage, *filters = pixels + 2 * kPixelPlane;
        const int half = int(threadIdx.x) % 2;
#pragma unroll 1
        for (u32 i = threadIdx.x / 2; i < kSpanX * kSpanY; i += kThreads / 2) {
            const int x = int(i % kSpanX), y = int(i / kSpanX);
            const i64 at = layer.input_at(left * STRIDE + x, top * STRIDE + y);
            copy_async(pixels + half * kPixelPlane + place_of(x, y),
                       halves_at(in + greater<i64>(at, 0) + chunk * kChunk) + half, at >= 0);
        }
#pragma unroll 1
        for (u32 i = threadIdx.x / 2; i < KERNEL * KERNEL * kOutputs; i += kThreads / 2) {
            const int at = layer.weights_at(chunk, int(i / kOutputs), first_output + channel_of(int(i % kOutputs)));
            copy_async(filters + half * kFilterPlane + i, halves_at(weights + at) + half, true);
        }
    };

    Sums sums[ROWS][4] = {};
    fetch(0);
    for (int chunk = 0; chunk < chunks; ++chunk) {
        await_copies();
        __syncthreads();  // this chunk has arrived, and all warps are done with the one before
        if (STAGES == 2 && chunk + 1 < chunks) fetch(chunk + 1);
        const Halves* stage = shared_at<Halves>() + chunk % STAGES * kStage;
        const Halves* pixels = stage + lane / 16 * kPixelPlane + first_row * STRIDE * kPitch + lane % 16;
        const Halves* filters =
            stage + 2 * kPixelPlane + lane / 8 % 2 * kFilterPlane + group * kGroup + lane / 16 * 8 + lane % 8;
#pragma unroll
        for (int dx = 0; dx < KERNEL; ++dx) {
            Fragments filter[KERNEL][2];
#pragma unroll
            for (int k = 0; k < 2 * KERNEL; ++k)
                filter[k / 2][k % 2] = load_matrices(filters + (k / 2 * KERNEL + dx) * kOutputs + k % 2 * 16);
#pragma unroll
            for (int y = 0; y < (ROWS - 1) * STRIDE + kReach; ++y) {
                // A row of the input is loaded once for all rows of the output that it reaches.
                Fragments line;
                bool is_loaded = false;
#pragma unroll
                for (int dy = 0; dy < KERNEL; ++dy) {
                    const int from = y - dy * DILATION, row = from / STRIDE;
                    if (from < 0 || from % STRIDE || row >= ROWS) continue;
                    if (!is_loaded) line = load_matrices(pixels + place_of(dx * DILATION, y)), is_loaded = true;
#pragma unroll
                    for (int k = 0; k < 4; ++k)
                        add_product(sums[row][k], line, filter[dy][k / 2].r[k % 2 * 2],
                                    filter[dy][k / 2].r[k % 2 * 2 + 1]);
                }
            }
        }
        if (STAGES == 1 && chunk + 1 < chunks) {
            __syncthreads();
            fetch(chunk + 1);
        }
    }

    const int channel = first_output + group * kGroup + lane % 4 * 8;
    float own_bias[8];
#pragma unroll
    for (int k = 0; k < 8; ++k) own_bias[k] = bias[channel + k];
#pragma unroll
    for (int i = 0; i < 2 * ROWS; ++i) {
        const int x = left + i % 2 * 8 + lane / 4, y = top + first_row + i / 2;
        if (x >= cols || y >= rows) continue;
        const i64 at = ((i64(image) * rows + y) * cols + x) * channels + channel;
        Halves result = has_skip ? *halves_at(skip + at) : Halves{};
#pragma unroll
        for (int k = 0; k < 8; ++k)
            result.half[k] = layer.output(sums[i / 2][k / 2].r[i % 2 * 2 + k % 2], own_bias[k], result.half[k]);
        *reinterpret_cast<Halves*>(out + at) = result;
    }
}
