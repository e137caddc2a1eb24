#include "../gaps.cuh"

#include "tracing.hpp"

namespace gr {
namespace {

void loose_ends(In<u8> skeleton, int height, int width, int origin_x, int origin_y, int spacing, int left, int top,
                int right, int bottom, Out<float> end_array, int capacity, Out<int> found_array) {
    const Tracer tracer{plane(skeleton, height, width, "skeleton"), {}, origin_x, origin_y, spacing};
    LooseEnd* ends = reinterpret_cast<LooseEnd*>(sized(end_array, 4 * i64(capacity), "ends"));
    int* found = sized(found_array, 1, "found");
    each_skeleton_pixel(tracer, left, top, right, bottom, [=](int x, int y) {
        LooseEnd end;
        if (!is_loose_end(tracer, x, y, end)) return;
        if (const int slot = (*found)++; u32(slot) < u32(capacity)) ends[slot] = end;
    });
}

void paint_paths(In<u8> level_array, In<u8> cell_array, int height, int width, In<float> cost_array, int steps,
                 float limit, In<float> end_array, int count, Out<u8> painted_array, Out<int> path_array) {
    const Plane levels = plane(level_array, height, width, "levels"), cells = plane(cell_array, height, width, "cells");
    const float *costs = sized(cost_array, 256, "costs"), *values = sized(end_array, 4 * i64(count), "ends");
    u8* painted = image(painted_array, height, width, "painted");
    int* paths = sized(path_array, 1, "paths");
    require(steps >= 0 && steps <= kMostSteps && limit < kUnreached && painted != cells.data, "the lattice");
    require(std::all_of(costs, costs + 256, [](float cost) { return cost >= 0 && cost < 1e6f; }), "costs");
    require(std::all_of(values, values + 4 * i64(count), [](float value) { return magnitude(value) < 1e6f; }), "ends");
    with_simd([=] {
        PathSearch search{};
        for (int i = 0; i < count; ++i)
            *paths += paint_best_path(Alone{}, {levels, cells, costs, steps, load<LooseEnd>(values + 4 * i)}, limit,
                                      search, [&](int pixel) { painted[pixel] = kOn; });
    });
}

}  // namespace

void bind_gaps(nb::module_& module) {
    bind(module, "loose_ends", loose_ends);
    bind(module, "paint_paths", paint_paths);
}

}  // namespace gr
