// Cells are bits, so a step of hysteresis or thinning decides 256 of them at once.
#include "../skeleton.cuh"

#include "tracing.hpp"

namespace gr {
namespace {

void close_pinholes(In<u8> level_array, int height, int width, Out<u8> closed_array) {
    const Plane levels = plane(level_array, height, width, "levels");
    u8* closed = image(closed_array, height, width, "closed");
    with_simd([=] {
        for (int y = 0; y < height; ++y)
            for (int x = 0; x < width;) {
                const int at = y * width + x;
                if (y >= 2 && y + 2 < height && x >= 2 && x + 34 <= width) {
                    store(closed + at, without_pinhole<Bytes>([&](int dx, int dy) {
                              return load<Bytes>(levels.data + at + dy * width + dx);
                          }));
                    x += 32;
                } else {
                    closed[at] =
                        u8(without_pinhole<int>([&](int dx, int dy) { return levels.or_zero(x + dx, y + dy); }));
                    ++x;
                }
            }
    });
}

void fill_vehicles(In<u8> level_array, int height, int width, int high, int length, float breadth,
                   Out<u8> filled_array) {
    const Plane levels = plane(level_array, height, width, "levels");
    u8* filled = image(filled_array, height, width, "filled");
    require(high >= 1 && high <= 255 && length >= 0 && length <= 4096 && filled != levels.data, "the limits");
    with_simd([=] {
        for (int y = 1; y < height; ++y)
            for (int x = 1; x < width; x += 32) {
                const u8* own = levels.data + y * width + x;
                auto is_road = [&](int by) { return top_bits_of(Bytes(load<Bytes>(own + by) >= u8(high))); };
                u32 starts = x + 32 <= width ? ~is_road(0) & is_road(-1) & is_road(-width) : (1u << (width - x)) - 1;
                for (; starts; starts &= starts - 1)
                    fill_vehicle({levels, x + lowest_bit(starts), y, high}, length, breadth, filled);
            }
    });
}

// A bit for each cell, with a rim of zeros.
struct BitPlane {
    static constexpr int kAtOnce = sizeof(Words) / sizeof(u64);
    int words;
    std::vector<u64> bits;

