// The iterative Radon transform of one box of a road mask (Zhang 2006, sections 4.2 to 4.4).
//
// A line is summed with one pixel per step `t` along its major axis, so bins are whole counts and
// free of the ripple that nearest-bin projection has near 45 degrees. `s` is the minor axis. Angles
// run from -45 to 135 degrees: the first half are steep (t is the row), the rest flat.
//
// A `Box` gives section, clear and was_road at (steep, t, s), and fills and searches the sinogram.
// A `Team` is the threads that share the box: one on the CPU, a block in CUDA.
#pragma once
#include "common.cuh"

namespace gr {

constexpr int kMaxBoxSide = 96, kMaxAngles = 180, kProfileReach = 24, kLineFields = 8;
constexpr int kGainUnit = 64;  // a count times its angle's gain is a length in 1/64 pixel

struct Angle {
    float slope, gain;
};
struct RadonSettings {
    int side, angles, max_lines;
    float min_length, max_gap, max_width, peak_fraction;
};

// s = centre + slope * (t - middle of the box); `width` is along s.
struct Band {
    int steep, first, last;
    float centre, slope, width, contrast;

    GR_HD float at(int t, int side) const { return centre + slope * (float(t) - 0.5f * float(side - 1)); }
    GR_HD float gain() const { return root(1.f + slope * slope); }
    GR_HD int reach() const { return lesser(int(0.5f * width + 2.f), kProfileReach); }
};

struct RadonScratch {
    Band band;
    int section_count[kMaxBoxSide], section_moment[kMaxBoxSide], section_centre[kMaxBoxSide];
    int profile[2 * kProfileReach + 1];
};

// The road pixels among some of one step, and the sum of their `s`.
struct Section {
    int count, moment;
};

// Bin u of an angle holds the pixels s = u + bin_shift(t).
GR_HD int bin_shift(float slope, int t, int side) {
    return nearest_int(slope * (float(t) - 0.5f * float(side - 1))) - side / 2;
}

// Peaks are sought after a mean filter of three bins (section 4.3.1.2).
GR_HD int smoothed_bin(const u8* row, int u) { return row[u - 1] + row[u] + row[u + 1]; }
// Larger for a higher peak, and for the earlier of equal ones.
GR_HD u32 peak_key(int smoothed, Angle angle, int cell) {
    return u32(smoothed * int(angle.gain)) << 16 | u32(0xffff - cell);
}

// The span around `from` in which `profile` keeps above half of its value there (equation 4.5).
struct Span {
    float low, high;
};
template <class Profile> GR_HD Span half_peak_span(Profile profile, int from, int first, int last) {
    const float half = 0.5f * float(profile(from));
    auto edge = [&](int step, int end) {
        int at = from;
        while (at != end && float(profile(at + step)) > half) at += step;
        if (at == end) return float(at) + 0.5f * float(step);
        const float inside = float(profile(at));
        return float(at) + float(step) * (inside - half) / greater(inside - float(profile(at + step)), 1.f);
    };
    return {edge(-1, first), edge(1, last)};
}

// The centroid of the peak region (4.3.1.4), grown angle by angle. Past either end of the angles it
// goes on at the other, mirrored, which solves the boundary problem (4.3.1.3).
GR_HD Band band_of_peak(const u8* sinogram, const Angle* angles, const RadonSettings& settings, u32 key) {
    const int bins = 2 * settings.side, count = settings.angles, cell = 0xffff - int(key & 0xffff);
    const int peak_angle = cell / bins, peak_bin = cell % bins;
    const int floor_score = int(settings.peak_fraction * float(key >> 16));
    auto own_bin = [&](int a, int u) { return a < 0 || a >= count ? bins - 1 - u : u; };
    auto in_region = [&](int a, int u) {
        const int angle = wrapped(a, count);
        return u >= 1 && u < bins - 1 &&
               smoothed_bin(sinogram + angle * bins, own_bin(a, u)) * int(angles[angle].gain) >= floor_score;
    };
    int cells = 0, angle_sum = 0, twice_bin_sum = 0;
    for (int step = -1; step <= 1; step += 2) {
        int low = peak_bin, high = peak_bin;
        for (int turn = 0; turn < count / 4; ++turn) {
            const int a = peak_angle + step * turn;
            if (turn > 0) --low, ++high;
            while (low <= high && !in_region(a, low)) ++low;
            if (low > high) break;
            while (!in_region(a, high)) --high;
            while (in_region(a, low - 1)) --low;
            while (in_region(a, high + 1)) ++high;
            if (turn == 0 && step > 0) continue;  // counted on the way down
            cells += high - low + 1;
            angle_sum += (high - low + 1) * step * turn;
            twice_bin_sum += (high - low + 1) * (low + high);
        }
    }
    int a = peak_angle + nearest_int(float(angle_sum) / float(cells));
    int bin = own_bin(a, nearest_int(0.5f * float(twice_bin_sum) / float(cells)));
    if (!in_region(wrapped(a, count), bin)) a = peak_angle, bin = peak_bin;  // a bent region
    const int angle = wrapped(a, count);
    const u8* row = sinogram + angle * bins;
    if (row[bin] < greater(row[bin - 1], row[bin + 1])) bin += row[bin + 1] > row[bin - 1] ? 1 : -1;
    const Span span = half_peak_span([&](int u) { return int(row[u]); }, bin, 0, bins - 1);
    return {angle < count / 2,    0,  -1, 0.5f * (span.low + span.high) - float(settings.side / 2), angles[angle].slope,
            span.high - span.low, 0.f};
}

// Counts the road across the band at step t. A count of -1 marks road that an earlier line took.
template <class Box> GR_HD void measure_section(const Box& box, int side, int t, RadonScratch& scratch) {
    const Band& band = scratch.band;
    const int centre = nearest_int(band.at(t, side)), reach = band.reach();
    auto [count, moment] = box.section(band.steep, t, greater(centre - reach, 0), lesser(centre + reach, side - 1));
    if (float(2 * count) < band.width) count = u32(centre) < u32(side) && box.was_road(band.steep, t, centre) ? -1 : 0;
    scratch.section_count[t] = count, scratch.section_moment[t] = moment, scratch.section_centre[t] = centre;
}

// The end points (4.3.3): the stretch with the most road, across short gaps and crossing roads.
GR_HD void find_stretch(const RadonSettings& settings, RadonScratch& scratch) {
    Band& band = scratch.band;
    const int max_gap = int(settings.max_gap / band.gain());
    int best = 0, road = 0, first = 0, gap = 0;
    band.first = 0, band.last = -1;
    for (int t = 0; t < settings.side; ++t) {
        if (scratch.section_count[t] > 0) {
            if (road++ == 0) first = t;
            gap = 0;
            if (road > best) best = road, band.first = first, band.last = t;
        } else if (scratch.section_count[t] == 0 && ++gap > max_gap) {
            road = 0;
        }
    }
}

// Least squares through the middles of the plain sections. In a square box the longest chord of a
// wide road is slanted, and the peak region alone leaves a few degrees of that bias.
GR_HD void fit_stretch(int side, RadonScratch& scratch) {
    Band& band = scratch.band;
    const int reach = band.reach();
    float n = 0, sum_t = 0, sum_s = 0, sum_tt = 0, sum_ts = 0;
    for (int t = band.first; t <= band.last; ++t) {
        const int count = scratch.section_count[t], centre = scratch.section_centre[t];
        if (count <= 0 || centre < reach || centre + reach >= side) continue;
        if (magnitude(float(count) - band.width) > 1.f + 0.2f * band.width) continue;
        const float along = float(t) - 0.5f * float(side - 1), across = float(scratch.section_moment[t]) / float(count);
        n += 1, sum_t += along, sum_s += across, sum_tt += along * along, sum_ts += along * across;
    }
    if (n < 4 || 3 * n < float(band.last - band.first)) return;
    band.slope = clamp((n * sum_ts - sum_t * sum_s) / (n * sum_tt - sum_t * sum_t), -1.5f, 1.5f);
    band.centre = (sum_s - band.slope * sum_t) / n;
}

// The width at half the peak of the stretch's own profile, and how well it stands out.
GR_HD void measure_width(RadonScratch& scratch) {
    Band& band = scratch.band;
    auto profile = [&](int k) { return scratch.profile[k + kProfileReach]; };
    int peak = 0;
    for (int k = 1; float(2 * k) < band.width && k <= kProfileReach; ++k) {
        if (profile(k) > profile(peak)) peak = k;
        if (profile(-k) > profile(peak)) peak = -k;
    }
    const Span span = half_peak_span(profile, peak, -kProfileReach, kProfileReach);
    const float middle = 0.5f * (span.low + span.high);
    if (magnitude(middle) > 0.75f) band.centre += middle;  // else the fit is the finer measure
    band.width = span.high - span.low;
    const int left = greater(nearest_int(span.low) - 2, -kProfileReach),
              right = lesser(nearest_int(span.high) + 2, kProfileReach);
    const float beside = 0.5f * float(profile(left) + profile(right));
    band.contrast = clamp((float(profile(peak)) - beside) / float(greater(band.last - band.first + 1, 1)), 0.f, 1.f);
}

// Finds, reports and removes the lines of a box, strongest first (4.4). `emit` gets the turn, the
// end points (x, y) from the box's corner, the width and the contrast.
template <class Team, class Box, class Emit> GR_HD void iterate_radon(const Team& team, Box& box, const Angle* angles,
                                                                      const RadonSettings& settings,
                                                                      RadonScratch& scratch, Emit emit) {
    const int side = settings.side;
    const Band& band = scratch.band;
    for (int turn = 0; turn < settings.max_lines; ++turn) {
        const u32 key = box.transform_and_find_peak();
        if (float(key >> 16) < settings.min_length * float(2 * kGainUnit)) return;  // two of three bins
        if (team.leads()) scratch.band = band_of_peak(box.sinogram, angles, settings, key);
        team.sync();
        for (int pass = 0; pass < 2; ++pass) {
            team.each(side, [&](int t) { measure_section(box, side, t, scratch); });
            team.sync();
            if (team.leads()) find_stretch(settings, scratch), fit_stretch(side, scratch);
            team.sync();
            box.sum_profile(scratch);
            team.sync();
            if (team.leads() && band.first <= band.last) measure_width(scratch);
            team.sync();
        }
        const bool is_line = float(band.last - band.first + 1) * band.gain() >= settings.min_length;
        if (team.leads() && is_line && band.width <= settings.max_width * band.gain()) {
            const float t0 = float(band.first), s0 = band.at(band.first, side) + 0.5f - 0.5f * band.slope;
            const float t1 = float(band.last + 1), s1 = band.at(band.last, side) + 0.5f + 0.5f * band.slope;
            const float width = band.width / band.gain();
            if (band.steep)
                emit(turn, s0, t0, s1, t1, width, band.contrast);
            else
                emit(turn, t0, s0, t1, s1, width, band.contrast);
        }
        // Scraps that only line up go along the whole chord, or the same peak would return.
        team.each(side, [&](int t) {
            if (is_line && (t < band.first || t > band.last)) return;
            const float centre = band.at(t, side), half = 0.5f * band.width + 1.f;
            for (int s = greater(int(ceilf(centre - half)), 0); s <= lesser(int(floorf(centre + half)), side - 1); ++s)
                box.clear(band.steep, t, s);
        });
        team.sync();
    }
}

// Where a box lies in the image, and the value that its road pixels have there.
struct Place {
    int x, y, label;
};
struct Labels {
    const void* data;
    int type, height, width;

    GR_HD bool is(const Place& place, int col, int row) const {
        const int x = place.x + col, y = place.y + row;
        if (u32(x) >= u32(width) || u32(y) >= u32(height)) return false;
        const int at = y * width + x;
        return (type == kUint8 ? int(static_cast<const u8*>(data)[at]) : static_cast<const int*>(data)[at]) ==
               place.label;
    }
};

GR_HD void store_line(float* line, int box, int turn, float x0, float y0, float x1, float y1, float width,
                      float contrast) {
    line[0] = float(box), line[1] = float(turn), line[2] = x0, line[3] = y0;
    line[4] = x1, line[5] = y1, line[6] = width, line[7] = contrast;
}

}  // namespace gr
