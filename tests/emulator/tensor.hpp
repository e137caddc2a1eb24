// What the stand-ins for kernels/cuda/tensor.cuh need of the grid.
#pragma once
#include <cstddef>
#include <cstdint>

int emulated_thread();
void require_of_kernel(bool condition, const char* fault);
void report_shared(const void* at, size_t size, bool is_write);
void report_read(const void* at, size_t size);
// Waits for the warp. Then `operation` runs once with each lane's `operands`, and returns a fault or null.
void as_warp(const char* (*operation)(void* const* lanes), void* operands);

namespace gr {
void forget_copies();  // those of a launch that failed
}