    BitPlane(int height, int width)
        : words((width + 64 * kAtOnce - 1) / (64 * kAtOnce) * kAtOnce), bits(size_t(height + 2) * (words + 2)) {}
    GR_HD int stride() const { return words + 2; }
    GR_HD u64* row(int y) { return bits.data() + i64(y + 1) * stride() + 1; }
};

// Writes which of a row's `live` cells change in this step, and tells whether any does.
template <class Rule>
GR_HD bool decide_row(const u64* on, const u64* live, int words, int stride, int step, u64* __restrict changing) {
    Words any{};
    for (int i = 0; i < words; i += BitPlane::kAtOnce) {
        auto is_on = [&](int dx, int dy) {
            const u64* at = on + i + dy * stride;
            const Words own = load<Words>(at), beside = load<Words>(at + dx);
            return dx > 0 ? own >> 1 | beside << 63 : dx < 0 ? own << 1 | beside >> 63 : own;
        };
        const Words changes = load<Words>(live + i) & Rule::template changes<Words>(is_on, step);
        store(changing + i, changes);
        any |= changes;
    }
    return any[0] | any[1] | any[2] | any[3];
}

// A row is visited only while it or a neighbour has changed within the last two steps. Tells whether any cell changed.
template <class Rule> GR_HD bool take_steps(BitPlane& on, BitPlane& live, int height, int steps) {
    const int words = on.words;
    std::vector<int> changed_in(height + 2, -1);
    std::vector<u64> changing(2 * words);
    int last_change = -1;
    for (int step = 0; step < steps && step <= last_change + 2; ++step)
        for (int y = 0; y <= height; ++y) {
            int* own = &changed_in[y + 1];
            if (y < height && std::max({own[-1], own[0], own[1]}) + 2 >= step &&
                decide_row<Rule>(on.row(y), live.row(y), words, on.stride(), step, &changing[y % 2 * words]))
                *own = last_change = step;
            // The row above changes only now that this one has seen it as it was.
            if (own[-1] != step) continue;
            const u64* __restrict changes = &changing[(y - 1) % 2 * words];
            u64* __restrict ons = on.row(y - 1), * __restrict lives = live.row(y - 1);
            for (int i = 0; i < words; ++i) ons[i] ^= changes[i], lives[i] ^= changes[i];
        }
    return last_change >= 0;
}

template <class Rule> void run_steps(In<u8> before_array, int height, int width, int low, int high, int steps,
                                     Out<u8> after_array, Out<int> changed_array) {
    const u8* before = image(before_array, height, width, "before");
    u8* after = image(after_array, height, width, "after");
    int* changed = sized(changed_array, 1, "changed");
    require(low >= 1 && low <= 255 && high >= 1 && high <= 255, "the thresholds");
    require(before != after, "after");
    BitPlane on(height, width), weak(height, width);
    const int whole = width / 32 * 32;

    with_simd([&] {
        for (int y = 0; y < height; ++y) {
            u8 *ons = reinterpret_cast<u8*>(on.row(y)), *weaks = reinterpret_cast<u8*>(weak.row(y));
            auto mark = [&](int x, Bytes levels) {
                const Bytes cells = graded(levels, Bytes{} + u8(low), Bytes{} + u8(high));
                store(ons + x / 8, top_bits_of(cells));
                if (low < high) store(weaks + x / 8, top_bits_of(Bytes(cells == u8(kWeak))));
            };
            for (int x = 0; x < whole; x += 32) mark(x, load<Bytes>(before + y * width + x));
            Bytes rest{};
            std::memcpy(&rest, before + y * width + whole, width - whole);
            if (whole < width) mark(whole, rest);
        }
        BitPlane live = Rule::from == kOn ? on : weak;
        *changed |= take_steps<Rule>(on, live, height, steps);
        for (int y = 0; y < height; ++y) {
            const u8 *ons = reinterpret_cast<u8*>(on.row(y)), *weaks = reinterpret_cast<u8*>(weak.row(y));
            auto cells = [&](int x) {
                return spread_bits_of(load<u32>(ons + x / 8)) | (spread_bits_of(load<u32>(weaks + x / 8)) & u8(kWeak));
            };
            for (int x = 0; x < whole; x += 32) store(after + y * width + x, cells(x));
            const Bytes rest = whole < width ? cells(whole) : Bytes{};
            std::memcpy(after + y * width + whole, &rest, width - whole);
        }
    });
}

void trace_edges(In<u8> skeleton, In<u8> levels, int height, int width, int origin_x, int origin_y, int spacing,
                 int left, int top, int right, int bottom, Out<int> edge_array, int capacity, Out<int> found_array) {
    const Tracer tracer{plane(skeleton, height, width, "skeleton"), plane(levels, height, width, "levels"), origin_x,
                        origin_y, spacing};
    int *edges = sized(edge_array, 4 * i64(capacity), "edges"), *found = sized(found_array, 1, "found");
    each_skeleton_pixel(tracer, left, top, right, bottom, [=](int x, int y) __attribute__((always_inline)) {
        tracer.trace_from(x, y, [&](auto... edge) {
            if (const int slot = (*found)++; u32(slot) < u32(capacity)) store_edge(edges + 4 * i64(slot), edge...);
        });
    });
}

// All axes at once, a lane to each, for the usual road that is narrow and lies inside the image.
class Rays {
    static constexpr int kSteps = 24;
    struct Step {
        int offset[kAxes];
        float across[kAxes], down[kAxes];
    } steps[kSteps][2];
    float dx[kAxes], dy[kAxes];
    Plane levels;
    int count;

