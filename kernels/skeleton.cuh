// From road levels to centrelines: hysteresis, thinning, tracing and cross sections.
#pragma once
#include "common.cuh"

namespace gr {

// Neighbour k of a pixel, clockwise from north. The constant holds one more than each step, in two bits.
GR_HD int step_x(int k) { return (0x01a9 >> 2 * k & 3) - 1; }
GR_HD int step_y(int k) { return step_x((k + 6) & 7); }

// Bit k is set where `is_on(dx, dy)` holds for neighbour k.
template <class IsOn> GR_HD u32 neighbour_bits(IsOn is_on) {
    return u32(is_on(0, -1)) | u32(is_on(1, -1)) << 1 | u32(is_on(1, 0)) << 2 | u32(is_on(1, 1)) << 3 |
           u32(is_on(0, 1)) << 4 | u32(is_on(-1, 1)) << 5 | u32(is_on(-1, 0)) << 6 | u32(is_on(-1, -1)) << 7;
}
#if defined(__CUDA_ARCH__)
GR_HD int count_bits(u32 bits) { return __popc(bits); }
#else
GR_HD int count_bits(u32 bits) { return __builtin_popcount(bits); }
#endif
GR_HD int lowest_bit(u32 bits) { return count_bits(~bits & (bits - 1)); }

// A pixel rises to the level that surrounds it in all eight directions, one or two steps away.
// That closes holes of up to 2 x 2, each of which would thin to a loop, but no gap between two roads.
template <class T, class Level> GR_HD T without_pinhole(Level level) {
    auto toward = [&](int dx, int dy) { return greater<T>(level(dx, dy), level(2 * dx, 2 * dy)); };
    auto across = [&](int dx, int dy) { return lesser(toward(dx, dy), toward(-dx, -dy)); };
    return greater<T>(level(0, 0), lesser(lesser(across(1, 0), across(0, 1)), lesser(across(1, 1), across(1, -1))));
}

// A hole in the levels of `high` or more, whose first pixel may be (x, y).
struct Hole {
    Plane levels;
    int x, y, high;

    GR_HD bool is_road(int col, int row) const { return levels.or_zero(col, row) >= high; }

    // Follows its rim clockwise, and calls `visit(col, row, side of the road)`. Tells whether that closes in time.
    template <class Visit> GR_HD bool follow_rim(int steps, Visit visit) const {
        for (int col = x, row = y, side = 0; steps > 0; --steps) {
            if (!levels.holds(col, row) || row < y || (row == y && col < x)) return false;
            visit(col, row, side);
            if (const int ahead = (side + 2) & 7; is_road(col + step_x(ahead), row + step_y(ahead))) {
                side = ahead;
            } else {
                col += step_x(ahead), row += step_y(ahead);
                if (!is_road(col + step_x(side), row + step_y(side)))
                    col += step_x(side), row += step_y(side), side = (side + 6) & 7;
            }
            if (col == x && row == y && side == 0) return true;
        }
        return false;
    }
};

// Fills the hole if a vehicle could have left it: at most `length` long, and `width` wide on average.
GR_HD void fill_vehicle(const Hole& hole, int length, float width, u8* filled) {
    const int x = hole.x, y = hole.y;
    if (hole.is_road(x, y) || !hole.is_road(x - 1, y) || !hole.is_road(x, y - 1)) return;
    int area = 0, left = x, right = x, bottom = y;
    const bool is_closed = hole.follow_rim(4 * length, [&](int col, int row, int side) {
        area += side == 2 ? col + 1 : side == 6 ? -col : 0;
        left = lesser(left, col), right = greater(right, col), bottom = greater(bottom, row);
    });
    const float across = float(right - left + 1), down = float(bottom - y + 1);
    const float span = root(across * across + down * down);
    if (!is_closed || span > float(length) || float(area) > width * span) return;
    const u8 level = u8(hole.levels.or_zero(x, y - 1));
    hole.follow_rim(4 * length, [&](int col, int row, int side) {
        for (; side == 6 && !hole.is_road(col, row); ++col) filled[row * hole.levels.width + col] = level;
    });
}

// Both rules work on cells that are off, weak or on; all cells take each step together.
enum Cell : u8 { kOff = 0, kWeak = 1, kOn = 255 };
template <class T> GR_HD T graded(T level, T low, T high) {
    return level >= high ? T{} + u8(kOn) : level >= low ? T{} + u8(kWeak) : T{} + u8(kOff);
}

// A rule decides for each bit of a `T` at once. `is_on(dx, dy)` has the bits of the cells that lie so far from those.
struct Hysteresis {
    static constexpr u8 from = kWeak, to = kOn;
    template <class T, class IsOn> GR_HD static T changes(IsOn is_on, int) {
        return is_on(0, -1) | is_on(1, -1) | is_on(1, 0) | is_on(1, 1) | is_on(0, 1) | is_on(-1, 1) | is_on(-1, 0) |
               is_on(-1, -1);
    }
};

template <class T> struct FourBits {
    T a, b, c, d;

    GR_HD T any() const { return a | b | c | d; }
    GR_HD T several() const { return (a & b) | (c & d) | ((a | b) & (c | d)); }
    GR_HD T all() const { return a & b & c & d; }
};

// Guo and Hall 1989, algorithm A1: it keeps connections and ends, and leaves few stair pixels.
struct Thinning {
    static constexpr u8 from = kOn, to = kOff;
    template <class T, class IsOn> GR_HD static T changes(IsOn is_on, int step) {
        const T n = is_on(0, -1), ne = is_on(1, -1), e = is_on(1, 0), se = is_on(1, 1);
        const T s = is_on(0, 1), sw = is_on(-1, 1), w = is_on(-1, 0), nw = is_on(-1, -1);
        const FourBits<T> pairs{n | ne, e | se, s | sw, w | nw}, later_pairs{ne | e, se | s, sw | w, nw | n};
        const FourBits<T> crossings{~n & later_pairs.a, ~e & later_pairs.b, ~s & later_pairs.c, ~w & later_pairs.d};
        const T held = step & 1 ? (pairs.c | ~nw) & w : (pairs.a | ~se) & e;
        return crossings.any() & ~crossings.several() & pairs.several() & later_pairs.several() &
               ~(pairs.all() & later_pairs.all()) & ~held;
    }
};

// A skeleton, cut at its ends, its junctions and a lattice that is anchored to the scene.
struct Tracer {
    Plane skeleton, levels;
    int origin_x, origin_y, spacing;

