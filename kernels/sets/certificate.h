// The proof of mvee_gpu/geometry/certificate.py, and the axes of geometry/axes.py.

namespace mvee::sets {

// Returns ‖|T| offsets‖.
template <int D>
MVEE_LANES Real absolute_reach(const Square<D>& transform, const Row<D>& offsets) {
    Row<D> sums;
    MVEE_UNROLL for (int i = 0; i < D; ++i) { sums[i] = absolute_dot(transform[i], offsets); }
    return length(sums);
}

// Returns T (x − c) in twice the precision of float64. Each sum runs on top of a number that is
// larger than its terms, so what a step has added is an exact difference, and the rest is kept.
template <int D>
MVEE_STEP Row<D> precisely(const Square<D>& transform, const Row<D>& x, const Row<D>& center) {
    const Row<D> offset = minus(x, center);
    Row<D> lost;
    Row<D> sizes;
    MVEE_UNROLL for (int j = 0; j < D; ++j) {
        const Real back = offset[j] - x[j];
        lost[j] = (x[j] - (offset[j] - back)) - (center[j] + back);
        sizes[j] = magnitude(offset[j]);
    }
    Row<D> y;
    MVEE_UNROLL for (int i = 0; i < D; ++i) {
        const Real base = 4.0 * absolute_dot(transform[i], sizes);
        Real sum = base;
        Real rest = dot(transform[i], lost);
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            const Real next = fused(transform[i][j], offset[j], sum);
            rest += fused(transform[i][j], offset[j], sum - next);
            sum = next;
        }
        y[i] = (sum - base) + rest;
    }
    return y;
}

// Bounds the error of an entry of the moment of a support, in the unit ball.
template <int D>
constexpr double SUMS = 4 * (pairs(D + 1) + 2 * D + 8) * UNIT;

// Returns a lower bound on its eigenvalues. In its own frame it is nearly diagonal, so Gershgorin's
// bound is sharp.
template <int D>
MVEE_LANES Real least_variance(const Lower<D>& moment) {
    Real variance = everywhere(1);
    MVEE_UNROLL for (int i = 0; i < D; ++i) {
        Real row = 2.0 * moment(i, i);
        MVEE_UNROLL for (int j = 0; j < D; ++j) { row -= magnitude(moment(i, j)); }
        variance = lesser(variance, row);
    }
    return variance - D * SUMS<D>;
}

// `moment` is that of mapped points, each within `error` of its true value, and has 1 / rank for
// each flat column. Returns NaN if it proves nothing.
template <int D>
MVEE_LANES Real gap_of(Lower<D> moment, Real rank, Real error) {
    // Relative perturbations of Σ: from its sums and factorisation, and from the errors in y.
    const Real variance = least_variance(moment);
    const Real doubt = D * SUMS<D> / variance + 2.0 * error * root(D / variance);
    scale(moment, rank);
    factor(moment);
    Real ratio = (1 + 8 * (D + 2) * UNIT) / root(1.0 - doubt);
    MVEE_UNROLL for (int i = 0; i < D; ++i) { ratio *= moment(i, i); }
    return larger(ratio - 1.0, Real{});
}

// Returns by how much the unit ball must shrink to fit in the hull of those points.
template <int D>
MVEE_LANES Real rounding_of(const Moments<D>& support, Real error, bool centered) {
    // A least radius leaves the moment far from diagonal. Then the trace of its inverse is sharper.
    const Lower<D> inverse = symmetric_inverse(support.moment);
    Real trace{};
    MVEE_UNROLL for (int j = 0; j < D; ++j) { trace += inverse(j, j); }
    Real variance = larger(Real{}, least_variance(support.moment));
    variance = larger(variance, 1.0 / trace - 4 * D * SUMS<D>);
    const Real shift = length(support.mean) + SUMS<D>;
    const Real radius = (centered ? root(variance) : variance / (1.0 + shift) - shift) - error;
    return (1.0 + error) / larger(Real{}, radius);
}

// The radii, descending, and the axes, as rows. Together they are right-handed.
template <int D>
class Axes {
public:
    Row<D> radii;
    Square<D> rows;
    Mask is_settled{};

    // The determinant of the map is positive.
    MVEE_STEP explicit Axes(const Square<D>& transform) : rows(transform) {
        for (int sweep = 0; sweep < MOST_SWEEPS && any_lane(!is_settled); ++sweep) {
            is_settled = !rotate_apart();
        }
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            radii[i] = 1.0 / root(dot(rows[i], rows[i]));
            scale(rows[i], radii[i]);
        }
        sort();
        orient();
    }

private:
    static constexpr int MOST_SWEEPS = 30;
    static constexpr double TIE = 1e-4;

    // One sweep of one-sided Jacobi. Tells where it rotated anything.
    MVEE_LANES Mask rotate_apart() {
        Mask rotated{};
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            MVEE_UNROLL for (int k = i + 1; k < D; ++k) {
                const Row<D> a = rows[i];
                const Real aa = dot(a, a);
                const Real bb = dot(rows[k], rows[k]);
                const Real ab = dot(a, rows[k]);
                const Mask due = ab * ab > 16 * UNIT * UNIT * aa * bb;
                rotated = rotated || due;
                const Real half = 0.5 * (bb - aa);
                const Real radius = root(half * half + ab * ab);
                const Real tangent = due ? ab / (half + (half < 0.0 ? -radius : radius)) : 0.0;
                const Real cosine = 1.0 / root(1.0 + tangent * tangent);
                add_multiple(rows[i], -tangent, rows[k]);
                add_multiple(rows[k], tangent, a);
                scale(rows[i], cosine);
                scale(rows[k], cosine);
            }
        }
        return rotated;
    }

    // Each exchange negates a row, so that the determinant stays positive.
    MVEE_LANES void sort() {
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            MVEE_UNROLL for (int k = i + 1; k < D; ++k) {
                const Mask due = radii[k] > radii[i];
                exchange_where(due, radii[i], radii[k]);
                exchange_where(due, rows[i], rows[k]);
                scale(rows[k], due ? everywhere(-1) : 1.0);
            }
        }
    }

    // Makes the leading entry of each axis but the last positive.
    MVEE_LANES void orient() {
        MVEE_UNROLL for (int i = 0; i + 1 < D; ++i) {
            Real largest{};
            Real leading{};
            MVEE_UNROLL for (int j = 0; j < D; ++j) {
                largest = larger(largest, magnitude(rows[i][j]));
            }
            MVEE_UNROLL for (int j = D - 1; j >= 0; --j) {
                leading = magnitude(rows[i][j]) >= (1 - TIE) * largest ? rows[i][j] : leading;
            }
            const Real sign = leading < 0.0 ? everywhere(-1) : 1.0;
            scale(rows[i], sign);
            scale(rows[D - 1], sign);
        }
    }
};

}  // namespace mvee::sets
