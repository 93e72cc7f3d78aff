// The proof of mvee_gpu/geometry/certificate.py, and the axes of geometry/axes.py, for full rank.

namespace mvee::sets {

// Returns the largest |x − c| in each coordinate, over the ellipsoid.
template <int D>
MVEE_LANES Row<D> extent_of(const Frame<D>& frame) {
    const Lower<D> basis = frame.basis();
    Row<D> extent{};
    MVEE_UNROLL for (int i = 0; i < D; ++i) {
        MVEE_UNROLL for (int j = 0; j <= i; ++j) { extent[i] += basis(i, j) * basis(i, j); }
        extent[i] = root(extent[i]);
    }
    return extent;
}

// Bounds the relative error of a distance that is computed in float64.
template <int D>
MVEE_LANES Real noise_of(Lower<D> transform, const Row<D>& extent) {
    MVEE_UNROLL for (int p = 0; p < Lower<D>::ENTRIES; ++p) {
        transform[p] = magnitude(transform[p]);
    }
    const Row<D> sums = product(transform, extent);
    return UNIT * ((D + 2.0) * root(dot(sums, sums)) + (D + 4.0));
}

struct Certificate {
    Real gap;
    Real rounding;
};

// `support` has the moments of at most `terms` mapped points. They are inside the unit ball, and
// each is within `error` of its true value.
template <int D>
MVEE_LANES Certificate certify(const Moments<D>& support, int terms, Real error, bool centered) {
    // In its own frame Σ is nearly a multiple of the identity, so Gershgorin's bound is sharp.
    Real variance = everywhere(1);
    MVEE_UNROLL for (int i = 0; i < D; ++i) {
        Real row = 2.0 * support.moment(i, i);
        MVEE_UNROLL for (int j = 0; j < D; ++j) { row -= magnitude(support.moment(i, j)); }
        variance = lesser(variance, row);
    }
    const double sums = 4 * (terms + D + 8) * UNIT;  // bounds the error of an entry of Σ
    variance -= D * sums;

    // Relative perturbations of Σ: from its sums and factorisation, and from the errors in y.
    const Real doubt = D * sums / variance + 2.0 * error * root(D / variance);
    Lower<D> factored = support.moment;
    scale(factored, everywhere(D));
    factor(factored);
    Real ratio = (1 + 8 * (D + 2) * UNIT) / root(1.0 - doubt);
    MVEE_UNROLL for (int i = 0; i < D; ++i) { ratio *= factored(i, i); }

    const Real shift = root(dot(support.mean, support.mean)) + sums;
    const Real radius = (centered ? root(variance) : variance / (1.0 + shift) - shift) - error;
    return {radius > 0.0 ? larger(ratio - 1.0, Real{}) : not_a_number(), (1.0 + error) / radius};
}

// The radii, descending, and the axes, as rows. Together they are right-handed.
template <int D>
class Axes {
public:
    Row<D> radii;
    Row<D, Row<D>> rows{};
    Mask is_settled{};

    MVEE_LANES explicit Axes(const Lower<D>& transform) {
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            MVEE_UNROLL for (int j = 0; j <= i; ++j) { rows[i][j] = transform(i, j); }
        }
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

    // The determinant starts positive. Each exchange here negates a row, so that it stays so.
    MVEE_LANES void sort() {
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            MVEE_UNROLL for (int k = i + 1; k < D; ++k) {
                const Mask due = radii[k] > radii[i];
                exchange_where(due, radii[i], radii[k]);
                MVEE_UNROLL for (int j = 0; j < D; ++j) {
                    exchange_where(due, rows[i][j], rows[k][j]);
                }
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
