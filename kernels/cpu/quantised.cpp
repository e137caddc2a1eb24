// A layer of a quantised model, in exact integer sums. Filters of 2 x 2 and 3 x 3 go by Winograd's method
// (Lavin and Gray 2016) at the points 0, 1, -1, 2, -2 and infinity, which needs a quarter of the products.
#include "products.hpp"

namespace gr {
namespace {

#if defined(__x86_64__)
// A patch of inputs has this side, and gives kSpan + 1 - kernel outputs a side.
constexpr int kSpan = 6, kPoints = kSpan * kSpan;
// The transformed filters are 24 * 24 = 64 * 9 times too large. Sums wrap at 32 bits, where 9 has this inverse.
constexpr u32 kNinth = 0x38e38e39;
constexpr float kExcess = 64.f;

struct ByteLayer {
    const u8 *in, *skip;
    const short* weights;
    const float *gains, *offsets;
    u8* out;
    float skip_gain;
    int in_rows, in_cols, in_channels, rows, cols, channels, kernel, stride, dilation, pad, up;

    // The pixel (x, y) of the padded input.
    GR_HD const u8* input(int x, int y, const u8* zeros) const {
        const bool inside = u32(x - pad) < u32(in_cols) && u32(y - pad) < u32(in_rows);
        return inside ? in + (i64(y - pad) * in_cols + x - pad) * in_channels : zeros;
    }
};

// Turns the sums of one vector of channels into bytes.
template <class Isa> struct Finisher {
    using Reals = typename Isa::Reals;
    const u8* skip;
    u8* out;
    Reals gain, offset;
    float skip_gain;

    GR_HD Finisher(const ByteLayer& layer, int channel, float excess)
        : skip(layer.skip ? layer.skip + channel : nullptr),
          out(layer.out + channel),
          gain(load<Reals>(layer.gains + channel) / excess),
          offset(load<Reals>(layer.offsets + channel)),
          skip_gain(layer.skip_gain) {}

    GR_HD void operator()(typename Isa::Sums sums, i64 at) const {
        Reals value = Isa::reals(sums) * gain + offset;
        if (skip) value += Isa::widened(skip + at) * skip_gain;
        Isa::store_bytes(out + at, value);
    }
};

GR_HD void spread(const Shorts (&d)[kSpan], Shorts* to, i64 step) {
    const Shorts even1 = d[4] - d[2] * 4, odd1 = d[3] - d[1] * 4, even2 = d[4] - d[2], odd2 = d[3] - d[1];
    to[0] = d[0] * 4 - d[2] + even1;
    to[step] = even1 + odd1;
    to[2 * step] = even1 - odd1;
    to[3 * step] = even2 + odd2 * 2;
    to[4 * step] = even2 - odd2 * 2;
    to[5 * step] = d[5] - d[3] - odd2 * 4;
}

// The filters' row for infinity is halved, so that they fit 16 bits.
template <int kSide, class Sums> GR_HD void collect(const Sums* m, int step, Sums (&y)[kSide]) {
    const Sums sum1 = m[step] + m[2 * step], difference1 = m[step] - m[2 * step];
    const Sums sum2 = m[3 * step] + m[4 * step], difference2 = m[3 * step] - m[4 * step];
#pragma GCC unroll 8
    for (int i = 0; i < kSide; ++i) y[i] = i % 2 ? difference1 + (difference2 << i) : sum1 + (sum2 << i);
    y[0] += m[0];
    y[kSide - 1] += m[5 * step] << 1;
}

template <class Isa, int kSide> GR_HD void convolve_patches(const ByteLayer layer) {
    using Sums = typename Isa::Sums;
    constexpr int kParts = kChunk / Isa::kWidth;
    const int chunks = layer.in_channels / kChunk, gap = layer.dilation, period = kSide * gap;
    // A dilated layer is a plain one on each of several interleaved lattices.
    const int across = (layer.cols + period - 1) / period * gap,
              count = (layer.rows + period - 1) / period * gap * across;
    auto first_of = [=](int patch) { return patch / gap * period + patch % gap; };
    // Wide layers take more patches at once, as their weights come from beyond the second-level cache.
    const int groups = layer.in_channels > 64 ? 2 : 1, batch = groups * kGroup;
    // The odd steps keep a patch's points out of one cache set.
    const int in_step = batch * chunks + 2, sum_step = batch * kParts + kParts;
    Scratch<Shorts> inputs(kPoints * in_step);
    Scratch<Sums> sums(kPoints * sum_step);
    const std::vector<u8> zeros(layer.in_channels);
    for (int first = 0; first < count; first += batch) {
        const int size = std::min(batch, count - first);
        int lefts[2 * kGroup], tops[2 * kGroup];
        for (int i = 0; i < size; ++i) {
            const int left = lefts[i] = first_of((first + i) % across), top = tops[i] = first_of((first + i) / across);
            const u8* pixels[kSpan][kSpan];
            const bool inside = std::min(left, top) >= layer.pad && left - layer.pad + 5 * gap < layer.in_cols &&
                                top - layer.pad + 5 * gap < layer.in_rows;
            const u8* corner = layer.input(left, top, zeros.data());
            for (int y = 0; y < kSpan; ++y)
                for (int x = 0; x < kSpan; ++x)
                    pixels[y][x] = inside ? corner + (i64(y) * layer.in_cols + x) * gap * layer.in_channels
                                          : layer.input(left + x * gap, top + y * gap, zeros.data());
            for (int chunk = 0; chunk < chunks; ++chunk) {
                Shorts line[kSpan], half[kSpan][kSpan], *to = &inputs[place_in_groups(i, chunk, chunks)];
#pragma GCC unroll 8
                for (int y = 0; y < kSpan; ++y) {
                    for (int x = 0; x < kSpan; ++x) line[x] = Isa::shorts(pixels[y][x] + chunk * kChunk);
                    spread(line, &half[0][y], kSpan);
                }
#pragma GCC unroll 8
                for (int x = 0; x < kSpan; ++x) spread(half[x], to + x * in_step, kSpan * in_step);
            }
        }
        const short* weights = layer.weights;
        for (int channel = 0; channel < layer.channels; channel += kChunk) {
            for (int point = 0; point < kPoints; ++point, weights += layer.in_channels * kChunk)
                multiply<Isa>(&inputs[point * in_step], size, chunks, weights, &sums[point * sum_step]);
            for (int part = 0; part < kParts; ++part) {
                const Finisher<Isa> finish(layer, channel + part * Isa::kWidth, kExcess);
                for (int i = 0; i < size; ++i) {
                    Sums half[kSpan][kSide], line[kSide];
#pragma GCC unroll 8
                    for (int x = 0; x < kSpan; ++x)
                        collect(&sums[x * sum_step + i * kParts + part], kSpan * sum_step, half[x]);
#pragma GCC unroll 8
                    for (int y = 0; y < kSide; ++y) {
                        if (tops[i] + y * gap >= layer.rows) break;
                        collect(&half[0][y], kSide, line);
                        const i64 start = i64(tops[i] + y * gap) * layer.cols + lefts[i];
#pragma GCC unroll 8
                        for (int x = 0; x < kSide; ++x)
                            if (lefts[i] + x * gap < layer.cols)
                                finish(line[x] * kNinth, (start + x * gap) * layer.channels);
                    }
                }
            }
        }
    }
}

// Any other layer. With `up`, each sum goes to four outputs.
template <class Isa> GR_HD void convolve_pixels(const ByteLayer layer) {
    constexpr int kParts = kChunk / Isa::kWidth;
    const int own_chunks = layer.in_channels / kChunk, chunks = layer.kernel * layer.kernel * own_chunks;
    const int cols = layer.cols >> layer.up, side = 1 << layer.up;
    Scratch<Shorts> inputs(kGroup * chunks);
    Scratch<typename Isa::Sums> sums(kGroup * kParts);
    const std::vector<u8> zeros(layer.in_channels);
    for (int y = 0; y < layer.rows >> layer.up; ++y) {
        for (int left = 0; left < cols; left += kGroup) {
            const int size = std::min(kGroup, cols - left);
            for (int tap = 0; tap < layer.kernel * layer.kernel; ++tap) {
                const int dx = tap % layer.kernel * layer.dilation, dy = tap / layer.kernel * layer.dilation;
                for (int i = 0; i < size; ++i) {
                    const u8* pixel = layer.input((left + i) * layer.stride + dx, y * layer.stride + dy, zeros.data());
                    for (int chunk = 0; chunk < own_chunks; ++chunk)
                        inputs[place_in_groups(i, tap * own_chunks + chunk, chunks)] =
                            Isa::shorts(pixel + chunk * kChunk);
                }
            }
            for (int channel = 0; channel < layer.channels; channel += kChunk) {
                multiply<Isa>(&inputs[0], size, chunks, layer.weights + i64(channel) * chunks * kChunk, &sums[0]);
                for (int part = 0; part < kParts; ++part) {
                    const Finisher<Isa> finish(layer, channel + part * Isa::kWidth, 1.f);
                    for (int dy = 0; dy < side; ++dy) {
                        const i64 start = i64(y * side + dy) * layer.cols + left * side;
                        for (int x = 0; x < size * side; ++x)
                            finish(sums[(x >> layer.up) * kParts + part], (start + x) * layer.channels);
                    }
                }
            }
        }
    }
}

void convolve_bytes(In<u8> in, int in_rows, int in_cols, int in_channels, In<short> weights, In<float> gains,
                    In<float> offsets, int kernel, int stride, int dilation, int pad, int up, int has_skip, In<u8> skip,
                    float skip_gain, int rows, int cols, int channels, Out<u8> out) {
    require(use_avx2, "the instruction set");
    require(std::min({in_rows, in_cols, in_channels, rows, cols, channels, kernel, stride, dilation}) >= 1, "a size");
    require(std::max({kernel, stride, dilation, pad}) <= 16 && pad >= 0 && u32(up) <= 1, "the layer");
    require(!up || (kernel == 1 && rows % 2 == 0 && cols % 2 == 0), "the doubling");
    require(in_channels % kChunk == 0 && channels % kChunk == 0 && std::max(in_channels, channels) <= 4096, "channels");
    require(std::max(rows, cols) < 1 << 24 && i64(rows) * cols < 1 << 28, "the map's size");
    const bool by_patches = (kernel == 2 || kernel == 3) && stride == 1;
    const i64 size = i64(rows) * cols * channels, taps = by_patches ? kPoints : kernel * kernel;
    const ByteLayer layer{sized(in, i64(in_rows) * in_cols * in_channels, "in"),
                          has_skip ? sized(skip, size, "skip") : nullptr,
                          sized(weights, taps * in_channels * channels, "weights"),
                          sized(gains, channels, "gains"),
                          sized(offsets, channels, "offsets"),
                          sized(out, size, "out"),
                          skip_gain,
                          in_rows,
                          in_cols,
                          in_channels,
                          rows,
                          cols,
                          channels,
                          kernel,
                          stride,
                          dilation,
                          pad,
                          up};
    with_products([=](auto isa) __attribute__((always_inline)) {
        using Isa = decltype(isa);
        if (!by_patches) return convolve_pixels<Isa>(layer);
        kernel == 2 ? convolve_patches<Isa, 5>(layer) : convolve_patches<Isa, 4>(layer);
    });
}
#endif

}  // namespace

void bind_quantised([[maybe_unused]] nb::module_& module) {
#if defined(__x86_64__)
    bind(module, "convolve_bytes", convolve_bytes);
#endif
}

}  // namespace gr
