// The affine hull of a set, and a map that whitens it: see mvee_gpu/geometry/hull.py.
//
// Each column is regressed on the free ones before it, and is dependent if what is left is within
// its rounding. Moments square the condition number, so a thin set is read again, with the
// residuals of one pass as the columns of the next.

namespace mvee::sets {

constexpr double NEGLIGIBLE = 1e-6;  // as in mvee_gpu/strategies/staged/pool.py

template <int D>
class Span {
public:
    Real n_points;
    Row<D> origin;        // a point of the set, or zero if it is centred
    Row<D> mean;          // of the offsets from it
    Lower<D> covariance;  // as the first pass found it
    Square<D> equations;  // from an offset to the residuals of the columns
    Square<D> whitening;  // its rows lie in the hull, and are zero for the dependent columns
    Square<D> normals;    // unit rows for the dependent columns, at right angles
    Row<D> flat;          // 1 for a dependent column, or else 0
    Row<D> strays;        // the most that a point's residual in such a column can be
    Mask is_nearly_flat;  // a free column is negligible
    Mask is_in_doubt;

    // A share of each column's extent may be `negligible`, and then counts as its rounding does.
    template <class Reader>
    MVEE_STEP void find(const Reader& points, bool centered, Real negligible) {
        origin = centered ? Row<D>{} : some_point(points);
        equations = identity<D>();
        Moments<D> moments = pass<false>(points, centered);
        n_points = moments.total;
        mean = moments.mean;
        covariance = moments.moment;
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            extent_[j] = 2.0 * root(larger(Real{}, covariance(j, j)));
            rounding_[j] = 16 * UNIT * (magnitude(origin[j]) + extent_[j]);
            noise_[j] = rounding_[j] + negligible * extent_[j];
        }
        eliminate(moments, n_points >= 0.0);
        Mask is_thin{};
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            const Real floor = THIN * absolute_dot(equations[j], extent_) + 4.0 * tolerance(j);
            is_thin = is_thin || variances_[j] <= floor * floor;
        }
        is_nearly_flat = is_in_doubt = Mask{};
        strays = Row<D>{};
        normals = Square<D>{};
        for (int round = 0; round <= REFINEMENTS && any_lane(is_thin); ++round) {
            moments = pass<true>(points, centered);
            eliminate(moments, is_thin && everywhere(round) < 1.0 * REFINEMENTS);
        }
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            whitening[j] = equations[j];
            scale(whitening[j], flat[j] > 0.0 ? Real{} : 1.0 / root(variances_[j]));
        }
        if (any_lane(is_thin)) {
            judge(is_thin);
        }
    }

private:
    static constexpr double THIN = 1e-4;     // one pass gives a wider residual eight digits
    static constexpr double UNSEEN = 1e-12;  // this share of a variance may be all rounding
    static constexpr int REFINEMENTS = 2;    // the second is for two thin columns that agree

    template <class Reader>
    MVEE_LANES static Row<D> some_point(const Reader& points) {
        Real found = everywhere(-1);
        for (int row = points.first(); row < points.rows() && any_lane(found < 0.0);
             row += points.step()) {
            found = found < 0.0 && is_number(points(row)[0]) ? everywhere(row) : found;
        }
        return points(points.largest(found));
    }

    // Returns the moments of the residuals. In the first pass those are the offsets.
    template <bool is_later, class Reader>
    MVEE_LANES Moments<D> pass(const Reader& points, bool centered) {
        Moments<D> moments;
        const Row<D> middle = is_later ? product(equations, mean) : Row<D>{};
        Row<D> peaks{};
        for (int row = points.first(); row < points.rows(); row += points.step()) {
            Row<D> x = minus(points(row), origin);
            const Mask exists = is_number(x[0]);
            if constexpr (is_later) {
                x = minus(product(equations, x), middle);
            }
            MVEE_UNROLL for (int j = 0; j < D; ++j) {
                x[j] = exists ? x[j] : 0.0;
                peaks[j] = is_later ? larger(peaks[j], magnitude(x[j])) : peaks[j];
            }
            moments.add(one_where(exists), x);
        }
        moments.total = points.sum(moments.total);
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            moments.mean[j] = points.sum(moments.mean[j]);
            peaks_[j] = is_later ? points.largest(peaks[j]) : peaks[j];
        }
        MVEE_UNROLL for (int p = 0; p < Lower<D>::ENTRIES; ++p) {
            moments.moment[p] = points.sum(moments.moment[p]);
        }
        moments.finish(centered);
        return moments;
    }

    [[nodiscard]] MVEE_LANES Real tolerance(int j) const {
        return absolute_dot(equations[j], noise_);
    }

    // Takes each free residual out of those after it, in the lanes that are `due`.
    MVEE_LANES void eliminate(const Moments<D>& moments, Mask due) {
        Lower<D> left = moments.moment;
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            const Real summed = moments.moment(j, j) + moments.mean[j] * moments.mean[j];
            const Mask is_flat = left(j, j) <= larger(UNSEEN * summed, tolerance(j) * tolerance(j));
            set_where(due, flat[j], one_where(is_flat));
            set_where(due, variances_[j], left(j, j));
            const Real inverse = due && !is_flat ? 1.0 / left(j, j) : 0.0;
            MVEE_UNROLL for (int i = j + 1; i < D; ++i) {
                const Real slope = left(i, j) * inverse;
                add_multiple(equations[i], -slope, equations[j]);
                MVEE_UNROLL for (int k = j + 1; k <= i; ++k) { left(i, k) -= slope * left(k, j); }
            }
        }
    }

    // Holds the dependent columns to their worst point, and turns the whitening into the hull.
    MVEE_LANES void judge(Mask is_thin) {
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            const Mask is_flat = flat[j] > 0.0;
            const Mask is_negligible =
                peaks_[j] <= NEGLIGIBLE * absolute_dot(equations[j], extent_);
            is_nearly_flat = is_nearly_flat || (is_thin && !is_flat && is_negligible);
            is_in_doubt = is_in_doubt || (is_flat && !(peaks_[j] <= tolerance(j)));
            strays[j] = is_flat ? larger(peaks_[j], absolute_dot(equations[j], rounding_)) : 0.0;
            Row<D> normal = equations[j];
            MVEE_UNROLL for (int i = 0; i < j; ++i) {
                is_in_doubt = is_in_doubt || flat[i] * equations[j][i] != 0.0;
                add_multiple(normal, -dot(normal, normals[i]), normals[i]);
            }
            scale(normal, flat[j] / length(normal));
            normals[j] = normal;
            MVEE_UNROLL for (int i = 0; i < D; ++i) {
                add_multiple(whitening[i], -dot(whitening[i], normal), normal);
            }
        }
    }

    Row<D> extent_;  // about how far each column reaches from its mean
    Row<D> rounding_;
    Row<D> noise_;
    Row<D> variances_;  // of the residuals
    Row<D> peaks_;
};

}  // namespace mvee::sets
