// Pixels of any sample type as blocks of floats that fit the first-level cache.
#pragma once
#include "host.hpp"

namespace gr {

constexpr int kBlock = 256;

struct SampleBlock {
    alignas(32) float bands[kMaxBands][kBlock] = {};
    int band_count, first = 0, size = 0;

    explicit SampleBlock(int band_count) : band_count(band_count) {}

    // Fills `out` with `formula(band, count)`, eight pixels at a time. With the usual count of bands as a constant,
    // sums unroll and a pixel stays in registers.
    template <class Formula> GR_HD void evaluate(float* __restrict out, Formula formula) const {
        auto with = [&](auto known) {
            for (int i = 0, past = size; i < past; i += kLanes)
                store(out + i, formula([&](int b) { return load<Floats>(&bands[b][i]); }, known));
        };
        band_count == 3 ? with(std::integral_constant<int, 3>{}) : with(band_count);
    }
};

template <class T> GR_HD void to_floats(const T* __restrict from, float* __restrict to, int count) {
    for (int i = 0; i < count; ++i) to[i] = float(from[i]);
}

inline const void* checked_samples(const AnySamples& samples, int type, int bands, int count) {
    require_type(samples, type);
    require(type != kInt32, "the sample type");
    require(bands >= 1 && bands <= kMaxBands, "bands");
    return sized(samples, i64(bands) * count, "samples");
}

// No block reaches over the end of a row.
template <class Visit>
void each_block_of_rows(const AnySamples& samples, int type, int bands, int rows, int width, Visit visit) {
    const int count = rows * width;
    const void* data = checked_samples(samples, type, bands, count);
    with_simd([=] {
        SampleBlock block(bands);
        for (; block.first < count; block.first += block.size) {
            block.size = std::min(kBlock, width - block.first % width);
            for (int b = 0; b < bands; ++b) {
                const i64 at = i64(b) * count + block.first;
                if (type == kUint8)
                    to_floats(static_cast<const u8*>(data) + at, block.bands[b], block.size);
                else if (type == kUint16)
                    to_floats(static_cast<const u16*>(data) + at, block.bands[b], block.size);
                else
                    to_floats(static_cast<const float*>(data) + at, block.bands[b], block.size);
            }
            visit(block);
        }
    });
}

template <class Visit> void each_block(const AnySamples& samples, int type, int bands, int count, Visit visit) {
    each_block_of_rows(samples, type, bands, 1, count, visit);
}

// Whole numbers from 0 to 255 where `valid`, else `fill`.
GR_HD void to_bytes(const float* __restrict values, const u8* __restrict valid, u8 fill, u8* __restrict out,
                    int count) {
    for (int i = 0; i < count; ++i) {
        const u8 value = u8(int(values[i]));
        out[i] = valid[i] ? value : fill;
    }
}

}  // namespace gr
