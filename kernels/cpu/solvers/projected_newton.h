// Projected Newton on the dual: each step goes to the best weights v ≥ 0 of the quadratic model.
// Notation is in mvee_gpu/solvers/dual.py.
//
// The objective log det Σ w z zᵀ − Σ w has the gradient g − 1 and the Hessian −H, where
// H = (Y Yᵀ)∘(Y Yᵀ) for the whitened rows Y. Since Σ w y yᵀ = I, Hw = g. So the model about w,
// (g − 1)ᵀ(v − w) − ½ (v − w)ᵀH(v − w), is greatest where ½ vᵀHv − (2g − 1)ᵀv is least. quadratic.h
// finds that v, and a line search goes towards it.
//
// Unlike the interior-point method that NumPy runs, it gains from a warm start, and its weights are
// sparse.
#pragma once

#include "solvers/quadratic.h"

namespace mvee {

class ProjectedNewton {
public:
    ProjectedNewton(Dual& dual, Budget& budget)
        : dual_(dual), budget_(budget), model_(dual.team(), budget) {}

    // Improves an evaluated iterate until κ ≤ 1 + η, or the budget or precision runs out.
    void solve(Iterate& at, double eta) {
        target_ = at.w;
        if (at.excess > 1) {
            spread(at);
        }
        int stalls = 0;
        for (int step = 0; step < max_steps && at.excess > eta && stalls < 2 && budget_.step();
             ++step) {
            const double before = at.excess;
            gains_.resize(at.g.size());
            std::transform(at.g.begin(), at.g.end(), gains_.begin(),
                           [](double g) { return 2 * g - 1; });
            dual_.whitened(at, y_);
            // The model is only good to second order, so solving it better would be wasted.
            const double tolerance = std::max(eta / 2, 0.1 * std::pow(std::min(before, 0.5), 2));
            model_.minimise(y_, gains_, tolerance, target_);
            if (!advance(at)) {
                return;
            }
            stalls += before < rounding_level && at.excess > before / 2 ? 1 : 0;
        }
    }

    // Moves the weights to as few points as give the same moment. Returns false if it could not.
    bool reduce(Iterate& at) {
        dual_.whitened(at, y_);
        target_.assign(at.w.size(), 0.0);
        model_.minimise(y_, at.g, 32 * unit_roundoff * static_cast<double>(dual_.size()), target_);
        trial_.w = target_;
        rescale(trial_.w, static_cast<double>(dual_.size()));
        const bool sound = count_positive(target_) <= support_limit(dual_.size()) &&
                           dual_.evaluate(trial_) && trial_.value >= at.value - 10 * at.rounding();
        if (sound) {
            std::swap(at, trial_);
        }
        return sound;
    }

private:
    // It needs about five steps from a warm start. Below `rounding_level`, two that fail to halve
    // the excess show that precision is exhausted.
    static constexpr int max_steps = 60;
    static constexpr double rounding_level = 1e-8;
    // The line search: the share of the promised gain that a step must bring, and how often it
    // halves.
    static constexpr double sufficient_gain = 0.01;
    static constexpr int max_halvings = 12;

    // A Newton step can only double the weight of a point far outside. Multiplicative updates
    // give it the right size at once.
    void spread(Iterate& at) {
        const auto size = static_cast<double>(dual_.size());
        trial_.w = at.w;
        for (Index j = 0; j < dual_.count(); ++j) {
            trial_.w[j] += at.g[j] > 1.5 ? size / static_cast<double>(dual_.count()) : 0;
        }
        rescale(trial_.w, size);
        for (int update = 0; dual_.evaluate(trial_) && budget_.step(); ++update) {
            if (update >= 2 && (trial_.excess < 1 || update == 6)) {
                std::swap(at, trial_);
                return;
            }
            for (Index j = 0; j < dual_.count(); ++j) {
                trial_.w[j] *= trial_.g[j];
            }
        }
    }

    // Goes as far towards the target as raises the objective.
    bool advance(Iterate& at) {
        double slope = 0;
        for (Index j = 0; j < dual_.count(); ++j) {
            slope += (target_[j] - at.w[j]) * (at.g[j] - 1);
        }
        trial_.w.resize(at.w.size());
        for (int halvings = 0; halvings < max_halvings; ++halvings) {
            const double share = 1.0 / (1 << halvings);
            for (Index j = 0; j < dual_.count(); ++j) {
                trial_.w[j] = (1 - share) * at.w[j] + share * target_[j];
            }
            rescale(trial_.w, static_cast<double>(dual_.size()));
            const double enough =
                at.value + sufficient_gain * share * std::max(slope, 0.0) - at.rounding();
            if (dual_.evaluate(trial_) && trial_.value >= enough) {
                std::swap(at, trial_);
                return true;
            }
        }
        return false;
    }

    Dual& dual_;
    Budget& budget_;
    Quadratic model_;
    Iterate trial_;
    Matrix y_;
    Array<double> gains_;
    Array<double> target_;
};

}  // namespace mvee
