// The walk to the largest ellipsoid in a polytope: see mvee_gpu/applications/inscribed/polar.py.
#pragma once

#include "fit/ellipsoid.h"
#include "solvers/working_sets.h"

namespace mvee {

struct Position {
    Array<double> center;
    Matrix basis;
    Array<double> weights;
    double move;
};

class PolarWalk {
public:
    PolarWalk(Matrix normals, Array<double> bounds, Team& team, Budget& budget)
        : normals_(std::move(normals)),
          bounds_(std::move(bounds)),
          dimension_(normals_.columns()),
          solver_(team, budget) {}

    void walk(Position& at, double eta, double goal, Index rounds) {
        Array<double> viewpoint = at.center;
        for (Index round = 0; round < rounds; ++round) {
            const bool loose = at.move > 0.03;
            step(at, viewpoint, loose ? std::max(eta, 0.01 * at.move * at.move) : eta);
            if (!loose && at.move < goal) {
                return;
            }
            viewpoint = extrapolate(viewpoint, at);
        }
    }

private:
    [[nodiscard]] double slack(Index facet, const Array<double>& point) const {
        return bounds_[facet] - dot(normals_[facet], point.data(), dimension_);
    }

    // Returns Z: the polar points in the frame of the basis, lifted.
    [[nodiscard]] Matrix polar(const Matrix& basis, const Array<double>& viewpoint) const {
        const Matrix mapped = product(normals_, basis);
        Matrix z(normals_.rows(), dimension_ + 1);
        for (Index j = 0; j < z.rows(); ++j) {
            add_multiple(z[j], 1 / slack(j, viewpoint), mapped[j], dimension_);
            z[j][dimension_] = 1 / std::sqrt(dimension_);
            if (!all_finite(z[j], dimension_)) {
                throw Declined();
            }
        }
        return z;
    }

    void step(Position& at, const Array<double>& viewpoint, double eta) {
        const Matrix z = polar(at.basis, viewpoint);
        if (count_positive(at.weights) == 0) {
            at.weights.assign(z.rows(), 1 / static_cast<double>(z.rows()));
        }
        Array<double> kappas;
        solver_.solve(rows_of(z), at.weights, eta, z.rows(), kappas);

        const auto [mean, root] = moments(z, dimension_, at.weights, false);
        Matrix matrix = product(transposed(root), root);
        for (Index i = 0; i < dimension_; ++i) {
            for (Index k = 0; k < dimension_; ++k) {
                matrix[i][k] = (1 + 2 * eta) * matrix[i][k] - mean[i] * mean[k];
            }
        }
        const Matrix whitener = inverse_of_upper(upper_root(std::move(matrix)));
        Array<double> shift(dimension_);
        for (Index i = 0; i < dimension_; ++i) {
            add_multiple(shift.data(), mean[i], whitener[i], dimension_);
        }
        const double distance = norm(shift.data(), dimension_);
        const double growth = std::hypot(1.0, distance);
        at.basis = product(at.basis, whitener);
        for (Index i = 0; i < dimension_; ++i) {
            at.center[i] = viewpoint[i] - dot(at.basis[i], shift.data(), dimension_);
            std::for_each(at.basis[i], at.basis[i] + dimension_, [&](double& x) { x *= growth; });
        }
        at.move = distance / growth;
    }

    // Anderson's method: returns the next viewpoint.
    Array<double> extrapolate(const Array<double>& start, const Position& at) {
        if (length(history_) > std::min<Index>(dimension_, 8)) {
            history_.erase(history_.begin());
        }
        history_.emplace_back(start, at.center);
        const Index last = length(history_) - 1;
        Matrix gram = gram_of_moves(at.basis);
        const double square = gram[last][last];
        if (last == 0 || !(square > 0) || square > std::min(0.01, gram[last - 1][last - 1])) {
            history_.erase(history_.begin(), history_.end() - 1);
            return at.center;
        }
        for (Index k = 0; k <= last; ++k) {
            gram[k][k] *= 1 + 1e-8;
        }
        const Matrix root = inverse_of_upper(upper_root(std::move(gram)));
        const Matrix inverse = product(root, transposed(root));
        Array<double> mix(last + 1);
        for (Index k = 0; k <= last; ++k) {
            add_multiple(mix.data(), 1.0, inverse[k], last + 1);
        }
        rescale(mix, 1);
        Array<double> jump(dimension_);
        for (Index k = 0; k < last; ++k) {
            for (Index i = 0; i < dimension_; ++i) {
                jump[i] += mix[k] * (history_[k].second[i] - at.center[i]);
            }
        }
        double room = 0.3;
        for (Index j = 0; j < normals_.rows(); ++j) {
            room = std::max(room, dot(normals_[j], jump.data(), dimension_) / slack(j, at.center));
        }
        Array<double> next = at.center;
        add_multiple(next.data(), 0.3 / room, jump.data(), dimension_);
        return next;
    }

    [[nodiscard]] Matrix gram_of_moves(const Matrix& basis) const {
        Matrix moves(dimension_, length(history_));
        for (Index k = 0; k < moves.columns(); ++k) {
            for (Index i = 0; i < dimension_; ++i) {
                moves[i][k] = history_[k].second[i] - history_[k].first[i];
            }
        }
        moves = product(inverse_of_upper(basis), moves);
        return product(transposed(moves), moves);
    }

    Matrix normals_;
    Array<double> bounds_;
    Index dimension_;
    WorkingSets solver_;
    Array<std::pair<Array<double>, Array<double>>> history_;  // where recent steps began and ended
};

}  // namespace mvee
