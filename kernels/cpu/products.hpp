// Matrix products of 16-bit numbers in wrapping 32-bit sums, on each instruction set of x86. All give the same sums.
#pragma once
#include "../network.cuh"
#include "host.hpp"

#if defined(__x86_64__)
#include <immintrin.h>

#define GR_AVX2 __attribute__((target("avx2")))
#define GR_AVX512 __attribute__((target("avx512f,avx512bw,avx512vl,avx512dq")))
#define GR_VNNI __attribute__((target("avx512f,avx512bw,avx512vl,avx512dq,avx512vnni")))

namespace gr {

struct Avx2 {
    static constexpr int kWidth = 8, kRowsAtOnce = 4;
    typedef u32 Sums __attribute__((vector_size(32)));
    using Reals = Floats;

    GR_AVX2 static Shorts shorts(const u8* bytes) { return Shorts(_mm256_cvtepu8_epi16(load<__m128i>(bytes))); }
    GR_AVX2 static Reals reals(Sums sums) { return _mm256_cvtepi32_ps(__m256i(sums)); }
    GR_AVX2 static Reals widened(const u8* bytes) { return reals(Sums(_mm256_cvtepu8_epi32(_mm_loadu_si64(bytes)))); }
    GR_AVX2 static void store_bytes(u8* to, Reals values) {
        const __m256i whole = _mm256_cvtps_epi32(_mm256_min_ps(values, _mm256_set1_ps(255.f)));
        const __m128i halves = _mm_packs_epi32(_mm256_castsi256_si128(whole), _mm256_extracti128_si256(whole, 1));
        _mm_storeu_si64(to, _mm_packus_epi16(halves, halves));
    }
    // The empty statement keeps the sum in its register; else the compiler regroups the sums and spills them.
    GR_AVX2 static Sums added(Sums sums, int pair, Sums weights) {
        sums += Sums(_mm256_madd_epi16(_mm256_set1_epi32(pair), __m256i(weights)));
        asm("" : "+x"(sums));
        return sums;
    }
};

struct Avx512 : Avx2 {
    static constexpr int kWidth = 16, kRowsAtOnce = 16;
    typedef u32 Sums __attribute__((vector_size(64)));
    typedef float Reals __attribute__((vector_size(64)));
    static constexpr __mmask16 kAll = 0xffff;  // GCC 12 warns of the forms with no mask

    GR_AVX512 static Reals reals(Sums sums) { return _mm512_maskz_cvtepi32_ps(kAll, __m512i(sums)); }
    GR_AVX512 static Reals widened(const u8* bytes) {
        return reals(Sums(_mm512_maskz_cvtepu8_epi32(kAll, load<__m128i>(bytes))));
    }
    GR_AVX512 static void store_bytes(u8* to, Reals values) {
        // What is too large becomes the largest unsigned number, and that 255.
        const __m512i whole = _mm512_maskz_cvtps_epu32(kAll, _mm512_maskz_max_ps(kAll, values, Reals{}));
        store(to, _mm512_maskz_cvtusepi32_epi8(kAll, whole));
    }
    GR_AVX512 static Sums added(Sums sums, int pair, Sums weights) {
        sums += Sums(_mm512_madd_epi16(_mm512_set1_epi32(pair), __m512i(weights)));
        asm("" : "+v"(sums));
        return sums;
    }
};

struct Vnni : Avx512 {
    GR_VNNI static Sums added(Sums sums, int pair, Sums weights) {
        asm("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(weights), "v"(_mm512_set1_epi32(pair)));
        return sums;
    }
};

template <class Work> GR_AVX2 __attribute__((flatten)) void run_products(Avx2 isa, Work work) { work(isa); }
template <class Work> GR_AVX512 __attribute__((flatten)) void run_products(Avx512 isa, Work work) { work(isa); }
template <class Work> GR_VNNI __attribute__((flatten)) void run_products(Vnni isa, Work work) { work(isa); }
// Runs `work` with the best of the three sets that the processor has. It must be inlined even in a build that does not
// optimise, as functions for different sets pass vectors in different places.
template <class Work> void with_products(Work work) {
    if (use_vnni) return run_products(Vnni{}, work);
    use_avx512 ? run_products(Avx512{}, work) : run_products(Avx2{}, work);
}

// Zeroed vectors on whole cache lines.
template <class Lanes> class Scratch {
    struct alignas(64) Line {
        u8 bytes[64];
    };
    std::vector<Line> lines;

   public:
    explicit Scratch(size_t count) : lines(count * sizeof(Lanes) / sizeof(Line) + 1) {}
    GR_HD Lanes& operator[](size_t index) { return reinterpret_cast<Lanes*>(lines.data())[index]; }
};

// The left matrix lies in groups of rows, and within a group chunk after chunk of its columns.
constexpr int kGroup = 16;
GR_HD int place_in_groups(int row, int chunk, int chunks) {
    return (row / kGroup * chunks + chunk) * kGroup + row % kGroup;
}

// Multiplies `rows` rows, and any more up to a whole group, by `weights` (pairs of columns, kChunk outputs, 2).
template <class Isa>
GR_HD void multiply(const Shorts* inputs, int rows, int chunks, const short* weights, typename Isa::Sums* out) {
    using Sums = typename Isa::Sums;
    constexpr int kParts = kChunk / Isa::kWidth, kRows = Isa::kRowsAtOnce;
    for (int first = 0; first < rows; first += kRows) {
        Sums sums[kRows * kParts];
#pragma GCC unroll 16
        for (int i = 0; i < kRows * kParts; ++i) sums[i] = Sums{};
        const short* weight = weights;
        for (int chunk = 0; chunk < chunks; ++chunk) {
            const u8* pairs = reinterpret_cast<const u8*>(inputs + place_in_groups(first, chunk, chunks));
#pragma GCC unroll 2
            for (int pair = 0; pair < kChunk / 2; ++pair, weight += 2 * kChunk) {
#pragma GCC unroll 16
                for (int i = 0; i < kRows * kParts; ++i)
                    sums[i] = Isa::added(sums[i], load<int>(pairs + i / kParts * sizeof(Shorts) + pair * sizeof(int)),
                                         load<Sums>(weight + i % kParts * 2 * Isa::kWidth));
            }
        }
#pragma GCC unroll 16
        for (int i = 0; i < kRows * kParts; ++i) out[first * kParts + i] = sums[i];
    }
}

}  // namespace gr
#endif
