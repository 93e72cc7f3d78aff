// Mapping a pool of points through a frame: see `Frame.coordinates` in mvee_gpu/geometry/frame.py.
#pragma once

#include <optional>

#include "base/team.h"
#include "scan/mapper.h"

namespace mvee {

// A sum and its rounding error (Knuth).
inline std::array<double, 2> exact_sum(double a, double b) {
    const double sum = a + b;
    const double back = sum - a;
    return {sum, (a - (sum - back)) + (b - back)};
}

// Returns coordinate i of T(x − c), taken in twice the precision of float64.
inline double precise_coordinate(const Frame& frame, Index i, const double* point) {
    double head = 0;
    double tail = 0;
    for (Index j = 0; j < frame.dimension(); ++j) {
        const double weight = frame.stacked[i][j];
        if (weight != 0) {
            const auto [offset, offset_error] = exact_sum(point[j], -frame.center[j]);
            // Volatile, or the compiler could fuse this product into the sum below.
            const volatile double product = weight * offset;
            const auto [sum, sum_error] = exact_sum(head, product);
            tail += sum_error + std::fma(weight, offset, -product) + weight * offset_error;
            head = sum;
        }
    }
    return head + tail;
}

// Calls work(worker, some of the points, the first one's row, member) on the team's threads, each
// of which gets its own worker from make().
template <class Make, class Work>
void share_rows(const Points& points, Index step, Team& team, const Make& make, const Work& work) {
    std::vector<std::optional<decltype(make())>> workers(team.size());
    const Index cost = mapping_cost(points.count, points.dimension);
    team.share(pieces(points.count, step), cost, [&](Index task, Index member) {
        auto& worker = workers[member];
        const Index first = task * step;
        work(worker ? *worker : worker.emplace(make()),
             points.slice(first, std::min(first + step, points.count)), first, member);
    });
}

constexpr Index pool_task_rows = 256;

// Each function writes a row of `out` for each point, `step` values apart.
inline void map_precisely(const Points& points, const Frame& frame, double* out, Index step) {
    Array<double> point(points.dimension);
    for (Index row = 0; row < points.count; ++row) {
        points.read(row, point.data());
        for (Index i = 0; i < frame.rank; ++i) {
            out[row * step + i] = precise_coordinate(frame, i, point.data());
        }
    }
}

MVEE_KERNEL inline void map_part(Mapper<double>& mapper, const Points& points, double* out,
                                 Index step) {
    constexpr Index width = tile_width<double>;
    for (Index first = 0; first < points.count; first += width) {
        const Index count = std::min(width, points.count - first);
        double* to = out + first * step;
        mapper.for_each_coordinate(points, first, [&](const Strip<double>& strip) {
            const auto values = load<std::array<double, width>>(&strip);
            for (Index k = 0; k < count; ++k) {
                to[k * step] = values[k];
            }
            ++to;
        });
    }
}

inline void map_points(const Points& points, const Frame& frame, double* out, Index step,
                       Team& team) {
    share_rows(
        points, pool_task_rows, team, [&] { return Mapper<double>(frame); },
        [&](Mapper<double>& mapper, const Points& part, Index first, Index /*member*/) {
            map_part(mapper, part, out + first * step, step);
        });
}

// Returns ‖T(x − c)‖² for each point.
inline Array<double> mapped_squares(const Points& points, const Frame& frame, Team& team) {
    Array<double> squares(padded(points.count));
    share_rows(
        points, pool_task_rows, team, [&] { return AnyMapper(frame); },
        [&](AnyMapper& mapper, const Points& part, Index start, Index /*member*/) {
            mapper.for_each_tile(
                part, [] { return infinity; },
                [&](Index first, const Squares<double>& tile, std::uint64_t /*mask*/) {
                    store_strip(&squares[start + first], tile.along);
                });
        });
    squares.resize(points.count);
    return squares;
}

}  // namespace mvee
