// Small matrices, with one problem in each lane.
//
// This folder is compiled twice. On the CPU a `Real` is a vector with a lane for each set, and on a
// GPU it is a double, so a thread is one lane. NVRTC has no standard headers, so nothing here
// includes one. kernels/cpu/fit/sets.h and kernels/cuda/lanes.cuh define what it needs.
//
// All lanes take the same path, and none may depend on its neighbours. A lane that fails fills
// with NaN, for which every comparison is false.

namespace mvee::sets {

constexpr double UNIT = 0x1p-53;  // the largest relative error of one operation

template <int size, class Value = Real>
struct Row {
    Value values[size];  // NOLINT(modernize-avoid-c-arrays)

    MVEE_LANES Value& operator[](int i) { return values[i]; }
    MVEE_LANES const Value& operator[](int i) const { return values[i]; }
};

MVEE_LANES constexpr int pairs(int size) { return size * (size + 1) / 2; }

// A symmetric or lower-triangular matrix. In a symmetric one, (i, j) and (j, i) are the same.
template <int size>
struct Lower : Row<pairs(size)> {
    static constexpr int ENTRIES = pairs(size);

    MVEE_LANES static int at(int i, int j) { return i >= j ? pairs(i) + j : pairs(j) + i; }

    MVEE_LANES Real& operator()(int i, int j) { return (*this)[at(i, j)]; }
    MVEE_LANES const Real& operator()(int i, int j) const { return (*this)[at(i, j)]; }
};

template <int size>
using Square = Row<size, Row<size>>;

MVEE_LANES Real everywhere(double value) { return value - Real{}; }
MVEE_LANES Real larger(Real kept, Real offered) { return offered > kept ? offered : kept; }
MVEE_LANES Real lesser(Real kept, Real offered) { return offered < kept ? offered : kept; }
MVEE_LANES Real magnitude(Real value) { return value < 0.0 ? -value : value; }

MVEE_LANES Real one_where(Mask mask) { return mask ? everywhere(1) : 0.0; }

MVEE_LANES void set_where(Mask mask, Real& to, Real from) { to = mask ? from : to; }

template <int size, class Value>
MVEE_LANES void set_where(Mask mask, Row<size, Value>& to, const Row<size, Value>& from) {
    MVEE_UNROLL for (int i = 0; i < size; ++i) { set_where(mask, to[i], from[i]); }
}

template <class Value>
MVEE_LANES void exchange_where(Mask mask, Value& a, Value& b) {
    const Value first = a;
    set_where(mask, a, b);
    set_where(mask, b, first);
}

template <int size>
MVEE_LANES Real dot(const Row<size>& a, const Row<size>& b) {
    Real sum = a[0] * b[0];
    MVEE_UNROLL for (int i = 1; i < size; ++i) { sum += a[i] * b[i]; }
    return sum;
}

template <int size>
MVEE_LANES void add_multiple(Row<size>& to, Real factor, const Row<size>& from) {
    MVEE_UNROLL for (int i = 0; i < size; ++i) { to[i] += factor * from[i]; }
}

template <int size>
MVEE_LANES Row<size> minus(Row<size> a, const Row<size>& b) {
    MVEE_UNROLL for (int i = 0; i < size; ++i) { a[i] -= b[i]; }
    return a;
}

template <int size>
MVEE_LANES Real length(const Row<size>& v) {
    return root(dot(v, v));
}

// Returns |a| · b.
template <int size>
MVEE_LANES Real absolute_dot(Row<size> a, const Row<size>& b) {
    MVEE_UNROLL for (int i = 0; i < size; ++i) { a[i] = magnitude(a[i]); }
    return dot(a, b);
}

template <int size>
MVEE_LANES void scale(Row<size>& row, Real factor) {
    MVEE_UNROLL for (int i = 0; i < size; ++i) { row[i] *= factor; }
}

// Adds weight · v vᵀ.
template <int size>
MVEE_LANES void add_square(Lower<size>& to, Real weight, const Row<size>& v) {
    MVEE_UNROLL for (int i = 0; i < size; ++i) {
        const Real weighted = weight * v[i];
        MVEE_UNROLL for (int j = 0; j <= i; ++j) { to(i, j) += weighted * v[j]; }
    }
}

template <int size>
MVEE_LANES Square<size> identity() {
    Square<size> result{};
    MVEE_UNROLL for (int i = 0; i < size; ++i) { result[i][i] = everywhere(1); }
    return result;
}

template <int size>
MVEE_LANES Row<size> product(const Square<size>& matrix, const Row<size>& v) {
    Row<size> result;
    MVEE_UNROLL for (int i = 0; i < size; ++i) { result[i] = dot(matrix[i], v); }
    return result;
}

// Returns a · b, where a is triangular.
template <int size>
MVEE_LANES Square<size> product(const Lower<size>& a, const Square<size>& b) {
    Square<size> result{};
    MVEE_UNROLL for (int i = 0; i < size; ++i) {
        MVEE_UNROLL for (int k = 0; k <= i; ++k) { add_multiple(result[i], a(i, k), b[k]); }
    }
    return result;
}

// Replaces a symmetric matrix by its Cholesky factor, with reciprocals on the diagonal.
template <int size>
MVEE_LANES void factor(Lower<size>& a) {
    MVEE_UNROLL for (int j = 0; j < size; ++j) {
        MVEE_UNROLL for (int i = j; i < size; ++i) {
            Real rest = a(i, j);
            MVEE_UNROLL for (int k = 0; k < j; ++k) { rest -= a(i, k) * a(j, k); }
            a(i, j) = i == j ? 1.0 / root(rest) : rest * a(j, j);
        }
    }
}

// Returns A⁻¹ v, given what `factor` made of A.
template <int size>
MVEE_LANES Row<size> solved(const Lower<size>& factored, Row<size> v) {
    MVEE_UNROLL for (int j = 0; j < size; ++j) {
        v[j] *= factored(j, j);
        MVEE_UNROLL for (int i = j + 1; i < size; ++i) { v[i] -= factored(i, j) * v[j]; }
    }
    MVEE_UNROLL for (int j = size - 1; j >= 0; --j) {
        v[j] *= factored(j, j);
        MVEE_UNROLL for (int i = 0; i < j; ++i) { v[i] -= factored(j, i) * v[j]; }
    }
    return v;
}

// Inverts a triangular matrix that has reciprocals on its diagonal.
template <int size>
MVEE_LANES Lower<size> triangular_inverse(const Lower<size>& lower) {
    Lower<size> inverse{};
    MVEE_UNROLL for (int i = 0; i < size; ++i) {
        MVEE_UNROLL for (int k = 0; k < i; ++k) {
            const Real multiple = lower(i, k) * lower(i, i);
            MVEE_UNROLL for (int j = 0; j <= k; ++j) { inverse(i, j) -= multiple * inverse(k, j); }
        }
        inverse(i, i) = lower(i, i);
    }
    return inverse;
}

// Returns the triangular W for which W · moment · Wᵀ is the identity.
template <int size>
MVEE_LANES Lower<size> whitener(Lower<size> moment) {
    factor(moment);
    return triangular_inverse(moment);
}

template <int size>
MVEE_LANES Lower<size> symmetric_inverse(const Lower<size>& matrix) {
    const Lower<size> w = whitener(matrix);
    Lower<size> inverse{};
    MVEE_UNROLL for (int k = 0; k < size; ++k) {
        MVEE_UNROLL for (int i = 0; i <= k; ++i) {
            MVEE_UNROLL for (int j = 0; j <= i; ++j) { inverse(i, j) += w(k, i) * w(k, j); }
        }
    }
    return inverse;
}

// A definite system with a row for each slot in use. It is too large to unroll.
template <int most>
struct System {
    int size;
    Lower<most> matrix;

