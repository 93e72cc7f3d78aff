// Projected gradient ascent with Nesterov's momentum: see mvee_gpu/solvers/momentum.py.
#pragma once

#include "solvers/spectral.h"

namespace mvee {

class Momentum {
public:
    Momentum(Dual& dual, Budget& budget) : dual_(dual), budget_(budget) {}

    // Takes up to `steps` steps from an evaluated iterate, on the objective plus biasᵀw.
    void ascend(Iterate& at, const Array<double>& bias, double eta, Index steps) {
        const auto crowding = static_cast<double>(count_positive(at.w)) /
                              static_cast<double>(support_limit(dual_.size()));
        double curvature = 1.1 * std::pow(1 + std::sqrt(crowding), 2);
        double run = 0;  // steps since the momentum was last dropped
        before_ = at;
        for (Index step = 0; step < steps && budget_.step(); ++step) {
            const Move move = try_step(at, bias, run / (run + 3), curvature);
            if (!(move.curvature <= 1.3 * curvature)) {
                curvature *= 1.5;
                run = 0;
                continue;
            }
            run = move.uphill ? run + 1 : 0;
            std::swap(before_, at);
            std::swap(at, trial_);
            if (move.excess <= eta) {
                return;
            }
        }
    }

private:
    struct Move {
        double curvature;
        double excess;
        bool uphill;
    };

    // Leaves the next iterate in `trial_`. The g ahead is extrapolated, as the weights are.
    Move try_step(const Iterate& at, const Array<double>& bias, double push, double curvature) {
        const auto ahead = [push](double now, double before) {
            return now + push * (now - before);
        };
        trial_.w.resize(at.w.size());
        for (Index j = 0; j < dual_.count(); ++j) {
            const double gradient = ahead(at.g[j], before_.g[j]) - 1 + bias[j];
            trial_.w[j] = ahead(at.w[j], before_.w[j]) + gradient / curvature;
        }
        project(trial_.w, static_cast<double>(dual_.size()));
        if (!dual_.evaluate(trial_)) {
            return {infinity, infinity, false};
        }
        double moved = 0;
        double bent = 0;
        double along = 0;
        double peak = 0;
        for (Index j = 0; j < dual_.count(); ++j) {
            const double move = trial_.w[j] - ahead(at.w[j], before_.w[j]);
            moved += move * move;
            bent += move * (ahead(at.g[j], before_.g[j]) - trial_.g[j]);
            along += move * (trial_.w[j] - at.w[j]);
            peak = std::max(peak, trial_.g[j] + bias[j]);
        }
        return {moved > 0 ? bent / moved : 0, peak - 1, along >= 0};
    }

    Dual& dual_;
    Budget& budget_;
    Iterate before_;
    Iterate trial_;
};

}  // namespace mvee
