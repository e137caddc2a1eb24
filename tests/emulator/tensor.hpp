// What kernels/cuda/tensor.cuh offers on a GPU, and what its stand-in needs of the grid.
#pragma once
#include <cstddef>
#include <cstdint>

int emulated_lane();
void require_of_kernel(bool condition, const char* fault);
void report_shared(const void* at, size_t size, bool is_write);

namespace gr {

// An operand is read when it is multiplied, which is the same as long as no barrier comes between.
struct Operand {
    const unsigned short* at;
    int pitch;
};
struct Sums {
    float r[8];
};

Operand load_rows(const unsigned short* at, int pitch);
Operand load_columns(const unsigned short* at, int pitch);
void add_product(Sums& sums, const Operand& a, const Operand& b);
void store_rows(float* at, const Sums& sums, int pitch);

}  // namespace gr
