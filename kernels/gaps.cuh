// Closing gaps in a road mask by the best path through the probabilities.
//
// From each loose end, a lattice is laid ahead along the road's heading. Dynamic programming finds the cheapest way
// over it to the next confident road. A step costs more the less likely the road is there, so a path follows a faint road
// round a bend, and does not cross ground where nothing hints at one.
#pragma once
#include "skeleton.cuh"

namespace gr {

// In pixels: the length over which a heading is taken, and the shortest road whose heading is reliable.
constexpr float kHeadingLength = 15.f, kLeastStart = 8.f;
// The lattice's spacing in pixels, ahead and sideways, and the most cells that a step may move sideways.
constexpr float kAhead = 2.f, kAside = 1.5f;
constexpr int kMostSwerve = 2, kMostSteps = 64;
// Each pixel moved sideways costs this much, so that without evidence a path runs straight on.
constexpr float kSwerveCost = 0.25f;
// A path is painted this many pixels to each side, so that those from the two ends of one gap become one.
constexpr int kBrushRadius = 2;
constexpr float kUnreached = 1e30f;

// The pixel of a loose end, and the unit vector out of its road.
struct LooseEnd {
    float x, y, along_x, along_y;
};

// Whether a road that is long enough ends at (x, y). Its heading follows the edges that the tracer would give it.
GR_HD bool is_loose_end(const Tracer& tracer, int x, int y, LooseEnd& end) {
    const u32 bits = tracer.around(x, y);
    u32 onward = Tracer::links(bits);
    if (count_bits(onward) != 1 || tracer.in_area(x, y, bits)) return false;
    float back_x = 0, back_y = 0, length = 0;
    for (int col = x, row = y; length < kHeadingLength && count_bits(onward) == 1;) {
        const int way = lowest_bit(onward);
        col += step_x(way), row += step_y(way);
        onward = Tracer::links(tracer.around(col, row)) & ~(1u << ((way + 4) & 7));
        if (count_bits(onward) == 1 && !tracer.on_lattice(col, row)) continue;
        const float dx = float(col - x) - back_x, dy = float(row - y) - back_y, edge = root(dx * dx + dy * dy);
        const float share = lesser((kHeadingLength - length) / edge, 1.f);
        back_x += share * dx, back_y += share * dy, length += edge;
    }
    const float distance = greater(root(back_x * back_x + back_y * back_y), 1e-6f);
    end = {float(x), float(y), -back_x / distance, -back_y / distance};
    return length >= kLeastStart;
}

// A team's memory for one search. The last two rows of the lattice take turns, and have a rim that no path reaches.
struct PathSearch {
    static constexpr int kAcross = kMostSteps + 1 + 2 * kMostSwerve;
    float total[2][kAcross];
    u8 is_road[2][kAcross];
    i8 swerve[kMostSteps + 1][kMostSteps + 1];
};

// Costs are not negative, so their bits sort as they do.
template <class Team> GR_HD float least_cost(Team team, float cost) {
    return bit_cast<float>(team.least(bit_cast<u32>(cost)));
}

struct GapLattice {
    Plane levels, cells;
    const float* costs;  // of a pixel of path, by its level
    int steps;
    LooseEnd end;

    GR_HD int middle() const { return greater(steps / 2, kMostSwerve); }
    // As an offset from the end, so that rounding does not depend on where the tile starts.
    GR_HD int pixel(int row, int cell, int dx = 0, int dy = 0) const {
        const float ahead = float(row) * kAhead, aside = float(cell - middle()) * kAside;
        const int x = int(end.x) + nearest_int(ahead * end.along_x - aside * end.along_y) + dx;
        const int y = int(end.y) + nearest_int(ahead * end.along_y + aside * end.along_x) + dy;
        return clamp(y, 0, levels.height - 1) * levels.width + clamp(x, 0, levels.width - 1);
    }
};

// Calls `paint(pixel)` along the cheapest path that costs less than `limit`, and tells whether there is one.
template <class Team, class Paint>
GR_HD bool paint_best_path(Team team, const GapLattice& lattice, float limit, PathSearch& search, Paint paint) {
    const int middle = lattice.middle(), across = 2 * middle + 1;
    team.each(across + 2 * kMostSwerve, [&](int i) {
        search.total[0][i] = i == middle + kMostSwerve ? 0.f : kUnreached, search.total[1][i] = kUnreached;
        search.is_road[0][i] = lattice.cells.data[lattice.pixel(0, middle)] == kOn;
    });
    team.sync();
    float best = limit;
    int goal_row = 0, goal_cell = 0;
    // An end lies inside its own road, which reaches a few rows ahead. Only what comes after that is a goal.
    bool is_past_own = false;
    for (int row = 1; row <= lattice.steps; ++row) {
        is_past_own |= lattice.cells.data[lattice.pixel(row - 1, middle)] != kOn;
        const float* before = search.total[~row & 1] + kMostSwerve;
        const u8* was_road = search.is_road[~row & 1] + kMostSwerve;
        const int first = greater(middle - row * kMostSwerve, 0);
        float cheapest = kUnreached, at_goal = kUnreached;
        int at_cell = across;
        team.each(across - 2 * first, [&](int i) {
            const int cell = first + i;
            float& total = search.total[row & 1][cell + kMostSwerve] = kUnreached;
            float least = kUnreached;
            for (int by = -kMostSwerve; by <= kMostSwerve; ++by) least = lesser(least, before[cell - by]);
            if (least >= best) return;
            const int pixel = lattice.pixel(row, cell);
            float reached = kUnreached;
            int swerve = 0;
            for (int by = -kMostSwerve; by <= kMostSwerve; ++by) {
                const float aside = kAside * float(magnitude(by)), length = root(kAhead * kAhead + aside * aside);
                const float way = before[cell - by] + lattice.costs[lattice.levels.data[pixel]] * length;
                const float cost = way + kSwerveCost * aside;
                swerve = cost < reached ? by : swerve, reached = lesser(cost, reached);
            }
            search.swerve[row][cell] = i8(swerve);
            const bool is_road = search.is_road[row & 1][cell + kMostSwerve] = lattice.cells.data[pixel] == kOn;
            if (!is_road || !is_past_own) total = reached, cheapest = lesser(cheapest, reached);
            // A way that has never left its own road has cost next to nothing, and bridges no gap.
            else if (!was_road[cell - swerve] && reached < at_goal)
                at_goal = reached, at_cell = cell;
        });
        if (const float found = least_cost(team, at_goal); found < best)
            best = found, goal_row = row, goal_cell = int(team.least(at_goal == found ? at_cell : across));
        team.sync();
        if (least_cost(team, cheapest) >= best) break;
    }
    if (!goal_row) return false;
    constexpr int kSide = 2 * kBrushRadius + 1;
    for (int row = goal_row, cell = goal_cell; row >= 0; --row) {
        team.each(kSide * kSide, [&](int i) {
            const int dx = i % kSide - kBrushRadius, dy = i / kSide - kBrushRadius;
            if (4 * (dx * dx + dy * dy) <= kSide * kSide) paint(lattice.pixel(row, cell, dx, dy));
        });
        if (row) cell -= search.swerve[row][cell];
    }
    return true;
}

}  // namespace gr
