// Hysteresis and thinning take several steps a launch, on 32 x 32 cells and a rim in shared memory.
// Tracing and cross sections take a thread to a pixel.
#include "../skeleton.cuh"
#include "team.cuh"

using namespace gr;

namespace {

template <class Rule>
__device__ void run_steps(const Plane& before, int low, int high, int steps, u8* after, int* changed) {
    const int span = 32 + 2 * steps, left = int(blockIdx.x) * 32 - steps, top = int(blockIdx.y) * 32 - steps;
    u8 *now = shared_at<u8>(), *next = now + span * span;
    int any_on = 0;
    Block{}.each(span * span, [&](int i) {
        now[i] = u8(graded(before.or_zero(left + i % span, top + i / span), low, high));
        any_on |= now[i] == kOn;
    });
    const int rounds = __syncthreads_or(any_on) ? steps : 0;
    for (int step = 0; step < rounds; ++step) {
        const int rim = step + 1, inner = span - 2 * rim;  // each step spoils one more ring of the rim
        Block{}.each(inner * inner, [&](int i) {
            const int at = (i / inner + rim) * span + i % inner + rim;
            auto is_on = [&](int dx, int dy) { return u32(now[at + dy * span + dx] == kOn); };
            const bool changes = now[at] == Rule::from && Rule::template changes<u32>(is_on, step);
            next[at] = changes ? u8(Rule::to) : now[at];
        });
        __syncthreads();
        u8* done = now;
        now = next, next = done;
    }
    Block{}.each(32 * 32, [&](int i) {
        const int col = i % 32 + steps, row = i / 32 + steps, x = left + col, y = top + row;
        if (!before.holds(x, y)) return;
        const u8 cell = after[y * before.width + x] = now[row * span + col];
        if (cell != graded(before.or_zero(x, y), low, high)) atomicMax(changed, 1);
    });
}

}  // namespace

extern "C" __global__ void close_pinholes(const u8* levels, int height, int width, u8* closed) {
    const int x = thread_number() % width, y = thread_number() / width;
    if (y < height)
        closed[y * width + x] = u8(
            without_pinhole<int>([&](int dx, int dy) { return Plane{levels, height, width}.or_zero(x + dx, y + dy); }));
}

extern "C" __global__ void fill_vehicles(const u8* levels, int height, int width, int high, int length, float breadth,
                                         u8* filled) {
    const int x = thread_number() % width, y = thread_number() / width;
    if (y < height) fill_vehicle({{levels, height, width}, x, y, high}, length, breadth, filled);
}

extern "C" __global__ void grow_cells(const u8* before, int height, int width, int low, int high, int steps, u8* after,
                                      int* changed) {
    run_steps<Hysteresis>({before, height, width}, low, high, steps, after, changed);
}

extern "C" __global__ void thin_cells(const u8* before, int height, int width, int low, int high, int steps, u8* after,
                                      int* changed) {
    run_steps<Thinning>({before, height, width}, low, high, steps, after, changed);
}

extern "C" __global__ void trace_edges(const u8* skeleton, const u8* levels, int height, int width, int origin_x,
                                       int origin_y, int spacing, int left, int top, int right, int bottom, int* edges,
                                       int capacity, int* found) {
    const int x = left + thread_number() % (right - left), y = top + thread_number() / (right - left);
    if (y >= bottom || skeleton[y * width + x] != kOn) return;
    const Tracer tracer{{skeleton, height, width}, {levels, height, width}, origin_x, origin_y, spacing};
    tracer.trace_from(x, y, [&](int from, int to, int sum, int pixels) {
        if (const int slot = atomicAdd(found, 1); slot < capacity)
            store_edge(edges + 4 * i64(slot), from, to, sum, pixels);
    });
}

extern "C" __global__ void cross_sections(const u8* levels, int height, int width, const int* pixels, int count,
                                          int reach, float* sections) {
    if (const int i = thread_number(); i < count)
        cross_section({levels, height, width}, pixels[i], reach, sections + 3 * i64(i));
}
