// A projection is a sum of shifted rows, 32 bins to an instruction. The box is held twice, once
// transposed, with zeros around each row so that no shift needs a bounds check.
#include "../radon.cuh"

#include "host.hpp"

namespace gr {
namespace {

constexpr int kGroup = 16;
constexpr int kPad = 128, kStride = kPad + kMaxBoxSide;  // a row's right padding is the next one's left

struct PaddedBox {
    Labels labels;
    Place place{};
    const Angle* angles;
    int side, angle_count;
    std::vector<int> starts;  // for each angle and step, where bin 0 lies in `cells`
    std::vector<u8> cell_store, bin_store;
    u8 *cells, *sinogram;

    PaddedBox(Labels labels, const Angle* angles, int side, int angle_count)
        : labels(labels),
          angles(angles),
          side(side),
          angle_count(angle_count),
          cell_store(2 * side * kStride + 2 * kPad),
          bin_store(angle_count * 2 * side + kPad),
          cells(cell_store.data()),
          sinogram(bin_store.data()) {
        for (int a = 0; a < angle_count; ++a)
            for (int t = 0; t < side; ++t)
                starts.push_back(index(a < angle_count / 2, t, bin_shift(angles[a].slope, t, side)));
    }

    GR_HD int index(int steep, int t, int s) const { return kPad + (steep * side + t) * kStride + s; }
    // Eight cells at a time: a product's top byte is their sum, each times a byte of the other factor.
    GR_HD Section section(int steep, int t, int first, int last) const {
        Section sums{0, 0};
        for (int s = first; s <= last; s += 8) {
            const u64 word = load<u64>(cells + index(steep, t, s)) & ~u64(0) >> 8 * std::max(s + 7 - last, 0);
            const int count = int(word * 0x0101010101010101ull >> 56);
            sums.count += count, sums.moment += count * s + int(word * 0x0001020304050607ull >> 56);
        }
        return sums;
    }
    GR_HD void clear(int steep, int t, int s) { cells[index(steep, t, s)] = cells[index(!steep, s, t)] = 0; }
    GR_HD bool was_road(int steep, int t, int s) const { return labels.is(place, steep ? s : t, steep ? t : s); }

    template <class T> GR_HD int copy_rows(const T* image) {
        const int first = std::clamp(-place.x, 0, side), past = std::clamp(labels.width - place.x, first, side),
                  label = place.label;
        for (int y = 0; y < side; ++y) {
            u8* __restrict row = cells + index(1, y, 0);
            std::memset(row, 0, kMaxBoxSide);
            if (u32(place.y + y) >= u32(labels.height)) continue;
            const i64 start = i64(place.y + y) * labels.width + place.x;
            const T* __restrict from = image + start + first;
            if (sizeof(T) == 1 && past - first >= 32 && u8(label) == label) {
                auto compare = [&](int x) { store(row + first + x, (load<Bytes>(from + x) == u8(label)) & 1); };
                compare(0), compare(std::min(32, past - first - 32)), compare(past - first - 32);
            } else {
                for (int x = 0; x < past - first; ++x) row[first + x] = int(from[x]) == label;
            }
        }
        int count = 0;
        for (int x = 0; x < side; x += 32) {
            Bytes columns{};
            for (int y = 0; y < side; ++y) columns += load<Bytes>(cells + index(1, y, x));
            for (int k = 0; k < 32; ++k) count += columns[k];
        }
        return count;
    }

    // False where the box has too few road pixels for a line.
    GR_HD bool fill(Place at, float min_length) {
        place = at;
        const int count = labels.type == kUint8 ? copy_rows(static_cast<const u8*>(labels.data))
                                                : copy_rows(static_cast<const int*>(labels.data));
        if (float(count) < min_length) return false;
        const u8* __restrict rows = cells + index(1, 0, 0);
        u8* __restrict columns = cells + index(0, 0, 0);
        // A cell is one bit of its byte, so eight rows stack into one word and come out as eight columns.
        for (int y = 0, n = side; y < n; y += 8)
            for (int x = 0; x < n; x += 8) {
                u64 stacked = 0;
                for (int k = 0; k < std::min(8, n - y); ++k) stacked |= load<u64>(rows + (y + k) * kStride + x) << k;
                for (int k = 0; k < std::min(8, n - x); ++k)
                    store(columns + (x + k) * kStride + y, spread_bits(stacked >> 8 * k & 255));
            }
        return true;
    }

