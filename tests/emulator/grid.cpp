// An emulated CUDA grid. Blocks and threads run in shuffled order, shared memory starts dirty, and
// the kernels, built with -fsanitize=thread, report each load and store to `check`.
// That fails on an access outside the arrays, and on two accesses to a byte that no barrier puts in order.
#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

#include "races.hpp"
#include "tensor.hpp"

struct Index { unsigned x, y, z; };
Index threadIdx, blockIdx, blockDim;
unsigned long long (*emulated_shared)[];
extern "C" __attribute__((visibility("hidden"))) char __ehdr_start[], _end[];

namespace {

constexpr size_t kStack = 32 << 10;
enum State { kRunnable, kAtBlockBarrier, kAtWarpBarrier, kDone };
using Operation = const char* (*)(void* const*);
struct Fibre { ucontext_t context; void* resume[5]; bool has_started; Operation operation; void* operands; State state; unsigned sent, received; int from_lane; bool orders_memory; };
struct Array { uintptr_t first, past, is_constant; };
struct Range { uintptr_t first, past; History* history; };  // a constant range has no history

std::vector<Fibre> fibres;
std::vector<char> stacks;
std::vector<Range> allowed;
void* scheduler[5];
void (*kernel)(unsigned long long*);
unsigned long long* arguments;
const char* fault;
bool running;
uint32_t clock_time, block_number, block_barrier_time, warp_barrier_times[32];

// `swapcontext` would make a system call at each of the many switches. Callers must assume that no register lasts.
__attribute__((noipa)) void jump(void** to) { __builtin_longjmp(to, 1); }
__attribute__((noipa)) void pause(State state) {
    Fibre& own = fibres[threadIdx.x];
    own.state = state;
    if (!__builtin_setjmp(own.resume)) jump(scheduler);
}
__attribute__((noipa)) void resume(Fibre& fibre) {
    if (__builtin_setjmp(scheduler)) return;
    if (fibre.has_started) jump(fibre.resume);
    fibre.has_started = true;
    setcontext(&fibre.context);
}
void stop(const char* why) { fault = why, pause(kDone); }
// A fibre goes on to the next block, so that it starts only once a launch.
void start() {
    for (;;) kernel(arguments), pause(kDone);
}

inline void check(uintptr_t address, size_t size, size_t alignment, Kind kind) {
    if (!running || address - uintptr_t(stacks.data()) < stacks.size()) return;
    for (const Range& range : allowed) {
        if (address < range.first || address + size > range.past) continue;
        if (address % alignment) return stop("misaligned access");
        const uint32_t warp_time = std::max(block_barrier_time, warp_barrier_times[threadIdx.x / 32]);
        const Now now{block_number, threadIdx.x, clock_time, block_barrier_time, warp_time};
        for (size_t byte = 0; range.history && byte < size; ++byte)
            if (range.history[address - range.first + byte].is_race(kind, now)) return stop("a data race");
        return;
    }
    stop("out-of-bounds access");
}

Range watched(uintptr_t first, uintptr_t past) {
    return {first, past, static_cast<History*>(calloc(past - first + 1, sizeof(History)))};
}

// Lets go the warps that are all at a shuffle, or else the block if all its live threads wait.
bool release() {
    bool released = false;
    for (auto warp = fibres.begin(); warp != fibres.end(); warp += 32)
        if (std::all_of(warp, warp + 32, [](Fibre& f) { return f.state == kAtWarpBarrier; })) {
            for (auto f = warp; f != warp + 32; ++f) f->received = warp[f->from_lane & 31].sent, f->state = kRunnable;
            if (std::any_of(warp, warp + 32, [&](Fibre& f) { return f.operation != warp->operation; })) {
                fault = "lanes that wait at different warp operations";
            } else if (warp->operation) {
                void* lanes[32];
                std::transform(warp, warp + 32, lanes, [](Fibre& f) { return f.operands; });
                if (const char* why = warp->operation(lanes)) fault = why;
            }
            if (warp->orders_memory) warp_barrier_times[(warp - fibres.begin()) / 32] = ++clock_time;
            released = true;
        }
    if (released) return true;
    unsigned vote = 0;
    block_barrier_time = ++clock_time;
    for (Fibre& f : fibres) {
        if (f.state == kAtWarpBarrier) fault = "a warp operation that not all its lanes reach";
        if (f.state == kAtBlockBarrier) vote |= f.sent, released = true;
    }
    for (Fibre& f : fibres) {
        if (released && f.state == kDone) fault = "a barrier that not all threads reach";
        f.received = vote != 0, f.state = kRunnable;
    }
    return released;
}

}  // namespace

int block_barrier(int vote) {
    fibres[threadIdx.x].sent = vote;
    pause(kAtBlockBarrier);
    return fibres[threadIdx.x].received;
}

