// Who touched each byte, and when: enough to tell whether two accesses of a launch are ordered by a barrier.
#pragma once
#include <cstdint>
#include <vector>

enum Kind { kRead, kWrite, kAtomic };

// The running thread, and the times of the last barriers that it passed. Time 0 is never.
struct Now {
    uint32_t block, thread, time, block_barrier, warp_barrier;
};

// All accesses of one kind to one byte. Of those by other threads than the last, only the latest times matter.
struct Accesses {
    uint32_t block, thread : 31, by_other_block : 1, time, other_thread_time, other_warp_time;

    bool race_with(const Now& now) const {
        if (!time) return false;
        if (by_other_block || block != now.block) return true;
        if (time < now.block_barrier) return false;
        if (thread / 32 != now.thread / 32 || other_warp_time >= now.block_barrier) return true;
        return (thread != now.thread ? time : other_thread_time) >= now.warp_barrier;
    }
    void add(const Now& now) {
        if (time && block != now.block) by_other_block = true;
        if (time && thread != now.thread) (thread / 32 == now.thread / 32 ? other_thread_time : other_warp_time) = time;
        block = now.block, thread = now.thread, time = now.time;
    }
};

struct History {
    Accesses of[3];

    // Reads go together, and so do atomics.
    bool is_race(Kind kind, const Now& now) {
        for (Kind other : {kRead, kWrite, kAtomic})
            if ((other != kind || kind == kWrite) && of[other].race_with(now)) return true;
        of[kind].add(now);
        return false;
    }
};
