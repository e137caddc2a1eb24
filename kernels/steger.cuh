// Line points and widths (Steger 1998).
#pragma once
#include "common.cuh"

namespace gr {

constexpr int kMaxGaussianRadius = 48;

template <class T> struct Derivatives { T x, y, xx, xy, yy; };

// A Gaussian along one axis. `value(k)` lies k pixels on, and `taps` start in the middle.
template <class T, class Value> GR_HD T smoothed(Value value, const float* taps, int radius) {
    T sum = value(0) * taps[0];
    for (int k = 1; k <= radius; ++k) sum = sum + (value(k) + value(-k)) * taps[k];
    return sum;
}

// Differences of the smoothed image `at(dx, dy)` cost a quarter of five filters with the Gaussian's derivatives.
template <class T, class At> GR_HD Derivatives<T> derivatives(At at) {
    const T twice = at(0, 0) * 2.f, left = at(-1, 0), right = at(1, 0), above = at(0, -1), below = at(0, 1);
    return {(right - left) * 0.5f, (below - above) * 0.5f, right + left - twice,
            ((at(1, 1) - at(-1, 1)) - (at(1, -1) - at(-1, -1))) * 0.25f, below + above - twice};
}

// `level` is 0 where the pixel holds no line point; else the point lies `offset` along the normal.
template <class T> struct LinePoint { T level, normal_x, normal_y, offset; };

// The Hessian, signed so that a line of the wanted kind curves upward, and the contrast of a bar that would do so.
template <class T> struct Curvature { T skew, twist, spread, across, along, level; };

// `gain` turns curvature into the contrast of a bar; it is positive for bright lines.
// `roundness` is how much the curvature along the line, which marks a blob, counts against it.
template <class T> GR_HD Curvature<T> curvature(const Derivatives<T>& d, float gain, float roundness) {
    const float sign = gain > 0 ? -1.f : 1.f;
    const T mean = (d.xx + d.yy) * (0.5f * sign), skew = (d.xx - d.yy) * (0.5f * sign), twist = d.xy * sign;
    const T spread = root(skew * skew + twist * twist), across = mean + spread, along = mean - spread;
    const T level = lesser((across - greater(along, T{}) * roundness) * magnitude(gain), all_lanes<T>(255.f));
    return {skew, twist, spread, across, along, magnitude(along) <= across ? level : T{}};
}

template <class T> GR_HD LinePoint<T> line_point(const Derivatives<T>& d, const Curvature<T>& c, float gain) {
    const T x = c.skew > T{} ? c.skew + c.spread : c.twist, y = c.skew > T{} ? c.twist : c.spread - c.skew;
    const T tiny = all_lanes<T>(1e-12f), inverse = 1.f / greater(root(x * x + y * y), tiny);
    const T normal_x = x * inverse, normal_y = y * inverse;
    const T offset = (d.x * normal_x + d.y * normal_y) * (gain > 0 ? 1.f : -1.f) / greater(c.across, tiny);
    // A little over half a pixel, or both neighbours of a point on their border would disown it.
    const T outside = magnitude(offset) * greater(magnitude(normal_x), magnitude(normal_y)) - 0.6f;
    return {outside <= T{} ? c.level : T{}, normal_x, normal_y, offset};
}

struct PackedPoint {
    i8 normal_x, normal_y, offset, scale;
};

// A field of a packed point is 127 times its number, which lies within -1 and 1.
// This is that plus 128, to be rounded down.
template <class T> GR_HD T raised_field(T value) { return value * 127.f + 128.5f; }
GR_HD i8 point_field(float value) { return i8(int(raised_field(value)) - 128); }
GR_HD PackedPoint packed(float normal_x, float normal_y, float offset, int scale) {
    return {point_field(normal_x), point_field(normal_y), point_field(offset), i8(scale)};
}

// A point with nodata `flank` pixels to either side is only an edge.
GR_HD bool has_valid_flanks(PackedPoint point, const Plane& valid, int x, int y, float flank) {
    const float reach = flank / 127.f;
    const int dx = nearest_int(float(point.normal_x) * reach), dy = nearest_int(float(point.normal_y) * reach);
    return valid.or_zero(x, y) && valid.or_zero(x + dx, y + dy) && valid.or_zero(x - dx, y - dy);
}

// A cut across a line at a point. The line's edges are sought up to `reach` pixels out, which is negative if it is
// dark.
template <class T> struct Cut {
    T normal_x, normal_y, offset, reach;

    // The cut is read on two tracks, for `track` -1 and 1. These give a track's place from the point's pixel.
    GR_HD T x(int across, int track) const {
        return (offset + float(across)) * normal_x - 0.7f * float(track) * normal_y;
    }
    GR_HD T y(int across, int track) const {
        return (offset + float(across)) * normal_y + 0.7f * float(track) * normal_x;
    }
};

// `reaches` holds the reach of each scale.
GR_HD Cut<float> cut_at(PackedPoint point, const int* reaches, int scales) {
    constexpr float kUnit = 1 / 127.f;
    return {float(point.normal_x) * kUnit, float(point.normal_y) * kUnit, float(point.offset) * kUnit,
            float(reaches[clamp(int(point.scale), 0, scales - 1)])};
}

constexpr int kProfileFields = 7;

// The edges are the steepest falls of the grey level along the normal. They are read from the image
// itself, not the smoothed one, so their distance needs no correction for the scale.
// `grey(across, track)` reads the cut, up to one pixel beyond `longest`, the greatest reach.
// Writes the offset (x, y), the normal (x, y), the width, the grey level and the weaker edge's fall.
template <class T, class Grey> GR_HD void line_profile(const Cut<T>& cut, Grey grey, int longest, T* out) {
    auto level = [&](int across) { return 0.5f * (grey(across, 1) + grey(across, -1)); };
    const T polarity = cut.reach > T{} ? all_lanes<T>(1.f) : all_lanes<T>(-1.f), centre = level(0);
    T width{}, weaker = all_lanes<T>(255.f);
    for (int side = -1; side <= 1; side += 2) {
        T outer = level(side), before{}, fall = polarity * (centre - outer);
        T steepest = all_lanes<T>(-255.f), step = all_lanes<T>(1.f), low{}, high{}, drop{};
        for (int k = 1; k <= longest; ++k) {
            const T inner = outer, steps = all_lanes<T>(float(k));
            outer = level(side * (k + 1));
            const T after = polarity * (inner - outer);
            const auto is_steeper = (steps <= magnitude(cut.reach) ? fall : steepest) > steepest;
            steepest = is_steeper ? fall : steepest, step = is_steeper ? steps : step;
            low = is_steeper ? before : low, high = is_steeper ? after : high;
            drop = is_steeper ? polarity * (centre - outer) : drop;
            before = fall, fall = after;
        }
        low = greater(low, T{}), high = greater(high, T{});
        width =
            width + (step - 0.5f + (high - low) / greater(low + greater(steepest, T{}) + high, all_lanes<T>(1e-3f)));
        weaker = lesser(weaker, drop);
    }
    out[0] = cut.offset * cut.normal_x, out[1] = cut.offset * cut.normal_y, out[2] = cut.normal_x;
    out[3] = cut.normal_y, out[4] = width, out[5] = centre, out[6] = weaker;
}

GR_HD void measure_point(const Plane& grey, int pixel, const Cut<float>& cut, float* out) {
    const int x = pixel % grey.width, y = pixel / grey.width;
    auto read = [&](int across, int track) { return grey.beside(x, y, cut.x(across, track), cut.y(across, track)); };
    line_profile(cut, read, int(magnitude(cut.reach)), out);
}

}  // namespace gr
