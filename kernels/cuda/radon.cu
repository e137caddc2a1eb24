// A block to a box. The mask and its sinogram stay in shared memory through all iterations.
#include "../radon.cuh"
#include "team.cuh"

using namespace gr;

namespace {

constexpr int kHeadBytes = 2048;  // the scratch and the peak come first in shared memory
static_assert(sizeof(RadonScratch) + sizeof(u32) <= kHeadBytes, "the head of shared memory is too small");

struct SharedBox {
    Labels labels;
    Place place;
    const Angle* angles;
    int side, angle_count;
    u32* peak;
    u8 *mask, *sinogram;

    // Four bytes of padding spread a column over the banks.
    __device__ u8& cell(int steep, int t, int s) const {
        return steep ? mask[t * (side + 4) + s] : mask[s * (side + 4) + t];
    }
    __device__ int get(int steep, int t, int s) const { return cell(steep, t, s); }
    __device__ Section section(int steep, int t, int first, int last) const {
        Section sums{0, 0};
        for (int s = first; s <= last; ++s) sums.count += get(steep, t, s), sums.moment += get(steep, t, s) * s;
        return sums;
    }
    __device__ void clear(int steep, int t, int s) const { cell(steep, t, s) = 0; }
    __device__ bool was_road(int steep, int t, int s) const { return labels.is(place, steep ? s : t, steep ? t : s); }

    __device__ u32 transform_and_find_peak() const {
        const int bins = 2 * side;
        if (Block{}.leads()) *peak = 0;
        Block{}.each(angle_count * bins, [&](int at) {
            const int a = at / bins;
            const float slope = angles[a].slope;
            int sum = 0;
            for (int t = 0; t < side; ++t)
                if (const int s = at % bins + bin_shift(slope, t, side); u32(s) < u32(side))
                    sum += get(a < angle_count / 2, t, s);
            sinogram[at] = u8(sum);
        });
        __syncthreads();
        u32 best = 0;
        Block{}.each(angle_count * bins, [&](int at) {
            if (const int u = at % bins; u >= 1 && u < bins - 1)
                best = greater(best, peak_key(smoothed_bin(sinogram + at - u, u), angles[at / bins], at));
        });
        best = ~Warp{}.least(~best);
        if (Warp{}.leads()) atomicMax(peak, best);
        __syncthreads();
        return *peak;
    }

    __device__ void sum_profile(RadonScratch& scratch) const {
        const Band& band = scratch.band;
        Block{}.each(2 * kProfileReach + 1, [&](int k) {
            int sum = 0;
            for (int t = band.first; t <= band.last; ++t)
                if (const int s = nearest_int(band.at(t, side)) + k - kProfileReach; u32(s) < u32(side))
                    sum += get(band.steep, t, s);
            scratch.profile[k] = sum;
        });
    }
};

}  // namespace

extern "C" __global__ void radon_lines(const void* image, int type, int height, int width, const int* places, int boxes,
                                       const float* angle_table, int angle_count, int side, int max_lines,
                                       float min_length, float max_gap, float max_width, float peak_fraction,
                                       float* lines, int capacity, int* found) {
    const int index = int(blockIdx.x);
    if (index >= boxes) return;
    const Angle* angles = reinterpret_cast<const Angle*>(angle_table);
    SharedBox box{{image, type, height, width},
                  reinterpret_cast<const Place*>(places)[index],
                  angles,
                  side,
                  angle_count,
                  shared_at<u32>(sizeof(RadonScratch)),
                  shared_at<u8>(kHeadBytes),
                  shared_at<u8>(kHeadBytes + side * (side + 4))};
    int any_road = 0;
    Block{}.each(side * side, [&](int i) {
        any_road |= box.cell(1, i / side, i % side) = box.labels.is(box.place, i % side, i / side);
    });
    if (!__syncthreads_or(any_road)) return;
    const RadonSettings settings{side, angle_count, max_lines, min_length, max_gap, max_width, peak_fraction};
    auto emit = [&](int turn, float x0, float y0, float x1, float y1, float line_width, float contrast) {
        if (const int slot = atomicAdd(found, 1); slot < capacity)
            store_line(lines + i64(slot) * kLineFields, index, turn, x0, y0, x1, y1, line_width, contrast);
    };
    iterate_radon(Block{}, box, angles, settings, *shared_at<RadonScratch>(), emit);
}
