// The direct fit: solve a sample, scan all points for violators, add those, and repeat.
//
// It keeps no ledger, so every round reads every point, and the last scan is itself the proof that
// all are inside. That takes two to five reads, with no interpreter between them.
//
// It declines whatever would need extended precision or a judgement about the hull, and crowded
// surfaces in many dimensions.
#pragma once

#include "fit/axes.h"
#include "fit/certificate.h"
#include "fit/distinct.h"
#include "fit/reader.h"
#include "solvers/working_sets.h"

namespace mvee {

struct Request {
    double eps;
    bool centered;
    double exact_below;  // the magnitude up to which the dtype converts to float64 exactly
    Limits limits;
    double least_radius;
    bool omits_missing;
};

struct Fit {
    std::optional<Ellipsoid> ellipsoid;  // none if declined
    Reason declined = Reason::none;
    Array<double> axes;  // as `packed_axes` gives them, or empty
    Certificate certificate;
    Array<std::int64_t> support;
    Array<double> weights;
    Array<double> kappas;
    Index iterations = 0;
    Index rows_read = 0;
    Index missing = 0;
};

// The distinct finite points that may matter, and their weights.
class WorkingSet {
public:
    explicit WorkingSet(Index dimension) : dimension_(dimension) {}

    Array<std::int64_t> ids;
    Array<double> weights;

    // Adds the rows that the reader picked last, and returns how many of them were new.
    Index add(const Reader& reader) {
        const Index before = length(ids);
        const Index room = before + length(reader.ids);
        values_.resize(room * dimension_);
        ids.reserve(room);
        DistinctPoints distinct(dimension_, room);
        for (Index k = 0; k < before; ++k) {
            distinct.enter(&values_[k * dimension_]);
        }
        for (Index row = 0; row < reader.rows.count; ++row) {
            double* point = &values_[length(ids) * dimension_];
            reader.rows.read(row, point);
            if (all_finite(point, dimension_) && distinct.enter(point)) {
                ids.push_back(reader.ids[row]);
            }
        }
        weights.resize(ids.size());
        return length(ids) - before;
    }

    // Returns the points at some positions as (d, m).
    [[nodiscard]] Matrix columns(const Array<Index>& positions) const {
        Matrix result(dimension_, length(positions));
        for (Index j = 0; j < result.rows(); ++j) {
            for (Index k = 0; k < result.columns(); ++k) {
                result[j][k] = values_[positions[k] * result.rows() + j];
            }
        }
        return result;
    }

    [[nodiscard]] Matrix columns() const {
        Array<Index> all(ids.size());
        std::iota(all.begin(), all.end(), 0);
        return columns(all);
    }

private:
    Index dimension_;
    Array<double> values_;
};

class SmallFit {
public:
    SmallFit(Reader& points, const Request& request, Team& team, Pulse& pulse)
        : points_(points),
          request_(request),
          budget_(request.limits, pulse),
          solver_(team, budget_),
          working_(points.dimension) {}

    Fit run() && {
        const Index sampled = sample();
        // A sample's own optimum is of no interest, so the first solve is loose.
        bool loose = sampled < points_.count;
        for (int round = 0; round < max_scans; ++round) {
            Ellipsoid trial = solve(loose);
            const Summary found = scan_all(trial);
            if (found.missing > 0 && !request_.omits_missing) {
                throw Declined(Reason::missing_rows);
            }
            const double allowed = 1 + 1.5 * eta(trial.rank());
            const bool enclosed = found.peak.score < far_score;
            if (enclosed && ((!loose && found.peak.score <= allowed) || budget_.exhausted())) {
                return conclude(std::move(trial), found);
            }
            if (working_.add(points_) == 0 && !loose) {
                return conclude(std::move(trial), found);
            }
            loose = false;
        }
        throw Declined(Reason::unproved);
    }

private:
    // A cloud that needs more scans is better served by a ledger.
    static constexpr int max_scans = 12;
    // The first solve ends at this η.
    static constexpr double loose_eta = 0.05;
    // Points that score less are too far inside to join the working set.
    static constexpr double least_candidate = 0.5;
    // The share of eps that the solver aims at. The rest is left for rounding.
    static constexpr double solver_share = 0.25;
    // As in mvee_gpu/solvers/crowded.py and caratheodory.py.
    static constexpr Index crowded_from = 14;
    static constexpr double crowded_variance = 0.05;
    static constexpr Index max_sparse_rank = 20;