    // As `factor`.
    MVEE_LANES void factorise() {
        for (int i = 0; i < size; ++i) {
            Real* row = &matrix[pairs(i)];
            for (int j = 0; j <= i; ++j) {
                const Real* other = &matrix[pairs(j)];
                Real rest = row[j];
                for (int k = 0; k < j; ++k) {
                    rest -= row[k] * other[k];
                }
                row[j] = i == j ? 1.0 / root(rest) : rest * other[j];
            }
        }
    }

    // As `solved`.
    MVEE_LANES void solve(Row<most>& v) const {
        for (int i = 0; i < size; ++i) {
            for (int k = 0; k < i; ++k) {
                v[i] -= matrix[pairs(i) + k] * v[k];
            }
            v[i] *= matrix[pairs(i) + i];
        }
        for (int i = size - 1; i >= 0; --i) {
            v[i] *= matrix[pairs(i) + i];
            for (int k = 0; k < i; ++k) {
                v[k] -= matrix[pairs(i) + k] * v[i];
            }
        }
    }
};

// The map y = T x − shift, in which an ellipsoid is the unit ball. Its x are offsets from a point
// near the set, so that the centre can lie between the numbers of float64.
template <int D>
struct Frame {
    Square<D> transform;
    Row<D> shift;

    MVEE_LANES static Frame about(const Row<D>& center, const Square<D>& transform) {
        return {transform, product(transform, center)};
    }

    MVEE_LANES Row<D> operator()(const Row<D>& x) const {
        Row<D> y;
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            y[i] = -shift[i];
            MVEE_UNROLL for (int j = 0; j < D; ++j) { y[i] += transform[i][j] * x[j]; }
        }
        return y;
    }
};

// The weighted mean of some points, and their moment about it.
template <int D>
struct Moments {
    Real total{};
    Row<D> mean{};
    Lower<D> moment{};

    MVEE_LANES void add(Real weight, const Row<D>& x) {
        total += weight;
        add_multiple(mean, weight, x);
        add_square(moment, weight, x);
    }

    // Turns the sums into what they are named for.
    MVEE_LANES void finish(bool centered) {
        scale(mean, centered ? Real{} : 1.0 / total);
        scale(moment, 1.0 / total);
        add_square(moment, everywhere(-1), mean);
    }
};

}  // namespace mvee::sets
