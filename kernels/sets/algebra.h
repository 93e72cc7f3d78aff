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

MVEE_LANES Real everywhere(double value) { return value - Real{}; }
MVEE_LANES Real larger(Real kept, Real offered) { return offered > kept ? offered : kept; }
MVEE_LANES Real lesser(Real kept, Real offered) { return offered < kept ? offered : kept; }
MVEE_LANES Real magnitude(Real value) { return value < 0.0 ? -value : value; }

MVEE_LANES void exchange_where(Mask mask, Real& a, Real& b) {
    const Real first = a;
    a = mask ? b : a;
    b = mask ? first : b;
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

// Returns lower · v.
template <int size>
MVEE_LANES Row<size> product(const Lower<size>& lower, const Row<size>& v) {
    Row<size> result{};
    MVEE_UNROLL for (int i = 0; i < size; ++i) {
        MVEE_UNROLL for (int j = 0; j <= i; ++j) { result[i] += lower(i, j) * v[j]; }
    }
    return result;
}

// Returns a · b, where both are triangular.
template <int size>
MVEE_LANES Lower<size> product(const Lower<size>& a, const Lower<size>& b) {
    Lower<size> result{};
    MVEE_UNROLL for (int i = 0; i < size; ++i) {
        MVEE_UNROLL for (int k = 0; k <= i; ++k) {
            MVEE_UNROLL for (int j = 0; j <= k; ++j) { result(i, j) += a(i, k) * b(k, j); }
        }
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

// The map y = T (x − c), in which an ellipsoid is the unit ball.
template <int D>
struct Frame {
    Row<D> center;
    Lower<D> transform;

    MVEE_LANES Row<D> operator()(Row<D> x) const {
        MVEE_UNROLL for (int j = 0; j < D; ++j) { x[j] -= center[j]; }
        return product(transform, x);
    }

    // The inverse of T.
    [[nodiscard]] MVEE_LANES Lower<D> basis() const {
        Lower<D> lower = transform;
        MVEE_UNROLL for (int j = 0; j < D; ++j) { lower(j, j) = 1.0 / lower(j, j); }
        return triangular_inverse(lower);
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
