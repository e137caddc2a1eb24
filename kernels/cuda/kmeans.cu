// A thread to a pixel, with the centres in shared memory.
#include "../kmeans.cuh"
#include "team.cuh"

using namespace gr;

extern "C" __global__ void assign_clusters(const void* samples, int type, int bands, const u8* valid, int count,
                                           const float* planes, int clusters, const u8* values, u8* out) {
    float* near_planes = shared_at<float>();
    Block{}.each(clusters * (bands + 1), [&](int k) { near_planes[k] = planes[k]; });
    __syncthreads();
    const int i = thread_number();
    if (i >= count) return;
    auto band = [&](int b) { return sample_at(samples, type, i64(b) * count + i); };
    out[i] = values[valid[i] ? int(nearest_cluster<float>(band, near_planes, clusters, bands)) : clusters];
}

// One step of Lloyd's algorithm: each cluster's band sums and count, per block and then overall.
extern "C" __global__ void sum_clusters(const u16* points, int bands, int count, const float* planes, int clusters,
                                        u64* sums) {
    const int cells = clusters * (bands + 1), i = thread_number();
    u32* block_sums = shared_at<u32>();
    Block{}.each(cells, [&](int k) { block_sums[k] = 0; });
    __syncthreads();
    if (i < count) {
        auto band = [&](int b) { return float(points[i64(b) * count + i]); };
        u32* own = block_sums + int(nearest_cluster<float>(band, planes, clusters, bands)) * (bands + 1);
        for (int b = 0; b < bands; ++b) atomicAdd(own + b, u32(points[i64(b) * count + i]));
        atomicAdd(own + bands, 1u);
    }
    __syncthreads();
    Block{}.each(cells, [&](int k) { atomicAdd(sums + k, u64(block_sums[k])); });
}