    GR_HD u32 around(int x, int y) const {
        if (!skeleton.holds(x - 1, y - 1) || !skeleton.holds(x + 1, y + 1))
            return neighbour_bits([&](int dx, int dy) { return skeleton.or_zero(x + dx, y + dy) == kOn; });
        const u8* own = skeleton.data + y * skeleton.width + x;
        return neighbour_bits([&](int dx, int dy) { return own[dy * skeleton.width + dx] >> 7; });
    }
    // A diagonal neighbour counts only where no straight one leads to it, so corners form no triangles.
    GR_HD static u32 links(u32 bits) {
        const u32 straight = bits & 0x55;
        return straight | (bits & 0xaa & ~(straight << 1 | straight >> 1 | straight << 7));
    }
    GR_HD bool on_lattice(int x, int y) const {
        return (((x + origin_x) & (spacing - 1)) == 0) | (((y + origin_y) & (spacing - 1)) == 0);
    }
    // An area too wide for the thinning to finish is no road.
    GR_HD bool in_area(int x, int y, u32 bits) const {
        if (!(bits & (bits >> 1 | bits << 7) & (bits >> 2 | bits << 6))) return false;  // no three in a row
        for (int k = 0; k < 8; ++k)
            if (around(x + step_x(k), y + step_y(k)) == 255) return true;
        return bits == 255;
    }

    // Calls `emit(from, to, level sum, pixels)` for each edge whose earlier end is (x, y).
    template <class Emit> GR_HD void trace_from(int x, int y, Emit emit) const {
        const u32 bits = around(x, y), own = links(bits);
        if (((count_bits(own) == 2) & !on_lattice(x, y)) || in_area(x, y, bits)) return;
        const int from = y * skeleton.width + x;
        for (u32 ways = own; ways; ways &= ways - 1) {
            int col = x, row = y, heading = lowest_bit(ways), sum = levels.data[from], pixels = 1;
            while (true) {
                col += step_x(heading), row += step_y(heading);
                sum += levels.data[row * levels.width + col], ++pixels;
                const u32 onward = links(around(col, row)) & ~(1u << ((heading + 4) & 7));
                if (on_lattice(col, row) | (count_bits(onward) != 1)) break;
                heading = lowest_bit(onward);
            }
            if (const int to = row * skeleton.width + col; to > from) emit(from, to, sum, pixels);
        }
    }
};

GR_HD void store_edge(int* edge, int from, int to, int sum, int pixels) {
    edge[0] = from, edge[1] = to, edge[2] = sum, edge[3] = pixels;
}

// A cross section tries this many axes, each turned from the last.
constexpr int kAxes = 8;
GR_HD void turn_axis(float& dx, float& dy) {
    const float turned = dx * 0.92387953f - dy * 0.38268343f;
    dy = dx * 0.38268343f + dy * 0.92387953f, dx = turned;
}
// Where the level passes `half`, if it has `level` at the distance `at`, and was `inside` a step before.
template <class T> GR_HD T distance_to_edge(float at, float half, T level, T inside) {
    return at - (half - level) / (inside - level);
}
// Writes a chord's middle, as an offset (x, y), and its length.
GR_HD void store_chord(float* section, float ahead, float behind, float dx, float dy) {
    section[0] = 0.5f * (ahead - behind) * dx, section[1] = 0.5f * (ahead - behind) * dy, section[2] = ahead + behind;
}

// The shortest of the chords through a pixel, between the places where the level has halved.
GR_HD void cross_section(const Plane& levels, int pixel, int reach, float* section) {
    const int x = pixel % levels.width, y = pixel / levels.width;
    const float own = float(levels.data[pixel]), half = 0.5f * own;
    float best[3] = {0, 0, float(2 * reach)}, dx = 1, dy = 0;
    for (int axis = 0; axis < kAxes; ++axis, turn_axis(dx, dy)) {
        auto distance = [&](float sign, float limit) {
            float inside = own, at = 1;
            for (; at < limit + 1.f; at += 1) {
                const float level = levels.beside(x, y, sign * at * dx, sign * at * dy);
                if (level < half) return distance_to_edge(at, half, level, inside);
                inside = level;
            }
            return at;
        };
        const float ahead = distance(1.f, lesser(best[2], float(reach))),
                    behind = distance(-1.f, lesser(best[2] - ahead, float(reach)));
        if (ahead + behind < best[2]) store_chord(best, ahead, behind, dx, dy);
    }
    section[0] = best[0], section[1] = best[1], section[2] = best[2];
}

}  // namespace gr
