// An ellipsoid with the map back from its unit ball, and the proof that it is nearly the least.
// The mathematics is in mvee_gpu/geometry/frame.py and mvee_gpu/geometry/certificate.py.
#pragma once

#include "fit/frame.h"
#include "fit/hull.h"
#include "scan/mapper.h"

namespace mvee {

// The weighted mean of some points, and the root U of r times their moment about it.
struct Moments {
    Array<double> mean;
    Matrix root;
};

// `y` is (m, r), or wider.
inline Moments moments(const Matrix& y, Index rank, const Array<double>& weights, bool centered) {
    Array<double> mean(rank);
    for (Index j = 0; j < y.rows() && !centered; ++j) {
        add_multiple(mean.data(), weights[j], y[j], rank);
    }
    Matrix moment(rank, rank);
    Array<double> offset(rank);
    for (Index j = 0; j < y.rows(); ++j) {
        if (weights[j] > 0) {
            std::transform(y[j], y[j] + rank, mean.begin(), offset.begin(), std::minus<>());
            const double weight = static_cast<double>(rank) * weights[j];
            for (Index i = 0; i < rank; ++i) {
                add_multiple(moment[i] + i, weight * offset[i], &offset[i], rank - i);
            }
        }
    }
    return {std::move(mean), upper_root(std::move(moment))};
}

struct Ellipsoid {
    Array<double> center;
    Matrix transform;  // (r, d)
    Matrix basis;      // (d, r)
    Hull hull;

    // The frame in which the points of a span have mean zero and variance 1/r. If it is flat, the
    // rows of T lie in the hull.
    explicit Ellipsoid(const Span& span) : center(span.anchor), hull(span.hull) {
        const Index rank = hull.rank();
        Matrix directions(dimension(), rank);
        for (Index k = 0; k < dimension(); ++k) {
            if (k < rank) {
                directions[hull.order[k]][k] = 1;
            } else {
                std::copy_n(hull.slopes[k - rank], rank, directions[hull.order[k]]);
            }
        }
        transform = transposed(directions);
        if (rank < dimension()) {
            const Matrix inverse = inverse_of_upper(upper_root(product(transform, directions)));
            transform = product(inverse, product(transposed(inverse), transform));
        }
        basis = std::move(directions);
        reshape({Array<double>(rank), span.root});
        scale(std::sqrt(static_cast<double>(rank)));
    }

    [[nodiscard]] Index dimension() const { return length(center); }
    [[nodiscard]] Index rank() const { return transform.rows(); }

    // Becomes the ellipsoid of moments that were taken in this frame.
    void reshape(const Moments& of) {
        for (Index j = 0; j < dimension(); ++j) {
            center[j] += dot(basis[j], of.mean.data(), rank());
        }
        transform = product(transposed(inverse_of_upper(of.root)), transform);
        basis = product(basis, transposed(of.root));
    }

    void scale(double factor) {
        for (Index i = 0; i < rank(); ++i) {
            for (Index j = 0; j < dimension(); ++j) {
                transform[i][j] /= factor;
                basis[j][i] *= factor;
            }
        }
    }

    // Maps points (d, m) to (m, r), and leaves `spare` more columns at zero.
    [[nodiscard]] Matrix coordinates(const Matrix& points, Index spare = 0) const {
        Matrix offsets = points;
        for (Index j = 0; j < dimension(); ++j) {
            std::transform(points[j], points[j] + points.columns(), offsets[j],
                           [origin = center[j]](double value) { return value - origin; });
        }
        const Matrix mapped = product(transform, offsets);
        Matrix y(points.columns(), rank() + spare);
        for (Index k = 0; k < y.rows(); ++k) {
            for (Index i = 0; i < rank(); ++i) {
                y[k][i] = mapped[i][k];
            }
        }
        return y;
    }

    // The largest |x − c| in each coordinate.
    [[nodiscard]] Array<double> extent() const {
        Array<double> extent(dimension());
        for (Index k = 0; k < dimension(); ++k) {
            const Index j = hull.order[k];
            extent[j] = norm(basis[j], rank()) + (k < rank() ? 0 : hull.tolerance[k - rank()]);
        }
        return extent;
    }

    [[nodiscard]] Frame frame() const {
        Frame frame{center, Matrix(dimension(), dimension()), rank()};
        for (Index i = 0; i < rank(); ++i) {
            std::copy_n(transform[i], dimension(), frame.stacked[i]);
        }
        const Matrix equations = hull.equations();
        for (Index k = 0; k < equations.rows(); ++k) {
            add_multiple(frame.stacked[rank() + k], 1 / hull.tolerance[k], equations[k],
                         dimension());
        }
        return frame;
    }

    // Gives the hull the tolerance of a query, which may round the residuals in any order.
    void widen_hull() {
        const Array<double> reaches = extent();
        for (Index k = rank(); k < dimension(); ++k) {
            double terms = reaches[hull.order[k]];
            for (Index i = 0; i < rank(); ++i) {
                terms += std::abs(hull.slopes[k - rank()][i]) * reaches[hull.order[i]];
            }
            double& tolerance = hull.tolerance[k - rank()];
            tolerance =
                2 * tolerance + 4 * static_cast<double>(dimension() + 2) * unit_roundoff * terms;
        }
    }
};

}  // namespace mvee
