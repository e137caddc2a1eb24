// `cp.async`, `ldmatrix` and `mma.m16n8k16`, with each number in the lane and register that the PTX ISA names.
#include "../../kernels/cuda/tensor.cuh"

#include <vector>

#include "../../kernels/network.cuh"
#include "tensor.hpp"

namespace gr {
namespace {

struct Copy {
    Halves *to, value;
};
std::vector<Copy> copies[1024];

struct Load {
    const Halves* row;
    Fragments result;
};

const char* load(void* const* lanes) {
    auto of = [&](int lane) -> Load& { return *static_cast<Load*>(lanes[lane]); };
    for (int matrix = 0; matrix < 4; ++matrix) {
        unsigned banks = 0;  // in groups of four, which a row fills
        for (int row = 0; row < 8; ++row) banks |= 1u << uintptr_t(of(8 * matrix + row).row) / 16 % 8;
        if (banks != 255) return "a bank conflict";
        for (int lane = 0; lane < 32; ++lane) {
            const u16* pair = of(8 * matrix + lane / 4).row->half + lane % 4 * 2;
            of(lane).result.r[matrix] = pair[0] | u32(pair[1]) << 16;
        }
    }
    return nullptr;
}

struct Product {
    Sums& sums;
    const Fragments& a;
    u32 b[2];
};

const char* multiply(void* const* lanes) {
    auto of = [&](int lane) -> Product& { return *static_cast<Product*>(lanes[lane]); };
    float a[16][16], b[16][8], c[16][8] = {};
    for (int lane = 0; lane < 32; ++lane) {
        const int group = lane >> 2, pair = lane % 4 * 2;
        for (int i = 0; i < 8; ++i)
            a[group + (i & 2 ? 8 : 0)][pair + (i & 1) + (i >= 4 ? 8 : 0)] = from_half(u16(of(lane).a.r[i / 2] >> i % 2 * 16));
        for (int i = 0; i < 4; ++i) b[pair + (i & 1) + (i >= 2 ? 8 : 0)][group] = from_half(u16(of(lane).b[i / 2] >> i % 2 * 16));
    }
    for (int row = 0; row < 16; ++row)
        for (int k = 0; k < 16; ++k)
            for (int col = 0; col < 8; ++col) c[row][col] += a[row][k] * b[k][col];
    for (int lane = 0; lane < 32; ++lane)
        for (int i = 0; i < 4; ++i) of(lane).sums.r[i] += c[(lane >> 2) + (i >= 2 ? 8 : 0)][lane % 4 * 2 + (i & 1)];
    return nullptr;
}

}  // namespace

// A copy may land at any time until it is awaited. So it counts as a write at both ends, and lands at the later.
void copy_async(Halves* to, const Halves* from, bool is_wanted) {
    report_read(from, sizeof(Halves)), report_shared(to, sizeof(Halves), true);
    copies[emulated_thread()].push_back({to, is_wanted ? *from : Halves{}});
}

void forget_copies() {
    for (std::vector<Copy>& own : copies) own.clear();
}

void await_copies() {
    std::vector<Copy>& own = copies[emulated_thread()];
    for (; !own.empty(); own.pop_back()) report_shared(own.back().to, sizeof(Halves), true), *own.back().to = own.back().value;
}

Fragments load_matrices(const Halves* row) {
    report_shared(row, sizeof(Halves), false);
    Load own{row, {}};
    as_warp(load, &own);
    return own.result;
}

void add_product(Sums& sums, const Fragments& a, u32 b_first, u32 b_second) {
    Product own{sums, a, {b_first, b_second}};
    as_warp(multiply, &own);
}

}  // namespace gr
