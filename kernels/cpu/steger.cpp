// Rows pass through two rings: one of those smoothed along, and one of those smoothed down too.
#include "../steger.cuh"

#include "blocks.hpp"

namespace gr {
namespace {

// Four vectors at once, which share each tap and do not wait for each other's sums.
struct Stretch {
    Floats a, b, c, d;

    GR_HD static Stretch at(const float* from) {
        return {load<Floats>(from), load<Floats>(from + 8), load<Floats>(from + 16), load<Floats>(from + 24)};
    }
    GR_HD void write(float* to) const { store(to, a), store(to + 8, b), store(to + 16, c), store(to + 24, d); }
    GR_HD Stretch operator+(const Stretch& other) const { return {a + other.a, b + other.b, c + other.c, d + other.d}; }
    GR_HD Stretch operator*(float tap) const { return {a * tap, b * tap, c * tap, d * tap}; }
};
constexpr int kStretch = 4 * kLanes;

// The smoothed image, one row after another from row -1 on. Each starts at column -1.
class SmoothRows {
    const Plane grey;
    const float* taps;
    const int radius, span, pitch;
    int newest;
    std::vector<float> memory;

    // On whole cache lines.
    GR_HD float* slot(int number) { return memory.data() + (-uintptr_t(memory.data()) & 63) / 4 + i64(number) * pitch; }
    GR_HD float* along(int y) { return slot(4 + (y + radius + 1) % (2 * radius + 1)); }

    GR_HD void smooth_along(int y) {
        const u8* from = grey.data + std::clamp(y, 0, grey.height - 1) * grey.width;
        float *line = slot(3), *to = along(y);
        std::fill_n(line, radius + 1, float(from[0]));
        to_floats(from, line + radius + 1, grey.width);
        std::fill(line + radius + 1 + grey.width, line + pitch, float(from[grey.width - 1]));
        for (int x = 0; x < span; x += kStretch)
            smoothed<Stretch>([&](int k) { return Stretch::at(line + radius + x + k); }, taps, radius).write(to + x);
    }

   public:
    SmoothRows(const Plane& grey, const float* taps, int radius)
        : grey(grey),
          taps(taps),
          radius(radius),
          span((grey.width + kLanes + kStretch) / kStretch * kStretch),
          pitch(span + 2 * kMaxGaussianRadius + 16),
          newest(-radius - 2),
          memory(size_t(2 * radius + 6) * pitch) {}

