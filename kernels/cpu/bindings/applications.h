// The bindings of the kernels behind geometry, label images and trimming.
#pragma once

#include "bindings/interpreter.h"
#include "geometry/polar.h"
#include "geometry/secular.h"
#include "geometry/voxels.h"
#include "trimming/concentration.h"
#include "trimming/swaps.h"

namespace mvee {

using IdRows = nb::ndarray<const std::int64_t, nb::ndim<2>, nb::c_contig, nb::device::cpu>;

template <std::size_t axes>
using Writable = nb::ndarray<double, nb::ndim<axes>, nb::c_contig, nb::device::cpu>;

template <class Integers>
bool within(const Integers& array, std::int64_t low, std::int64_t high) {
    return std::all_of(array.data(), array.data() + array.size(),
                       [&](std::int64_t value) { return value >= low && value <= high; });
}

inline nb::object bind_secular_roots(const Rows& p, const Rows& delta) {
    const bool shared = delta.shape(1) == 1;
    require(delta.shape(0) == p.shape(0) && p.shape(0) > 0 &&
            (shared || delta.shape(1) == p.shape(1)));
    Array<double> roots;
    unlocked(nb::none(), [&](Pulse& /*pulse*/) {
        roots = secular_roots(p.data(), delta.data(), shared, static_cast<Index>(p.shape(0)),
                              static_cast<Index>(p.shape(1)));
    });
    return to_numpy(std::move(roots));
}

inline nb::object bind_outer_voxels(
    const nb::ndarray<const std::uint8_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>& block,
    const Ids& shape, const Ids& voxels, const IdRows& moves) {
    const Array<Index> sizes(shape.data(), shape.data() + shape.size());
    const Index total = std::accumulate(sizes.begin(), sizes.end(), Index{1}, std::multiplies<>());
    const auto bytes = static_cast<Index>(block.size());
    require(within(shape, 1, bytes) && within(voxels, 0, total - 1) && within(moves, -1, 1));
    require(moves.shape(1) == shape.size() && moves.shape(0) >= shape.size());
    return unless_declined([&] {
        const VoxelSieve sieve(sizes, moves.data(), static_cast<Index>(moves.shape(0)));
        std::optional<OuterVoxels> found;
        const auto attempt = [&](auto label) {
            if (bytes == total * Index{sizeof label}) {
                found = sieve.sift<decltype(label)>(block.data(), voxels.data(),
                                                    static_cast<Index>(voxels.size()));
            }
        };
        unlocked(nb::none(), [&](Pulse& /*pulse*/) {
            attempt(std::uint8_t{});
            attempt(std::uint16_t{});
            attempt(std::uint32_t{});
            attempt(std::uint64_t{});
        });
        if (!found) {
            throw Declined();
        }
        return nb::make_tuple(to_numpy(std::move(found->kept)), to_numpy(std::move(found->sides)));
    });
}

inline nb::object bind_polar_walk(nb::handle facets, nb::handle slacks, nb::handle center,
                                  nb::handle basis, nb::handle weights, double move, double eta,
                                  double goal, Index rounds) {
    const Matrix normals = to_matrix(facets);
    const Array<double> bounds = to_array(slacks);
    Position at{to_array(center), to_matrix(basis), to_array(weights), move};
    const Index dimension = normals.columns();
    require(length(bounds) == normals.rows() && length(at.weights) == normals.rows());
    require(dimension > 0 && normals.rows() > dimension && length(at.center) == dimension);
    require(at.basis.rows() == dimension && at.basis.columns() == dimension);
    return unless_declined([&] {
        unlocked(nb::none(), [&](Pulse& pulse) {
            Team alone(1);
            Budget budget({infinity, infinity}, pulse);
            PolarWalk(normals, bounds, alone, budget).walk(at, eta, goal, rounds);
        });
        Array<double> entries;
        append_rows(entries, at.basis);
        return nb::make_tuple(to_numpy(at.center), to_numpy(entries), to_numpy(at.weights),
                              at.move);
    });
}

inline Array<Stage> to_plan(const IdRows& stages, Index points) {
    require(stages.shape(0) > 0 && stages.shape(1) == 3);
    Array<Stage> plan;
    for (std::size_t k = 0; k < stages.shape(0); ++k) {
        plan.push_back({stages(k, 0), stages(k, 1), stages(k, 2)});
        require(stages(k, 1) > 0 && stages(k, 1) <= stages(k, 0) && stages(k, 0) <= points);
    }
    return plan;
}

inline nb::tuple bind_concentrate(nb::handle array, const Writable<2>& centers,
                                  const Writable<3>& transforms, const IdRows& subsets,
                                  const IdRows& stages, bool centered, Index threads) {
    const Matrix points = transposed(to_matrix(array));
    const Array<Stage> plan = to_plan(stages, points.columns());
    const Index d = points.rows();
    const auto count = static_cast<Index>(subsets.shape(0));
    const auto size = static_cast<Index>(subsets.shape(1));
    require(d > 0 && threads > 0 && within(subsets, 0, points.columns() - 1));
    require(static_cast<Index>(centers.size()) == count * d &&
            static_cast<Index>(transforms.size()) == count * d * d);
    Index cost = 0;
    for (const Stage& stage : plan) {
        cost += count * stage.steps * points.columns() * (d * d + 100);
    }
    Array<double> volumes(count);
    std::atomic<bool> collapsed{false};
    unlocked(nb::none(), [&](Pulse& pulse) {
        Team team(threads);
        Array<std::optional<Shells>> workers(threads);
        team.share(count, cost, [&](Index k, Index member) {
            std::optional<Shells>& slot = workers[member];
            Shells& shells = slot ? *slot : slot.emplace(points, centered);
            double* center = centers.data() + k * d;
            double* transform = transforms.data() + k * d * d;
            Trial trial{Array<double>(center, center + d), Matrix(d, d)};
            for (Index at = 0; at < d * d; ++at) {
                trial.root[at % d][at / d] = transform[at];
            }
            trial = shells.run(std::move(trial), subsets.data() + k * size, size, plan);
            for (Index at = 0; at < d * d; ++at) {
                transform[at] = trial.root[at % d][at / d];
            }
            std::copy_n(trial.center.begin(), d, center);
            volumes[k] = trial.volume;
            if (shells.collapsed) {
                collapsed = true;
            }
            if (member == 0) {
                pulse(k);
            }
        });
    });
    return nb::make_tuple(to_numpy(std::move(volumes)), collapsed.load());
}

inline nb::object bind_swaps(nb::handle z, const Ids& copies, const IdRows& kept, Index need,
                             Index solves, double slack, Index threads) {
    const Buffer buffer(z, 2);
    const Index count = buffer.points().count;
    require(static_cast<Index>(copies.size()) == count &&
            static_cast<Index>(kept.shape(1)) == count);
    require(buffer.points().dimension > 0 && threads > 0 && within(kept, 0, 1));
    std::vector<Flags> starts;
    for (const std::int64_t* row = kept.data(); starts.size() < kept.shape(0); row += count) {
        require(std::count(row, row + count, 1) > 0);
        starts.emplace_back(row, row + count);
    }
    return unless_declined([&] {
        std::vector<Choice> ends;
        unlocked(nb::none(), [&](Pulse& pulse) {
            Team team(threads);
            Budget budget({infinity, infinity}, pulse);
            Swaps::Goal goal{Flags(copies.data(), copies.data() + count), need, solves, slack};
            ends = Swaps(buffer.points(), std::move(goal), team, budget).run(starts);
        });
        nb::list choices;
        for (Choice& end : ends) {
            for (double& weight : end.fit.w) {
                weight /= static_cast<double>(buffer.points().dimension);
            }
            choices.append(nb::make_tuple(to_numpy(std::move(end.kept)),
                                          to_numpy(std::move(end.fit.w)), end.fit.value));
        }
        return choices;
    });
}

}  // namespace mvee
