// The paper's Algorithm 2 on the rows of a small Z: see mvee_gpu/solvers/working_sets.py.
#pragma once

#include "scan/coordinates.h"
#include "solvers/projected_newton.h"
#include "solvers/spectral.h"

namespace mvee {

class WorkingSets {
public:
    WorkingSets(Team& team, Budget& budget)
        : team_(team),
          budget_(budget),
          dual_(team),
          newton_(dual_, budget),
          spectral_(dual_, budget) {}

    // Improves the weights u on the rows of Z until κ ≤ 1 + η, or the budget or precision runs out.
    // Adds the κ after each round to `kappas`. The points with weight must span the space.
    // It also ends, returning false, if a support of more than `most_support` is slow to settle.
    bool solve(const Points& z, Array<double>& u, double eta, Index most_support,
               Array<double>& kappas) {
        most_support_ = most_support;
        active_.clear();
        active_.reserve(z.count);
        activate(z, u);
        if (!dual_.factorise(at_)) {
            throw Declined();
        }
        if (length(active_) > 2 * batch(z.dimension) && thin_out()) {
            write_back(u);
        }
        double best_value = at_.value;
        double least_excess = infinity;
        least_volume_ = infinity;
        int idle = 0;
        for (Index round = 0;; ++round) {
            const double excess = measure(z) - 1;
            if (round > 0) {
                kappas.push_back(1 + excess);
            }
            const bool gained =
                at_.value > best_value + at_.rounding() || excess < 0.9 * least_excess;
            best_value = std::max(best_value, at_.value);
            least_excess = std::min(least_excess, excess);
            idle = gained ? 0 : idle + 1;
            if (excess <= eta) {
                return true;
            }
            remember_if_smallest(u, log_volume(at_.value, excess, z.dimension));
            if (idle == patience || budget_.exhausted()) {
                u = least_volume_ < infinity ? smallest_ : u;
                return true;
            }
            if (is_overcrowded()) {
                return false;
            }
            advance(z, u, eta, excess, round);
        }
    }

    // Moves u to at most N(N+1)/2 rows with the same moment. Returns false if it could not.
    bool reduce(const Points& z, Array<double>& u) {
        active_.clear();
        activate(z, u);
        const bool reduced = dual_.evaluate(at_) && newton_.reduce(at_);
        if (reduced) {
            write_back(u);
        }
        return reduced;
    }

private:
    // Rounds in a row that may gain nothing before precision counts as exhausted.
    static constexpr int patience = 6;
    // Above this N, the support keeps changing until the excess is below `settled_excess`.
    static constexpr Index slow_to_settle = 16;
    static constexpr double settled_excess = 0.02;
    // A loose solve removes all but this share of the excess, and ends at `loosest_eta` at most.
    static constexpr double loose_share = 0.15;
    static constexpr double loosest_eta = 0.1;
    // Rows with a lower g are too far inside to gain weight in one round.
    static constexpr double near_surface = 0.8;
    // Under equal weights, a lower excess shows that the rows lie on their ellipsoid.
    static constexpr double crowded_excess = 0.3;
    // Gradient steps are tried if Newton's method costs as much as this many of them. Once they
    // have failed, the surface is crowded and they need far more.
    static constexpr double worth_trying = 30;
    static constexpr double worth_trying_again = 400;

    static Index batch(Index size) { return size * std::clamp<Index>(size, 4, 6); }

    [[nodiscard]] bool is_overcrowded() const {
        return crowded_ && count_positive(at_.w) > most_support_;
    }

    void remember_if_smallest(const Array<double>& u, double volume) {
        if (volume < least_volume_) {
            least_volume_ = volume;
            smallest_ = u;
        }
    }

    // One round: chooses the active rows, and solves for their weights.
    void advance(const Points& z, Array<double>& u, double eta, double excess, Index round) {
        const bool unsettled =
            select(z, u, eta, round) || (z.dimension > slow_to_settle && excess > settled_excess);
        activate(z, u);
        if (!dual_.evaluate(at_)) {
            throw Declined();
        }
        // While points left out are likely to matter, an exact solve would be thrown away.
        const bool loose = unsettled && length(active_) < z.count;
        improve(std::max(0.99 * eta, loose ? std::min(loose_share * excess, loosest_eta) : 0.0),
                loose);
        write_back(u);
    }

