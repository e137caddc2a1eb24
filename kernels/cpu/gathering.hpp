// Fetching the pixels at fixed offsets from many places. With AVX2, the pixels that lie near each other in a row come
// by one load and one shuffle.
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
    static constexpr int kHalf = 16;
    // For each half of a vector: where its bytes are loaded, and which of them each result takes, or -1.
    struct Fetch {
        int from[2];
        i8 picks[2][kHalf];
    };
    std::vector<int> steps, ends;  // `ends` close each vector's run of `fetches`
    std::vector<Fetch> fetches;

    // No load reaches beyond the greatest step.
    void plan(int first, int half, size_t next, int greatest) {
        std::vector<int> left;
        for (int k = 0; k < kHalf && first + k < int(steps.size()); ++k) left.push_back(k);
        std::sort(left.begin(), left.end(), [&](int a, int b) { return steps[first + a] < steps[first + b]; });
        for (auto k = left.begin(); k != left.end(); ++next) {
            if (next == fetches.size()) {
                fetches.push_back({{greatest - kHalf + 1, greatest - kHalf + 1}, {}});
                std::memset(fetches.back().picks, -1, 2 * kHalf);
            }
            const int from = fetches[next].from[half] = std::min(steps[first + *k], greatest - kHalf + 1);
            for (; k != left.end() && steps[first + *k] < from + kHalf; ++k)
                fetches[next].picks[half][*k] = i8(steps[first + *k] - from);
        }
    }

#if defined(__x86_64__)
    __attribute__((target("avx2"))) Totals shuffle(const u8* centre, short* levels) const {
        const Fetch* fetch = fetches.data();
        Ints sums{}, squares{};
        for (const int end : ends) {
            __m256i bytes{};
            for (const Fetch* past = fetches.data() + end; fetch < past; ++fetch) {
                const __m256i both =
                    _mm256_set_m128i(load<__m128i>(centre + fetch->from[1]), load<__m128i>(centre + fetch->from[0]));
                bytes |= _mm256_shuffle_epi8(both, load<__m256i>(fetch->picks));
            }
            sums += Ints(_mm256_sad_epu8(bytes, __m256i{}));
            for (const __m128i half : {_mm256_castsi256_si128(bytes), _mm256_extracti128_si256(bytes, 1)}) {
                const __m256i wide = _mm256_cvtepu8_epi16(half);
                squares += Ints(_mm256_madd_epi16(wide, wide));
                store(levels, wide);
                levels += kHalf;
            }
        }
        Totals totals{0, 0};
        for (int lane = 0; lane < kLanes; ++lane) totals.sum += sums[lane], totals.squares += squares[lane];
        return totals;
    }
#endif

   public:
    static constexpr int kSlack = 2 * kHalf;  // `fetch` may write so many levels more

    explicit Gathering(std::vector<int> offsets) : steps(std::move(offsets)) {
        const auto [least, greatest] = std::minmax_element(steps.begin(), steps.end());
        if (!use_avx2 || *greatest - *least < kHalf) return;
        for (int first = 0; first < int(steps.size()); first += 2 * kHalf) {
            const size_t next = fetches.size();
            for (int half = 0; half < 2; ++half) plan(first + half * kHalf, half, next, *greatest);
            ends.push_back(int(fetches.size()));
        }
    }

    __attribute__((noinline)) Totals fetch(const u8* centre, short* levels) const {
#if defined(__x86_64__)
        if (!ends.empty()) return shuffle(centre, levels);
#endif
        Totals totals{0, 0};
        for (const int step : steps) {
            const int level = *levels++ = centre[step];
            totals.sum += level, totals.squares += level * level;
        }
        return totals;
    }
};

}  // namespace gr