    GR_HD Floats levels_at(const u8* own, const Step& step) const {
        auto four = [&](int axis) {
            const u8* at = own + step.offset[axis];
            return int(load<u16>(at) | u32(load<u16>(at + levels.width)) << 16);
        };
        const Ints bytes{four(0), four(1), four(2), four(3), four(4), four(5), four(6), four(7)};
        auto byte = [&](int k) { return __builtin_convertvector(bytes >> 8 * k & 255, Floats); };
        return bilinear(byte(0), byte(1), byte(2), byte(3), load<Floats>(step.across), load<Floats>(step.down));
    }

   public:
    Rays(const Plane& levels, int reach) : levels(levels), count(lesser(reach, kSteps)) {
        float x = 1, y = 0;
        for (int axis = 0; axis < kAxes; ++axis, turn_axis(x, y)) {
            dx[axis] = x, dy[axis] = y;
            for (int k = 0; k < 2 * count; ++k) {
                const float at = float(k / 2 + 1) * (k % 2 ? -1.f : 1.f), left = floorf(at * x), top = floorf(at * y);
                Step& step = steps[k / 2][k % 2];
                step.offset[axis] = int(i64(top) * levels.width + i64(left));
                step.across[axis] = at * x - left, step.down[axis] = at * y - top;
            }
        }
    }

    // As `cross_section`, or else false.
    GR_HD bool cut(int pixel, float* section) const {
        const int x = pixel % levels.width, y = pixel / levels.width;
        const int room = std::min({count, x - 1, y - 1, levels.width - 3 - x, levels.height - 3 - y});
        const float own = float(levels.data[pixel]), half = 0.5f * own;
        Floats inside[2] = {all_lanes<Floats>(own), all_lanes<Floats>(own)}, distance[2] = {};
        Ints is_open[2] = {Ints{} - 1, Ints{} - 1};
        for (int k = 0; k < room; ++k) {
            for (int side = 0; side < 2; ++side) {
                const Floats level = levels_at(levels.data + pixel, steps[k][side]);
                const Floats edge = distance_to_edge(float(k + 1), half, level, inside[side]);
                const Floats at_least = level < half ? edge : all_lanes<Floats>(float(k + 1));
                distance[side] = is_open[side] ? at_least : distance[side];
                is_open[side] &= level >= half, inside[side] = level;
            }
            const Floats length = distance[0] + distance[1];
            Floats least = length;
            for (int apart : {4, 2, 1}) least = lesser(least, picked(least, Ints{0, 1, 2, 3, 4, 5, 6, 7} ^ apart));
            const Ints is_least = length == least;
            if (any(is_least & (is_open[0] | is_open[1]))) continue;
            int axis = 0;
            for (int lane = kAxes - 1; lane >= 0; --lane) axis = is_least[lane] ? lane : axis;
            store_chord(section, distance[0][axis], distance[1][axis], dx[axis], dy[axis]);
            return least[0] < float(count);
        }
        return false;
    }
};

void cross_sections(In<u8> level_array, int height, int width, In<int> pixel_array, int count, int reach,
                    Out<float> section_array) {
    const Plane levels = plane(level_array, height, width, "levels");
    const int* pixels = within(sized(pixel_array, count, "pixels"), count, 0, height * width - 1, "pixels");
    float* sections = sized(section_array, 3 * i64(count), "sections");
    require(reach >= 1 && reach <= 4096, "reach");
    with_simd([=] {
        const Rays rays(levels, reach);
        for (int i = 0; i < count; ++i)
            if (!rays.cut(pixels[i], sections + 3 * i64(i)))
                cross_section(levels, pixels[i], reach, sections + 3 * i64(i));
    });
}

}  // namespace

void bind_skeleton(nb::module_& module) {
    bind(module, "close_pinholes", close_pinholes);
    bind(module, "fill_vehicles", fill_vehicles);
    bind(module, "grow_cells", run_steps<Hysteresis>);
    bind(module, "thin_cells", run_steps<Thinning>);
    bind(module, "trace_edges", trace_edges);
    bind(module, "cross_sections", cross_sections);
}

}  // namespace gr