    // Few of many points will keep their weight, unless they lie on their ellipsoid. Multiplicative
    // updates cheaply show which. Returns whether it changed the weights.
    bool thin_out() {
        Iterate trial = at_;
        for (int update = 0; update < 3; ++update) {
            if (!dual_.evaluate(trial) || (update == 0 && trial.excess < crowded_excess) ||
                !budget_.step()) {
                return false;
            }
            std::transform(trial.w.begin(), trial.w.end(), trial.g.begin(), trial.w.begin(),
                           std::multiplies<>());
        }
        keep_largest(trial.w, batch(dual_.size()));
        rescale(trial.w, static_cast<double>(dual_.size()));
        if (!dual_.factorise(trial) || trial.value < at_.value) {
            return false;
        }
        at_ = std::move(trial);
        return true;
    }

    // Adds the support to the active rows, and sets up their problem.
    void activate(const Points& z, const Array<double>& u) {
        for (Index j = 0; j < z.count; ++j) {
            if (u[j] > 0) {
                active_.push_back(j);
            }
        }
        dual_.assign(z.with_ids(active_.data(), length(active_)));
        at_.w.resize(active_.size());
        std::transform(active_.begin(), active_.end(), at_.w.begin(),
                       [&](Index j) { return u[j]; });
        rescale(at_.w, static_cast<double>(z.dimension));
    }

    void write_back(Array<double>& u) const {
        const double total = sum(at_.w);
        for (Index k = 0; k < length(active_); ++k) {
            u[active_[k]] = at_.w[k] / total;
        }
    }

    // Sets g for all rows, and returns κ.
    double measure(const Points& z) {
        g_ = mapped_squares(z, {Array<double>(z.dimension), transposed(at_.root), z.dimension},
                            team_);
        return largest(g_);
    }

    // Makes the farthest rows without weight active. Returns whether it had to leave violators out.
    bool select(const Points& z, const Array<double>& u, double eta, Index round) {
        const Index size = z.dimension;
        // Newton's method pays little for points that stay without weight, and on a crowded
        // surface, as of a filled ball, it needs to see many.
        const Index breadth = crowded_ || size <= 12 ? std::min<Index>(1 + round, 6) : 1;
        const Index count = std::max(breadth * batch(size), count_positive(u) / 4);
        active_.resize(z.count);
        Index listed = 0;
        Index violators = 0;
        for (Index j = 0; j < z.count; ++j) {  // with no branch, which could not be predicted
            const auto bare = static_cast<Index>(u[j] == 0);
            active_[listed] = j;
            listed += bare * static_cast<Index>(g_[j] > near_surface);
            violators += bare * static_cast<Index>(g_[j] > 1 + eta);
        }
        active_.resize(listed);
        if (length(active_) > count) {
            const auto farther = [&](Index a, Index b) { return g_[a] > g_[b]; };
            std::nth_element(active_.begin(), active_.begin() + count, active_.end(), farther);
            active_.resize(count);
        }
        return violators > count;
    }

    // Takes gradient steps for as long as a Newton solve would take, and then Newton's.
    void improve(double eta, bool loose) {
        const auto count = static_cast<double>(dual_.count());
        const auto size = static_cast<double>(dual_.size());
        const double free = std::min(0.7 * count, size * (size + 1) / 2);
        // Multiplications, or their equivalent; only the ratio matters.
        const double gradient_cost = count * (size * (size + 20) + 100) + size * size * size;
        const double newton_cost = 4 * free * (count * (size + 20) + 2 * free * free);
        const double steps = newton_cost / gradient_cost;
        if (steps > (crowded_ ? worth_trying_again : worth_trying)) {
            if (spectral_.solve(at_, eta, steps / 2) || budget_.exhausted()) {
                return;
            }
            crowded_ = true;
        }
        if (is_overcrowded()) {
            return;
        }
        // The last digits cost Newton's method a step at most.
        newton_.solve(at_, loose || eta > 1e-3 ? eta : eta / 100);
    }

    Team& team_;
    Budget& budget_;
    Dual dual_;
    ProjectedNewton newton_;
    Spectral spectral_;
    bool crowded_ = false;  // whether the surface has proved too crowded for gradient steps
    Index most_support_ = 0;
    Iterate at_;
    Array<double> smallest_;  // the weights whose ellipsoid, scaled to hold Z, is the least so far
    double least_volume_ = infinity;
    Array<std::int64_t> active_;
    Array<double> g_;
};

}  // namespace mvee
