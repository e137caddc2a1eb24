#include "../samples.cuh"

#include <limits>

#include "blocks.hpp"

namespace gr {
namespace {

// Calls `work` with a null pointer to samples of `type`.
template <class Work> void with_type(int type, Work work) {
    if (type == kUint8) return work(static_cast<u8*>(nullptr));
    if (type == kUint16) return work(static_cast<u16*>(nullptr));
    work(static_cast<float*>(nullptr));
}

// Bounds are compared in the samples' own type, which fills a register with four times as many bytes.
template <class T> GR_HD void flag_block(const T* samples, i64 pitch, int bands, int size, const T* bounds,
                                         const u8* marks, int rules, u8* __restrict flags) {
    for (int rule = 0; rule < rules; ++rule) {
        u8 found[kBlock * 8];
        std::fill_n(found, size, marks[rule]);
        u8 any = 1;
        for (int b = 0; b < bands && any; ++b) {
            const T* __restrict band = samples + b * pitch, *range = bounds + 2 * (rule * bands + b);
            const T own[] = {range[0], range[1]};
            any = 0;
            for (int i = 0; i < size; ++i) any |= found[i] &= u8(-is_within([&](int) { return band[i]; }, own, 1));
        }
        for (int i = 0; any && i < size; ++i) flags[i] |= found[i];
    }
    if constexpr (std::is_same_v<T, float>)
        for (int b = 0; b < bands; ++b)
            for (int i = 0; i < size; ++i) flags[i] |= is_measured(samples[b * pitch + i]) ? 0 : kGap;
}

void flag_samples(AnySamples sample_array, int type, int bands, int count, In<float> bound_array, In<u8> mark_array,
                  int rules, Out<u8> flag_array) {
    require_type(sample_array, type);
    require(type != kInt32 && bands >= 1, "the samples");
    const void* samples = sized(sample_array, i64(bands) * count, "samples");
    const float* given = sized(bound_array, 2 * i64(rules) * bands, "bounds");
    const u8* marks = sized(mark_array, rules, "marks");
    u8* flags = sized(flag_array, count, "flags");
    with_type(type, [&](auto* kind) {
        using T = std::remove_pointer_t<decltype(kind)>;
        std::vector<T> bounds;
        for (const float* range = given; range < given + bound_array.size(); range += 2) {
            float low = range[0], high = range[1];
            if (type != kFloat32) {
                low = greater(ceilf(low), 0.f), high = lesser(floorf(high), float(std::numeric_limits<T>::max()));
                if (!(low <= high && range[0] <= range[1])) low = 1, high = 0;
            }
            bounds.insert(bounds.end(), {T(low), T(high)});
        }
        with_simd([&] {
            for (int first = 0; first < count; first += kBlock * 8)
                flag_block(static_cast<const T*>(samples) + first, count, bands, lesser(kBlock * 8, count - first),
                           bounds.data(), marks, rules, flags + first);
        });
    });
}

// The taps of a row of new pixels, eight pixels at a time. Those beyond the old row read its rim of zeros.
class RowTaps {
    int groups, taps = 0;
    std::vector<int> first;
    std::vector<float> weights;

   public:
    std::vector<int> under;  // the old pixel under each middle, or -1

    explicit RowTaps(int cols) : groups((cols + kLanes - 1) / kLanes), first(groups * kLanes), under(first.size()) {}
    int padded() const { return groups * kLanes; }

