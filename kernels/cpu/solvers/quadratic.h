// Minimises ½ vᵀHv − bᵀv over v ≥ 0, where H = (Y Yᵀ)∘(Y Yᵀ), by Lawson and Hanson's method.
//
// The *free* points are those that may have weight. A point is freed when the gradient favours it,
// and bound again when its weight reaches zero. Each change updates a Cholesky factor. A point
// whose y yᵀ depends on the free ones gains nothing, so the support stays within Carathéodory's
// bound.
#pragma once

#include "base/budget.h"
#include "solvers/dual.h"

namespace mvee {

class Quadratic {
public:
    Quadratic(Team& team, Budget& budget) : team_(team), budget_(budget) {}

    // Improves v, for Yᵀ (N, m), until no gradient favours a point by more than `tolerance`.
    // Returns whether it got there.
    bool minimise(const Matrix& y, const Array<double>& b, double tolerance, Array<double>& v) {
        start(y, v);
        price(b, v);
        take_residual();
        descend(v);
        for (Index round = 0; round < 20 + 4 * capacity_; ++round) {
            price(b, v);
            choose_candidates(v, tolerance);
            if (candidates_.empty()) {
                return true;
            }
            take_residual();
            bool moved = false;
            for (const Index j : candidates_) {
                const double gain = b[j] - pull(j, v);  // earlier candidates may have taken it
                if (gain > tolerance && length(free_) < capacity_) {
                    release(y, j, gain);
                    descend(v);
                    moved = moved || v[j] > 0;
                }
            }
            if (!moved || (capacity_ > 100 && !budget_.carry_on())) {
                break;
            }
        }
        return false;
    }

private:
    static constexpr Index width = tile_width<double>;

    // Frees the points that have weight, but for the lightest of a few too many, or none of far too
    // many.
    void start(const Matrix& y, Array<double>& v) {
        capacity_ = std::min(y.columns(), support_limit(y.rows()) + 4);
        // Keeps the factor definite when the optimal weights are not unique.
        ridge_ = 64 * unit_roundoff * static_cast<double>(capacity_ + y.rows());
        if (const Index count = count_positive(v); count > capacity_) {
            keep_largest(v, 4 * count > 5 * capacity_ ? 0 : support_limit(y.rows()));
        }
        step_.reserve(capacity_);
        residual_.reserve(capacity_);
        candidates_.reserve(y.columns());
        hessian_.reshape(capacity_, y.columns());
        factor_.reshape(capacity_, capacity_);
        for (int tries = 0; !factorise(y, v); ++tries) {
            if (tries == 3) {
                std::fill(v.begin(), v.end(), 0.0);
            }
        }
    }

    // On failure, takes the weight from a point that depends on the others.
    bool factorise(const Matrix& y, Array<double>& v) {
        list_positive(v, free_);
        owners_.reserve(capacity_);
        owners_ = free_;
        const Index count = length(free_);
        fill_hessian(y, {0, count});
        for (Index i = 0; i < count; ++i) {
            std::fill(factor_[i] + i / width * width, factor_[i] + padded(count), 0.0);
            for (Index k = i; k < count; ++k) {
                factor_[i][k] = hessian_[i][free_[k]];
            }
            factor_[i][i] += ridge_ * std::max(1.0, factor_[i][i]);
        }
        const Index sound = cholesky(factor_, count, ridge_ / 2, team_);
        if (sound < count) {
            v[free_[sound]] = 0;
        }
        return sound == count;
    }

    void fill_hessian(const Matrix& y, Range rows) {
        const Index count = rows.last - rows.first;
        chosen_.reshape(y.rows(), count);
        for (Index i = 0; i < y.rows(); ++i) {
            for (Index k = 0; k < count; ++k) {
                chosen_[i][k] = y[i][owners_[rows.first + k]];
            }
        }
        const Index cost = count * y.columns() * y.rows();
        team_.share(pieces(y.columns(), width), cost,
                    [&](Index strip, Index /*member*/) { fill_strip(y, rows, strip * width); });
    }

    MVEE_KERNEL void fill_strip(const Matrix& y, Range rows, Index column) {
        for_each_panel(0, rows.last - rows.first, [&](auto height, Index row) {
            const auto inner = multiply<height()>(chosen_[0] + row, chosen_.step(), y[0] + column,
                                                  y.step(), y.rows());
            unrolled<height()>([&](Index i) {
                auto squares = zero_strip<double>();
                add_squares<double>(squares, inner[i]);
                store_strip(hessian_[rows.first + row + i] + column, squares);
            });
        });
    }

    // Sets the gains b − Hv of all points.
    MVEE_KERNEL void price(const Array<double>& b, const Array<double>& v) {
        const Index count = length(owners_);
        step_.resize(count);
        for (Index k = 0; k < count; ++k) {
            step_[k] = v[owners_[k]];
        }
        gains_.resize(padded(length(b)));
        for (Index first = 0; first < length(b); first += width) {
            const auto pulls =
                multiply<1>(step_.data(), 1, hessian_[0] + first, hessian_.step(), count);
            store_strip(&gains_[first], pulls[0]);
        }
        for (Index j = 0; j < length(b); ++j) {
            gains_[j] = b[j] - gains_[j];
        }
    }

    void take_residual() {
        residual_.resize(free_.size());
        for (Index i = 0; i < length(free_); ++i) {
            residual_[i] = gains_[free_[i]];
        }
        solve_lower(residual_);
    }

