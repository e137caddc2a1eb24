// What all kernels share. NVRTC has no standard library, so nothing here needs one.
//
// A formula that is a template on `T` runs on one float per CUDA thread, and on eight at once on
// the CPU. Neither build fuses multiply and add, so both round alike.
#pragma once

#if defined(__CUDACC__)
#define GR_HD __host__ __device__ __forceinline__
#else
#include <math.h>
#define GR_HD inline __attribute__((always_inline))
#endif

namespace gr {

typedef unsigned char u8;
typedef signed char i8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

// The codes of gpu_roads.ops.kernel.SAMPLE_CODES.
enum SampleType { kUint8 = 0, kUint16 = 1, kFloat32 = 2, kInt32 = 3 };
constexpr int kMaxBands = 16;

template <class T> GR_HD T lesser(T a, T b) { return a < b ? a : b; }
template <class T> GR_HD T greater(T a, T b) { return a > b ? a : b; }
template <class T> GR_HD T clamp(T value, T low, T high) { return lesser(greater(value, low), high); }
template <class T> GR_HD T magnitude(T value) { return value < T{} ? -value : value; }
template <class T> GR_HD T all_lanes(float value) { return T{} + value; }
GR_HD int nearest_int(float value) { return int(floorf(value + 0.5f)); }
GR_HD int wrapped(int index, int count) { return index < 0 ? index + count : index >= count ? index - count : index; }

// The same bits as another type, which is C++20's std::bit_cast.
template <class To, class From> GR_HD To bit_cast(From value) {
    static_assert(sizeof(To) == sizeof(From), "the types differ in size");
    union {
        From from;
        To to;
    } both = {value};
    return both.to;
}

GR_HD float root(float value) { return sqrtf(value); }
template <class Lanes> GR_HD Lanes root(Lanes value) {
    Lanes result;
    for (unsigned lane = 0; lane < sizeof(Lanes) / sizeof(float); ++lane) result[lane] = sqrtf(value[lane]);
    return result;
}

GR_HD float sample_at(const void* samples, int type, i64 index) {
    if (type == kUint8) return static_cast<const u8*>(samples)[index];
    if (type == kUint16) return static_cast<const u16*>(samples)[index];
    return static_cast<const float*>(samples)[index];
}

// Between the values `a` and `b` of one row, and `c` and `d` of the next.
template <class T> GR_HD T bilinear(T a, T b, T c, T d, T across, T down) {
    const T upper = a + across * (b - a), lower = c + across * (d - c);
    return upper + down * (lower - upper);
}

// One byte a pixel, row by row.
struct Plane {
    const u8* data;
    int height, width;

    GR_HD bool holds(int x, int y) const { return u32(x) < u32(width) && u32(y) < u32(height); }
    GR_HD int or_zero(int x, int y) const { return holds(x, y) ? data[y * width + x] : 0; }
    GR_HD int or_edge(int x, int y) const { return data[clamp(y, 0, height - 1) * width + clamp(x, 0, width - 1)]; }

    // Bilinear, at an offset from a pixel, so that rounding does not depend on where the tile starts.
    GR_HD float beside(int col, int row, float dx, float dy) const {
        const float left = floorf(dx), top = floorf(dy), across = dx - left, down = dy - top;
        const int x = col + int(left), y = row + int(top);
        int a, b, c, d;
        if (u32(x) < u32(width - 1) && u32(y) < u32(height - 1)) {
            const u8* at = data + y * width + x;
            a = at[0], b = at[1], c = at[width], d = at[width + 1];
        } else {
            a = or_edge(x, y), b = or_edge(x + 1, y), c = or_edge(x, y + 1), d = or_edge(x + 1, y + 1);
        }
        return bilinear(float(a), float(b), float(c), float(d), across, down);
    }
};

}  // namespace gr