    GR_HD void lay_out(const Filter& filter, int in_cols) {
        taps = filter.taps();
        weights.resize(size_t(padded()) * taps);
        for (int x = 0; x < padded(); ++x) {
            const float middle = filter.middle(x);
            const int tap = filter.first_tap(middle), own = int(floorf(middle));
            first[x] = clamp(tap, -taps, in_cols), under[x] = u32(own) < u32(in_cols) ? own : -1;
            for (int k = 0; k < taps; ++k)
                weights[(size_t(x / kLanes) * taps + k) * kLanes + x % kLanes] = filter.weight(middle, tap + k);
        }
    }
    GR_HD void sum(const float* __restrict columns, float* __restrict sums) const {
        const float* weight = weights.data();
        for (int x = 0; x < padded(); x += kLanes) {
            const Ints places = load<Ints>(&first[x]) - first[x];
            const float* from = columns + first[x];
            Floats sum{};
            if (places[kLanes - 1] < 2 * kLanes) {
                for (int k = 0; k < taps; ++k, weight += kLanes) {
                    const Floats near = picked(load<Floats>(from + k), places & 7);
                    const Floats far = picked(load<Floats>(from + k + kLanes), places & 7);
                    sum = sum + load<Floats>(weight) * (places < kLanes ? near : far);
                }
            } else {
                for (int k = 0; k < taps; ++k, weight += kLanes) {
                    auto at = [&](int lane) { return from[places[lane] + k]; };
                    sum = sum + load<Floats>(weight) * Floats{at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7)};
                }
            }
            store(sums + x, sum);
        }
    }
};

struct Resampling {
    int bands, in_rows, in_cols, rows, cols;
    Filter along_x, along_y;
    float shear;
    const u8* flags;
    u8* out_flags;
};

template <class T, class Result> GR_HD void resample_rows(const Resampling& how, const T* samples, Result* out) {
    const int in_cols = how.in_cols, cols = how.cols, rim = how.along_x.taps() + 2 * kLanes;
    RowTaps row_taps(cols);
    std::vector<float> memory(in_cols + 2 * rim + 4 * size_t(row_taps.padded()));
    float* __restrict columns = memory.data() + rim, *weights = columns + in_cols + rim;
    float *filled = weights + row_taps.padded(), *plain = filled + row_taps.padded(), *sums = plain + row_taps.padded();
    std::vector<u8> seen(how.in_rows);
    for (int row = 0; row < how.in_rows; ++row) {
        u8 any = 0;
        for (int x = 0; x < in_cols; ++x) any |= how.flags[i64(row) * in_cols + x];
        seen[row] = any;
    }
    for (int y = 0; y < how.rows; ++y) {
        if (!y || how.shear) {
            const float left = how.along_x.start + how.shear * (float(y) + 0.5f);
            row_taps.lay_out({left, how.along_x.step, how.along_x.is_bilinear}, in_cols);
        }
        const float middle = how.along_y.middle(y);
        const int tap = how.along_y.first_tap(middle), top = clamp(tap, 0, how.in_rows);
        const int bottom = clamp(tap + how.along_y.taps(), top, how.in_rows), own_row = int(floorf(middle));
        auto sum_of = [&](u8 left_out, auto value, float* to) {
            std::fill_n(columns, in_cols, 0.f);
            for (int row = top; row < bottom; ++row) {
                const float weight = how.along_y.weight(middle, row);
                const i64 start = i64(row) * in_cols;
                const u8* __restrict flags = how.flags + start;
                if (weight == 0.f) continue;
                if (seen[row] & left_out) {
                    for (int x = 0; x < in_cols; ++x) {
                        const float term = weight * value(start + x);
                        columns[x] += flags[x] & left_out ? 0.f : term;
                    }
                } else {
                    for (int x = 0; x < in_cols; ++x) columns[x] += weight * value(start + x);
                }
            }
            row_taps.sum(columns, to);
        };
        u8 any = 0;
        for (int row = top; row < bottom; ++row) any |= seen[row];
        auto one = [](i64) { return 1.f; };
        sum_of(kGap, one, weights);
        std::fill_n(filled, cols, 0.f);
        if (any & kFilled) {
            sum_of(0, [flags = how.flags](i64 at) { return flags[at] & kFilled ? 1.f : 0.f; }, filled);
            sum_of(kGap | kFilled, one, plain);
        }
        const bool is_bilinear = how.along_y.is_bilinear, is_outside = u32(own_row) >= u32(how.in_rows);
        const int* __restrict under = row_taps.under.data();
        u8* __restrict flags = how.out_flags + i64(y) * cols;
        for (int x = 0; x < cols; ++x)
            flags[x] = resampled_flags(weights[x], filled[x], plain[x], is_bilinear & (is_outside | (under[x] < 0)));
        for (int x = 0; is_bilinear && !is_outside && seen[own_row] & kGap && x < cols; ++x)
            if (under[x] >= 0 && how.flags[i64(own_row) * in_cols + under[x]] & kGap) flags[x] |= kGap;
        for (int b = 0; b < how.bands; ++b) {
            const T* __restrict band = samples + i64(b) * how.in_rows * in_cols;
            Result* __restrict means = out + (i64(b) * how.rows + y) * cols;
            sum_of(kGap, [=](i64 at) { return float(band[at]); }, sums);
            for (int x = 0; x < cols; ++x) {
                const float mean = sums[x] / weights[x];
                means[x] = as_sample<Result>(flags[x] & kGap ? 0.f : mean);
            }
        }
    }
}

void resample(AnySamples sample_array, int type, int bands, In<u8> flag_array, int in_rows, int in_cols, float left,
              float across, float shear, float top, float down, int is_bilinear, int rows, int cols, int out_type,
              nb::ndarray<nb::c_contig, nb::device::cpu> out_array, Out<u8> out_flags) {
    require_type(sample_array, type);
    require(type != kInt32 && bands >= 1 && (out_type == type || out_type == kFloat32), "the samples");
    require(out_array.dtype() == (out_type == kFloat32 ? nb::dtype<float>() : sample_array.dtype()), "the type of out");
    require(magnitude(left) + magnitude(top) < 1e8f && u32(is_bilinear) <= 1, "the window");
    require(across > 0 && down != 0 && across + magnitude(down) + magnitude(shear) < 1e4f, "the steps");
    require(rows < 1 << 16 && cols < 1 << 16, "the size");
    const Resampling how{bands,
                         in_rows,
                         in_cols,
                         rows,
                         cols,
                         {left, across, is_bilinear},
                         {top, down, is_bilinear},
                         shear,
                         image(flag_array, in_rows, in_cols, "flags"),
                         image(out_flags, rows, cols, "out_flags")};
    const void* samples = sized(sample_array, i64(bands) * in_rows * in_cols, "samples");
    void* out = sized(out_array, i64(bands) * rows * cols, "out");
    with_type(type, [&](auto* kind) {
        using T = std::remove_pointer_t<decltype(kind)>;
        if (out_type == kFloat32)
            with_simd([&] { resample_rows(how, static_cast<const T*>(samples), static_cast<float*>(out)); });
        else
            with_simd([&] { resample_rows(how, static_cast<const T*>(samples), static_cast<T*>(out)); });
    });
}

void sharpen(In<float> sample_array, int bands, int count, In<int> order_array, int summed, int outputs,
             Out<u8> flag_array, Out<float> sharpened_array) {
    require(summed >= 1 && outputs >= 1, "the bands");
    const float* samples = sized(sample_array, i64(bands) * count, "samples");
    const i64 listed = i64(summed) + 1 + outputs;
    const int* order = within(sized(order_array, listed, "order"), listed, 0, bands - 1, "order");
    u8* flags = sized(flag_array, count, "flags");
    float* sharpened = sized(sharpened_array, i64(outputs) * count, "sharpened");
    for (int i = 0; i < count; ++i) {
        auto band = [&](int b) { return samples[i64(b) * count + i]; };
        const float gain = flags[i] & kGap ? 0.f : sharpening_gain(band, order, summed);
        if (gain == 0.f) flags[i] |= kGap;
        for (int c = 0; c < outputs; ++c)
            sharpened[i64(c) * count + i] = gain ? band(order[summed + 1 + c]) * gain : 0.f;
    }
}

void mask_out(In<u8> mask, int mask_rows, int mask_cols, In<float> place_array, int place_rows, int place_cols,
              int step, int rows, int cols, Out<u8> flag_array) {
    u8* flags = image(flag_array, rows, cols, "flags");
    require(step >= 1 && place_rows == (rows - 1) / step + 2 && place_cols == (cols - 1) / step + 2, "places");
    const Overlay overlay{plane(mask, mask_rows, mask_cols, "mask"),
                          sized(place_array, 2 * i64(place_rows) * place_cols, "places"), place_rows, place_cols, step};
    with_simd([=] {
        for (int y = 0; y < rows; ++y)
            for (int x = 0; x < cols; ++x) flags[y * cols + x] |= overlay.covers(x, y) ? kGap : 0;
    });
}

}  // namespace

void bind_samples(nb::module_& module) {
    bind(module, "flag_samples", flag_samples);
    bind(module, "resample", resample);
    bind(module, "sharpen", sharpen);
    bind(module, "mask_out", mask_out);
}

}  // namespace gr
