// Spoke-wheel footprints (Hu et al. 2007, section II). A `Team` is one thread or one warp.
//
// Sums and minima across the team are of integers, so that their order does not matter.
#pragma once
#include "common.cuh"

namespace gr {

constexpr int kMaxSpokes = 128, kMaxSpokeLength = 64, kMaxToes = 6;
enum Measure {
    kArea,
    kPerimeter,
    kSigma,
    kChord,
    kChordX,
    kChordY,  // the shortest chord and its middle
    kBoxLong,
    kBoxShort,
    kBoxCosine,
    kBoxSine,
    kBoxX,
    kBoxY,  // the minimal oriented box
    kToeCount,
    kToeSpoke,
    kToeLength = kToeSpoke + kMaxToes,
    kMeasures = kToeLength + kMaxToes
};

struct Heading {
    float cosine, sine;
};
struct Offset {
    int x, y;
};
struct WheelSettings {
    int spokes, length;
    float sigma_factor, min_contrast;
    float box_area_limit;                            // larger footprints get no box; 0 for none at all
    float box_chord_limit;                           // nor do those whose longest chord through the hub is shorter
    float small_peak, merge_spokes, shallow_valley;  // the paper's epsilon 1 to 3
};
// Each array goes on past the last spoke with the first ones, so that neighbours need no wrap.
constexpr int kOutlineSize = kMaxSpokes + 4;
struct Outline {
    float radius[kOutlineSize], x[kOutlineSize], y[kOutlineSize];
};

constexpr short kNoData = -4096;  // a grey level unlike any

// Equation 1, for one spoke or a vector of them: the steps that are like the hub, and the difference
// to the hub at the last of those and at the first that is not. `level(step)` is `step + 1` pixels out.
template <class T> struct Cut { T steps, inside, outside; };
template <class T, class Level> GR_HD Cut<T> cut_spoke(Level level, int length, T hub, T most_like) {
    Cut<T> cut{};
    for (int step = 0; step < length; ++step) {
        const T own = level(step), change = greater(own, hub) - lesser(own, hub);
        cut.outside = cut.outside <= most_like ? change : cut.outside;
        const auto is_like = cut.outside <= most_like;
        cut.inside = is_like ? change : cut.inside;
        cut.steps = is_like ? T(cut.steps + 1) : cut.steps;
    }
    return cut;
}

// The cutting point is interpolated between those two pixels.
GR_HD float cutting_radius(int steps, int inside, int outside, int length, float threshold) {
    return lesser(float(steps) + (threshold - float(inside)) / greater(float(outside - inside), 1e-3f), float(length));
}

struct Extent {
    float along_low, along_high, across_low, across_high;
};
template <class T>
GR_HD void widen(T x, T y, T cosine, T sine, T& along_low, T& along_high, T& across_low, T& across_high) {
    const T along = x * cosine + y * sine, across = y * cosine - x * sine;
    along_low = lesser(along_low, along), along_high = greater(along_high, along);
    across_low = lesser(across_low, across), across_high = greater(across_high, across);
}
GR_HD Extent extent_along(const Outline& outline, int spokes, Heading heading) {
    Extent e{0, 0, 0, 0};
    for (int i = 0; i < spokes; ++i)
        widen(outline.x[i], outline.y[i], heading.cosine, heading.sine, e.along_low, e.along_high, e.across_low,
              e.across_high);
    return e;
}
GR_HD Heading turned(Heading a, Heading b) {
    return {a.cosine * b.cosine - a.sine * b.sine, a.sine * b.cosine + a.cosine * b.sine};
}
GR_HD u32 box_key(float area, int turn) { return u32(area * 256.f) << 5 | u32(turn); }

// The minimal oriented box, from 32 turns over a right angle and then 32 around the best: to 0.1 degree.
// `turns` holds both sets; `best_turn(base, turns)` gives the least `box_key` of one.
template <class Team, class BestTurn> GR_HD void minimal_box(const Team& team, const Outline& outline, int spokes,
                                                             const Heading* turns, BestTurn best_turn, float* out) {
    Heading heading = turns[best_turn(Heading{1, 0}, turns) & 31];
    heading = turned(heading, turns[32 + (best_turn(heading, turns + 32) & 31)]);
    if (!team.leads()) return;
    const Extent e = extent_along(outline, spokes, heading);
    const float along = e.along_high - e.along_low, across = e.across_high - e.across_low;
    const float u = 0.5f * (e.along_high + e.along_low), v = 0.5f * (e.across_high + e.across_low);
    out[kBoxLong] = greater(along, across), out[kBoxShort] = lesser(along, across);
    out[kBoxCosine] = along >= across ? heading.cosine : -heading.sine;
    out[kBoxSine] = along >= across ? heading.sine : heading.cosine;
    out[kBoxX] = u * heading.cosine - v * heading.sine, out[kBoxY] = u * heading.sine + v * heading.cosine;
}

// Section II-D. `peaks` is scratch for `spokes` numbers. A toe points to the middle of its peak's top.
GR_HD void find_toes(const float* radius, const WheelSettings& settings, float* peaks, float* out) {
    const int spokes = settings.spokes;
    float mean = 0, highest = 0;
    int start = 0;
    for (int i = 0; i < spokes; ++i) {
        mean += radius[i], highest = greater(highest, radius[i]);
        if (radius[i] < radius[start]) start = i;
    }
    mean /= float(spokes);
    auto at = [&](int i) { return radius[wrapped(wrapped(start + i, spokes), spokes)]; };
    int count = 0;
    for (int i = 1; i < spokes; ++i) {
        const float height = at(i);
        if (height <= at(i - 1) || height <= mean || height < settings.small_peak * highest) continue;
        int end = i;
        while (at(end + 1) == height) ++end;  // spokes that all reach their full length form one peak
        if (at(end + 1) < height) peaks[count++] = float((i + end) / 2);
        i = end;
    }
    for (int rule = 0; rule < 2; ++rule)
        for (int k = 0; k < count && count > 1;) {
            const int next = k + 1 < count ? k + 1 : 0, a = int(peaks[k]), b = int(peaks[next]) + (next ? 0 : spokes);
            bool merge = float(b - a) < settings.merge_spokes;
            if (rule == 1) {  // equation 5
                float sum = 0;
                for (int i = a; i <= b; ++i) sum += at(i);
                merge = 2 * sum / float(b - a + 1) > settings.shallow_valley * (at(a) + at(b));
            }
            if (!merge) {
                ++k;
                continue;
            }
            for (int i = at(a) < at(b) ? k : next; i + 1 < count; ++i) peaks[i] = peaks[i + 1];
            --count, k = 0;
        }
    out[kToeCount] = float(count);
    for (int k = 0; k < lesser(count, kMaxToes); ++k) {
        const int peak = int(peaks[k]);
        int low = peak, high = peak;
        while (peak - low < spokes / 8 && at(low - 1) >= 0.8f * at(peak)) --low;
        while (high - peak < spokes / 8 && at(high + 1) >= 0.8f * at(peak)) ++high;
        out[kToeSpoke + k] = float(start) + 0.5f * float(low + high), out[kToeLength + k] = at(peak);
    }
}

struct WheelSums {
    int count, sum, squares;
};
GR_HD void add_level(WheelSums& sums, short level) {
    const short kept = greater<short>(level, 0);
    sums.count += level >= 0, sums.sum += kept, sums.squares += kept * kept;
}

// The footprint of one hub, from the whole wheel's `sums`. `out` starts as zeros.
// `cut_spokes(the greatest whole change under the threshold, threshold)` fills the outline's radii.
template <class Team, class CutSpokes, class BestTurn>
GR_HD void measure_footprint(const Team& team, CutSpokes cut_spokes, WheelSums sums, const Heading* headings,
                             const Heading* turns, BestTurn best_turn, const WheelSettings& settings, bool with_toes,
                             Outline& outline, float* out) {
    const int spokes = settings.spokes;
    const i64 count = greater(sums.count, 1);
    const float sigma = root(float(count * sums.squares - i64(sums.sum) * sums.sum)) / float(count);
    const float threshold = lesser(greater(settings.sigma_factor * sigma, settings.min_contrast), 256.f);
    cut_spokes(short(ceilf(threshold) - 1.f), threshold);
    team.each(spokes, [&](int i) {
        const float radius = outline.radius[i], x = radius * headings[i].cosine, y = radius * headings[i].sine;
        outline.x[i] = x, outline.y[i] = y;
    });
    team.sync();
    team.each(2, [&](int i) {
        outline.radius[spokes + i] = outline.radius[i], outline.x[spokes + i] = outline.x[i],
                                outline.y[spokes + i] = outline.y[i];
    });
    team.sync();
    int twice_area = 0, perimeter = 0, chord = 0x7fffffff;
    team.each(spokes, [&](int i) {
        const float dx = outline.x[i + 1] - outline.x[i], dy = outline.y[i + 1] - outline.y[i];
        twice_area += int((outline.x[i] * dy - outline.y[i] * dx) * 4096.f + 0.5f);
        perimeter += int(root(dx * dx + dy * dy) * 4096.f + 0.5f);
    });
    // Three neighbouring chords together, so that one car or lane mark does not set the width.
    auto three = [&](int i) { return outline.radius[i] + outline.radius[i + 1] + outline.radius[i + 2]; };
    team.each(spokes / 2,
              [&](int i) { chord = lesser(chord, int((three(i) + three(i + spokes / 2)) * 1024.f) << 7 | i); });
    int longest = 0;
    team.each(spokes / 2, [&](int i) {
        longest = greater(longest, int((outline.radius[i] + outline.radius[i + spokes / 2]) * 1024.f));
    });
    const bool is_long = float(~team.least(~u32(longest))) >= 1024.f * settings.box_chord_limit;
    const float area = float(team.sum(twice_area)) / 8192.f, length = float(team.sum(perimeter)) / 4096.f;
    const int narrowest = int(team.least(u32(chord)) & 127);
    if (is_long && area < settings.box_area_limit) minimal_box(team, outline, spokes, turns, best_turn, out);
    team.sync();
    if (!team.leads()) return;
    const float ahead = three(narrowest) / 3.f, behind = three(narrowest + spokes / 2) / 3.f;
    out[kArea] = area, out[kPerimeter] = length, out[kSigma] = sigma, out[kChord] = ahead + behind;
    out[kChordX] = 0.5f * (ahead - behind) * headings[narrowest + 1].cosine;
    out[kChordY] = 0.5f * (ahead - behind) * headings[narrowest + 1].sine;
    if (with_toes) find_toes(outline.radius, settings, outline.x, out);
}

// A pixel of the disc around a hub, with its nearest spoke and its distance in sixteenths.
struct DiscPixel {
    int x, y, spoke, distance;
};
GR_HD bool in_footprint(const DiscPixel& pixel, const float* radius) {
    return float(pixel.distance) <= 16.f * radius[pixel.spoke] + 8.f;
}

}  // namespace gr
