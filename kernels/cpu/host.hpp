// What the CPU loops share: checked arrays, SIMD lanes, and the choice of instruction set.
// Each loop takes the arguments of its CUDA counterpart.
#pragma once
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <algorithm>
#include <cstring>
#include <stdexcept>
#include <string>
#include <vector>

#include "../common.cuh"

namespace nb = nanobind;

namespace gr {

template <class T> using In = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
template <class T> using Out = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using AnySamples = nb::ndarray<nb::ro, nb::c_contig, nb::device::cpu>;

inline void require(bool condition, const char* what) {
    if (!condition) throw std::invalid_argument(std::string("kernel argument out of range: ") + what);
}
template <class Array> auto sized(const Array& array, i64 count, const char* name) {
    if (count < 0 || i64(array.size()) != count)
        throw std::invalid_argument(std::string(name) + " has " + std::to_string(array.size()) + " elements, not " +
                                    std::to_string(count));
    return array.data();
}
// Pixels are numbered with an int.
template <class Array> auto image(const Array& array, int height, int width, const char* name) {
    require(array.ndim() == 2 && i64(array.shape(0)) == height && i64(array.shape(1)) == width, name);
    require(height > 0 && width > 0 && i64(height) * width < (1 << 30), name);
    return array.data();
}
inline Plane plane(const In<u8>& array, int height, int width, const char* name) {
    return {image(array, height, width, name), height, width};
}
inline const int* within(const int* values, i64 count, int low, int high, const char* name) {
    require(std::all_of(values, values + count, [&](int value) { return value >= low && value <= high; }), name);
    return values;
}
inline void require_type(const AnySamples& samples, int type) {
    const nb::dlpack::dtype types[] = {nb::dtype<u8>(), nb::dtype<u16>(), nb::dtype<float>(), nb::dtype<int>()};
    require(type >= kUint8 && type <= kInt32 && samples.dtype() == types[type], "the sample type");
}

// Binds a loop that runs without the GIL and takes no converted copy of an array.
template <class... Args> void bind(nb::module_& module, const char* name, void (*loop)(Args...)) {
    module.def(name, loop, nb::call_guard<nb::gil_scoped_release>(), (void(sizeof(Args)), nb::arg().noconvert())...);
}

constexpr int kLanes = 8;
typedef float Floats __attribute__((vector_size(32)));
typedef int Ints __attribute__((vector_size(32)));
typedef u64 Words __attribute__((vector_size(32)));
typedef u16 Shorts __attribute__((vector_size(32)));
typedef u8 Bytes __attribute__((vector_size(32)));

template <class Lanes> GR_HD Lanes load(const void* from) {
    Lanes lanes;
    std::memcpy(&lanes, from, sizeof lanes);
    return lanes;
}
template <class Lanes> GR_HD void store(void* to, Lanes lanes) { std::memcpy(to, &lanes, sizeof lanes); }

// The lanes of `values` at `places`.
GR_HD Floats picked(Floats values, Ints places) {
#if defined(__clang__)
    Floats result;
    for (int lane = 0; lane < kLanes; ++lane) result[lane] = values[places[lane]];
    return result;
#else
    return __builtin_shuffle(values, places);
#endif
}

// Whether any lane of a comparison holds.
GR_HD bool any(Ints holds) {
    const Words words = Words(holds);
    return (words[0] | words[2]) | (words[1] | words[3]);
}

extern bool use_avx2, use_avx512, use_vnni;

// Runs `work`, inlined whole into one copy for each instruction set. A build that is all for AVX2 needs only one.
#if defined(__x86_64__) && !defined(__AVX2__)
template <class Work> __attribute__((target("avx2,bmi2,popcnt"), flatten)) void run_avx2(Work work) { work(); }
#endif
template <class Work> __attribute__((flatten)) void run_portable(Work work) { work(); }
template <class Work> void with_simd(Work work) {
#if defined(__x86_64__) && !defined(__AVX2__)
    if (use_avx2) return run_avx2(work);
#endif
    run_portable(work);
}

struct Alone {
    bool leads() const { return true; }
    void sync() const {}
    template <class Work> GR_HD void each(int count, Work work) const {
        for (int i = 0; i < count; ++i) work(i);
    }
    int sum(int value) const { return value; }
    u32 least(u32 value) const { return value; }
};

// The top bits of eight bytes as one byte, and eight bits as bytes of 0 or 1.
GR_HD u64 top_bits(u64 bytes) { return (bytes & 0x8080808080808080ull) * 0x0002040810204081ull >> 56; }
GR_HD u64 spread_bits(u64 bits) {
    return ((bits * 0x0101010101010101ull & 0x8040201008040201ull) + 0x7f7f7f7f7f7f7f7full) >> 7 &
           0x0101010101010101ull;
}
// The same for 32 bytes, whose bits spread to 0 or 255.
GR_HD u32 top_bits_of(Bytes bytes) {
#if defined(__SSE2__)
    typedef char Half __attribute__((vector_size(16)));
    const Words words = Words(bytes);
    typedef u64 HalfWords __attribute__((vector_size(16)));
    return u32(__builtin_ia32_pmovmskb128(Half(HalfWords{words[0], words[1]}))) |
           u32(__builtin_ia32_pmovmskb128(Half(HalfWords{words[2], words[3]}))) << 16;
#else
    u32 bits = 0;
    for (int k = 0; k < 4; ++k) bits |= u32(top_bits(Words(bytes)[k])) << 8 * k;
    return bits;
#endif
}
GR_HD Bytes spread_bits_of(u32 bits) {
    Words own = (Words{} + bits) >> Words{0, 8, 16, 24} & 255;
    own |= own << 8, own |= own << 16, own |= own << 32;
    return Bytes(Bytes(own & 0x8040201008040201ull) != 0);
}
// A bit for each of eight bytes that is not zero.
GR_HD u64 nonzero_bits(u64 bytes) {
    constexpr u64 kLow = 0x7f7f7f7f7f7f7f7full;
    return top_bits(((bytes & kLow) + kLow) | bytes);
}

// Calls `visit(i)` for each i in [first, past) whose byte is not zero, with no branch on the zeros.
template <class Visit> GR_HD void each_nonzero(const u8* bytes, int first, int past, Visit visit) {
    int i = first;
    for (; i + 64 <= past; i += 64) {
        auto nonzero = [&](int k) { return u64(top_bits_of(Bytes(load<Bytes>(bytes + i + k) != 0))) << k; };
        u64 bits = nonzero(0) | nonzero(32);
        for (; bits; bits &= bits - 1) visit(i + __builtin_ctzll(bits));
    }
    for (; i < past; ++i)
        if (bytes[i]) visit(i);
}

}  // namespace gr
