// A thread to a pixel finds the loose ends. A warp to an end searches, with a lane to a cell of the lattice's row.
#include "../gaps.cuh"
#include "team.cuh"

using namespace gr;

extern "C" __global__ void loose_ends(const u8* skeleton, int height, int width, int origin_x, int origin_y,
                                      int spacing, int left, int top, int right, int bottom, float* ends, int capacity,
                                      int* found) {
    const int x = left + thread_number() % (right - left), y = top + thread_number() / (right - left);
    if (y >= bottom || skeleton[y * width + x] != kOn) return;
    LooseEnd end;
    if (!is_loose_end({{skeleton, height, width}, {}, origin_x, origin_y, spacing}, x, y, end)) return;
    if (const int slot = atomicAdd(found, 1); slot < capacity) reinterpret_cast<LooseEnd*>(ends)[slot] = end;
}

extern "C" __global__ void paint_paths(const u8* levels, const u8* cells, int height, int width, const float* costs,
                                       int steps, float limit, const float* ends, int count, u8* painted, int* paths) {
    const int index = thread_number() / 32;
    if (index >= count) return;
    const GapLattice lattice{
        {levels, height, width}, {cells, height, width}, costs, steps, reinterpret_cast<const LooseEnd*>(ends)[index]};
    const bool is_found = paint_best_path(Warp{}, lattice, limit, shared_at<PathSearch>()[threadIdx.x / 32],
                                          [&](int pixel) { store_relaxed(painted + pixel, kOn); });
    if (is_found && Warp{}.leads()) atomicAdd(paths, 1);
}
