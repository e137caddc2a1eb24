// A warp's product of two 16 x 16 squares of half floats on the tensor cores, summed in floats.
// PTX's `wmma` needs no header, which NVRTC might not find, and hides which lane holds which number.
// All addresses are in shared memory and multiples of 32 bytes; `pitch` counts elements.
#pragma once
#include "../common.cuh"

#if defined(__CUDACC__)  // the emulated grid has its own
namespace gr {

struct Operand {
    u32 r[8];
};
struct Sums {
    float r[8];
};

#define GR_EIGHT(kind, x) \
    kind(x.r[0]), kind(x.r[1]), kind(x.r[2]), kind(x.r[3]), kind(x.r[4]), kind(x.r[5]), kind(x.r[6]), kind(x.r[7])

__device__ inline u32 shared_address(const void* at) { return u32(__cvta_generic_to_shared(at)); }

// The left factor, whose rows lie `pitch` apart.
__device__ inline Operand load_rows(const u16* at, int pitch) {
    Operand a;
    asm volatile("wmma.load.a.sync.aligned.row.m16n16k16.shared.f16 {%0,%1,%2,%3,%4,%5,%6,%7}, [%8], %9;"
                 : GR_EIGHT("=r", a)
                 : "r"(shared_address(at)), "r"(pitch)
                 : "memory");
    return a;
}

// The right factor, whose columns lie `pitch` apart.
__device__ inline Operand load_columns(const u16* at, int pitch) {
    Operand b;
    asm volatile("wmma.load.b.sync.aligned.col.m16n16k16.shared.f16 {%0,%1,%2,%3,%4,%5,%6,%7}, [%8], %9;"
                 : GR_EIGHT("=r", b)
                 : "r"(shared_address(at)), "r"(pitch)
                 : "memory");
    return b;
}

__device__ inline void add_product(Sums& sums, const Operand& a, const Operand& b) {
    asm volatile(
        "wmma.mma.sync.aligned.row.col.m16n16k16.f32.f32 {%0,%1,%2,%3,%4,%5,%6,%7}, "
        "{%8,%9,%10,%11,%12,%13,%14,%15}, {%16,%17,%18,%19,%20,%21,%22,%23}, {%0,%1,%2,%3,%4,%5,%6,%7};"
        : GR_EIGHT("+f", sums)
        : GR_EIGHT("r", a), GR_EIGHT("r", b));
}

__device__ inline void store_rows(float* at, const Sums& sums, int pitch) {
    asm volatile("wmma.store.d.sync.aligned.row.m16n16k16.shared.f32 [%0], {%1,%2,%3,%4,%5,%6,%7,%8}, %9;"
                 :
                 : "r"(shared_address(at)), GR_EIGHT("f", sums), "r"(pitch)
                 : "memory");
}

#undef GR_EIGHT

}  // namespace gr
#endif
