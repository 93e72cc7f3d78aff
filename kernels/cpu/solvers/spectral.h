// Projected gradient ascent with Barzilai–Borwein steps: see mvee_gpu/solvers/spectral.py.
#pragma once

#include "base/budget.h"
#include "solvers/dual.h"

namespace mvee {

// Replaces `values` by the nearest non-negative vector with the given sum (Michelot's method).
inline void project(Array<double>& values, double total) {
    double level = -infinity;
    for (Index before = length(values) + 1;;) {
        double above = 0;
        Index count = 0;
        for (const double value : values) {
            above += value > level ? value : 0;
            count += value > level ? 1 : 0;
        }
        if (count >= before || count == 0) {
            break;
        }
        level = (above - total) / static_cast<double>(count);
        before = count;
    }
    for (double& value : values) {
        value = std::max(value - level, 0.0);
    }
}

class Spectral {
public:
    Spectral(Dual& dual, Budget& budget) : dual_(dual), budget_(budget) {}

    // Improves an evaluated iterate, and tells whether it has κ ≤ 1 + η. It gives up once its
    // recent progress says that more than `steps` further steps are due.
    bool solve(Iterate& best, double eta, double steps) {
        at_ = best;
        recent_.fill(at_.value);
        excesses_.assign(1, at_.excess);
        double stride = 0.5 / std::pow(1 + at_.excess, 2);
        Iterate smallest = at_;
        for (Index count = 0; at_.excess > eta; ++count) {
            if (is_too_slow(eta, steps) || !(stride > 0) || !budget_.step() || !advance(stride)) {
                if (budget_.exhausted()) {
                    best = std::move(smallest);
                }
                return false;
            }
            stride = next_stride(count % 2 == 1);
            std::swap(at_, trial_);
            recent_[count % memory] = at_.value;
            excesses_.push_back(std::min(at_.excess, excesses_.back()));
            if (at_.value >= best.value - best.rounding() || at_.excess <= eta) {
                best = at_;
            }
            if (log_volume(at_.value, at_.excess, dual_.size()) <
                log_volume(smallest.value, smallest.excess, dual_.size())) {
                smallest = at_;
            }
        }
        return true;
    }

private:
    // A step must improve on the worst of this many objective values, not on the last.
    static constexpr Index memory = 10;

    [[nodiscard]] bool is_too_slow(double eta, double steps) const {
        const Index count = length(excesses_) - 1;
        const auto window = static_cast<Index>(std::clamp(steps / 2, 8.0, 24.0));
        if (count < window) {
            return false;
        }
        const double excess = excesses_.back();
        const double rate =
            std::log(excesses_[count - window] / excess) / static_cast<double>(window);
        return std::log(excess / eta) > rate * steps || static_cast<double>(count) > 3 * steps;
    }

    // Leaves the next iterate in `trial_`.
    bool advance(double stride) {
        trial_.w = at_.w;
        for (Index j = 0; j < dual_.count(); ++j) {
            trial_.w[j] += stride * (at_.g[j] - 1);
        }
        project(trial_.w, static_cast<double>(dual_.size()));
        double slope = 0;
        for (Index j = 0; j < dual_.count(); ++j) {
            slope += (trial_.w[j] - at_.w[j]) * (at_.g[j] - 1);
        }
        const double worst = *std::min_element(recent_.begin(), recent_.end()) - at_.rounding();
        for (int tries = 0; tries < 30; ++tries) {
            if (dual_.evaluate(trial_) && trial_.value >= worst + 1e-4 * slope) {
                return true;
            }
            for (Index j = 0; j < dual_.count(); ++j) {
                trial_.w[j] = 0.7 * at_.w[j] + 0.3 * trial_.w[j];
            }
            slope *= 0.3;
        }
        return false;
    }

    // The long and the short step take turns. Zero means that the curvature is lost in rounding.
    [[nodiscard]] double next_stride(bool long_step) const {
        double moved = 0;
        double curvature = 0;
        double changed = 0;
        for (Index j = 0; j < dual_.count(); ++j) {
            const double move = trial_.w[j] - at_.w[j];
            const double change = move != 0 ? at_.g[j] - trial_.g[j] : 0;
            moved += move * move;
            curvature += move * change;
            changed += change * change;
        }
        if (!(curvature > 0)) {
            return 0;
        }
        return long_step ? moved / curvature : curvature / changed;
    }

    Dual& dual_;
    Budget& budget_;
    Iterate at_;
    Iterate trial_;
    std::array<double, memory> recent_{};
    Array<double> excesses_;
};

}  // namespace mvee