    // It lasts until two more have been made.
    GR_HD const float* make(int y) {
        while (newest < y + radius) smooth_along(++newest);
        const float* window[2 * kMaxGaussianRadius + 1];
        for (int k = 0; k <= 2 * radius; ++k) window[k] = along(y - radius + k);
        float* to = slot((y + 1) % 3);
        for (int x = 0; x < span; x += kStretch)
            smoothed<Stretch>([&](int k) { return Stretch::at(window[radius + k] + x); }, taps, radius).write(to + x);
        return to;
    }
};

// Eight `PackedPoint`s.
GR_HD Ints packed_eight(const LinePoint<Floats>& point, int scale) {
    auto field = [](Floats value) { return (__builtin_convertvector(raised_field(value), Ints) ^ 128) & 255; };
    return field(point.normal_x) | field(point.normal_y) << 8 | field(point.offset) << 16 | scale << 24;
}

// The line points of up to `kBlock` pixels of a row, with a level of 0 where they are under `least`.
// Most runs of eight pixels curve too little, and need no normal.
GR_HD void find_points(const float* const* rows, int first, int count, float gain, float roundness, float least,
                       int scale, u8* __restrict levels, PackedPoint* __restrict points) {
    auto slopes_at = [&](int i) {
        return derivatives<Floats>([&](int dx, int dy) { return load<Floats>(rows[1 + dy] + first + i + 1 + dx); });
    };
    Curvature<Floats> curved[kBlock / kLanes];
    int places[kBlock / kLanes], kept = 0, level[kBlock];
    for (int i = 0; i < count; i += kLanes) curved[i / kLanes] = curvature(slopes_at(i), gain, roundness);
    for (int i = 0; i < count; i += kLanes) {
        store(level + i, Ints{});
        places[kept] = i, kept += any(curved[i / kLanes].level >= least);
    }
    for (int k = 0; k < kept; ++k) {
        const int i = places[k];
        const auto point = line_point(slopes_at(i), curved[i / kLanes], gain);
        store(level + i, __builtin_convertvector(point.level >= least ? point.level : Floats{}, Ints));
        store(points + i, packed_eight(point, scale));
    }
    for (int i = 0; i < count; ++i) levels[i] = u8(level[i]);
}

GR_HD void keep_stronger(const u8* __restrict new_levels, const PackedPoint* __restrict new_points, int count,
                         u8* __restrict levels, PackedPoint* __restrict points) {
    for (int i = 0; i < count; ++i) {
        const u32 fresh = load<u32>(new_points + i), known = load<u32>(points + i);
        store(points + i, new_levels[i] > levels[i] ? fresh : known);
        levels[i] = std::max(levels[i], new_levels[i]);
    }
}

void line_points(In<u8> grey_array, In<u8> valid_array, int height, int width, In<float> tap_array, int radius,
                 float gain, float roundness, float least, float flank, int scale, Out<u8> level_array,
                 Out<i8> point_array) {
    const Plane grey = plane(grey_array, height, width, "grey"), valid = plane(valid_array, height, width, "valid");
    require(radius >= 1 && radius <= kMaxGaussianRadius, "radius");
    require(least >= 1, "the least level");
    require(flank >= 0 && flank < 1024 && scale >= 0 && scale < 128, "flank or scale");
    const float* taps = sized(tap_array, radius + 1, "taps");
    u8* levels = image(level_array, height, width, "levels");
    PackedPoint* points = reinterpret_cast<PackedPoint*>(sized(point_array, 4 * i64(height) * width, "points"));
    SmoothRows smooth(grey, taps, radius);
    std::vector<int> holes_above(height + 1);  // how many of the rows above each have nodata
    for (int y = 0; y < height; ++y)
        holes_above[y + 1] = holes_above[y] + (std::memchr(valid.data + y * width, 0, width) != nullptr);
    const int rim = int(flank) + 2;

    with_simd([&] {
        const float* rows[3] = {nullptr, smooth.make(-1), smooth.make(0)};
        PackedPoint fields[kBlock] = {};
        for (int y = 0; y < height; ++y) {
            rows[0] = rows[1], rows[1] = rows[2], rows[2] = smooth.make(y + 1);
            const bool is_clear = y >= rim && y + rim < height && holes_above[y + rim + 1] == holes_above[y - rim];
            for (int x = 0; x < width; x += kBlock) {
                u8 found[kBlock];
                const int count = std::min(kBlock, width - x);
                find_points(rows, x, count, gain, roundness, least, scale, found, fields);
                auto check = [&](int i) { found[i] *= has_valid_flanks(fields[i], valid, x + i, y, flank); };
                each_nonzero(found, 0, is_clear ? std::min(rim - x, count) : count, check);
                if (is_clear) each_nonzero(found, std::max(width - rim - x, 0), count, check);
                keep_stronger(found, fields, count, levels + y * width + x, points + y * width + x);
            }
        }
    });
}

// A place on a track of eight cuts: the four pixels around it as bytes, and where it lies between them.
struct alignas(32) Reading {
    Ints pixels;
    Floats across, down;

