// An emulated CUDA grid. Blocks and threads run in shuffled order, shared memory starts dirty, and
// the kernels, built with -fsanitize=kernel-address, report each load and store to `check`.
#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <random>
#include <vector>

struct Index { unsigned x, y, z; };
Index threadIdx, blockIdx, blockDim;
unsigned long long (*emulated_shared)[];
extern "C" __attribute__((visibility("hidden"))) char __ehdr_start[], _end[];

namespace {

constexpr size_t kStack = 32 << 10;
enum State { kRunnable, kAtBlockBarrier, kAtWarpBarrier, kDone };
struct Fibre { ucontext_t context; State state; unsigned sent, received; int from_lane; };
struct Range { uintptr_t first, past; };

std::vector<Fibre> fibres;
std::vector<char> stacks;
std::vector<Range> allowed;
ucontext_t scheduler;
void (*kernel)(unsigned long long*);
unsigned long long* arguments;
const char* fault;
bool running;

void pause(State state) {
    Fibre& own = fibres[threadIdx.x];
    own.state = state;
    swapcontext(&own.context, &scheduler);
}
void stop(const char* why) { fault = why, pause(kDone); }
void start() { kernel(arguments), pause(kDone); }

inline void check(uintptr_t address, size_t size, size_t alignment) {
    if (!running || address - uintptr_t(stacks.data()) < stacks.size()) return;
    for (const Range& range : allowed)
        if (address >= range.first && address + size <= range.past) return address % alignment ? stop("misaligned access") : void();
    stop("out-of-bounds access");
}

// Lets go the warps that are all at a shuffle, or else the block if all its live threads wait.
bool release() {
    bool released = false;
    for (auto warp = fibres.begin(); warp != fibres.end(); warp += 32)
        if (std::all_of(warp, warp + 32, [](Fibre& f) { return f.state == kAtWarpBarrier; })) {
            for (auto f = warp; f != warp + 32; ++f) f->received = warp[f->from_lane & 31].sent, f->state = kRunnable;
            released = true;
        }
    if (released) return true;
    unsigned vote = 0;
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

extern "C" {

#define ACCESS(size) \
    void __asan_load##size##_noabort(uintptr_t at) { check(at, size, size > 4 ? 4 : size); } \
    void __asan_store##size##_noabort(uintptr_t at) { check(at, size, size > 4 ? 4 : size); }
ACCESS(1) ACCESS(2) ACCESS(4) ACCESS(8) ACCESS(16)
void __asan_loadN_noabort(uintptr_t at, size_t size) { check(at, size, 1); }
void __asan_storeN_noabort(uintptr_t at, size_t size) { check(at, size, 1); }
void __asan_handle_no_return() {}

// Returns null, or what went wrong. `ranges` are the arrays that the kernel may touch.
const char* launch(void (*entry)(unsigned long long*), unsigned long long* slots, const Range* ranges, int range_count,
                   int columns, int rows, int threads, int shared_bytes, int seed) {
    std::mt19937 random(seed);
    std::vector<unsigned long long> shared(shared_bytes / 8 + 1);
    emulated_shared = reinterpret_cast<unsigned long long(*)[]>(shared.data());
    allowed = {{uintptr_t(shared.data()), uintptr_t(shared.data()) + shared_bytes}, {uintptr_t(__ehdr_start), uintptr_t(_end)}};
    allowed.insert(allowed.end(), ranges, ranges + range_count);
    kernel = entry, arguments = slots, fault = nullptr, blockDim = {unsigned(threads), 1, 1};
    fibres.resize(threads), stacks.resize(threads * kStack);
    for (Fibre& f : fibres) getcontext(&f.context);
    std::vector<unsigned> blocks(size_t(columns) * rows), order(threads);
    std::iota(blocks.begin(), blocks.end(), 0), std::iota(order.begin(), order.end(), 0);
    std::shuffle(blocks.begin(), blocks.end(), random);
    running = true;
    for (size_t next = 0; next < blocks.size() && !fault; ++next) {
        blockIdx = {blocks[next] % columns, blocks[next] / columns, 0};
        for (auto& word : shared) word = 0x9e3779b97f4a7c15ull * random();
        for (int t = 0; t < threads; ++t) {
            fibres[t].context.uc_stack = {stacks.data() + t * kStack, 0, kStack}, fibres[t].state = kRunnable;
            makecontext(&fibres[t].context, start, 0);
        }
        do {
            std::shuffle(order.begin(), order.end(), random);
            for (unsigned t : order)
                if (fibres[t].state == kRunnable && !fault) threadIdx = {t, 0, 0}, swapcontext(&scheduler, &fibres[t].context);
        } while (!fault && release() && !fault);
    }
    running = false;
    return fault;
}
}
