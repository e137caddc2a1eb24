#include "../kmeans.cuh"

#include "blocks.hpp"

namespace gr {
namespace {

// Fewer pixels do not repay a table of colours.
constexpr int kLeastForTable = 1 << 17;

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

// An 8-bit colour image repeats its colours, so a table remembers each with its value. The pixels whose colour is not
// there gather into blocks.
GR_HD void assign_by_colour(const u8* pixels, const u8* __restrict valid, int count, const float* planes, int clusters,
                            const u8* values, u8* __restrict out) {
    constexpr int kSlotBits = 17;
    auto colour_at = [=](i64 at) {
        return u32(pixels[at] << 24 | pixels[count + at] << 16 | pixels[2 * i64(count) + at] << 8);
    };
    auto slot_of = [](u32 colour) { return (colour >> 8) * 2654435761u >> (32 - kSlotBits); };
    std::vector<u32> table(1 << kSlotBits);
    u32* __restrict known = table.data();
    known[slot_of(0)] = ~0u;  // black is not known yet either
    SampleBlock block(3);
    int missed[2 * kBlock], waiting = 0;
    for (int first = 0; first < count || waiting; first += kBlock) {
        const int size = std::min(kBlock, count - first);
        u32 colours[kBlock], slots[kBlock];
        for (int i = 0; i < size; ++i) slots[i] = slot_of(colours[i] = colour_at(first + i));
        u32 entries[kBlock];
        u8 is_new[kBlock];
        for (int i = 0; i < size; ++i) entries[i] = known[slots[i]];
        for (int i = 0; i < size; ++i) out[first + i] = u8(entries[i]), is_new[i] = (entries[i] ^ colours[i]) > 255;
        each_nonzero(is_new, 0, size, [&](int i) { missed[waiting++] = first + i; });
        if (waiting < kBlock && size > 0) continue;
        block.size = std::min(waiting, kBlock);
        const int* places = missed + (waiting -= block.size);
        for (int i = 0; i < block.size; ++i) colours[i] = colour_at(places[i]);
        for (int b = 0; b < 3; ++b)
            for (int i = 0; i < block.size; ++i) block.bands[b][i] = float(int(colours[i] >> (24 - 8 * b) & 255));
        float nearest[kBlock];
        find_nearest(block, planes, clusters, nearest);
        for (int i = 0; i < block.size; ++i)
            known[slot_of(colours[i])] = colours[i] | (out[places[i]] = values[int(nearest[i])]);
    }
    const u8 fill = values[clusters];
    for (int i = 0; i < count; ++i) out[i] = valid[i] ? out[i] : fill;
}

void assign_clusters(AnySamples samples, int type, int bands, In<u8> valid_array, int count, In<float> plane_array,
                     int clusters, In<u8> value_array, Out<u8> out_array) {
    const float* planes = checked_planes(plane_array, clusters, bands);
    const u8 *valid = sized(valid_array, count, "valid"), *values = sized(value_array, clusters + 1, "values");
    u8* out = sized(out_array, count, "out");
    if (type == kUint8 && bands == 3 && count >= kLeastForTable) {
        require_type(samples, type);
        const u8* pixels = static_cast<const u8*>(sized(samples, 3 * i64(count), "samples"));
        return with_simd([=] { assign_by_colour(pixels, valid, count, planes, clusters, values, out); });
    }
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
