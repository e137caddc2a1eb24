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
                 int directions, int size, int invert, In<float> setting_array, Out<float> score_array) {
    const Plane grey = plane(grey_array, height, width, "grey");
    require(directions >= 1 && directions <= 64 && size >= 1 && size <= 4096, "directions or size");
    const int* places =
        within(sized(place_array, 2 * i64(count), "places"), 2 * i64(count), -(1 << 30), 1 << 30, "places");
    const int* offsets =
        within(sized(offset_array, 18 * directions * size, "offsets"), 18 * directions * size, -4096, 4096, "offsets");
    const OperatorSettings settings = *reinterpret_cast<const OperatorSettings*>(sized(setting_array, 6, "settings"));
    float* scores = sized(score_array, count, "scores");
    with_simd([=] {
        for (i64 i = 0; i < count; ++i)
            scores[i] = road_score(grey, places[2 * i], places[2 * i + 1], offsets, directions, size, invert, settings);
    });
}

}  // namespace

void bind_radar(nb::module_& module) {
    bind(module, "despeckle", despeckle);
    bind(module, "road_scores", road_scores);
}

}  // namespace gr
