#include "../radar.cuh"

#include "host.hpp"

namespace gr {
namespace {

void despeckle(In<float> image_array, In<u8> valid_array, int height, int width, int radius, float speckle,
               Out<float> out_array) {
    const float* samples = image(image_array, height, width, "image");
    const Plane valid = plane(valid_array, height, width, "valid");
    float* out = image(out_array, height, width, "out");
    require(radius >= 0 && radius <= 32, "radius");
    with_simd([=] {
        for (int y = 0; y < height; ++y)
            for (int x = 0; x < width; ++x) out[y * width + x] = lee_filter(samples, valid, x, y, radius, speckle);
    });
}

void road_scores(In<u8> grey_array, int height, int width, In<int> place_array, int count, In<int> offset_array,
                 int directions, int tried, int size, int invert, In<float> setting_array, Out<float> score_array) {
    const Plane grey = plane(grey_array, height, width, "grey");
    require(directions >= 1 && directions <= 64 && size >= 1 && size <= 4096, "directions or size");
    require(tried >= 1 && tried <= directions, "tried");
    const OperatorPlace* places = reinterpret_cast<const OperatorPlace*>(
        within(sized(place_array, 3 * i64(count), "places"), 3 * i64(count), -(1 << 30), 1 << 30, "places"));
    for (int i = 0; i < count; ++i) require(u32(places[i].direction) < u32(directions), "a place's direction");
    const int samples = 9 * directions * size;
    const int* offsets = within(sized(offset_array, 2 * samples, "offsets"), 2 * samples, -4096, 4096, "offsets");
    const OperatorSettings settings = *reinterpret_cast<const OperatorSettings*>(sized(setting_array, 6, "settings"));
    float* scores = sized(score_array, count, "scores");
    std::vector<i64> steps(samples);
    int reach = 0;
    for (int n = 0; n < samples; ++n) {
        steps[n] = i64(offsets[2 * n + 1]) * width + offsets[2 * n];
        reach = std::max({reach, magnitude(offsets[2 * n]), magnitude(offsets[2 * n + 1])});
    }
    with_simd([=, steps = steps.data()] {
        for (int i = 0; i < count; ++i) {
            const OperatorPlace at = places[i];
            auto score = [&](auto sample) {
                return road_score(sample, at.direction, tried, directions, size, invert, settings);
            };
            if (grey.holds(at.x - reach, at.y - reach) && grey.holds(at.x + reach, at.y + reach))
                scores[i] = score([&, own = grey.data + at.y * width + at.x](int n) { return own[steps[n]]; });
            else
                scores[i] =
                    score([&](int n) { return grey.or_edge(at.x + offsets[2 * n], at.y + offsets[2 * n + 1]); });
        }
    });
}

}  // namespace

void bind_radar(nb::module_& module) {
    bind(module, "despeckle", despeckle);
    bind(module, "road_scores", road_scores);
}

}  // namespace gr