    // The fewest points that a round adds: twice the largest support, and 40 a dimension to spare.
    [[nodiscard]] Index batch() const {
        return 40 * points_.dimension + points_.dimension * points_.dimension;
    }

    // The longer a scan takes, the more points it pays to solve in order to save one.
    [[nodiscard]] Index at_least_batch(double share_of_root) const {
        return std::max(batch(), static_cast<Index>(share_of_root * std::sqrt(points_.count)));
    }

    [[nodiscard]] double eta(Index rank) const {
        const auto size =
            static_cast<double>(std::max<Index>(rank + (request_.centered ? 0 : 1), 1));
        return std::max(std::expm1(2 * std::log1p(solver_share * request_.eps) / size),
                        16 * (size + 8) * unit_roundoff);
    }

    Index sample() {
        const Index count = points_.count <= 2 * batch() ? points_.count : at_least_batch(1);
        Array<std::int64_t> positions(count);
        for (Index k = 0; k < count; ++k) {
            // One row from each run, at an offset that no period in the data can follow.
            const Index first = k * points_.count / count;
            const Index run = (k + 1) * points_.count / count - first;
            positions[k] = run == 1 ? first : first + (k * k * 40503 >> 4) % run;
        }
        points_.pick(positions);
        if (working_.add(points_) == 0) {
            throw Declined(Reason::missing_rows);
        }
        return count;
    }

    // Returns the ellipsoid of the working set.
    Ellipsoid solve(bool loose) {
        const Matrix points = working_.columns();
        const Span span = HullFinder(points, request_.centered).find();
        magnitude_ = span.magnitude;
        Ellipsoid ellipsoid(span);
        const Index rank = ellipsoid.rank();
        Array<double>& u = working_.weights;
        if (rank == 0) {
            u[0] = 1;
            return ellipsoid;
        }
        Matrix z = ellipsoid.coordinates(points, request_.centered ? 0 : 1);
        for (Index j = 0; j < z.rows() && !request_.centered; ++j) {
            z[j][rank] = 1 / std::sqrt(rank);
        }
        if (rank != rank_) {
            start(z, u);
            if (rank >= crowded_from && points_.count > batch() && is_crowded(u, rank)) {
                throw Declined(Reason::crowded);
            }
            rank_ = rank;
        }
        const Points rows = rows_of(z);
        const Index limit = support_limit(z.columns());
        const Index most_support = rank > max_sparse_rank ? limit * 9 / 10 : z.rows();
        const double wanted = loose ? std::max(loose_eta, eta(rank)) : eta(rank);
        if (!solver_.solve(rows, u, wanted, most_support, fit_.kappas)) {
            throw Declined(Reason::crowded);
        }
        const bool reduces = !loose && rank <= max_sparse_rank && count_positive(u) > limit;
        if (reduces && !solver_.reduce(rows, u)) {
            throw Declined(Reason::tied);
        }
        ellipsoid.reshape(moments(z, rank, u, request_.centered));
        return ellipsoid;
    }

    // Equal weights span the space. These favour the outer points.
    static void start(const Matrix& z, Array<double>& u) {
        for (Index j = 0; j < z.rows(); ++j) {
            u[j] = dot(z[j], z[j], z.columns());
        }
        rescale(u, 1);
    }

    // Tells from the squared distances of a sample, in any scale, whether it lies on its ellipsoid.
    static bool is_crowded(const Array<double>& squares, Index rank) {
        const auto count = static_cast<double>(length(squares));
        const double second = dot(squares.data(), squares.data(), length(squares));
        const double variance = count * second / std::pow(sum(squares), 2) - 1;
        return static_cast<double>(rank) * (variance - 2 / count) < crowded_variance;
    }

    Summary scan_all(const Ellipsoid& trial) {
        const Index keep = points_.count > length(working_.ids) ? at_least_batch(0.5) : 0;
        return points_.pick_farthest(trial.frame(), keep, least_candidate, budget_);
    }

