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
               In<float> bound_array, int outputs, Out<float> mixed_array) {
    const u8* valid = sized(valid_array, count, "valid");
    const float* weights = sized(weight_array, i64(outputs) * (i64(bands) + 1), "weights");
    const float* bounds = sized(bound_array, 2 * i64(outputs), "bounds");
    float* mixed = sized(mixed_array, i64(outputs) * count, "mixed");
    each_block(samples, type, bands, count, [=](const SampleBlock& block) {
        float values[kBlock];
        for (int c = 0; c < outputs; ++c) {
            const Floats low = all_lanes<Floats>(bounds[2 * c]), high = all_lanes<Floats>(bounds[2 * c + 1]);
            block.evaluate(values, [&](auto band, int n) {
                return clamp(weighted_sum<Floats>(band, weights + c * (n + 1), n), low, high);
            });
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

void class_levels(In<float> scores_array, int classes, int count, In<float> road_array, int is_logit,
                  Out<u8> level_array) {
    require(classes >= 1, "classes");
    const float* scores = sized(scores_array, i64(classes) * count, "scores");
    const float* is_road = sized(road_array, classes, "is_road");
    u8* levels = sized(level_array, count, "levels");
    with_simd([=] {
        int i = 0;
        for (; i + kLanes <= count; i += kLanes) {
            auto of_class = [&](int c) { return load<Floats>(scores + i64(c) * count + i); };
            const Floats found = class_level<Floats>(of_class, is_road, classes, is_logit);
            for (int lane = 0; lane < kLanes; ++lane) levels[i + lane] = u8(int(found[lane]));
        }
        auto of_class = [&](int c) { return scores[i64(c) * count + i]; };
        for (; i < count; ++i) levels[i] = u8(int(class_level<float>(of_class, is_road, classes, is_logit)));
    });
}

void edge_directions(AnySamples sample_array, int type, int bands, int height, int width, In<int> pixel_array,
                     int count, int step, Out<float> direction_array) {
    require(height > 0 && width > 0 && i64(height) * width < 1 << 30 && step >= 1 && step <= 1 << 16, "a size");
    const void* samples = checked_samples(sample_array, type, bands, height * width);
    const int* pixels = within(sized(pixel_array, count, "pixels"), count, 0, height * width - 1, "pixels");
    float* directions = sized(direction_array, 2 * i64(count), "directions");
    auto run = [=](auto known_type, auto known_bands) {
        for (int i = 0; i < count; ++i) {
            const int x = pixels[i] % width, y = pixels[i] / width;
            auto grey = [&](int dx, int dy) {
                return band_sum_at(samples, known_type, known_bands, height, width, x + dx * step, y + dy * step);
            };
            edge_direction(grey, directions + 2 * i64(i));
        }
    };
    with_simd([=] {
        if (type == kUint8 && bands == 3)
            run(std::integral_constant<int, kUint8>{}, std::integral_constant<int, 3>{});
        else
            run(type, bands);
    });
}

}  // namespace

void bind_channels(nb::module_& module) {
    bind(module, "mix_bands", mix_bands);
    bind(module, "grey_levels", grey_levels);
    bind(module, "class_levels", class_levels);
    bind(module, "edge_directions", edge_directions);
}

}  // namespace gr
