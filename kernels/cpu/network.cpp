// On a CPU, the layers between `pack_squares` and `road_levels` run in bytes (quantised.cpp). The plain `convolve` here is
// what `doctor` holds a GPU's against.
#include "../network.cuh"

#include "blocks.hpp"

namespace gr {
namespace {

// One row of each square, from the three `colours` of a row of pixels. With the side as a constant, the copies unroll.
template <int kKnownSide, class T> GR_HD void interleave(const T* __restrict colours, int length, int any_side,
                                                         int channels, T* __restrict mixed, T* __restrict to) {
    for (int x = 0; x < length; ++x)
        for (int colour = 0; colour < 3; ++colour) mixed[3 * x + colour] = colours[colour * length + x];
    const int side = kKnownSide ? kKnownSide : any_side;
    for (int square = 0; square < length / side; ++square)
        std::memcpy(to + i64(square) * channels, mixed + square * 3 * side, 3 * side * sizeof(T));
}

template <class T, class Store> void pack_rows(const AnySamples& samples, int type, int bands, const Plane& valid,
                                               const float* weights, const Packing& packing, T* packed, Store stored) {
    const int side = packing.side, cols = packing.squares(valid.width), length = cols * side;
    const T blank = stored(packing.blank);
    const i64 row_size = i64(cols) * packing.channels;
    std::fill_n(packed, packing.squares(valid.height) * row_size, blank);
    std::vector<T> line(6 * size_t(length), blank);
    T *colours = line.data(), *mixed = colours + 3 * length;
    each_block_of_rows(samples, type, bands, valid.height, valid.width, [=](const SampleBlock& block) {
        const int y = block.first / valid.width + packing.pad, x = block.first % valid.width;
        const u8* __restrict is_valid = valid.data + block.first;
        for (int colour = 0; colour < 3; ++colour) {
            float values[kBlock];
            block.evaluate(values, [&](auto band, int n) { return packing.input<Floats>(band, weights, n, colour); });
            T* __restrict to = colours + colour * length + packing.pad + x;
            for (int i = 0, size = block.size; i < size; ++i) {
                const T value = stored(values[i]);
                to[i] = is_valid[i] ? value : blank;
            }
        }
        if (x + block.size < valid.width) return;
        T* to = packed + y / side * row_size + y % side * side * 3;
        side == 4 ? interleave<4>(colours, length, side, packing.channels, mixed, to)
                  : interleave<0>(colours, length, side, packing.channels, mixed, to);
    });
}

void pack_squares(AnySamples samples, int type, int bands, In<u8> valid_array, int count, int width,
                  In<float> weight_array, int side, int pad, int channels, float low, float high, float blank,
                  nb::ndarray<nb::c_contig, nb::device::cpu> packed) {
    require(width > 0 && count % width == 0, "width");
    const Plane valid = plane(valid_array, count / width, width, "valid");
    require(side >= 1 && side <= 16 && pad >= 0 && pad < side && channels >= 3 * side * side, "the squares");
    require((valid.width + 2 * pad) % side == 0 && (valid.height + 2 * pad) % side == 0, "the image's size");
    const Packing packing{side, pad, channels, low, high, blank};
    const float* weights = sized(weight_array, 3 * (i64(bands) + 1), "weights");
    void* data = sized(packed, i64(packing.squares(width)) * packing.squares(valid.height) * channels, "packed");
    const bool is_bytes = packed.dtype() == nb::dtype<u8>();
    require(is_bytes || packed.dtype() == nb::dtype<u16>(), "the type of packed");
    const float least = is_bytes ? 0.f : -kLargestHalf, most = is_bytes ? 255.f : kLargestHalf;
    require(least <= low && low <= blank && blank <= high && high <= most, "the range");
    if (is_bytes)
        pack_rows(samples, type, bands, valid, weights, packing, static_cast<u8*>(data),
                  [](float value) { return u8(int(value + 0.5f)); });
    else
        pack_rows(samples, type, bands, valid, weights, packing, static_cast<u16*>(data),
                  [](float value) { return to_half(value); });
}

void convolve(In<u16> in_array, int images, int in_rows, int in_cols, int in_channels, In<u16> weight_array,
              In<float> bias_array, int kernel, int stride, int dilation, int pad, int up, int relu, int has_skip,
              In<u16> skip_array, int rows, int cols, int channels, Out<u16> out_array) {
    require(std::min({images, in_rows, in_cols, in_channels, rows, cols, channels, kernel, stride, dilation}) >= 1,
            "a size");
    require(std::max({kernel, stride, dilation, pad}) <= 16 && pad >= 0 && u32(up) <= 1, "the layer");
    require(in_channels % kChunk == 0, "in_channels");
    const Layer layer{in_rows, in_cols,  in_channels, rows, cols,     channels, kernel,
                      stride,  dilation, pad,         up,   has_skip, relu};
    const u16* in = sized(in_array, i64(images) * in_rows * in_cols * in_channels, "in");
    const u16* halves = sized(weight_array, i64(kernel) * kernel * in_channels * channels, "weights");
    const float* bias = sized(bias_array, channels, "bias");
    u16* out = sized(out_array, i64(images) * rows * cols * channels, "out");
    const u16* skip = sized(skip_array, has_skip ? i64(images) * rows * cols * channels : 1, "skip");
    std::vector<float> weights(weight_array.size()), sums(channels);
    std::transform(halves, halves + weights.size(), weights.begin(), [](u16 half) { return from_half(half); });
    for (i64 pixel = 0; pixel < i64(images) * rows * cols; ++pixel) {
        const u16* own = in + pixel / cols / rows * in_rows * in_cols * in_channels;
        std::fill(sums.begin(), sums.end(), 0.f);
        for (int tap = 0; tap < kernel * kernel; ++tap) {
            const i64 at = layer.input_at(int(pixel % cols) * stride + tap % kernel * dilation,
                                          int(pixel / cols % rows) * stride + tap / kernel * dilation);
            for (int input = 0; at >= 0 && input < in_channels; ++input) {
                const float* filter = &weights[layer.weights_at(input / kChunk, tap, 0) + input % kChunk];
                const float value = from_half(own[at + input]);
                for (int channel = 0; channel < channels; ++channel) sums[channel] += value * filter[channel * kChunk];
            }
        }
        for (int channel = 0; channel < channels; ++channel) {
            const i64 at = pixel * channels + channel;
            out[at] = layer.output(sums[channel], bias[channel], has_skip ? skip[at] : 0);
        }
    }
}

constexpr int kValleySide = 2 * kValleyRadius + 1;

// A row of deepened probabilities, with its end pixels repeated beyond it, from the plain rows around it.
GR_HD void deepen_row(const float* const* plain, const float* __restrict spans, float span_down, int count,
                      float* __restrict columns, float* __restrict deep) {
    for (int x = 0; x < count; ++x) {
        float column = 0.f;
        for (int dy = 0; dy < kValleySide; ++dy) column += plain[dy][x];
        columns[x + kValleyRadius] = column;
    }
    const float* __restrict own = plain[kValleyRadius];
    for (int x = 0; x < count; ++x) {
        float sum = 0.f;
        for (int dx = 0; dx < kValleySide; ++dx) sum += columns[x + dx];
        deep[x + 1] = deepened(own[x], sum / (spans[x] * span_down));
    }
    deep[0] = deep[1], deep[count + 1] = deep[count];
}

GR_HD void double_row(const float* __restrict own, const float* __restrict next, int count, float* __restrict between,
                      const u8* __restrict valid, u8* __restrict levels) {
    for (int x = 0; x < count + 2; ++x) between[x] = doubled(own[x], next[x]);
    for (int x = 0; x < count; ++x) {
        levels[2 * x] = road_level(doubled(between[x + 1], between[x]));
        levels[2 * x + 1] = road_level(doubled(between[x + 1], between[x + 2]));
    }
    for (int x = 0; x < 2 * count; ++x) levels[x] &= u8(-(valid[x] != 0));
}

void road_levels(AnySamples head_array, int type, int rows, int cols, int channels, float scale, float zero,
                 In<u8> valid_array, Out<u8> level_array) {
    require_type(head_array, type);
    require((type == kUint8 || type == kUint16) && channels >= 4 && rows < 1 << 24 && cols < 1 << 24, "the head");
    const u8* valid = image(valid_array, kHeadStride * rows, kHeadStride * cols, "valid");
    u8* levels = image(level_array, kHeadStride * rows, kHeadStride * cols, "levels");
    const Head head{sized(head_array, i64(rows) * cols * channels, "head"), type, rows, cols, channels, scale, zero};
    const int count = 2 * cols, pitch = count + 2 * kValleyRadius;
    // Rings of the last plain and deepened rows, and three rows more.
    std::vector<float> memory(size_t(kValleySide + 2 + 3) * pitch, 0.f);
    float *plain = memory.data(), *deep = plain + kValleySide * pitch, *columns = deep + 2 * pitch;
    float *between = columns + pitch, *spans = between + pitch, of_byte[256];
    for (int x = 0; x < count; ++x) spans[x] = valley_span(x, count);
    for (int byte = 0; byte < 256; ++byte) of_byte[byte] = head.probability_of(float(byte));
    with_simd([=] {
        auto write = [&](int y, const float* own, const float* next) {
            double_row(own, next, count, between, valid + i64(y) * 2 * count, levels + i64(y) * 2 * count);
        };
        for (int y = -kValleyRadius; y < 2 * rows; ++y) {
            const int newest = y + kValleyRadius;
            float* row = plain + newest % kValleySide * pitch;
            if (newest >= 2 * rows) {
                std::fill_n(row, count, 0.f);
            } else if (type == kUint8) {
                const u8* bytes = static_cast<const u8*>(head.data) + head.index_of(0, newest);
                for (int x = 0; x < count; x += 2, bytes += channels)
                    row[x] = of_byte[bytes[0]], row[x + 1] = of_byte[bytes[1]];
            } else {
                for (int x = 0; x < count; ++x) row[x] = head.probability(x, newest);
            }
            if (y < 0) continue;
            const float* around[kValleySide];
            for (int dy = 0; dy < kValleySide; ++dy) around[dy] = plain + (newest + 1 + dy) % kValleySide * pitch;
            float *own = deep + y % 2 * pitch, *before = y ? deep + (y - 1) % 2 * pitch : own;
            deepen_row(around, spans, valley_span(y, 2 * rows), count, columns, own);
            if (y) write(2 * y - 1, before, own);
            write(2 * y, own, before);
            if (y == 2 * rows - 1) write(2 * y + 1, own, own);
        }
    });
}

}  // namespace

void bind_network(nb::module_& module) {
    bind(module, "pack_squares", pack_squares);
    bind(module, "convolve", convolve);
    bind(module, "road_levels", road_levels);
}

}  // namespace gr
