// Line points and widths (Steger 1998).
#pragma once
#include "common.cuh"

namespace gr {

constexpr int kMaxGaussianRadius = 48;

struct Tap {
    float smooth, slope, curve;
};  // a Gaussian and its derivatives at one offset
template <class T> struct RowSums { T smooth, slope, curve; };
template <class T> struct Derivatives { T x, y, xx, xy, yy; };

// `pixel(k)` is the grey level k columns to the right.
template <class T, class Pixel> GR_HD RowSums<T> filter_row(Pixel pixel, const Tap* taps, int radius) {
    const T centre = pixel(0);
    RowSums<T> sums{centre * taps[0].smooth, T{}, centre * taps[0].curve};
    for (int k = 1; k <= radius; ++k) {
        const T ahead = pixel(k), behind = pixel(-k), both = ahead + behind;
        sums.smooth = sums.smooth + both * taps[k].smooth;
        sums.slope = sums.slope + (ahead - behind) * taps[k].slope;
        sums.curve = sums.curve + both * taps[k].curve;
    }
    return sums;
}

// `row(k)` gives the row sums k rows below.
template <class T, class Row> GR_HD Derivatives<T> filter_column(Row row, const Tap* taps, int radius) {
    const RowSums<T> centre = row(0);
    Derivatives<T> d{centre.slope * taps[0].smooth, T{}, centre.curve * taps[0].smooth, T{},
                     centre.smooth * taps[0].curve};
    for (int k = 1; k <= radius; ++k) {
        const RowSums<T> below = row(k), above = row(-k);
        d.x = d.x + (below.slope + above.slope) * taps[k].smooth;
        d.y = d.y + (below.smooth - above.smooth) * taps[k].slope;
        d.xx = d.xx + (below.curve + above.curve) * taps[k].smooth;
        d.xy = d.xy + (below.slope - above.slope) * taps[k].slope;
        d.yy = d.yy + (below.smooth + above.smooth) * taps[k].curve;
    }
    return d;
}

// `level` is 0 where the pixel holds no line point; else the point lies `offset` along the normal.
template <class T> struct LinePoint { T level, normal_x, normal_y, offset; };

// `gain` turns curvature into the contrast of a bar; it is positive for bright lines.
// `roundness` is how much the curvature along the line, which marks a blob, counts against it.
template <class T> GR_HD LinePoint<T> line_point(const Derivatives<T>& d, float gain, float roundness) {
    const float sign = gain > 0 ? -1.f : 1.f;
    const T mean = (d.xx + d.yy) * (0.5f * sign), skew = (d.xx - d.yy) * (0.5f * sign), twist = d.xy * sign;
    const T spread = root(skew * skew + twist * twist), across = mean + spread, along = mean - spread;
    const T x = skew > T{} ? skew + spread : twist, y = skew > T{} ? twist : spread - skew;
    const T tiny = all_lanes<T>(1e-12f), inverse = 1.f / greater(root(x * x + y * y), tiny);
    const T normal_x = x * inverse, normal_y = y * inverse;
    const T offset = (d.x * normal_x + d.y * normal_y) * -sign / greater(across, tiny);
    // A little over half a pixel, or both neighbours of a point on their border would disown it.
    const T outside = magnitude(offset) * greater(magnitude(normal_x), magnitude(normal_y)) - 0.6f;
    const T level = (across - greater(along, T{}) * roundness) * magnitude(gain);
    return {greater(outside, magnitude(along) - across) <= T{} ? lesser(level, all_lanes<T>(255.f)) : T{}, normal_x,
            normal_y, offset};
}

struct PackedPoint {
    i8 normal_x, normal_y, offset, scale;
};

// Keeps the point if it is the pixel's strongest so far. One with nodata beside it is only an edge.
GR_HD void keep_point(const LinePoint<float>& point, const Plane& valid, int x, int y, float flank, int scale,
                      u8* levels, PackedPoint* points) {
    const int at = y * valid.width + x, level = int(point.level);
    if (level <= levels[at] || !valid.data[at]) return;
    const int dx = nearest_int(point.normal_x * flank), dy = nearest_int(point.normal_y * flank);
    if (!valid.or_zero(x + dx, y + dy) || !valid.or_zero(x - dx, y - dy)) return;
    levels[at] = u8(level);
    points[at] = {i8(nearest_int(point.normal_x * 127.f)), i8(nearest_int(point.normal_y * 127.f)),
                  i8(nearest_int(point.offset * 127.f)), i8(scale)};
}

constexpr int kProfileFields = 7;

// The edges are the steepest falls of the grey level along the normal. They are read from the image
// itself, not the smoothed one, so their distance needs no correction for the scale.
// `reaches` holds, for each scale, how far to look: negative for dark lines.
// Writes the offset (x, y), the normal (x, y), the width, the grey level and the weaker edge's fall.
GR_HD void line_profile(const Plane& grey, int pixel, PackedPoint point, const int* reaches, int scales, float* out) {
    const int x = pixel % grey.width, y = pixel / grey.width,
              signed_reach = reaches[clamp(int(point.scale), 0, scales - 1)];
    const float nx = float(point.normal_x) / 127.f, ny = float(point.normal_y) / 127.f,
                offset = float(point.offset) / 127.f;
    const float polarity = signed_reach > 0 ? 1.f : -1.f;
    auto level = [&](float across) {
        const float dx = (offset + across) * nx, dy = (offset + across) * ny;
        return 0.5f *
               (grey.beside(x, y, dx - 0.7f * ny, dy + 0.7f * nx) + grey.beside(x, y, dx + 0.7f * ny, dy - 0.7f * nx));
    };
    const float centre = level(0.f);
    float width = 0, weaker = 255.f;
    for (int side = -1; side <= 1; side += 2) {
        float inner = centre, outer = level(float(side)), before = 0, fall = polarity * (inner - outer);
        float steepest = -255.f, edge = 0.5f, drop = 0;
        for (int k = 1; k <= magnitude(signed_reach); ++k) {
            inner = outer, outer = level(float(side * (k + 1)));
            const float after = polarity * (inner - outer);
            if (fall > steepest) {
                const float low = greater(before, 0.f), high = greater(after, 0.f);
                steepest = fall, drop = polarity * (centre - outer);
                edge = float(k) - 0.5f + (high - low) / greater(low + greater(fall, 0.f) + high, 1e-3f);
            }
            before = fall, fall = after;
        }
        width += edge, weaker = lesser(weaker, drop);
    }
    out[0] = offset * nx, out[1] = offset * ny, out[2] = nx, out[3] = ny, out[4] = width, out[5] = centre,
    out[6] = weaker;
}

}  // namespace gr