    // Returns (Hv)[j].
    [[nodiscard]] double pull(Index j, const Array<double>& v) const {
        double total = 0;
        for (Index k = 0; k < length(owners_); ++k) {
            total += hessian_[k][j] * v[owners_[k]];
        }
        return total;
    }

    // Pricing is dear on a large problem, so each one serves several candidates.
    void choose_candidates(const Array<double>& v, double tolerance) {
        candidates_.clear();
        for (Index j = 0; j < length(v); ++j) {
            if (gains_[j] > tolerance && v[j] == 0) {
                candidates_.push_back(j);
            }
        }
        const Index count = std::min(length(candidates_), 1 + length(free_) / 12);
        std::partial_sort(candidates_.begin(), candidates_.begin() + count, candidates_.end(),
                          [&](Index a, Index b) { return gains_[a] > gains_[b]; });
        candidates_.resize(count);
    }

    // Frees point j, which adds a column to the factor.
    void release(const Matrix& y, Index j, double gain) {
        const Index last = length(free_);
        owners_.push_back(j);
        fill_hessian(y, {last, last + 1});
        step_.resize(last);
        for (Index i = 0; i < last; ++i) {
            step_[i] = hessian_[last][free_[i]];
        }
        solve_lower(step_);
        for (Index i = 0; i < last; ++i) {
            factor_[i][last] = step_[i];
        }
        const double diagonal = hessian_[last][j];
        const double rest = diagonal - dot(step_.data(), step_.data(), last);
        factor_[last][last] = std::sqrt(std::max(rest, 0.0) + ridge_ * std::max(1.0, diagonal));
        free_.push_back(j);
        residual_.push_back((gain - dot(step_.data(), residual_.data(), last)) /
                            factor_[last][last]);
    }

    // Binds the free point at `position`. Rotations make the factor triangular again.
    void bind(Index position) {
        const Index last = length(free_) - 1;
        const Index row =
            std::find(owners_.begin(), owners_.end(), free_[position]) - owners_.begin();
        if (row != last) {
            std::copy_n(hessian_[last], hessian_.step(), hessian_[row]);
            owners_[row] = owners_[last];
        }
        owners_.pop_back();
        free_.erase(free_.begin() + position);

        for (Index i = 0; i <= position; ++i) {
            std::copy(factor_[i] + position + 1, factor_[i] + last + 1, factor_[i] + position);
        }
        for (Index i = position; i < last; ++i) {
            double* __restrict upper = factor_[i];
            double* __restrict lower = factor_[i + 1];
            std::copy(lower + i + 1, lower + last + 1, lower + i);
            const double scale = 1 / std::sqrt(upper[i] * upper[i] + lower[i] * lower[i]);
            const double cosine = upper[i] * scale;
            const double sine = lower[i] * scale;
            for (Index k = i; k < last; ++k) {
                const double above = upper[k];
                upper[k] = cosine * above + sine * lower[k];
                lower[k] = cosine * lower[k] - sine * above;
            }
            const double above = residual_[i];
            residual_[i] = cosine * above + sine * residual_[i + 1];
            residual_[i + 1] = cosine * residual_[i + 1] - sine * above;
        }
        residual_.pop_back();
    }

    // Moves to the minimum over the free points, binding those whose weight runs out on the way.
    void descend(Array<double>& v) {
        while (!free_.empty()) {
            step_ = residual_;
            solve_upper(step_);
            double reach = 1;
            for (Index i = 0; i < length(free_); ++i) {
                if (v[free_[i]] + reach * step_[i] < 0) {
                    reach = -v[free_[i]] / step_[i];
                }
            }
            for (double& each : residual_) {
                each *= 1 - reach;
            }
            for (Index i = length(free_) - 1; i >= 0; --i) {
                double& weight = v[free_[i]];
                const double before = weight;
                weight += reach * step_[i];
                if (!(weight > 8 * unit_roundoff * before)) {
                    weight = 0;
                    bind(i);
                }
            }
            if (reach == 1) {
                return;
            }
        }
    }

    void solve_lower(Array<double>& x) const {
        const Index count = length(x);
        for (Index i = 0; i < count; ++i) {
            if (x[i] != 0) {
                x[i] /= factor_[i][i];
                add_multiple(x.data() + i + 1, -x[i], factor_[i] + i + 1, count - i - 1);
            }
        }
    }

    void solve_upper(Array<double>& x) const {
        const Index count = length(x);
        for (Index i = count - 1; i >= 0; --i) {
            x[i] =
                (x[i] - dot(factor_[i] + i + 1, x.data() + i + 1, count - i - 1)) / factor_[i][i];
        }
    }

    Team& team_;
    Budget& budget_;
    Index capacity_ = 0;
    double ridge_ = 0;
    Array<Index> free_;    // in the order of the factor
    Array<Index> owners_;  // the same points, in the order of the rows of `hessian_`
    Array<Index> candidates_;
    Matrix hessian_;  // the rows of H that belong to free points
    Matrix factor_;   // upper triangular, of H among the free points
    Matrix chosen_;
    Array<double> gains_;
    // The gains of the free points, through the inverse of the factor's transpose. Updating that
    // saves half of each solve.
    Array<double> residual_;
    Array<double> step_;
};

}  // namespace mvee
