// Dense products and factorisations, all from `multiply`. Symmetric matrices use their upper half.
#pragma once

#include <cmath>

#include "base/memory.h"
#include "base/team.h"

namespace mvee {

struct Range {
    Index first;
    Index last;
};

// Adds sign × AᵀB to some rows of one strip of C, summing over the rows `inner` of A and B.
template <class Real>
MVEE_KERNEL void add_product(MatrixOf<Real>& c, Range rows, Index column, Real sign,
                             const MatrixOf<Real>& a, const MatrixOf<Real>& b, Range inner) {
    for_each_panel(rows.first, rows.last, [&](auto height, Index row) {
        const auto sums =
            multiply<height()>(a[inner.first] + row, a.step(), b[inner.first] + column, b.step(),
                               inner.last - inner.first);
        unrolled<height() * strip_vectors>([&](Index at) {
            Real* to = c[row + at / strip_vectors] + column + at % strip_vectors * lanes<Real>;
            store(to, load<Vector<Real>>(to) + sign * sums[at / strip_vectors][at % strip_vectors]);
        });
    });
}

// Adds AᵀA to the upper half of C.
template <class Real>
void add_gram(MatrixOf<Real>& c, const MatrixOf<Real>& a) {
    for (Index column = 0; column < a.columns(); column += tile_width<Real>) {
        const Index rows = std::min(column + tile_width<Real>, a.columns());
        add_product(c, {0, rows}, column, Real{1}, a, a, {0, a.rows()});
    }
}

// Overwrites the leading `size` rows of S by the upper-triangular U with UᵀU = S. Returns the first
// row whose squared pivot is not above `floor`, or `size` if all is well.
inline Index cholesky(Matrix& s, Index size, double floor, Team& team) {
    constexpr Index width = tile_width<double>;
    constexpr Index band = 3 * width / 2;
    for (Index top = 0; top < size; top += band) {
        const Range rows{top, std::min(top + band, size)};
        const Index left = top / width;
        const Index strips = top > 0 ? pieces(size, width) - left : 0;
        team.share(strips, strips * width * band * top, [&](Index strip, Index /*member*/) {
            add_product(s, rows, (left + strip) * width, -1.0, s, s, {0, top});
        });
        for (Index i = top; i < rows.last; ++i) {
            for (Index column = i / width * width; column < size; column += width) {
                add_product(s, {i, i + 1}, column, -1.0, s, s, {top, i});
            }
            if (!(s[i][i] > floor)) {
                return i;
            }
            const double scale = 1 / std::sqrt(s[i][i]);
            for (Index j = i / width * width; j < padded(size); ++j) {
                s[i][j] = j >= i && j < size ? s[i][j] * scale : 0;
            }
        }
    }
    return size;
}

MVEE_KERNEL inline void invert_strip(const Matrix& upper, Matrix& inverse, Index column) {
    const Index last = std::min(column + tile_width<double>, upper.rows());
    for (Index i = last - 1; i >= 0; --i) {
        const double scale = 1 / upper[i][i];
        Strip<double> sums =
            multiply<1>(upper[i] + i + 1, 1, inverse[std::min(i + 1, last - 1)] + column,
                        inverse.step(), last - 1 - i)[0];
        unrolled<strip_vectors>([&](Index v) { sums[v] *= -scale; });
        store_strip(inverse[i] + column, sums);
        if (i >= column) {
            inverse[i][i] = scale;
        }
    }
}

// Sets `inverse` to that of an upper-triangular matrix, with zeros below the diagonal.
inline void invert_upper(const Matrix& upper, Matrix& inverse, Team& team) {
    constexpr Index width = tile_width<double>;
    const Index size = upper.rows();
    inverse.reshape(size, size);
    inverse.clear();
    const Index strips = pieces(size, width);
    team.share(strips, size * size * size / 3, [&](Index task, Index /*member*/) {
        invert_strip(upper, inverse, (strips - 1 - task) * width);
    });
}

// The plain forms below are for matrices of a few rows.

inline Matrix transposed(const Matrix& a) {
    Matrix result(a.columns(), a.rows());
    for (Index i = 0; i < a.rows(); ++i) {
        for (Index j = 0; j < a.columns(); ++j) {
            result[j][i] = a[i][j];
        }
    }
    return result;
}

MVEE_KERNEL inline Matrix product(const Matrix& a, const Matrix& b) {
    Matrix result(a.rows(), b.columns());
    for (Index i = 0; i < a.rows(); ++i) {
        for (Index column = 0; column < b.columns(); column += tile_width<double>) {
            store_strip(result[i] + column,
                        multiply<1>(a[i], 1, b[0] + column, b.step(), b.rows())[0]);
        }
    }
    return result;
}

inline Matrix inverse_of_upper(const Matrix& upper) {
    Matrix inverse;
    Team alone(1);
    invert_upper(upper, inverse, alone);
    return inverse;
}

// Returns the U of a matrix that should be positive definite.
inline Matrix upper_root(Matrix s) {
    Team alone(1);
    if (cholesky(s, s.rows(), 0, alone) < s.rows()) {
        throw Declined();
    }
    return s;
}

inline double norm(const double* values, Index count) {
    return std::sqrt(dot(values, values, count));
}

// Returns the power of two just above a value, so that dividing by it is exact.
inline double power_of_two(double value) {
    int exponent = 0;
    std::frexp(value, &exponent);
    return std::ldexp(1.0, exponent);
}

}  // namespace mvee
