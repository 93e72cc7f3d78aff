// The bounds of mvee_gpu/geometry/certificate.py, for an ellipsoid that float64 can measure.
#pragma once

#include "fit/ellipsoid.h"

namespace mvee {

struct Certificate {
    double gap = 0;
    double rounding = 1;
};

// Each row of the mapped support y (m, r) is within `error` of its true value.
class Bounds {
public:
    Bounds(const Matrix& y, const Array<double>& weights, double error, bool centered)
        : y_(y),
          error_(error),
          centered_(centered),
          rank_(static_cast<double>(y.columns())),
          terms_(static_cast<double>(y.rows()) + rank_),
          moments_(moments(y, y.columns(), weights, centered)),
          moment_(product(transposed(moments_.root), moments_.root)) {}

    // Bounds log(volume / least volume).
    [[nodiscard]] double log_gap() const {
        const Matrix whitener = inverse_of_upper(moments_.root);
        const Matrix inverse = product(whitener, transposed(whitener));
        double sums = 0;
        double trace = 0;
        double log_root = 0;
        double log_sizes = 0;
        for (Index i = 0; i < y_.columns(); ++i) {
            for (Index k = 0; k < y_.columns(); ++k) {
                sums += std::abs(inverse[i][k]) * std::sqrt(moment_[i][i] * moment_[k][k]);
            }
            trace += inverse[i][i];
            const double term = std::log(moments_.root[i][i]);
            log_root += term;
            log_sizes += std::abs(term);
        }
        // Relative perturbations of Σ: from its sums and factorisation, and from the errors in y.
        const double doubt =
            2 * (terms_ + 8) * unit_roundoff * sums + 2 * error_ * std::sqrt(rank_ * trace);
        const double allowance = doubt < 1 ? -0.5 * std::log1p(-doubt) : infinity;
        return std::max(allowance + (rank_ + 4) * unit_roundoff * log_sizes - log_root, 0.0);
    }

    // Returns by how much the unit ball must shrink to fit in the hull of y.
    [[nodiscard]] double rounding_factor() const {
        // In its own frame Σ is a multiple of the identity, so Gershgorin's bound is sharp.
        double least = infinity;
        for (Index i = 0; i < y_.columns(); ++i) {
            double row = 2 * moment_[i][i];
            for (Index k = 0; k < y_.columns(); ++k) {
                row -= std::abs(moment_[i][k]);
            }
            least = std::min(least, row / rank_);
        }
        const double variance = std::max(least - 4 * (terms_ + 4) * unit_roundoff, 0.0);
        const double shift = norm(moments_.mean.data(), y_.columns()) + terms_ * unit_roundoff;
        double backwards = 0;
        for (Index j = 0; j < y_.rows(); ++j) {
            backwards = std::max(backwards, norm(y_[j], y_.columns()) + shift);
        }
        const double radius =
            (centered_ ? std::sqrt(variance) : variance / backwards - shift) - error_;
        return radius > 0 ? 1 / radius : infinity;
    }

private:
    const Matrix& y_;
    double error_;
    bool centered_;
    double rank_;
    double terms_;
    Moments moments_;
    Matrix moment_;  // rΣ
};

// Scales an ellipsoid whose highest float64 score is `peak` to hold every point, and bounds its
// excess volume. `support` is (d, m).
inline Certificate certify(Ellipsoid& ellipsoid, double peak, const Matrix& support,
                           const Array<double>& weights, bool centered) {
    if (ellipsoid.rank() == 0) {
        ellipsoid.widen_hull();
        return {};
    }
    // The noise of the scan's frame, and of the published one, whose hull is wider.
    Ellipsoid published = ellipsoid;
    published.scale(std::sqrt(peak));
    published.widen_hull();
    const double noise = map_noise(published.transform, published.extent());
    if (!(noise < 1e-6)) {
        throw Declined();
    }
    // One share of noise for the scan, and two for any other float64 evaluation.
    ellipsoid.scale(std::sqrt(peak) * (1 + 3 * noise));
    ellipsoid.hull = std::move(published.hull);
    const Matrix y = ellipsoid.coordinates(support);
    const Bounds bounds(y, weights, 2 * noise, centered);
    return {std::expm1(bounds.log_gap()), bounds.rounding_factor() * (1 + noise)};
}

}  // namespace mvee
