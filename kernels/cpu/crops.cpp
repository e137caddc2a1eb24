// Cutting training crops. It has no CUDA counterpart: many cores draw crops while the GPU learns.
#include "host.hpp"

namespace gr {
namespace {

// `pixels` (height, width, 8) hold a lane for each plane. Pixel (x, y) of `crop` (8, side, side) is interpolated at
// `matrix` (2, 3) times (x, y, 1), where the middle of the first of them is 0. Beyond them the value is 0.
void cut_crop(In<u8> pixel_array, int height, int width, In<float> matrix_array, int side, Out<float> crop_array) {
    require(height > 0 && width > 0 && side >= 1 && side <= 4096, "a size");
    const u8* pixels = sized(pixel_array, i64(height) * width * kLanes, "pixels");
    const float* m = sized(matrix_array, 6, "matrix");
    float* crop = sized(crop_array, kLanes * side * side, "crop");
    require(std::all_of(m, m + 6, [&](float value) { return magnitude(value) * float(side) < 1e8f; }), "matrix");
    with_simd([=] {
        auto at = [&](int x, int y) {
            if (u32(x) >= u32(width) || u32(y) >= u32(height)) return Floats{};
            const u8* own = pixels + (i64(y) * width + x) * kLanes;
            return __builtin_convertvector(Ints{own[0], own[1], own[2], own[3], own[4], own[5], own[6], own[7]},
                                           Floats);
        };
        std::vector<float> row(size_t(side) * kLanes);
        for (int v = 0; v < side; ++v) {
            for (int u = 0; u < side; ++u) {
                const float at_x = m[0] * float(u) + m[1] * float(v) + m[2];
                const float at_y = m[3] * float(u) + m[4] * float(v) + m[5];
                const float left = floorf(at_x), top = floorf(at_y);
                const int x = int(left), y = int(top);
                store(&row[u * kLanes], bilinear(at(x, y), at(x + 1, y), at(x, y + 1), at(x + 1, y + 1),
                                                 all_lanes<Floats>(at_x - left), all_lanes<Floats>(at_y - top)));
            }
            for (int plane = 0; plane < kLanes; ++plane)
                for (int u = 0; u < side; ++u) crop[(plane * side + v) * side + u] = row[u * kLanes + plane];
        }
    });
}

}  // namespace

void bind_crops(nb::module_& module) { bind(module, "cut_crop", cut_crop); }

}  // namespace gr