    // Within a group of rows the shift changes little, so their sum fits a few registers.
    template <int Vectors> GR_HD void transform() {
        const int n = side, half = angle_count / 2;
        const u8* from = cells;
        u8* bins = sinogram;
        std::memset(bins, 0, angle_count * 2 * n);
        for (int steep = 0; steep < 2; ++steep)
            for (int top = 0; top < n; top += kGroup) {
                const int last = std::min(top + kGroup, n) - 1;
                int steps[kGroup], count = 0;
                for (int t = top; t <= last; ++t) {
                    u64 any = 0;
                    for (int s = 0; s < n; s += 8) any |= load<u64>(from + index(steep, t, s));
                    steps[count] = t, count += any != 0;
                }
                for (int a = steep ? 0 : half, end = count ? a + half : a; a < end; ++a) {
                    const int* start = starts.data() + a * n;
                    const int first_bin =
                        std::min(index(steep, top, 0) - start[top], index(steep, last, 0) - start[last]);
                    Bytes sums[Vectors] = {};
                    for (int k = 0; k < count; ++k) {
                        const u8* row = from + start[steps[k]] + first_bin;
                        for (int v = 0; v < Vectors; ++v) sums[v] += load<Bytes>(row + 32 * v);
                    }
                    u8* to = bins + a * 2 * n + first_bin;  // what spills past the angle's bins is zero
                    for (int v = 0; v < Vectors; ++v) store(to + 32 * v, load<Bytes>(to + 32 * v) + sums[v]);
                }
            }
    }

    GR_HD u32 transform_and_find_peak() {
        const int bins = 2 * side;
        if (side + kGroup <= 64)
            transform<2>();
        else if (side + kGroup <= 96)
            transform<3>();
        else
            transform<4>();
        u32 best = 0;
        int best_angle = 0, best_sum = 0;
        for (int a = 0; a < angle_count; ++a) {
            const u8* row = sinogram + a * bins;
            u16 highest = 0;
            // Whole vectors, with the two bins past the end masked out.
            for (int u = 1; u <= bins; ++u)
                highest = std::max(highest, u16(u16(smoothed_bin(row, u)) & -u16(u16(u) < u16(bins - 1))));
            if (const u32 key = peak_key(highest, angles[a], a * bins); key > best)
                best = key, best_angle = a, best_sum = highest;
        }
        int u = 1;
        while (smoothed_bin(sinogram + best_angle * bins, u) != best_sum) ++u;
        return peak_key(best_sum, angles[best_angle], best_angle * bins + u);
    }

    GR_HD void sum_profile(RadonScratch& scratch) const {
        const Band& band = scratch.band;
        Bytes low{}, high{};
        for (int t = band.first; t <= band.last; ++t) {
            const u8* from =
                cells + index(band.steep, t, std::clamp(nearest_int(band.at(t, side)), -32, side + 32) - kProfileReach);
            low += load<Bytes>(from), high += load<Bytes>(from + 32);
        }
        u8 sums[64];
        store(sums, low), store(sums + 32, high);
        std::copy(sums, sums + 2 * kProfileReach + 1, scratch.profile);
    }
};

void radon_lines(AnySamples image_array, int type, int height, int width, In<int> place_array, int boxes,
                 In<float> angle_array, int angle_count, int side, int max_lines, float min_length, float max_gap,
                 float max_width, float peak_fraction, Out<float> line_array, int capacity, Out<int> found_array) {
    require_type(image_array, type);
    require(type == kUint8 || type == kInt32, "the sample type");
    require(side >= 8 && side <= kMaxBoxSide && side % 2 == 0, "side");
    require(angle_count >= 8 && angle_count <= kMaxAngles && angle_count % 2 == 0, "angles");
    require(min_length >= 1 && max_gap >= 0 && max_gap < 1e6f && peak_fraction > 0 && peak_fraction <= 1,
            "the line settings");
    const Labels labels{image(image_array, height, width, "image"), type, height, width};
    const Place* places = reinterpret_cast<const Place*>(
        within(sized(place_array, 3 * i64(boxes), "places"), 3 * i64(boxes), -(1 << 30), 1 << 30, "places"));
    const Angle* angles = reinterpret_cast<const Angle*>(sized(angle_array, 2 * angle_count, "angles"));
    for (int a = 0; a < angle_count; ++a)
        require(fabsf(angles[a].slope) <= 1.f && angles[a].gain >= 1 && angles[a].gain <= 128, "angles");
    float* lines = sized(line_array, i64(capacity) * kLineFields, "lines");
    int* found = sized(found_array, 1, "found");
    const RadonSettings settings{side, angle_count, max_lines, min_length, max_gap, max_width, peak_fraction};
    PaddedBox box(labels, angles, side, angle_count);

    with_simd([&] {
        RadonScratch scratch;
        for (int index = 0; index < boxes; ++index)
            if (box.fill(places[index], min_length))
                iterate_radon(Alone{}, box, angles, settings, scratch, [&](int turn, auto... line) {
                    if (const int slot = (*found)++; u32(slot) < u32(capacity))
                        store_line(lines + i64(slot) * kLineFields, index, turn, line...);
                });
    });
}

}  // namespace

void bind_radon(nb::module_& module) { bind(module, "radon_lines", radon_lines); }

}  // namespace gr
