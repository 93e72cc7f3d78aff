// The affine hull of a few points, where it is beyond doubt: see mvee_gpu/geometry/hull.py.
#pragma once

#include <numeric>

#include "base/algebra.h"

namespace mvee {

struct Hull {
    Array<Index> order;       // the free columns, then the dependent ones
    Matrix slopes;            // (d − r, r)
    Array<double> tolerance;  // (d − r,)

    [[nodiscard]] Index dimension() const { return length(order); }
    [[nodiscard]] Index rank() const { return length(order) - length(tolerance); }

    // The (d − r, d) map from an offset to its residuals.
    [[nodiscard]] Matrix equations() const {
        Matrix rows(length(tolerance), dimension());
        for (Index k = 0; k < rows.rows(); ++k) {
            rows[k][order[rank() + k]] = 1;
            for (Index i = 0; i < rank(); ++i) {
                rows[k][order[i]] = -slopes[k][i];
            }
        }
        return rows;
    }
};

struct Span {
    Hull hull;
    Array<double> anchor;     // the mean, or the origin
    Array<double> magnitude;  // of each column
    Matrix root;  // upper triangular: rootᵀ root is the second moment of the free columns
};

class HullFinder {
public:
    // `points` is (d, m), with a point in each column.
    HullFinder(const Matrix& points, bool centered)
        : count_(points.columns()),
          dimension_(points.rows()),
          offsets_(dimension_, count_),
          unit_(dimension_),
          noise_(dimension_),
          upper_(dimension_, dimension_) {
        span_.anchor.resize(dimension_);
        span_.magnitude.resize(dimension_);
        span_.hull.order.resize(dimension_);
        std::iota(span_.hull.order.begin(), span_.hull.order.end(), 0);
        for (Index j = 0; j < dimension_; ++j) {
            normalise(j, points[j], centered);
        }
    }

    Span find() && {
        const Index rank = orthogonalise();
        const Array<Index>& order = span_.hull.order;
        span_.root = Matrix(rank, rank);
        for (Index i = 0; i < rank; ++i) {
            for (Index k = i; k < rank; ++k) {
                span_.root[i][k] = upper_[i][order[k]] * unit_[order[k]] / std::sqrt(count_);
            }
        }
        span_.hull.slopes = Matrix(dimension_ - rank, rank);
        for (Index k = rank; k < dimension_; ++k) {
            regress(order[k], rank, span_.hull.slopes[k - rank]);
        }
        return std::move(span_);
    }

private:
    static constexpr double smallest = 1e-280;
    static constexpr double roundings = 16;
    static constexpr double headroom = 1.5;
    // Within this factor of 1, magnitudes can be squared and inverted without care.
    static constexpr double tame = 1e120;

    void normalise(Index j, const double* values, bool centered) {
        double magnitude = 0;
        for (Index i = 0; i < count_; ++i) {
            magnitude = std::max(magnitude, std::abs(values[i]));
        }
        if (magnitude > tame || (magnitude > 0 && magnitude < 1 / tame)) {
            throw Declined(Reason::out_of_range);
        }
        span_.magnitude[j] = magnitude;
        magnitude = std::max(magnitude, smallest);
        unit_[j] = power_of_two(magnitude);
        noise_[j] = roundings * unit_roundoff * magnitude / unit_[j];
        if (!centered) {
            double total = 0;
            for (Index i = 0; i < count_; ++i) {
                total += values[i] - values[0];
            }
            span_.anchor[j] = values[0] + total / static_cast<double>(count_);
        }
        const double anchor = span_.anchor[j];
        const double scale = 1 / unit_[j];
        for (Index i = 0; i < count_; ++i) {
            offsets_[j][i] = (values[i] - anchor) * scale;
        }
    }

    // Gram–Schmidt with pivoting, for as long as a column is surely wide. Returns the rank.
    Index orthogonalise() {
        Array<Index>& order = span_.hull.order;
        const double noise = *std::max_element(noise_.begin(), noise_.end());
        const double wide = 2 * static_cast<double>(dimension_ + 1) * std::sqrt(count_) * noise;
        basis_ = offsets_;
        for (Index rank = 0; rank < dimension_; ++rank) {
            double widest = 0;
            for (Index k = rank; k < dimension_; ++k) {
                const double width = norm(basis_[order[k]], count_);
                if (width > widest) {
                    widest = width;
                    std::swap(order[rank], order[k]);
                }
            }
            if (widest <= wide) {
                return rank;
            }
            double* direction = basis_[order[rank]];
            std::transform(direction, direction + count_, direction,
                           [scale = 1 / widest](double value) { return value * scale; });
            upper_[rank][order[rank]] = widest;
            for (Index k = rank + 1; k < dimension_; ++k) {
                const double along = dot(direction, basis_[order[k]], count_);
                upper_[rank][order[k]] = along;
                add_multiple(basis_[order[k]], -along, direction, count_);
            }
        }
        return dimension_;
    }

    // Finds the slopes and the tolerance of dependent column j.
    void regress(Index j, Index rank, double* slopes) {
        const Array<Index>& order = span_.hull.order;
        double* residual = basis_[j];
        Array<double> change(rank);
        std::copy_n(offsets_[j], count_, residual);
        for (int round = 0; round < 2; ++round) {  // the second removes the rounding of the sums
            for (Index i = 0; i < rank; ++i) {
                change[i] = dot(basis_[order[i]], residual, count_);
                add_multiple(residual, -change[i], basis_[order[i]], count_);
            }
            std::copy_n(offsets_[j], count_, residual);
            for (Index i = rank - 1; i >= 0; --i) {
                for (Index k = i + 1; k < rank; ++k) {
                    change[i] -= upper_[i][order[k]] * change[k];
                }
                change[i] /= upper_[i][order[i]];
                slopes[i] += change[i];
                add_multiple(residual, -slopes[i], offsets_[order[i]], count_);
            }
        }
        double tolerance = noise_[j];
        for (Index i = 0; i < rank; ++i) {
            tolerance += std::abs(slopes[i]) * noise_[order[i]];
            const bool matters = std::abs(slopes[i]) * static_cast<double>(rank) >= unit_roundoff;
            slopes[i] = matters ? slopes[i] * unit_[j] / unit_[order[i]] : 0;
        }
        const auto is_noise = [&](double value) { return std::abs(value) <= tolerance; };
        if (!std::all_of(residual, residual + count_, is_noise)) {
            throw Declined();  // neither surely wide nor surely flat
        }
        span_.hull.tolerance.push_back(headroom * tolerance * unit_[j]);
    }

    Index count_;
    Index dimension_;
    Matrix offsets_;  // from the anchor, in each column's unit
    Matrix basis_;
    Array<double> unit_;
    Array<double> noise_;
    Matrix upper_;  // R, with its columns in their original order
    Span span_;
};

}  // namespace mvee