    GR_HD Floats grey() const {
        auto byte = [&](int k) { return __builtin_convertvector(pixels >> 8 * k & 255, Floats); };
        return bilinear(byte(0), byte(1), byte(2), byte(3), across, down);
    }
};

GR_HD Floats rounded_down(Floats values) {
    const Floats whole = __builtin_convertvector(__builtin_convertvector(values, Ints), Floats);
    return whole > values ? whole - 1.f : whole;
}

// Eight points whose cuts keep clear of the border. All pixels are fetched first, so that no sum waits for one.
GR_HD void measure_eight(const Plane& grey, const int* pixels, const Cut<Floats>& cut, int longest, Reading* readings,
                         float* profiles) {
    auto reading = [&](int across, int track) -> Reading& {
        return readings[2 * (across + longest + 1) + (track > 0)];
    };
    for (int across = -longest - 1; across <= longest + 1; ++across)
        for (int track = -1; track <= 1; track += 2) {
            const Floats x = cut.x(across, track), y = cut.y(across, track), left = rounded_down(x),
                         top = rounded_down(y);
            const Ints steps = __builtin_convertvector(top, Ints) * grey.width + __builtin_convertvector(left, Ints);
            reading(across, track) = {load<Ints>(pixels) + steps, x - left, y - top};
        }
    const u8 *upper = grey.data, *lower = upper + grey.width;
    for (int k = 0; k < 4 * longest + 6; ++k) {
        u8* lanes = reinterpret_cast<u8*>(&readings[k].pixels);
        for (int lane = 0; lane < kLanes; ++lane) {
            const u32 at = load<u32>(lanes + 4 * lane);
            store(lanes + 4 * lane, load<u16>(upper + at) | u32(load<u16>(lower + at)) << 16);
        }
    }
    Floats fields[kProfileFields];
    line_profile(
        cut, [&](int across, int track) { return reading(across, track).grey(); }, longest, fields);
    for (int lane = 0; lane < kLanes; ++lane)
        for (int field = 0; field < kProfileFields; ++field)
            profiles[lane * kProfileFields + field] = fields[field][lane];
}

void line_profiles(In<u8> grey_array, In<i8> point_array, int height, int width, In<int> pixel_array, int count,
                   In<int> reach_array, int scales, Out<float> profile_array) {
    const Plane grey = plane(grey_array, height, width, "grey");
    const PackedPoint* points =
        reinterpret_cast<const PackedPoint*>(sized(point_array, 4 * i64(height) * width, "points"));
    const int* pixels = within(sized(pixel_array, count, "pixels"), count, 0, height * width - 1, "pixels");
    require(scales >= 1, "scales");
    const int* reaches = within(sized(reach_array, scales, "reaches"), scales, -1024, 1024, "reaches");
    float* profiles = sized(profile_array, i64(count) * kProfileFields, "profiles");
    int longest = 0;
    for (int scale = 0; scale < scales; ++scale) longest = std::max(longest, std::abs(reaches[scale]));
    std::vector<Reading> readings(4 * longest + 6);
    const int rim = longest + longest / 64 + 5;  // a field may be a little over 1, and a cut starts off its pixel

    with_simd([=, readings = readings.data()] {
        auto cut_of = [&](int i) { return cut_at(points[pixels[i]], reaches, scales); };
        auto measure_one = [&](int i) {
            measure_point(grey, pixels[i], cut_of(i), profiles + i64(i) * kProfileFields);
        };
        int waiting = 0, numbers[kLanes], places[kLanes];
        float fields[4][kLanes], found[kLanes * kProfileFields];
        for (int i = 0; i < count; ++i) {
            const int x = pixels[i] % width, y = pixels[i] / width;
            if (!grey.holds(x - rim, y - rim) || !grey.holds(x + rim, y + rim)) {
                measure_one(i);
                continue;
            }
            const Cut<float> cut = cut_of(i);
            fields[0][waiting] = cut.normal_x, fields[1][waiting] = cut.normal_y, fields[2][waiting] = cut.offset;
            fields[3][waiting] = cut.reach, numbers[waiting] = i, places[waiting] = pixels[i];
            if (++waiting < kLanes) continue;
            const Cut<Floats> cuts{load<Floats>(fields[0]), load<Floats>(fields[1]), load<Floats>(fields[2]),
                                   load<Floats>(fields[3])};
            measure_eight(grey, places, cuts, longest, readings, found);
            for (int lane = 0; lane < kLanes; ++lane)
                std::copy_n(found + lane * kProfileFields, kProfileFields,
                            profiles + i64(numbers[lane]) * kProfileFields);
            waiting = 0;
        }
        std::for_each(numbers, numbers + waiting, measure_one);
    });
}

}  // namespace

void bind_steger(nb::module_& module) {
    bind(module, "line_points", line_points);
    bind(module, "line_profiles", line_profiles);
}

}  // namespace gr
