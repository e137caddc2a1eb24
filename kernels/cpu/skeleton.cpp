// Cells are bits, so a step of hysteresis or thinning decides 256 of them at once.
#include "../skeleton.cuh"

#include "host.hpp"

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

GR_HD void grade_row(const u8* __restrict levels, u8 low, u8 high, u8* __restrict cells, int count) {
    for (int x = 0; x < count; ++x) cells[x] = graded(levels[x], low, high);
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

    // `cells` fill all of a row's words.
    GR_HD void mark(int y, const u8* cells, u8 wanted) {
        u8* __restrict bytes = reinterpret_cast<u8*>(row(y));
        for (int i = 0, count = 8 * words; i < count; i += 4) {
            u64 equal[4];
            store(equal, load<Bytes>(cells + 8 * i) == wanted);
            for (int k = 0; k < 4; ++k) bytes[i + k] = u8(top_bits(equal[k]));
        }
    }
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
    std::vector<u8> row(64 * on.words);

    with_simd([&, cells = row.data()] {
        for (int y = 0; y < height; ++y) {
            grade_row(before + y * width, u8(low), u8(high), cells, width);
            on.mark(y, cells, kOn);
            if (low < high) weak.mark(y, cells, kWeak);
        }
        BitPlane live = Rule::from == kOn ? on : weak;
        *changed |= take_steps<Rule>(on, live, height, steps);
        for (int y = 0; y < height; ++y) {
            const u8 *ons = reinterpret_cast<u8*>(on.row(y)), *weaks = reinterpret_cast<u8*>(weak.row(y));
            for (int i = 0, count = (width + 7) / 8; i < count; ++i)
                store(cells + 8 * i, spread_bits(ons[i]) * kOn | spread_bits(weaks[i]) * kWeak);
            std::memcpy(after + y * width, cells, width);
        }
    });
}

void trace_edges(In<u8> skeleton, In<u8> levels, int height, int width, int origin_x, int origin_y, int spacing,
                 int left, int top, int right, int bottom, Out<int> edge_array, int capacity, Out<int> found_array) {
    require(spacing >= 1 && spacing <= 64 && (spacing & (spacing - 1)) == 0, "spacing");
    require(left >= 0 && top >= 0 && right <= width && bottom <= height, "the window");
    require(origin_x >= 0 && origin_x < spacing && origin_y >= 0 && origin_y < spacing, "the origin");
    const Tracer tracer{plane(skeleton, height, width, "skeleton"), plane(levels, height, width, "levels"), origin_x,
                        origin_y, spacing};
    int *edges = sized(edge_array, 4 * i64(capacity), "edges"), *found = sized(found_array, 1, "found");
    with_simd([=] {
        for (int y = top; y < bottom; ++y)
            each_nonzero(tracer.skeleton.data + y * width, left, right, [&](int x) {
                if (tracer.skeleton.data[y * width + x] != kOn) return;
                tracer.trace_from(x, y, [&](auto... edge) {
                    if (const int slot = (*found)++; u32(slot) < u32(capacity))
                        store_edge(edges + 4 * i64(slot), edge...);
                });
            });
    });
}

void cross_sections(In<u8> level_array, int height, int width, In<int> pixel_array, int count, int reach,
                    Out<float> section_array) {
    const Plane levels = plane(level_array, height, width, "levels");
    const int* pixels = within(sized(pixel_array, count, "pixels"), count, 0, height * width - 1, "pixels");
    float* sections = sized(section_array, 3 * i64(count), "sections");
    require(reach >= 1 && reach <= 4096, "reach");
    with_simd([=] {
        for (int i = 0; i < count; ++i) cross_section(levels, pixels[i], reach, sections + 3 * i64(i));
    });
}

}  // namespace

void bind_skeleton(nb::module_& module) {
    bind(module, "close_pinholes", close_pinholes);
    bind(module, "grow_cells", run_steps<Hysteresis>);
    bind(module, "thin_cells", run_steps<Thinning>);
    bind(module, "trace_edges", trace_edges);
    bind(module, "cross_sections", cross_sections);
}

}  // namespace gr
