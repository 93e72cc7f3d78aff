// Radii and principal axes of a small, well-rounded ellipsoid: see mvee_gpu/geometry/axes.py.
#pragma once

#include "fit/hull.h"

namespace mvee {

// Rotates whole rows until their first `count` entries are orthogonal (one-sided Jacobi). Returns
// false if it fails.
inline bool rotate_apart(Matrix& rows, Index count) {
    for (int sweep = 0; sweep < 30; ++sweep) {
        bool settled = true;
        for (Index i = 0; i < rows.rows(); ++i) {
            for (Index k = i + 1; k < rows.rows(); ++k) {
                double* a = rows[i];
                double* b = rows[k];
                const double aa = dot(a, a, count);
                const double bb = dot(b, b, count);
                const double ab = dot(a, b, count);
                if (std::abs(ab) <= 4 * unit_roundoff * std::sqrt(aa * bb)) {
                    continue;
                }
                settled = false;
                const double ratio = (bb - aa) / (2 * ab);
                const double tangent =
                    std::copysign(1.0, ratio) / (std::abs(ratio) + std::sqrt(1 + ratio * ratio));
                const double cosine = 1 / std::sqrt(1 + tangent * tangent);
                for (Index j = 0; j < rows.columns(); ++j) {
                    const double first = a[j];
                    a[j] = cosine * (first - tangent * b[j]);
                    b[j] = cosine * (b[j] + tangent * first);
                }
            }
        }
        if (settled) {
            return true;
        }
    }
    return false;
}

// Fills the rows from `rank` on with the unit vectors that lie furthest from those before.
inline void complete_basis(Matrix& rows, Index rank) {
    const Index dimension = rows.columns();
    Array<double> covered(dimension);
    for (Index i = 0; i < dimension; ++i) {
        if (i >= rank) {
            rows[i][std::min_element(covered.begin(), covered.end()) - covered.begin()] = 1;
            for (Index k = 0; k < 2 * i; ++k) {  // twice is enough
                add_multiple(rows[i], -dot(rows[i], rows[k % i], dimension), rows[k % i],
                             dimension);
            }
        }
        const double size = norm(rows[i], dimension);
        for (Index j = 0; j < dimension; ++j) {
            rows[i][j] /= size;
            covered[j] += rows[i][j] * rows[i][j];
        }
    }
}

inline bool is_right_handed(Matrix rows) {
    const Index size = rows.rows();
    bool positive = true;
    for (Index i = 0; i < size; ++i) {
        const auto smaller = [](double a, double b) { return std::abs(a) < std::abs(b); };
        const Index pivot = std::max_element(rows[i] + i, rows[i] + size, smaller) - rows[i];
        for (Index k = i; k < size; ++k) {
            std::swap(rows[k][i], rows[k][pivot]);
            if (k > i) {
                add_multiple(rows[k] + i, -rows[k][i] / rows[i][i], rows[i] + i, size - i);
            }
        }
        positive = positive != ((pivot != i) != (rows[i][i] < 0));
    }
    return positive;
}

inline void orient(Matrix& rows) {
    constexpr double tie = 1e-4;
    const Index dimension = rows.columns();
    const auto flip = [&](Index i) {
        std::transform(rows[i], rows[i] + dimension, rows[i], std::negate<>());
    };
    for (Index i = 0; i < dimension; ++i) {
        double largest = 0;
        for (Index j = 0; j < dimension; ++j) {
            largest = std::max(largest, std::abs(rows[i][j]));
        }
        const auto leads = [&](double value) { return std::abs(value) >= (1 - tie) * largest; };
        if (*std::find_if(rows[i], rows[i] + dimension, leads) < 0) {
            flip(i);
        }
    }
    if (!is_right_handed(rows)) {
        flip(dimension - 1);
    }
}

// The rows of T (r, d) must lie in the hull, whose equations are (d − r, d). Returns the radii
// followed by the rows of the axes, or nothing where LAPACK should find them.
inline Array<double> packed_axes(Matrix transform, const Matrix& equations) {
    const Index rank = transform.rows();
    const Index dimension = transform.columns();
    if (dimension > 16) {
        return {};
    }
    for (Index i = 0; i < rank; ++i) {
        const double size = norm(transform[i], dimension);
        bool plain = size > 1e-60 && size < 1e60;
        for (Index k = 0; k < equations.rows(); ++k) {
            const double across = dot(transform[i], equations[k], dimension);
            plain = plain && std::abs(across) <= 1e-14 * size * norm(equations[k], dimension);
        }
        if (!plain) {
            return {};
        }
    }
    if (!rotate_apart(transform, dimension)) {
        return {};
    }
    Array<std::pair<double, Index>> sizes;
    for (Index i = 0; i < rank; ++i) {
        sizes.emplace_back(norm(transform[i], dimension), i);
    }
    std::sort(sizes.begin(), sizes.end());
    if (rank > 0 && !(sizes.front().first > 1e-4 * sizes.back().first)) {
        return {};
    }
    Array<double> packed(dimension * (dimension + 1));
    Matrix rows(dimension, dimension);
    for (Index i = 0; i < rank; ++i) {
        packed[i] = 1 / sizes[i].first;
        std::copy_n(transform[sizes[i].second], dimension, rows[i]);
    }
    complete_basis(rows, rank);
    orient(rows);
    for (Index i = 0; i < dimension; ++i) {
        for (Index j = 0; j < dimension; ++j) {
            packed[(j + 1) * dimension + i] =
                rows[i][j] + 0.0;  // adding zero clears negative zeros
        }
    }
    return packed;
}

}  // namespace mvee
