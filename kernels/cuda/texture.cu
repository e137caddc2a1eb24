// A block to 32 x 32 pixels. Warps scan the rows of the tile and its rim into shared prefix sums.
#include "../texture.cuh"
#include "team.cuh"

using namespace gr;

extern "C" __global__ void angular_texture(const u8* mask, int height, int width, const int* runs, const int* starts,
                                           const float* bearing_table, int directions, int reach, const float* fuzzy,
                                           float max_misfit, u8* refined, int described, float* descriptors) {
    const Plane road{mask, height, width};
    const Bearing* bearings = reinterpret_cast<const Bearing*>(bearing_table);
    const int left = int(blockIdx.x) * 32, top = int(blockIdx.y) * 32, span = 32 + 2 * reach, stride = span + 1;
    u16* prefix = shared_at<u16>();
    const Warp warp;
    for (int row = int(threadIdx.x) / 32; row < span; row += int(blockDim.x) / 32) {
        int carried = 0;
        if (warp.leads()) prefix[row * stride] = 0;
        for (int first = 0; first < span; first += 32) {
            const int col = first + warp.lane();
            const int sum = carried + warp.running_sum(road.or_zero(left - reach + col, top - reach + row) != 0);
            if (col < span) prefix[row * stride + col + 1] = u16(sum);
            carried = __shfl_sync(kAllLanes, sum, 31);
        }
    }
    __syncthreads();
    Block{}.each(32 * 32, [&](int i) {
        const int x = left + i % 32, y = top + i / 32;
        if (!road.or_zero(x, y)) return;
        const u16* origin = prefix + (i / 32 + reach) * stride + i % 32 + reach;
        auto count = [&](int d) {
            int sum = 0;
            for (int r = starts[d]; r < starts[d + 1]; ++r) {
                const Run run = reinterpret_cast<const Run*>(runs)[r];
                sum += origin[run.row * stride + run.past] - origin[run.row * stride + run.first];
            }
            return float(sum);
        };
        const PolygonShape<float> shape = polygon_shape<float>(count, bearings, directions);
        const float misfit = road_misfit(shape, fuzzy);
        refined[y * width + x] = misfit <= max_misfit;
        if (described)
            describe(count, bearings, directions, shape, misfit, descriptors + y * width + x, i64(height) * width);
    });
}