unsigned warp_exchange(unsigned mask, unsigned value, int from_lane) {
    if (mask != ~0u) stop("a partial warp mask");
    fibres[threadIdx.x].sent = value, fibres[threadIdx.x].from_lane = from_lane;
    pause(kAtWarpBarrier);
    return fibres[threadIdx.x].received;
}

// A shuffle waits for the warp too, but promises nothing of memory.
void warp_barrier() {
    fibres[threadIdx.x].orders_memory = true;
    warp_exchange(~0u, 0, 0);
    fibres[threadIdx.x].orders_memory = false;
}

void report_atomic(void* at, size_t size) { check(uintptr_t(at), size, size, kAtomic); }
void as_warp(Operation operation, void* operands) {
    fibres[threadIdx.x].operation = operation, fibres[threadIdx.x].operands = operands;
    warp_exchange(~0u, 0, 0);
    fibres[threadIdx.x].operation = nullptr;
}
void report_read(const void* at, size_t size) { check(uintptr_t(at), size, size, kRead); }
int emulated_thread() { return threadIdx.x; }
void require_of_kernel(bool condition, const char* why) { condition ? void() : stop(why); }
void report_shared(const void* at, size_t size, bool is_write) {
    require_of_kernel(uintptr_t(at) >= allowed[0].first && uintptr_t(at) < allowed[0].past, "out-of-bounds access");
    check(uintptr_t(at), size, 16, is_write ? kWrite : kRead);
}

extern "C" {

#define ACCESS(size) \
    void __tsan_read##size(uintptr_t at) { check(at, size, size, kRead); } \
    void __tsan_write##size(uintptr_t at) { check(at, size, size, kWrite); } \
    void __tsan_unaligned_read##size(uintptr_t at) { check(at, size, 1, kRead); } \
    void __tsan_unaligned_write##size(uintptr_t at) { check(at, size, 1, kWrite); }
ACCESS(1) ACCESS(2) ACCESS(4) ACCESS(8) ACCESS(16)
void __tsan_read_range(uintptr_t at, size_t size) { check(at, size, 1, kRead); }
void __tsan_write_range(uintptr_t at, size_t size) { check(at, size, 1, kWrite); }
void __tsan_init() {}

// Returns null, or what went wrong. `arrays` are those that the kernel may touch.
const char* launch(void (*entry)(unsigned long long*), unsigned long long* slots, const Array* arrays, int array_count,
                   int columns, int rows, int threads, int shared_bytes, int seed) {
    std::mt19937 random(seed);
    std::vector<unsigned long long> shared(shared_bytes / 8 + 5);
    const uintptr_t base = (uintptr_t(shared.data()) + 31) / 32 * 32;
    emulated_shared = reinterpret_cast<unsigned long long(*)[]>(base);
    allowed = {watched(base, base + shared_bytes), {uintptr_t(__ehdr_start), uintptr_t(_end), nullptr}};
    // Those that can be written come first, in case one is also given as a constant.
    for (bool is_constant : {false, true})
        for (const Array* array = arrays; array != arrays + array_count; ++array)
            if (bool(array->is_constant) == is_constant)
                allowed.push_back(is_constant ? Range{array->first, array->past, nullptr} : watched(array->first, array->past));
    clock_time = 0, std::fill_n(warp_barrier_times, 32, 0);
    kernel = entry, arguments = slots, fault = nullptr, blockDim = {unsigned(threads), 1, 1};
    fibres.resize(threads), stacks.resize(threads * kStack);
    gr::forget_copies();
    for (int t = 0; t < threads; ++t) {
        fibres[t] = {};
        getcontext(&fibres[t].context);
        fibres[t].context.uc_stack = {stacks.data() + t * kStack, 0, kStack};
        makecontext(&fibres[t].context, start, 0);
    }
    std::vector<unsigned> blocks(size_t(columns) * rows), order(threads);
    std::iota(blocks.begin(), blocks.end(), 0), std::iota(order.begin(), order.end(), 0);
    std::shuffle(blocks.begin(), blocks.end(), random);
    running = true;
    for (size_t next = 0; next < blocks.size() && !fault; ++next) {
        blockIdx = {blocks[next] % columns, blocks[next] / columns, 0};
        block_number = blocks[next], block_barrier_time = ++clock_time;
        std::memset(allowed[0].history, 0, shared_bytes * sizeof(History));  // each block has its own
        for (auto& word : shared) word = 0x9e3779b97f4a7c15ull * random();
        for (Fibre& f : fibres) f.state = kRunnable;
        do {
            std::shuffle(order.begin(), order.end(), random);
            for (unsigned t : order)
                if (fibres[t].state == kRunnable && !fault) threadIdx = {t, 0, 0}, resume(fibres[t]);
        } while (!fault && release() && !fault);
    }
    running = false;
    for (const Range& range : allowed) free(range.history);
    return fault;
}
}
