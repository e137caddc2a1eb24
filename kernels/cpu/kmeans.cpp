#include "../kmeans.cuh"

#include "blocks.hpp"

namespace gr {
namespace {

const float* checked_planes(const In<float>& planes, int clusters, int bands) {
    require(clusters >= 1 && clusters <= kMaxClusters, "clusters");
    return sized(planes, clusters * (i64(bands) + 1), "planes");
}

GR_HD void find_nearest(const SampleBlock& block, const float* planes, int clusters, float* nearest) {
    block.evaluate(nearest,
                   [&](auto band, int bands) { return nearest_cluster<Floats>(band, planes, clusters, bands); });
}

GR_HD void replace(const u8* __restrict labels, u8 label, u8 value, u8* __restrict out, int count) {
    for (int i = 0; i < count; ++i) out[i] = labels[i] == label ? value : out[i];
}

void assign_clusters(AnySamples samples, int type, int bands, In<u8> valid_array, int count, In<float> plane_array,
                     int clusters, In<u8> value_array, Out<u8> out_array) {
    const float* planes = checked_planes(plane_array, clusters, bands);
    const u8 *valid = sized(valid_array, count, "valid"), *values = sized(value_array, clusters + 1, "values");
    u8* out = sized(out_array, count, "out");
    each_block(samples, type, bands, count, [=](const SampleBlock& block) {
        float nearest[kBlock];
        u8 labels[kBlock];
        find_nearest(block, planes, clusters, nearest);
        to_bytes(nearest, valid + block.first, u8(clusters), labels, block.size);
        for (int k = 0; k <= clusters; ++k) replace(labels, u8(k), values[k], out + block.first, block.size);
    });
}

GR_HD u32 masked_sum(const u16* __restrict values, const u16* __restrict labels, u16 label, int count) {
    u32 sum = 0;
    for (int i = 0; i < count; ++i) sum += u16(values[i] & -u16(labels[i] == label));
    return sum;
}

void sum_clusters(AnySamples point_array, int bands, int count, In<float> plane_array, int clusters,
                  Out<u64> sum_array) {
    const float* planes = checked_planes(plane_array, clusters, bands);
    const u16* points = static_cast<const u16*>(point_array.data());
    u64* sums = sized(sum_array, clusters * (i64(bands) + 1), "sums");
    const std::vector<u16> ones(kBlock, 1);
    each_block(point_array, kUint16, bands, count, [=, one = ones.data()](const SampleBlock& block) {
        float nearest[kBlock];
        u16 labels[kBlock];
        find_nearest(block, planes, clusters, nearest);
        for (int i = 0; i < block.size; ++i) labels[i] = u16(int(nearest[i]));
        for (int k = 0; k < clusters; ++k)
            for (int b = 0; b <= bands; ++b)
                sums[k * (bands + 1) + b] +=
                    masked_sum(b < bands ? points + i64(b) * count + block.first : one, labels, u16(k), block.size);
    });
}

}  // namespace

void bind_kmeans(nb::module_& module) {
    bind(module, "assign_clusters", assign_clusters);
    bind(module, "sum_clusters", sum_clusters);
}

}  // namespace gr
