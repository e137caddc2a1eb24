#include "../kmeans.cuh"

#include <numeric>

#include "blocks.hpp"

namespace gr {
namespace {

// Fewer pixels do not repay a table of colours.
constexpr int kLeastForTable = 1 << 16;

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

// The 8-bit colours in cubes of eight levels a side. Most cubes lie where all colours get the same value, which is
// worked out when the first pixel falls into them.
class ColourCubes {
    static constexpr int kShift = 3, kBits = 8 - kShift;
    const float* planes;
    const u8* values;
    const int clusters;
    std::vector<u8> table;

    u8 no_value_from(u8 byte) const {
        while (std::count(values, values + clusters, byte)) ++byte;
        return byte;
    }

    // The cluster that is nearest to the middle must beat those of other values in the whole cube, by more than
    // rounding could undo.
    u8 settled(int cube) const {
        constexpr float kHalf = ((1 << kShift) - 1) / 2.f, kRounding = 1e-5f;
        auto middle = [&](int b) { return float((cube >> kBits * b & ((1 << kBits) - 1)) << kShift) + kHalf; };
        const int nearest = int(nearest_cluster<float>(middle, planes, clusters, 3));
        const float *own = planes + 4 * nearest, score = weighted_sum<float>(middle, own, 3);
        for (int k = 0; k < clusters; ++k) {
            if (values[k] == values[nearest]) continue;
            const float* other = planes + 4 * k;
            float doubt = kRounding * (magnitude(own[3]) + magnitude(other[3]));
            for (int b = 0; b < 3; ++b)
                doubt +=
                    kHalf * magnitude(own[b] - other[b]) + 255 * kRounding * (magnitude(own[b]) + magnitude(other[b]));
            if (!(score - weighted_sum<float>(middle, other, 3) > doubt)) return mixed;
        }
        return values[nearest];
    }

   public:
    const u8 unseen = no_value_from(0), mixed = no_value_from(unseen + 1);

    ColourCubes(const float* planes, int clusters, const u8* values)
        : planes(planes), values(values), clusters(clusters) {
        table.assign(1 << 3 * kBits, unseen);
    }
    GR_HD static u16 cube_of(u8 a, u8 b, u8 c) {
        return u16(a >> kShift | b >> kShift << kBits | c >> kShift << 2 * kBits);
    }
    // The value of each of `count` cubes, or `unseen` or `mixed`.
    GR_HD void look_up(const u16* __restrict cubes, int count, u8* __restrict out) const {
        const u8* known = table.data();
#pragma GCC unroll 8
        for (int i = 0; i < count; ++i) out[i] = known[cubes[i]];
    }
    GR_HD u8 value_of(int cube) { return table[cube] == unseen ? table[cube] = settled(cube) : table[cube]; }
};

// The pixels in mixed cubes gather into blocks.
GR_HD void assign_by_colour(const u8* pixels, const u8* __restrict valid, int count, const float* planes, int clusters,
                            const u8* values, u8* __restrict out) {
    ColourCubes known(planes, clusters, values);
    const u8 *bands[] = {pixels, pixels + count, pixels + 2 * i64(count)}, unseen = known.unseen, mixed = known.mixed;
    SampleBlock block(3);
    int missed[2 * kBlock], waiting = 0;
    for (int first = 0; first < count || waiting; first += kBlock) {
        const int size = std::min(kBlock, count - first);
        u16 cubes[kBlock];
        u8 is_open[kBlock];
        for (int i = 0; i < size; ++i)
            cubes[i] = ColourCubes::cube_of(bands[0][first + i], bands[1][first + i], bands[2][first + i]);
        if (size > 0) known.look_up(cubes, size, out + first);
        for (int i = 0; i < size; ++i) is_open[i] = (out[first + i] == unseen) | (out[first + i] == mixed);
        each_nonzero(is_open, 0, size, [&](int i) {
            if (out[first + i] == mixed || (out[first + i] = known.value_of(cubes[i])) == mixed)
                missed[waiting++] = first + i;
        });
        if (waiting < kBlock && size > 0) continue;
        block.size = std::min(waiting, kBlock);
        const int* places = missed + (waiting -= block.size);
        for (int b = 0; b < 3; ++b) {
            u8 levels[kBlock];
            for (int i = 0; i < block.size; ++i) levels[i] = bands[b][places[i]];
            to_floats(levels, block.bands[b], block.size);
        }
        float nearest[kBlock];
        find_nearest(block, planes, clusters, nearest);
        for (int i = 0; i < block.size; ++i) out[places[i]] = values[int(nearest[i])];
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
        const u8* pixels = static_cast<const u8*>(checked_samples(samples, type, bands, count));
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

// Four columns of sums. Those of one block fit 32 bits.
typedef u32 Four __attribute__((vector_size(16)));
// Neighbouring points take turns among so many sums, so that no addition waits for the one before.
constexpr int kTurns = 4;

// Adds four `columns` of each point to the sums at its slot.
GR_HD void add_points(const u16* const* columns, const int* slots, int count, Four* __restrict sums) {
    alignas(32) u32 rows[4 * kBlock];
    const u16 *a = columns[0], *b = columns[1], *c = columns[2], *d = columns[3];
    for (int i = 0; i < count; ++i)
        rows[4 * i] = a[i], rows[4 * i + 1] = b[i], rows[4 * i + 2] = c[i], rows[4 * i + 3] = d[i];
#pragma GCC unroll 4
    for (int i = 0; i < count; ++i) sums[slots[i]] += load<Four>(rows + 4 * i);
}

void sum_clusters(AnySamples point_array, int bands, int count, In<float> plane_array, int clusters,
                  Out<u64> sum_array) {
    const float* planes = checked_planes(plane_array, clusters, bands);
    const u16* points = static_cast<const u16*>(point_array.data());
    u64* sums = sized(sum_array, clusters * (i64(bands) + 1), "sums");
    const std::vector<u16> ones(kBlock, 1);
    each_block(point_array, kUint16, bands, count, [=, one = ones.data()](const SampleBlock& block) {
        float nearest[kBlock];
        int slots[kBlock];
        find_nearest(block, planes, clusters, nearest);
        for (int i = 0; i < block.size; ++i) slots[i] = kTurns * int(nearest[i]) + (i & (kTurns - 1));
        for (int first = 0; first <= bands; first += 4) {
            const u16* columns[4];
            for (int c = 0; c < 4; ++c)
                columns[c] = first + c < bands ? points + i64(first + c) * count + block.first : one;
            Four turns[kMaxClusters][kTurns];
            std::memset(turns, 0, clusters * sizeof *turns);
            add_points(columns, slots, block.size, reinterpret_cast<Four*>(turns));
            for (int k = 0; k < clusters; ++k) {
                const Four total = std::accumulate(turns[k], turns[k] + kTurns, Four{});
                for (int c = 0; c < 4 && first + c <= bands; ++c) sums[k * (bands + 1) + first + c] += total[c];
            }
        }
    });
}

}  // namespace

void bind_kmeans(nb::module_& module) {
    bind(module, "assign_clusters", assign_clusters);
    bind(module, "sum_clusters", sum_clusters);
}

}  // namespace gr
