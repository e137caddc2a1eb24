// The learned detector's network: from samples to its first feature map, a layer, and from its head to road levels.
// A feature map is (rows, columns, channels), of half floats, or on the CPU of the bytes of a quantised model.
#pragma once
#include "channels.cuh"

namespace gr {

// Tensor cores multiply squares of this side, so channels come in multiples of it.
constexpr int kChunk = 16;
// The head gives the logits of 2 x 2 pixels at half the resolution in its first four channels.
constexpr int kHeadStride = 4;
// What lies below the mean of a square with this radius is lowered by this many times the difference.
constexpr int kValleyRadius = 2;
constexpr float kDeepening = 3.f;
// The largest half float.
constexpr float kLargestHalf = 65504.f;

#if defined(__CUDA_ARCH__)
GR_HD float from_half(u16 half) {
    float value;
    asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(half));
    return value;
}
GR_HD u16 to_half(float value) {
    u16 half;
    asm("cvt.rn.f16.f32 %0, %1;" : "=h"(half) : "f"(value));
    return half;
}
#else
// Finite values only. A half's bits, moved to a float's places, are the same number times 2^-112.
GR_HD float from_half(u16 half) {
    return bit_cast<float>(u32(half & 0x8000) << 16 | u32(half & 0x7fff) << 13) * 0x1p112f;
}
GR_HD u16 to_half(float value) {
    const u32 bits = bit_cast<u32>(value), sign = bits >> 16 & 0x8000, size = bits & 0x7fffffff;
    if (magnitude(value) < 0x1p-14f) return u16(sign | u32(rintf(magnitude(value) * 0x1p24f)));
    return u16(sign | (size - (112u << 23) + 0xfff + (size >> 13 & 1)) >> 13);  // to the nearest, or the even one
}
#endif

// How samples become a network's input. A strided first layer reads squares of `side` pixels as one, with a rim of
// `pad`; channel (row * side + column) * 3 + colour holds each. `blank` stands for what is invalid or outside.
struct Packing {
    int side, pad, channels;
    float low, high, blank;

    GR_HD int squares(int pixels) const { return (pixels + 2 * pad) / side; }
    template <class T, class Band> GR_HD T input(Band band, const float* weights, int bands, int colour) const {
        return clamp(weighted_sum<T>(band, weights + colour * (bands + 1), bands), all_lanes<T>(low),
                     all_lanes<T>(high));
    }
};

// One layer: a convolution of the input, doubled first if `up`; then the bias, the skip and ReLU.
// Weights are (input chunks, taps, output channels, kChunk).
struct Layer {
    int in_rows, in_cols, in_channels, rows, cols, channels, kernel, stride, dilation, pad, up, has_skip, relu;

    // Where the pixel (x, y) of the padded, doubled input is stored, or -1 in the padding.
    GR_HD i64 input_at(int x, int y) const {
        const bool inside = u32(x - pad) < u32(in_cols << up) && u32(y - pad) < u32(in_rows << up);
        return inside ? (i64((y - pad) >> up) * in_cols + ((x - pad) >> up)) * in_channels : -1;
    }
    GR_HD int weights_at(int chunk, int tap, int channel) const {
        return ((chunk * kernel * kernel + tap) * channels + channel) * kChunk;
    }
    GR_HD u16 output(float sum, float bias, u16 skip) const {
        return to_half(clamp(sum + bias + from_half(skip), relu ? 0.f : -kLargestHalf, kLargestHalf));
    }
};

// The head's map. A logit is its stored number, less `zero`, times `scale`.
struct Head {
    const void* data;
    int type, rows, cols, channels;
    float scale, zero;

    GR_HD bool holds(int x, int y) const { return u32(x) < u32(2 * cols) && u32(y) < u32(2 * rows); }
    // These take places at half the resolution.
    GR_HD i64 index_of(int x, int y) const { return (i64(y / 2) * cols + x / 2) * channels + y % 2 * 2 + x % 2; }
    GR_HD float probability_of(float stored) const { return logistic((stored - zero) * scale); }
    GR_HD float probability(int x, int y) const {
        const i64 at = index_of(x, y);
        return probability_of(type == kUint8 ? float(static_cast<const u8*>(data)[at])
                                             : from_half(static_cast<const u16*>(data)[at]));
    }
};

// How many of the places within kValleyRadius of `at` lie on an axis of `count`.
GR_HD float valley_span(int at, int count) {
    return float(lesser(at + kValleyRadius, count - 1) - greater(at - kValleyRadius, 0) + 1);
}
// Deepening keeps the two carriageways of a road apart.
GR_HD float deepened(float own, float mean) { return greater(own - kDeepening * greater(mean - own, 0.f), 0.f); }
// Bilinear doubling: a new pixel lies a quarter of the way from its own old one to the next.
GR_HD float doubled(float own, float next) { return 0.75f * own + 0.25f * next; }
GR_HD u8 road_level(float probability) { return u8(int(probability * 255.f + 0.5f)); }

}  // namespace gr
