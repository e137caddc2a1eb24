// Threads that work together. Blocks are one-dimensional and a whole number of warps.
#pragma once
#include "../common.cuh"

// Copies for the tensor cores need 16 bytes.
extern __shared__ __align__(16) gr::u64 shared_memory[];

namespace gr {

constexpr u32 kAllLanes = 0xffffffffu;

template <class T> __device__ T* shared_at(int byte = 0) {
    return reinterpret_cast<T*>(reinterpret_cast<u8*>(shared_memory) + byte);
}
__device__ inline int thread_number() { return int(blockIdx.x * blockDim.x + threadIdx.x); }

#if defined(__CUDACC__)  // the emulated grid has its own
// Several threads may store the same value in one byte, as PTX treats a volatile access as a relaxed atomic one.
__device__ inline void store_relaxed(u8* to, u8 value) { *static_cast<volatile u8*>(to) = value; }
#endif

struct Warp {
    __device__ int lane() const { return int(threadIdx.x & 31); }
    __device__ bool leads() const { return lane() == 0; }
    __device__ void sync() const { __syncwarp(); }
    template <class Work> __device__ void each(int count, Work work) const {
        for (int i = lane(); i < count; i += 32) work(i);
    }
    __device__ int sum(int value) const {
        for (int distance = 16; distance; distance /= 2) value += __shfl_xor_sync(kAllLanes, value, distance);
        return value;
    }
    __device__ u32 least(u32 value) const {
        for (int distance = 16; distance; distance /= 2)
            value = lesser(value, __shfl_xor_sync(kAllLanes, value, distance));
        return value;
    }
    // The sum over this lane and those before it.
    __device__ int running_sum(int value) const {
        for (int distance = 1; distance < 32; distance *= 2) {
            const int earlier = __shfl_up_sync(kAllLanes, value, distance);
            if (lane() >= distance) value += earlier;
        }
        return value;
    }
};

struct Block {
    __device__ bool leads() const { return threadIdx.x == 0; }
    __device__ void sync() const { __syncthreads(); }
    template <class Work> __device__ void each(int count, Work work) const {
        for (int i = int(threadIdx.x); i < count; i += int(blockDim.x)) work(i);
    }
};

}  // namespace gr
