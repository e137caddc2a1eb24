// Visiting the pixels from which a skeleton is traced.
#pragma once
#include "../skeleton.cuh"
#include "host.hpp"

namespace gr {

// Calls `visit(x, y)` for each pixel of the skeleton within a window, row by row.
template <class Visit>
void each_skeleton_pixel(const Tracer& tracer, int left, int top, int right, int bottom, Visit visit) {
    const Plane skeleton = tracer.skeleton;
    const int spacing = tracer.spacing;
    require(spacing >= 1 && spacing <= 64 && (spacing & (spacing - 1)) == 0, "spacing");
    require(left >= 0 && top >= 0 && right <= skeleton.width && bottom <= skeleton.height, "the window");
    require(u32(tracer.origin_x) < u32(spacing) && u32(tracer.origin_y) < u32(spacing), "the origin");
    with_simd([=] {
        for (int y = top; y < bottom; ++y) {
            const u8* row = skeleton.data + y * skeleton.width;
            each_nonzero(row, left, right, [&](int x) __attribute__((always_inline)) {
                if (row[x] == kOn) visit(x, y);
            });
        }
    });
}

}  // namespace gr
