// The instructions of PTX that feed the tensor cores. They need no header, which NVRTC might not find.
// In a warp's fragment of an 8 x 8 matrix, lane l holds columns 2 (l % 4) and the next of row l / 4.
#pragma once
#include "../common.cuh"

namespace gr {

// Eight half floats, which move as one.
struct alignas(16) Halves {
    u16 half[8];
};
// Four fragments of half floats.
struct Fragments {
    u32 r[4];
};
// The fragments of rows 0 to 7, and of rows 8 to 15, of a product.
struct Sums {
    float r[4];
};

#if defined(__CUDACC__)  // the emulated grid has its own
__device__ inline u32 shared_address(const void* at) { return u32(__cvta_generic_to_shared(at)); }

// Starts a copy from global to shared memory; of zeros, unless `is_wanted`. Before compute capability 8.0 it is a plain
// one.
__device__ inline void copy_async(Halves* to, const Halves* from, bool is_wanted) {
#if __CUDA_ARCH__ >= 800
    asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;" ::"r"(shared_address(to)),
                 "l"(__cvta_generic_to_global(from)), "r"(is_wanted ? 16 : 0)
                 : "memory");
#else
    *to = is_wanted ? *from : Halves{};
#endif
}
// Waits for all copies that this thread has started.
__device__ inline void await_copies() {
#if __CUDA_ARCH__ >= 800
    asm volatile("cp.async.wait_all;" ::: "memory");
#endif
}

// Lanes 8 k to 8 k + 7 name the rows of matrix k in shared memory.
__device__ inline Fragments load_matrices(const Halves* row) {
    Fragments m;
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0,%1,%2,%3}, [%4];"
                 : "=r"(m.r[0]), "=r"(m.r[1]), "=r"(m.r[2]), "=r"(m.r[3])
                 : "r"(shared_address(row))
                 : "memory");
    return m;
}

// Adds a (16 x 16) times b (16 x 8). The fragments of a go down and then across; those of b are of its transpose.
__device__ inline void add_product(Sums& sums, const Fragments& a, u32 b_first, u32 b_second) {
#if __CUDA_ARCH__ >= 800
    asm volatile(
        "mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 {%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};"
        : "+f"(sums.r[0]), "+f"(sums.r[1]), "+f"(sums.r[2]), "+f"(sums.r[3])
        : "r"(a.r[0]), "r"(a.r[1]), "r"(a.r[2]), "r"(a.r[3]), "r"(b_first), "r"(b_second));
#else
#pragma unroll
    for (int k = 0; k < 2; ++k)
        asm volatile("mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 {%0,%1,%2,%3}, {%4,%5}, {%6}, {%0,%1,%2,%3};"
                     : "+f"(sums.r[0]), "+f"(sums.r[1]), "+f"(sums.r[2]), "+f"(sums.r[3])
                     : "r"(a.r[2 * k]), "r"(a.r[2 * k + 1]), "r"(k ? b_second : b_first));
#endif
}
#else
void copy_async(Halves* to, const Halves* from, bool is_wanted);
void await_copies();
Fragments load_matrices(const Halves* row);
void add_product(Sums& sums, const Fragments& a, u32 b_first, u32 b_second);
#endif

}  // namespace gr
