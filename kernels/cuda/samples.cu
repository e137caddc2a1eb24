// A thread to a pixel; bands are planes, so each load is coalesced.
#include "../samples.cuh"
#include "team.cuh"

using namespace gr;

namespace {

// The old pixels that make a new one.
struct Taps {
    Plane flags;
    Filter along_x, along_y;
    float middle_x, middle_y;

    // The weighted sum of `value(pixel)` over those with no flag of `left_out`. Columns are summed first, as on the
    // CPU.
    template <class Value> __device__ float sum(u8 left_out, Value value) const {
        float total = 0.f;
        for (int col = along_x.first_tap(middle_x), past = col + along_x.taps(); col < past; ++col) {
            float column = 0.f;
            for (int row = along_y.first_tap(middle_y), below = row + along_y.taps(); row < below; ++row)
                if (flags.holds(col, row) && !(flags.data[row * flags.width + col] & left_out))
                    column += along_y.weight(middle_y, row) * value(row * flags.width + col);
            total += along_x.weight(middle_x, col) * column;
        }
        return total;
    }
};

}  // namespace

extern "C" __global__ void flag_samples(const void* samples, int type, int bands, int count, const float* bounds,
                                        const u8* marks, int rules, u8* flags) {
    const int i = thread_number();
    if (i >= count) return;
    auto sample = [&](int b) { return sample_at(samples, type, i64(b) * count + i); };
    u8 own = flags[i];
    for (int rule = 0; rule < rules; ++rule)
        if (is_within(sample, bounds + 2 * rule * bands, bands)) own |= marks[rule];
    for (int b = 0; type == kFloat32 && b < bands; ++b)
        if (!is_measured(sample(b))) own |= kGap;
    flags[i] = own;
}

extern "C" __global__ void resample(const void* samples, int type, int bands, const u8* flags, int in_rows, int in_cols,
                                    float left, float across, float shear, float top, float down, int is_bilinear,
                                    int rows, int cols, int out_type, void* out, u8* out_flags) {
    const int x = thread_number() % cols, y = thread_number() / cols;
    if (y >= rows) return;
    const Filter along_x{left + shear * (float(y) + 0.5f), across, is_bilinear}, along_y{top, down, is_bilinear};
    const float middle_x = along_x.middle(x), middle_y = along_y.middle(y);
    const Plane known{flags, in_rows, in_cols};
    auto is_gap = [&](int col, int row) { return !known.holds(col, row) || flags[row * in_cols + col] & kGap; };
    const Taps taps{known, along_x, along_y, middle_x, middle_y};
    auto one = [](int) { return 1.f; };
    const float weight = taps.sum(kGap, one),
                filled = taps.sum(0, [&](int at) { return flags[at] & kFilled ? 1.f : 0.f; });
    const u8 own = out_flags[y * cols + x] =
        resampled_flags(weight, filled, taps.sum(kGap | kFilled, one),
                        is_bilinear && is_gap(int(floorf(middle_x)), int(floorf(middle_y))));
    for (int b = 0; b < bands; ++b) {
        auto sample = [&](int at) { return sample_at(samples, type, i64(b) * in_rows * in_cols + at); };
        const float mean = own & kGap ? 0.f : taps.sum(kGap, sample) / weight;
        const i64 at = (i64(b) * rows + y) * cols + x;
        if (out_type == kUint8) static_cast<u8*>(out)[at] = as_sample<u8>(mean);
        if (out_type == kUint16) static_cast<u16*>(out)[at] = as_sample<u16>(mean);
        if (out_type == kFloat32) static_cast<float*>(out)[at] = mean;
    }
}

extern "C" __global__ void sharpen(const float* samples, int bands, int count, const int* order, int summed,
                                   int outputs, u8* flags, float* sharpened) {
    const int i = thread_number();
    if (i >= count) return;
    auto band = [&](int b) { return samples[i64(b) * count + i]; };
    const float gain = flags[i] & kGap ? 0.f : sharpening_gain(band, order, summed);
    if (gain == 0.f) flags[i] |= kGap;
    for (int c = 0; c < outputs; ++c) sharpened[i64(c) * count + i] = gain ? band(order[summed + 1 + c]) * gain : 0.f;
}

extern "C" __global__ void mask_out(const u8* mask, int mask_rows, int mask_cols, const float* places, int place_rows,
                                    int place_cols, int step, int rows, int cols, u8* flags) {
    const int x = thread_number() % cols, y = thread_number() / cols;
    const Overlay overlay{{mask, mask_rows, mask_cols}, places, place_rows, place_cols, step};
    if (y < rows && overlay.covers(x, y)) flags[y * cols + x] |= kGap;
}
