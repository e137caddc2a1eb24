// A wheel's pixels are gathered once, ring by ring, and the box is tried eight turns at a time.
#include "../footprint.cuh"

#include "gathering.hpp"

namespace gr {
namespace {

// The corners of an outline, without most of those in its dents, which touch no box.
struct Corners {
    float x[kOutlineSize], y[kOutlineSize];
    int count;

    GR_HD void take(const Outline& outline, int spokes) {
        constexpr float kClearDent = -0.01f;  // far beyond what rounding does
        std::copy_n(outline.x, spokes, x), std::copy_n(outline.y, spokes, y);
        count = spokes;
        for (int round = 0; round < 3; ++round) {
            x[count] = x[0], y[count] = y[0], x[count + 1] = x[1], y[count + 1] = y[1];
            int is_kept[kOutlineSize], kept = 0;
            for (int i = 0, past = count; i < past; ++i)
                is_kept[i] = (x[i + 1] - x[i]) * (y[i + 2] - y[i]) - (y[i + 1] - y[i]) * (x[i + 2] - x[i]) > kClearDent;
            for (int i = 0, past = count; i < past; ++i) x[kept] = x[i + 1], y[kept] = y[i + 1], kept += is_kept[i];
            count = kept;
        }
    }
};

GR_HD u32 best_of_turns(const Corners& corners, Heading base, const Heading* turns) {
    u32 best = ~0u;
    for (int first = 0; first < 32; first += kLanes) {
        Floats cosine{}, sine{}, along_low{}, along_high{}, across_low{}, across_high{};
        for (int k = 0; k < kLanes; ++k) {
            const Heading heading = turned(base, turns[first + k]);
            cosine[k] = heading.cosine, sine[k] = heading.sine;
        }
        for (int i = 0; i < corners.count; ++i)
            widen(all_lanes<Floats>(corners.x[i]), all_lanes<Floats>(corners.y[i]), cosine, sine, along_low, along_high,
                  across_low, across_high);
        const Floats area = (along_high - along_low) * (across_high - across_low);
        for (int k = 0; k < kLanes; ++k) best = std::min(best, box_key(area[k], first + k));
    }
    return best;
}

typedef short Levels __attribute__((vector_size(32)));

GR_HD bool all_valid(const Plane& valid, bool has_holes, Offset hub, int length) {
    if (!valid.holds(hub.x - length, hub.y - length) || !valid.holds(hub.x + length, hub.y + length)) return false;
    for (int y = hub.y - length; has_holes && y <= hub.y + length; ++y)
        if (std::memchr(valid.data + y * valid.width + hub.x - length, 0, 2 * length + 1)) return false;
    return true;
}

// `Lanes` are bytes for a wheel that is all valid, and else `Levels`.
template <class Lanes, class Level> GR_HD void cut_all(const Level* levels, int pitch, int spokes, int length,
                                                       Level hub, Level most_like, float threshold,
                                                       float* __restrict radius) {
    Level steps[kMaxSpokes], inside[kMaxSpokes], outside[kMaxSpokes];
    for (int i = 0; i < spokes; i += sizeof(Lanes) / sizeof(Level)) {
        const auto cut = cut_spoke<Lanes>([&](int step) { return load<Lanes>(levels + step * pitch + i); }, length,
                                          Lanes{} + hub, Lanes{} + most_like);
        store(steps + i, cut.steps), store(inside + i, cut.inside), store(outside + i, cut.outside);
    }
    for (int i = 0; i < spokes; ++i) radius[i] = cutting_radius(steps[i], inside[i], outside[i], length, threshold);
}

void spoke_wheels(In<u8> grey_array, In<u8> valid_array, int height, int width, In<int> hub_array, int count,
                  In<int> offset_array, In<float> heading_array, int spokes, int length, In<float> rule_array,
                  int with_toes, Out<float> measure_array, Out<float> radius_array) {
    const Plane grey = plane(grey_array, height, width, "grey"), valid = plane(valid_array, height, width, "valid");
    require(spokes >= 8 && spokes <= kMaxSpokes && spokes % 4 == 0 && length >= 2 && length <= kMaxSpokeLength,
            "spokes or length");
    const int size = spokes * length;
    const Offset* hubs = reinterpret_cast<const Offset*>(
        within(sized(hub_array, 2 * i64(count), "hubs"), 2 * i64(count), -(1 << 30), 1 << 30, "hubs"));
    const Offset* offsets = reinterpret_cast<const Offset*>(
        within(sized(offset_array, 2 * size, "offsets"), 2 * size, -length, length, "offsets"));
    const Heading* headings = reinterpret_cast<const Heading*>(sized(heading_array, 2 * (spokes + 64), "headings"));
    const float* rules = sized(rule_array, 7, "rules");
    require(rules[1] > 0, "the least contrast");
    const WheelSettings settings{spokes, length, rules[0], rules[1], rules[2], rules[3], rules[4], rules[5], rules[6]};
    float* measures = sized(measure_array, i64(count) * kMeasures, "measures");
    float* radii = with_toes ? sized(radius_array, i64(count) * spokes, "radii") : nullptr;
    std::vector<int> steps;
    for (int i = 0; i < size; ++i) steps.push_back(offsets[i].y * width + offsets[i].x);
    const Gathering gathering(steps, spokes);
    std::vector<u8> whole_wheel(gathering.room());
    std::vector<short> broken_wheel(gathering.room());
    const bool has_holes = std::memchr(valid.data, 0, i64(height) * width) != nullptr;

    with_simd([=, &gathering, bytes = whole_wheel.data(), levels = broken_wheel.data()] {
        Outline outline;
        for (int index = 0; index < count; ++index) {
            const Offset hub = hubs[index];
            WheelSums sums{0, 0, 0};
            Corners corners;
            corners.count = 0;
            const bool is_whole = all_valid(valid, has_holes, hub, length);
            if (is_whole) {
                const Totals totals = gathering.fetch(grey.data + hub.y * width + hub.x, bytes);
                sums = {size, totals.sum, totals.squares};
            } else {
                for (int i = 0; i < size; ++i) {
                    const int x = hub.x + offsets[i].x, y = hub.y + offsets[i].y;
                    levels[i] = short(valid.or_zero(x, y) ? grey.data[y * width + x] : kNoData);
                    add_level(sums, levels[i]);
                }
            }
            measure_footprint(
                Alone{},
                [&](short most_like, float threshold) {
                    const u8 own = grey.or_zero(hub.x, hub.y);
                    if (is_whole)
                        cut_all<Bytes, u8>(bytes, gathering.pitch, spokes, length, own, most_like, threshold,
                                           outline.radius);
                    else
                        cut_all<Levels, short>(levels, spokes, spokes, length, own, most_like, threshold,
                                               outline.radius);
                },
                sums, headings, headings + spokes,
                [&](Heading base, const Heading* turns) {
                    if (!corners.count) corners.take(outline, spokes);
                    return best_of_turns(corners, base, turns);
                },
                settings, with_toes, outline, measures + i64(index) * kMeasures);
            if (with_toes) std::copy(outline.radius, outline.radius + spokes, radii + i64(index) * spokes);
        }
    });
}

void cover_ground(In<int> hub_array, In<int> number_array, int count, In<float> radius_array, int spokes,
                  In<int> disc_array, int disc_size, int height, int width, Out<int> owner_array) {
    const int* hubs = within(sized(hub_array, 2 * i64(count), "hubs"), 2 * i64(count), -(1 << 30), 1 << 30, "hubs");
    const int* numbers = sized(number_array, count, "numbers");
    const float* radii = sized(radius_array, i64(count) * spokes, "radii");
    const DiscPixel* disc = reinterpret_cast<const DiscPixel*>(
        within(sized(disc_array, 4 * i64(disc_size), "disc"), 4 * i64(disc_size), -4096, 4096, "disc"));
    for (int i = 0; i < disc_size; ++i) require(disc[i].spoke >= 0 && disc[i].spoke < spokes, "disc");
    int* owners = image(owner_array, height, width, "owners");
    for (i64 index = 0; index < count; ++index)
        for (int i = 0; numbers[index] >= 0 && i < disc_size; ++i) {
            const int x = hubs[2 * index] + disc[i].x, y = hubs[2 * index + 1] + disc[i].y;
            if (in_footprint(disc[i], radii + index * spokes) && u32(x) < u32(width) && u32(y) < u32(height))
                owners[y * width + x] = std::min(owners[y * width + x], numbers[index]);
        }
}

}  // namespace

void bind_footprint(nb::module_& module) {
    bind(module, "spoke_wheels", spoke_wheels);
    bind(module, "cover_ground", cover_ground);
}

}  // namespace gr
