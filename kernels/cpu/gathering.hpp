// Fetching the pixels of a wheel from many hubs, with AVX2. Those that lie near each other in a row come by one load
// and one shuffle, so a half vector takes four spokes of four rings, which cross the fewest rows.
#pragma once
#include "host.hpp"

#if defined(__x86_64__)
#include <immintrin.h>
#endif

namespace gr {

struct Totals {
    int sum, squares;
};

class Gathering {
    static constexpr int kHalf = 16, kSide = 4;
    // For each half of a vector: where its bytes are loaded, and which of them each result takes, or -1.
    struct Fetch {
        int from[2];
        i8 picks[2][kHalf];
    };
    const std::vector<int> steps;
    const int spokes, rings;
    std::vector<int> ends;  // these close each vector's run of `fetches`
    std::vector<Fetch> fetches;

    // No load reaches beyond the greatest step.
    void plan(int ring, int spoke, int half, size_t next, int greatest) {
        std::vector<std::pair<int, int>> left;  // steps, and their places in the half
        for (int k = 0; k < kHalf; ++k)
            if (ring + k / kSide < rings && spoke + k % kSide < spokes)
                left.emplace_back(steps[(ring + k / kSide) * spokes + spoke + k % kSide], k);
        std::sort(left.begin(), left.end());
        for (auto k = left.begin(); k != left.end(); ++next) {
            if (next == fetches.size()) {
                fetches.push_back({{greatest - kHalf + 1, greatest - kHalf + 1}, {}});
                std::memset(fetches.back().picks, -1, 2 * kHalf);
            }
            const int from = fetches[next].from[half] = std::min(k->first, greatest - kHalf + 1);
            for (; k != left.end() && k->first < from + kHalf; ++k)
                fetches[next].picks[half][k->second] = i8(k->first - from);
        }
    }

#if defined(__x86_64__)
    __attribute__((target("avx2"))) Totals shuffle(const u8* centre, u8* levels) const {
        const Fetch *const first = fetches.data(), *fetch = first;
        const int* end = ends.data();
        Ints sums{}, squares{};
        for (int ring = 0, past_ring = rings, row = pitch; ring < past_ring; ring += kSide)
            for (int spoke = 0; spoke < row; spoke += 2 * kHalf) {
                __m256i parts[kSide];
#pragma GCC unroll 4
                for (__m256i& bytes : parts) {
                    bytes = __m256i{};
                    for (const Fetch* past = first + *end++; fetch < past; ++fetch) {
                        const __m256i both = _mm256_set_m128i(load<__m128i>(centre + fetch->from[1]),
                                                              load<__m128i>(centre + fetch->from[0]));
                        bytes |= _mm256_shuffle_epi8(both, load<__m256i>(fetch->picks));
                    }
                    const __m256i even = __m256i(Shorts(bytes) & 255), odd = __m256i(Shorts(bytes) >> 8);
                    sums += Ints(_mm256_sad_epu8(bytes, __m256i{}));
                    squares += Ints(_mm256_madd_epi16(even, even)) + Ints(_mm256_madd_epi16(odd, odd));
                }
                // Transposing the fours gives each ring a vector.
                const __m256i a = _mm256_unpacklo_epi32(parts[0], parts[1]),
                              b = _mm256_unpacklo_epi32(parts[2], parts[3]);
                const __m256i c = _mm256_unpackhi_epi32(parts[0], parts[1]),
                              d = _mm256_unpackhi_epi32(parts[2], parts[3]);
                u8* to = levels + ring * row + spoke;
                store(to, _mm256_unpacklo_epi64(a, b)), store(to + row, _mm256_unpackhi_epi64(a, b));
                store(to + 2 * row, _mm256_unpacklo_epi64(c, d)), store(to + 3 * row, _mm256_unpackhi_epi64(c, d));
            }
        Totals totals{0, 0};
        for (int lane = 0; lane < kLanes; ++lane) totals.sum += sums[lane], totals.squares += squares[lane];
        return totals;
    }
#endif

   public:
    const int pitch;  // from one ring's levels to the next one's

    // `offsets` go ring by ring.
    Gathering(std::vector<int> offsets, int spokes)
        : steps(std::move(offsets)),
          spokes(spokes),
          rings(int(steps.size()) / spokes),
          pitch((spokes + 2 * kHalf - 1) & -(2 * kHalf)) {
        const auto [least, greatest] = std::minmax_element(steps.begin(), steps.end());
        if (!use_avx2 || *greatest - *least < kHalf) return;
        for (int ring = 0; ring < rings; ring += kSide)
            for (int spoke = 0; spoke < pitch; spoke += 2 * kHalf)
                for (int part = 0; part < kHalf; part += kSide) {
                    const size_t next = fetches.size();
                    for (int half = 0; half < 2; ++half) plan(ring, spoke + half * kHalf + part, half, next, *greatest);
                    ends.push_back(int(fetches.size()));
                }
    }

    // How many levels `fetch` may write.
    int room() const { return (rings + kSide) * pitch; }

    __attribute__((noinline)) Totals fetch(const u8* centre, u8* levels) const {
#if defined(__x86_64__)
        if (!ends.empty()) return shuffle(centre, levels);
#endif
        Totals totals{0, 0};
        for (int ring = 0; ring < rings; ++ring)
            for (int spoke = 0; spoke < spokes; ++spoke) {
                const int level = levels[ring * pitch + spoke] = centre[steps[ring * spokes + spoke]];
                totals.sum += level, totals.squares += level * level;
            }
        return totals;
    }
};

}  // namespace gr
