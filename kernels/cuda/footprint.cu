// A warp to a hub: lanes take spokes, and then the turns of the box.
#include "../footprint.cuh"
#include "team.cuh"

using namespace gr;

extern "C" __global__ void spoke_wheels(const u8* grey, const u8* valid, int height, int width, const int* hubs,
                                        int count, const int* offset_table, const float* heading_table, int spokes,
                                        int length, const float* rules, int with_toes, float* measures, float* radii) {
    const int index = thread_number() / 32;
    if (index >= count) return;
    const Warp warp;
    const Plane image{grey, height, width}, mask{valid, height, width};
    const Offset hub = reinterpret_cast<const Offset*>(hubs)[index];
    const Heading* headings = reinterpret_cast<const Heading*>(heading_table);
    Outline& outline = shared_at<Outline>()[threadIdx.x / 32];
    auto pixel = [&](int spoke, int step) {
        const Offset offset = reinterpret_cast<const Offset*>(offset_table)[step * spokes + spoke];
        const int x = hub.x + offset.x, y = hub.y + offset.y;
        return mask.or_zero(x, y) ? short(grey[y * width + x]) : kNoData;
    };
    WheelSums sums{0, 0, 0};
    warp.each(spokes, [&](int spoke) {
        for (int step = 0; step < length; ++step) add_level(sums, pixel(spoke, step));
    });
    sums = {warp.sum(sums.count), warp.sum(sums.sum), warp.sum(sums.squares)};
    auto best_turn = [&](Heading base, const Heading* turns) {
        const Extent e = extent_along(outline, spokes, turned(base, turns[warp.lane()]));
        return warp.least(box_key((e.along_high - e.along_low) * (e.across_high - e.across_low), warp.lane()));
    };
    auto cut_spokes = [&](short most_like, float threshold) {
        warp.each(spokes, [&](int i) {
            const auto cut = cut_spoke<short>([&](int step) { return pixel(i, step); }, length,
                                              short(image.or_zero(hub.x, hub.y)), most_like);
            outline.radius[i] = cutting_radius(cut.steps, cut.inside, cut.outside, length, threshold);
        });
    };
    const WheelSettings settings{spokes, length, rules[0], rules[1], rules[2], rules[3], rules[4], rules[5], rules[6]};
    measure_footprint(warp, cut_spokes, sums, headings, headings + spokes, best_turn, settings, with_toes, outline,
                      measures + i64(index) * kMeasures);
    if (with_toes) warp.each(spokes, [&](int i) { radii[i64(index) * spokes + i] = outline.radius[i]; });
}

// Each pixel ends with the lowest number of the footprints that cover it.
extern "C" __global__ void cover_ground(const int* hubs, const int* numbers, int count, const float* radii, int spokes,
                                        const int* disc, int disc_size, int height, int width, int* owners) {
    const int index = thread_number() / 32;
    if (index >= count || numbers[index] < 0) return;
    Warp{}.each(disc_size, [&](int i) {
        const DiscPixel pixel = reinterpret_cast<const DiscPixel*>(disc)[i];
        const int x = hubs[2 * index] + pixel.x, y = hubs[2 * index + 1] + pixel.y;
        if (u32(x) < u32(width) && u32(y) < u32(height) && in_footprint(pixel, radii + i64(index) * spokes))
            atomicMin(owners + y * width + x, numbers[index]);
    });
}
