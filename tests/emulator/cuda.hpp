// The CUDA words that the kernels use, for a host compiler. grid.cpp runs each thread as a fibre.
#pragma once
#include <string>
#include <utility>

struct Index {
    unsigned x, y, z;
};
extern Index threadIdx, blockIdx, blockDim;
int block_barrier(int vote);
unsigned warp_exchange(unsigned mask, unsigned value, int from_lane);
void warp_barrier();
void report_atomic(void* at, size_t size);

#define __global__
#define __device__
#define __shared__
#define __launch_bounds__(...)
#define __align__(bytes)
#define shared_memory (*emulated_shared)

inline void __syncthreads() { block_barrier(0); }
inline int __syncthreads_or(int vote) { return block_barrier(vote); }
inline void __syncwarp() { warp_barrier(); }
template <class T> T __shfl_sync(unsigned mask, T value, int lane) {
    return T(warp_exchange(mask, unsigned(value), lane));
}
template <class T> T __shfl_xor_sync(unsigned mask, T value, int bits) {
    return __shfl_sync(mask, value, (threadIdx.x & 31) ^ bits);
}
template <class T> T __shfl_up_sync(unsigned mask, T value, int by) {
    const int lane = threadIdx.x & 31;
    return __shfl_sync(mask, value, lane >= by ? lane - by : lane);
}
// Fibres switch only at barriers, so what is left of being atomic is to report the access as such.
template <class T, class Change> __attribute__((no_sanitize_thread, noinline)) T atomically(T* to, T value, Change change) {
    report_atomic(to, sizeof(T));
    const T old = *to;
    *to = change(old, value);
    return old;
}
template <class T> T atomicAdd(T* to, T value) { return atomically(to, value, [](T a, T b) { return a + b; }); }
template <class T> T atomicMax(T* to, T value) { return atomically(to, value, [](T a, T b) { return a > b ? a : b; }); }
inline void store_relaxed(unsigned char* to, unsigned char value) { atomically(to, value, [](int, int b) { return b; }); }
template <class T> T atomicMin(T* to, T value) { return atomically(to, value, [](T a, T b) { return a < b ? a : b; }); }

template <class T> constexpr const char* kName = nullptr;
template <> constexpr const char* kName<void> = "void";
template <> constexpr const char* kName<int> = "int32";
template <> constexpr const char* kName<float> = "float32";
template <> constexpr const char* kName<signed char> = "int8";
template <> constexpr const char* kName<unsigned char> = "uint8";
template <> constexpr const char* kName<unsigned short> = "uint16";
template <> constexpr const char* kName<unsigned long long> = "uint64";

template <class T> __attribute__((no_sanitize_thread)) void describe(char*& text) {
    for (const char* name = kName<std::remove_cv_t<std::remove_pointer_t<T>>>; *name;) *text++ = *name++;
    if (std::is_pointer_v<T>) *text++ = '*';
    if (std::is_const_v<std::remove_pointer_t<T>>) *text++ = '=';
    *text++ = ' ';
}
template <class... Args> void describe_all(void (*)(Args...), char* text) { (describe<Args>(text), ...); }
template <class... Args, std::size_t... I>
void call(void (*kernel)(Args...), unsigned long long* slots, std::index_sequence<I...>) {
    kernel(*reinterpret_cast<Args*>(slots + I)...);
}
template <class... Args> void call(void (*kernel)(Args...), unsigned long long* slots) {
    call(kernel, slots, std::index_sequence_for<Args...>{});
}

// A kernel's parameter types as text, with = after those that it cannot write to,
// and a way to call it with one 8-byte slot to an argument.
#define EXPORT(kernel)                                                              \
    extern "C" void kernel##_parameters(char* text) { describe_all(kernel, text); } \
    extern "C" void kernel##_call(unsigned long long* slots) { call(kernel, slots); }
