#include "../channels.cuh"

#include "blocks.hpp"

namespace gr {
namespace {

GR_HD void keep_valid(const float* __restrict values, const u8* __restrict valid, float* __restrict out, int count) {
    for (int i = 0; i < count; ++i) {
        const float value = values[i];
        out[i] = valid[i] ? value : 0.f;
    }
}

void mix_bands(AnySamples samples, int type, int bands, In<u8> valid_array, int count, In<float> weight_array,
               int outputs, Out<float> mixed_array) {
    const u8* valid = sized(valid_array, count, "valid");
    const float* weights = sized(weight_array, i64(outputs) * (i64(bands) + 1), "weights");
    float* mixed = sized(mixed_array, i64(outputs) * count, "mixed");
    each_block(samples, type, bands, count, [=](const SampleBlock& block) {
        float values[kBlock];
        for (int c = 0; c < outputs; ++c) {
            block.evaluate(values,
                           [&](auto band, int n) { return weighted_sum<Floats>(band, weights + c * (n + 1), n); });
            keep_valid(values, valid + block.first, mixed + i64(c) * count + block.first, block.size);
        }
    });
}

void grey_levels(AnySamples samples, int type, int bands, In<u8> valid_array, int count, In<float> weight_array,
                 int sums, int fill, Out<u8> grey_array) {
    const u8* valid = sized(valid_array, count, "valid");
    require(sums >= 1, "sums");
    const float* weights = sized(weight_array, i64(sums) * (i64(bands) + 1), "weights");
    u8* grey = sized(grey_array, count, "grey");
    each_block(samples, type, bands, count, [=](const SampleBlock& block) {
        float values[kBlock];
        block.evaluate(values, [&](auto band, int n) { return grey_level<Floats>(band, weights, n, sums); });
        to_bytes(values, valid + block.first, u8(fill), grey + block.first, block.size);
    });
}

}  // namespace

void bind_channels(nb::module_& module) {
    bind(module, "mix_bands", mix_bands);
    bind(module, "grey_levels", grey_levels);
}

}  // namespace gr