    Fit conclude(Ellipsoid ellipsoid, const Summary& found) {
        Array<Index> positions;
        list_positive(working_.weights, positions);
        std::sort(positions.begin(), positions.end(),
                  [&](Index a, Index b) { return working_.ids[a] < working_.ids[b]; });
        for (const Index k : positions) {
            fit_.support.push_back(working_.ids[k]);
            fit_.weights.push_back(working_.weights[k]);
        }
        fit_.certificate = certify(ellipsoid, found.peak.score, working_.columns(positions),
                                   fit_.weights, request_.centered);
        const bool proved = fit_.certificate.gap <= request_.eps || budget_.exhausted();
        const bool sparse = ellipsoid.rank() > max_sparse_rank ||
                            length(positions) <= support_limit(ellipsoid.rank() + 1);
        if (!proved || !(found.peak.score < far_score)) {
            throw Declined(Reason::unproved);
        }
        if (!sparse || !is_plain(ellipsoid)) {
            throw Declined(sparse ? Reason::out_of_range : Reason::tied);
        }
        fit_.axes = packed_axes(ellipsoid.transform, ellipsoid.hull.equations());
        const double least = fit_.axes.empty() ? 0 : fit_.axes[ellipsoid.dimension() - 1];
        if (least < CLEAR_OF_FLOOR * request_.least_radius) {
            throw Declined(Reason::least_radius);
        }
        fit_.ellipsoid = std::move(ellipsoid);
        fit_.iterations = budget_.iterations();
        fit_.rows_read = points_.rows_read;
        fit_.missing = found.missing;
        return std::move(fit_);
    }

    // The points must have converted exactly, and a flat T must not let in much rounding from the
    // dependent columns.
    [[nodiscard]] bool is_plain(const Ellipsoid& ellipsoid) const {
        const Array<double> extent = ellipsoid.extent();
        Array<double> stray(extent.size());
        for (Index k = 0; k < length(extent); ++k) {
            const Index j = ellipsoid.hull.order[k];
            const double magnitude =
                std::max(magnitude_[j], std::abs(ellipsoid.center[j]) + extent[j]);
            if (!(2 * magnitude <= std::min(request_.exact_below, 1e130))) {
                return false;
            }
            if (k >= ellipsoid.rank()) {
                const double* slopes = ellipsoid.hull.slopes[k - ellipsoid.rank()];
                stray[j] = ellipsoid.hull.tolerance[k - ellipsoid.rank()];
                if (!(norm(slopes, ellipsoid.rank()) < 1e3)) {
                    return false;
                }
            }
        }
        return static_cast<double>(ellipsoid.rank()) * absolute_reach(ellipsoid.transform, stray) <=
               1e-5;
    }

    Reader& points_;
    const Request& request_;
    Budget budget_;
    WorkingSets solver_;
    WorkingSet working_;
    Array<double> magnitude_;
    Index rank_ = 0;  // of the space that the weights span
    Fit fit_;
};

// Returns a fit with no ellipsoid if it was declined.
inline Fit try_to_fit(Reader& points, const Request& request, Team& team, Pulse& pulse) {
    try {
        return SmallFit(points, request, team, pulse).run();
    } catch (const Declined& declined) {
        Fit none;
        none.declined = declined.reason;
        return none;
    }
}

// Fits each group. `pulse` is told the iterations of a single group, or else how many are done.
inline Array<Fit> fit_each(const Array<Points>& groups, const Request& request, Team& team,
                           Pulse& pulse) {
    const auto attempt = [&](const Points& points, Team& helpers, Pulse& beat) {
        // Rows that are strewn through an array are copied, since they are read several times.
        Array<double> copy(points.picks != nullptr ? points.count * points.dimension : 0);
        for (Index row = 0; row * points.dimension < length(copy); ++row) {
            points.look_ahead(row);
            points.read(row, &copy[row * points.dimension]);
        }
        constexpr Index word = sizeof(double);
        const Points copied{reinterpret_cast<const char*>(copy.data()), points.count,
                            points.dimension, points.dimension * word, word};
        ArrayReader reader(copy.empty() ? points : copied, helpers);
        return try_to_fit(reader, request, helpers, beat);
    };
    Array<Fit> fits(groups.size());
    if (length(groups) == 1) {
        fits[0] = attempt(groups[0], team, pulse);
        return fits;
    }
    Index cost = 0;
    for (const Points& group : groups) {
        cost += 100'000 + 10 * mapping_cost(group.count, group.dimension);
    }
    // A task is a run of groups that is long enough for recycling to pay.
    const Index run = std::clamp<Index>(length(groups) / (8 * team.size()), 1, 64);
    team.share(pieces(length(groups), run), cost, [&](Index task, Index member) {
        const Recycler recycler;
        Team alone(1);
        Pulse beat =
            member == 0 ? Pulse([&](Index /*iterations*/) { pulse(task * run); }) : Pulse();
        for (Index group = task * run; group < std::min((task + 1) * run, length(groups));
             ++group) {
            fits[group] = attempt(groups[group], alone, beat);
            beat(group);
        }
    });
    return fits;
}

}  // namespace mvee
