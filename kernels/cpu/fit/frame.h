// What follows from a full, triangular frame: see mvee_gpu/geometry/frame.py.
#pragma once

#include "base/algebra.h"

namespace mvee {

// Returns the order of columns that makes a square T lower triangular, or none.
inline Array<Index> triangular_order(const Matrix& transform) {
    const Index size = transform.rows();
    Array<Index> order;
    Array<char> used(size);
    for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j < size; ++j) {
            if (transform[i][j] != 0 && used[j] == 0) {
                used[j] = 1;
                order.push_back(j);
            }
        }
        if (length(order) != i + 1) {
            return {};
        }
    }
    return order;
}

// Returns the inverse of a T that has a triangular order.
inline Matrix triangular_inverse(const Matrix& transform) {
    const Index size = transform.rows();
    const Array<Index> order = triangular_order(transform);
    if (length(order) != size) {
        throw Declined();
    }
    // Forward substitution keeps T A − I small, which is the residual that the bounds rely on.
    Matrix inverse(size, size);
    for (Index i = 0; i < size; ++i) {
        double* row = inverse[order[i]];
        row[i] = 1;
        for (Index k = 0; k < i; ++k) {
            add_multiple(row, -transform[i][order[k]], inverse[order[k]], k + 1);
        }
        for (Index k = 0; k <= i; ++k) {
            row[k] /= transform[i][order[i]];
        }
    }
    return inverse;
}

// Returns the length of each row.
inline Array<double> row_lengths(const Matrix& matrix) {
    Array<double> lengths(matrix.rows());
    for (Index i = 0; i < matrix.rows(); ++i) {
        lengths[i] = norm(matrix[i], matrix.columns());
    }
    return lengths;
}

// Returns ‖|T| offsets‖.
inline double absolute_reach(const Matrix& transform, const Array<double>& offsets) {
    double square = 0;
    for (Index i = 0; i < transform.rows(); ++i) {
        double row = 0;
        for (Index j = 0; j < transform.columns(); ++j) {
            row += std::abs(transform[i][j]) * offsets[j];
        }
        square += row * row;
    }
    return std::sqrt(square);
}

// Bounds the relative error of a distance that is computed in float64.
inline double map_noise(const Matrix& transform, const Array<double>& extent) {
    const double sums =
        static_cast<double>(transform.columns() + 2) * absolute_reach(transform, extent);
    return unit_roundoff * (sums + static_cast<double>(transform.rows() + 4));
}

}  // namespace mvee
