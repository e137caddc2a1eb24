// Roads are sparse, so the steps visit a list of the cells that can still change.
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

template <class Rule> struct RuleTable {
    bool changes[2][256];
    RuleTable() {
        for (int step = 0; step < 2; ++step)
            for (u32 around = 0; around < 256; ++around) changes[step][around] = Rule::changes(around, step);
    }
};

GR_HD void grade_row(const u8* __restrict levels, u8 low, u8 high, u8* __restrict cells, int count) {
    for (int x = 0; x < count; ++x) cells[x] = graded(levels[x], low, high);
}

template <class Rule> void run_steps(In<u8> before_array, int height, int width, int low, int high, int steps,
                                     Out<u8> after_array, Out<int> changed_array) {
    const u8* before = image(before_array, height, width, "before");
    u8* after = image(after_array, height, width, "after");
    int* changed = sized(changed_array, 1, "changed");
    require(low >= 1 && low <= 255 && high >= 1 && high <= 255, "the thresholds");
    require(before != after, "after");
    static const RuleTable<Rule> table;

    with_simd([=] {
        grade_row(before, u8(low), u8(high), after, height * width);
        // Cells on the border come last, so that all others need no bounds check.
        std::vector<int> inner, border, changing;
        for (int y = 0; y < height; ++y)
            each_nonzero(after + y * width, 0, width, [&](int x) {
                if (after[y * width + x] == Rule::from)
                    (x && y && x + 1 < width && y + 1 < height ? inner : border).push_back(y * width + x);
            });
        changing.resize(inner.size() + border.size() + 1);
        const Plane cells{after, height, width};
        for (int step = 0, idle = 0; step < steps && idle < 2; ++step) {
            const bool* changes = table.changes[step & 1];
            size_t count = 0;
            auto sift = [&](std::vector<int>& list, auto neighbours) {
                int *live = list.data(), *dying = changing.data();
                size_t kept = 0;
                for (size_t i = 0, size = list.size(); i < size; ++i) {
                    const int at = live[i];
                    const bool goes = changes[neighbours(at)];
                    dying[count] = live[kept] = at;
                    count += goes, kept += !goes;
                }
                list.resize(kept);
            };
            sift(inner, [&](int at) {
                return neighbour_bits([&](int dx, int dy) { return after[at + dy * width + dx] >> 7; });
            });
            sift(border, [&](int at) {
                return neighbour_bits(
                    [&](int dx, int dy) { return cells.or_zero(at % width + dx, at / width + dy) == kOn; });
            });
            for (size_t i = 0; i < count; ++i) after[changing[i]] = Rule::to;
            idle = count ? 0 : idle + 1;
            *changed |= count > 0;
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
